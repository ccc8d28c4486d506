"""A reaction: what it changes, and how fast. Transport and wall conditions are reactions too."""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import groupby
from numbers import Real
from typing import Any

from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Call, Tree, variables_of

#: Molecules in 1 µM µm³, the unit of amounts.
MOLECULES_PER_AMOUNT = 602.214076


def concentration(species: str) -> str:
    """The variable for a species' concentration, which no other name can clash with."""
    return f"[{species}]"


def is_concentration(variable: str) -> bool:
    return variable.startswith("[")


def quantum(species: str) -> str:
    """The variable for the concentration that one molecule makes."""
    return f"<{species}>"


def product(*factors: Tree) -> Tree:
    return reduce(lambda left, right: Call("multiply", (left, right)), factors)


class Reaction:
    """``reactants`` turn into ``products``. Each side is a species' name, or a list with a name for each molecule.

    In a ``Model``, a rate is a number, a quantity with a unit, or an expression:

    >>> Reaction(["ca", "buffer"], "bound", rate="100 / uM / s", reverse="100 / s")
    >>> Reaction("ca", [], law="v * ca / (k + ca)", on="er", region="patch")

    Among the molecules of ``Brownian`` and ``Hybrid``, a side has at most two, and a rate is a number:

    >>> Reaction([], "a", rate=50.0, region=Box(0.5, 1))           # production, per volume and time
    >>> Reaction("b", "a", rate=lambda p: 2 * p["concentration"])  # a change of type, at a rate per particle
    >>> Reaction("a", ["a", "a"], rate=0.1, separation=0.02)       # division
    >>> Reaction(["a", "b"], "c", rate=1e3, radius=0.01)           # while closer than the radius

    Args:
        rate, reverse: The constants of mass action, forwards and backwards. That of a pair may be infinite.
        law: In place of those, the whole net rate, per volume or per area of wall.
        on: The compartment on whose wall the reaction takes place.
        region: Where it takes place: the name of a model's region, or for molecules a ``Box``.
        radius: The distance within which a pair of molecules reacts.
        separation: How far apart two new molecules lie, in a random direction.
    """

    def __init__(
        self,
        reactants: str | Sequence[str],
        products: str | Sequence[str],
        *,
        rate: Any = None,
        radius: float | None = None,
        region: Any = None,
        separation: float = 0.0,
        reverse: Any = None,
        law: Any = None,
        on: str | None = None,
    ) -> None:
        self.reactants, self.products = _names(reactants), _names(products)
        self.rate, self.reverse, self.law, self.on, self.region = rate, reverse, law, on, region
        self._require_one_rate()
        if isinstance(rate, Real):
            self.rate = not_negative(f"the rate of {self}", rate, finite=self.order < 2)
        self.radius = 0.0 if radius is None else positive(f"the radius of {self}", radius)
        self.separation = not_negative(f"the separation of {self}", separation)
        #: What messages call it. A model puts its own key here, such as "reactions[2]".
        self.place = str(self)
        self._spellings: dict[str, str] = {}

    def __repr__(self) -> str:
        return self._written(empty_side="nothing")

    @property
    def order(self) -> int:
        return len(self.reactants)

    @property
    def equation(self) -> str:
        """The equation as its case file spelt it, unless it has been changed since."""
        return self._spellings.get(str(self), self._written(empty_side="0"))

    def keep_spelling(self, text: str) -> None:
        """Results and checkpoints quote a case file's own words."""
        self._spellings = {str(self): text}

    def changes(self) -> dict[str, int]:
        """How many molecules of each species one event makes."""
        return {
            name: self.products.count(name) - self.reactants.count(name)
            for name in (*self.reactants, *self.products)
        }

    def with_rates(self, convert: Callable[[Any], Any]) -> "Reaction":
        """A copy in which ``convert`` has been applied to whichever of rate, reverse and law it has."""
        self._require_one_rate()
        twin = copy.copy(self)
        twin.reactants, twin.products = _names(self.reactants), _names(self.products)
        twin.rate, twin.reverse, twin.law = (
            None if one is None else convert(one) for one in (self.rate, self.reverse, self.law)
        )
        return twin

    # What follows needs the rates as trees, in concentrations, the time t and the variables of the sites.

    def net(self) -> Tree:
        """The forward rate less the backward one, per volume or per area."""
        if self.law is not None:
            return self.law
        forward = product(self.rate, *map(concentration, self.reactants))
        if self.reverse is None:
            return forward
        return Call("subtract", (forward, product(self.reverse, *map(concentration, self.products))))

    def propensities(self) -> tuple[Tree, Tree]:
        """The forward and the backward rate among whole molecules, of which none meets itself."""
        forward = _among_few(self.rate, self.reactants) if self.law is None else self.law
        return forward, 0.0 if self.reverse is None else _among_few(self.reverse, self.products)

    def reads(self) -> list[str]:
        """The species that its rate depends on."""
        return [name[1:-1] for name in variables_of(self.net()) if is_concentration(name)]

    def species(self) -> list[str]:
        """The species that it changes or reads."""
        return list(dict.fromkeys([*self.changes(), *self.reads()]))

    def _written(self, empty_side: str) -> str:
        """The equation, as in "2 a + b <-> c"."""
        sides = []
        for side in (self.reactants, self.products):
            counted = [(len(list(same)), name) for name, same in groupby(side)]
            sides.append(
                " + ".join(f"{n} {name}" if n > 1 else str(name) for n, name in counted) or empty_side
            )
        return (" -> " if self.reverse is None else " <-> ").join(sides)

    def _require_one_rate(self) -> None:
        if (self.rate is None) == (self.law is None):
            raise InputError(
                "a reaction needs either rate, its constant of mass action, or law, its whole rate"
            )
        if self.law is not None and self.reverse is not None:
            raise InputError("law is the net rate, so it takes no reverse; subtract that within it")


def _names(side: str | Sequence[str]) -> list[str]:
    return [side] if isinstance(side, str) else list(side)


def _among_few(constant: Tree, reactants: list[str]) -> Tree:
    """Mass action with n (n - 1) in place of n²."""
    factors: list[Tree] = []
    for place, name in enumerate(reactants):
        taken = product(float(earlier := reactants[:place].count(name)), quantum(name))
        factors.append(Call("subtract", (concentration(name), taken)) if earlier else concentration(name))
    return product(constant, *factors)
