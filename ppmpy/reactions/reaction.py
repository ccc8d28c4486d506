"""A reaction: what it changes, and how fast. Transport and wall conditions are reactions too."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ppmpy.runtime.expression import Call, Tree, variables_of

#: Molecules in 1 µM µm³, the unit of amounts.
MOLECULES_PER_AMOUNT = 602.214076


def concentration(species: str) -> str:
    """The variable for a species' concentration, which no other name can clash with."""
    return f"[{species}]"


def quantum(species: str) -> str:
    """The variable for the concentration that one molecule makes."""
    return f"<{species}>"


def product(*factors: Tree) -> Tree:
    return reduce(lambda left, right: Call("multiply", (left, right)), factors)


class Rate(NamedTuple):
    """``coefficient`` times the concentration of each of ``reactants``. A rate law is all coefficient."""

    coefficient: Tree
    reactants: tuple[str, ...] = ()

    def tree(self) -> Tree:
        return product(self.coefficient, *map(concentration, self.reactants))

    def counted(self) -> Tree:
        """The same among few molecules, where none can meet itself: n (n - 1) in place of n²."""
        factors: list[Tree] = []
        for place, name in enumerate(self.reactants):
            taken = product(float(earlier := self.reactants[:place].count(name)), quantum(name))
            factors.append(Call("subtract", (concentration(name), taken)) if earlier else concentration(name))
        return product(self.coefficient, *factors)


@dataclass(frozen=True)
class Reaction:
    """Changes each species by ``changes`` times ``forward`` less ``backward``, per volume or per area.

    The rates may hold concentrations, the time ``t``, and any variable that the sites give values for.
    ``place`` names the reaction in messages.
    """

    place: str
    changes: Mapping[str, int]
    forward: Rate
    backward: Rate | None = None

    def net(self) -> Tree:
        forward = self.forward.tree()
        return forward if self.backward is None else Call("subtract", (forward, self.backward.tree()))

    def reads(self) -> list[str]:
        """The species that its rate depends on."""
        return [name[1:-1] for name in variables_of(self.net()) if name.startswith("[")]

    def species(self) -> list[str]:
        return list(dict.fromkeys([*self.changes, *self.reads()]))
