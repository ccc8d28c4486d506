"""Values that are given for each species of molecule."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppmpy.reactions.network import species_number
from ppmpy.runtime.checks import not_negative
from ppmpy.runtime.errors import InputError


def diffusivities(species: Mapping[str, float]) -> np.ndarray:
    if not isinstance(species, Mapping) or not species:
        raise InputError(f'species must map names to diffusivities, as {{"a": 1.0}} does, not {species!r}')
    return np.array([not_negative(f"the diffusivity of {name}", value) for name, value in species.items()])


def by_species(
    what: str, given: Any, species: list[str], *, size: int = 0, signed: bool = False
) -> np.ndarray:
    """A row for each species, from one value or from a dict in which the others have 0.

    A value is a vector if it has a ``size``. Otherwise it is a number, which may be negative only if ``signed``.
    """
    table = np.zeros((len(species), size) if size else len(species))
    for name, value in (given if isinstance(given, Mapping) else dict.fromkeys(species, given)).items():
        if size and (np.size(value) != size or not np.isfinite(value).all()):
            raise InputError(f"{what} must be {size} finite numbers, not {value!r}")
        if not size:
            not_negative(what, abs(value) if signed else value)
        table[species_number(name, species)] = value
    return table
