"""The closed walls of a box: their names, the one family of conditions at them, and reflection.

Wall ``2 * axis`` is the lower one on that axis, "x-", and the next is the upper one, "x+". Every ``walls=``
takes one entry for all walls, or a dict of entries under "x", "x-", "x+", "y" and so on.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.box import Box
from ppmpy.runtime import random
from ppmpy.runtime.checks import not_negative, one_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm


@dataclass(frozen=True, eq=False)
class Condition:
    """What holds at one wall. For a field, ``value`` is a number, a vector, or a function of x, y, z."""

    value: ArrayLike | Callable[..., ArrayLike] = 0.0
    #: The sign of a mirror image, or 0 where there is no mirror.
    mirror_sign: ClassVar[int] = 0

    @property
    def homogeneous(self) -> bool:
        """Whether the value is 0 everywhere and always."""
        return not callable(self.value) and not np.any(self.value)


class Dirichlet(Condition):
    """The field takes ``value`` on the wall. With 0, the wall absorbs molecules."""

    mirror_sign = -1


class Neumann(Condition):
    """The field's derivative along the outward normal takes ``value`` on the wall. With 0, it reflects."""

    mirror_sign = 1


@dataclass(frozen=True)
class Reservoir(Dirichlet):
    """A wall at which the concentration is held at ``value``.

    Unlike that of ``Dirichlet``, a function is one of time. A dict gives values by species; the others have 0.
    """

    value: Any = field()


@dataclass(frozen=True)
class Influx(Condition):
    """A wall through which ``value`` enters per area and time. The value is given as for ``Reservoir``."""

    value: Any = field()


class Reactive(Condition):
    """A wall that takes up molecules at a ``reactivity`` κ, so that D ∂u/∂n = -κ u. A bare number stands for it."""

    def __init__(self, reactivity: float) -> None:
        self.reactivity = not_negative("a wall's reactivity", reactivity, finite=False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.reactivity})"


class Adsorbing(Reactive):
    """A wall with a square grid of ``sites``, each of which binds one molecule for good.

    A free site binds as a wall of that ``reactivity`` absorbs. With ``exclusion``, a bound molecule also
    blocks the nearest sites; the grid wraps round. Where the grid has as many axes as the wall, a molecule
    meets the site under it; otherwise a random one, as in a model that is well mixed along the wall.

    Attributes:
        bound: Whether each site holds a molecule; the same on all ranks.
    """

    def __init__(self, reactivity: float, sites: int | Sequence[int], *, exclusion: bool = True) -> None:
        super().__init__(reactivity)
        shape = np.atleast_1d(sites)
        if shape.shape not in ((1,), (2,)) or shape.dtype.kind not in "iu" or shape.min() < 1:
            raise InputError(f"sites must be one or two positive whole numbers, not {sites!r}")
        self.bound = np.zeros(shape, bool)
        steps = np.array(list(product((-1, 0, 1), repeat=len(shape))))
        self._blocking = steps[np.abs(steps).sum(axis=1) <= bool(exclusion)]

    def bind(self, comm: Comm, key: int, ids: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Which of these molecules find a free site, given where they are along the wall, from 0 to 1.

        They try in a random order. Collective.
        """
        shape = np.array(self.bound.shape)
        draws = random.uniforms(key, ids, 1 + len(shape))
        if places.shape[1] == len(shape):
            draws[:, 1:] = places
        shares = comm.allgather(draws)
        draws = np.concatenate(shares)
        sites = np.minimum((draws[:, 1:] * shape).astype(int), shape - 1)
        won = np.zeros(len(draws), bool)
        for row in np.argsort(draws[:, 0]):
            if not self.bound[tuple(((sites[row] + self._blocking) % shape).T)].any():
                won[row] = self.bound[tuple(sites[row])] = True
        return won[sum(map(len, shares[: comm.rank])) :][: len(ids)]


FREE = Condition()
#: Fields and molecules have their own usual words for the same two walls.
_NAMED = {
    "dirichlet": Dirichlet(),
    "absorbing": Dirichlet(),
    "neumann": Neumann(),
    "reflecting": Neumann(),
    "free": FREE,
}

Conditions = str | Condition | Mapping[str, str | Condition]


def wall_name(wall: int) -> str:
    return "xyz"[wall // 2] + "-+"[wall % 2]


def each_wall(box: Box, given: Any) -> dict[int, Any]:
    """The entry for each closed wall that ``given`` speaks of. One under "x-" overrides one under "x"."""
    names = {wall: wall_name(wall) for wall in range(2 * box.dimension) if not box.periodic[wall // 2]}
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    entries: dict[int, Any] = {}
    for key in sorted(given, key=lambda key: len(str(key))):
        walls = [wall for wall, name in names.items() if key in (name, name[0])]
        if not walls:
            known = ", ".join(names.values()) or "none, since it is periodic"
            raise InputError(f"{box} has no wall {key!r}; its walls are {known}")
        entries |= dict.fromkeys(walls, given[key])
    return entries


def as_condition(entry: Any) -> Condition:
    """A condition, from itself, its name, or a reactivity."""
    if isinstance(entry, Real):
        return Reactive(float(entry))
    return entry if isinstance(entry, Condition) else _NAMED[one_of("wall condition", entry, _NAMED)]


def conditions(box: Box, given: Conditions, otherwise: Conditions = "neumann") -> dict[str, Condition]:
    """The condition for a field at each closed wall, by the wall's name."""
    given = given if isinstance(given, Mapping) else _for_field(given)  # checked even where there is no wall
    entries = each_wall(box, otherwise) | each_wall(box, given)
    return {wall_name(wall): _for_field(entry) for wall, entry in entries.items()}


def _for_field(entry: object) -> Condition:
    if isinstance(entry, Real):
        raise InputError(
            f"a wall needs a condition, not a number; for a fixed value, write Dirichlet({entry})"
        )
    condition = as_condition(entry)
    if isinstance(condition, Influx | Reactive) or (
        isinstance(condition, Reservoir) and not isinstance(condition.value, Real)
    ):
        raise InputError(
            f"this field has no species, time or diffusivity for {condition}; use Dirichlet or Neumann"
        )
    return condition


@jit(inline="always")
def reflect(value: float, lower: float, upper: float) -> tuple[float, float]:
    """Where a path to ``value`` ends if two walls mirror it, and how often they do; negative if the lower is first."""
    turns = np.floor((value - lower) / (upper - lower))
    value -= turns * (upper - lower)
    if turns % 2:
        value = lower + upper - value
    if value < lower or value >= upper:  # by rounding; a NaN is left for the caller to report
        value = lower if value < lower else np.nextafter(upper, lower)
    return value, turns
