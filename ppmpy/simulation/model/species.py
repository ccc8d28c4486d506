"""A species of a model, and where it lives."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.units import number_or_formula, unit_of
from ppmpy.simulation.model.table import Table, not_negative

#: The unit of a diffusivity, and its name in messages.
DIFFUSIVITY = ("um^2/s", "a diffusivity")


class Location(NamedTuple):
    """Where a species lives: in a compartment, or on its membrane."""

    compartment: str
    membrane: bool = False

    def __str__(self) -> str:
        return f"{'on' if self.membrane else 'in'} {self.compartment}"

    def measure(self) -> tuple[str, str]:
        """The unit of its concentrations, and their name."""
        name = "a density on a membrane" if self.membrane else "a concentration"
        return unit_of(micromolar=1, um=self.membrane), name


def _initial(value: Any, info: ValidationInfo) -> float | str:
    return not_negative(number_or_formula(value, *Location("", bool(info.data.get("on"))).measure()))


def _diffusivity(value: Any) -> Any:
    """One entry; or the rows of a tensor, from those or from its diagonal."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return not_negative(number_or_formula(value, *DIFFUSIVITY))
    if len(value) == 3 and not any(isinstance(row, list | tuple) for row in value):
        value = [[entry if row == column else 0 for column in range(3)] for row, entry in enumerate(value)]
    if len(value) != 3 or not all(isinstance(row, list | tuple) and len(row) == 3 for row in value):
        raise InputError(f"expected one value, three along x, y and z, or three rows of three, not {value!r}")
    return [[number_or_formula(entry, *DIFFUSIVITY) for entry in row] for row in value]


class Species(Table):
    """What diffuses ``inside`` a compartment, or ``on`` its membrane, both given by name.

    ``diffusivity`` and ``initial`` are numbers in µm, s and µM, quantities with units, or expressions in x, y and z.
    """

    inside: str | None = Field(None, alias="in")
    on: str | None = None
    diffusivity: Annotated[float | str | list[list[float | str]], BeforeValidator(_diffusivity)]
    initial: Annotated[float | str, BeforeValidator(_initial)] = 1.0
