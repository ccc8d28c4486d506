"""Reactions that take place together, with their species numbered. Every back end starts from this."""

from collections.abc import Sequence

import numpy as np

from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError


class Network:
    """``reactions`` among ``species``, by default those that they change or read.

    Attributes:
        changes: The stoichiometric matrix, indexed [reaction, species].
    """

    def __init__(self, reactions: Sequence[Reaction], species: Sequence[str] | None = None) -> None:
        if not isinstance(reactions, Sequence) or not all(isinstance(one, Reaction) for one in reactions):
            raise InputError(f"reactions must be a list of Reaction, not {reactions!r}")
        self.reactions = list(reactions)
        self.species = list(species or dict.fromkeys(name for one in reactions for name in one.species()))
        self.changes = np.zeros((len(reactions), len(self.species)), np.int64)
        for row, reaction in zip(self.changes, reactions, strict=True):
            for name, change in reaction.changes().items():
                row[species_number(name, self.species)] = change


def species_number(name: str, species: list[str]) -> int:
    return species.index(one_of("species", name, species))
