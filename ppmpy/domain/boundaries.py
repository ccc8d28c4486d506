"""The closed walls of a box: their names, what may hold at them, and reflection between them.

Wall ``2 * axis`` is the lower one on that axis, "x-", and the next is the upper one, "x+". Every ``walls=``
takes one entry for all walls, or a dict of entries under "x", "x-", "x+", "y" and so on.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.box import Box
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit


@dataclass(frozen=True, eq=False)
class Condition:
    """What holds for a field at one wall. ``value`` is a number, a vector, or a function of x, y, z."""

    value: ArrayLike | Callable[..., ArrayLike] = 0.0
    #: The sign of a mirror image, or 0 where there is no mirror.
    mirror_sign: ClassVar[int] = 0

    @property
    def homogeneous(self) -> bool:
        return not callable(self.value) and not np.any(self.value)


class Dirichlet(Condition):
    """The field takes ``value`` on the wall."""

    mirror_sign = -1


class Neumann(Condition):
    """The field's derivative along the outward normal takes ``value`` on the wall."""

    mirror_sign = 1


FREE = Condition()
_NAMED = {"dirichlet": Dirichlet(), "neumann": Neumann(), "free": FREE}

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


def conditions(box: Box, given: Conditions, otherwise: Conditions = "neumann") -> dict[str, Condition]:
    """The condition at each closed wall, by its name."""
    given = given if isinstance(given, Mapping) else _condition(given)  # checked even where there is no wall
    entries = each_wall(box, otherwise) | each_wall(box, given)
    return {wall_name(wall): _condition(entry) for wall, entry in entries.items()}


def _condition(entry: object) -> Condition:
    if isinstance(entry, Real):
        raise InputError(
            f"a wall needs a condition, not a number; for a fixed value, write Dirichlet({entry})"
        )
    return entry if isinstance(entry, Condition) else _NAMED[one_of("wall condition", entry, _NAMED)]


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
