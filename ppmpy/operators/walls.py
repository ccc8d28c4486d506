"""Conditions at the closed walls of a box, met by the method of images."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.layers import places
from ppmpy.runtime.errors import InputError

#: One condition for all walls, or one per axis, which may be a pair for the lower and the upper wall.
#: A condition is "neumann" (no flux), "dirichlet" (zero), a number (that value) or "open" (no images).
WallConditions = str | float | Sequence[str | float | Sequence[str | float]]


class Walls:
    """The image of a value u past a wall is ``sign * u + offset``: u itself, or 2g - u where g is fixed.

    ``sign`` and ``offset`` are indexed by place (inside, past the lower wall, past the upper) and axis.
    """

    def __init__(self, box: Box, conditions: WallConditions) -> None:
        self.mirrors = np.zeros((2, box.dimension), bool)
        self.sign, self.offset = np.ones((3, box.dimension)), np.zeros((3, box.dimension))
        for axis, pair in enumerate(_spread(conditions, box.dimension, "axis")):
            for side, condition in enumerate(_spread(pair, 2, "side")):
                fixed = isinstance(condition, Real) and np.isfinite(float(condition))
                if not fixed and condition not in ("neumann", "dirichlet", "open"):
                    raise InputError(
                        f"a wall is 'neumann', 'dirichlet', 'open' or a number, not {condition!r}"
                    )
                self.mirrors[side, axis] = condition != "open" and not box.periodic[axis]
                if self.mirrors[side, axis] and condition != "neumann":
                    self.sign[1 + side, axis], self.offset[1 + side, axis] = -1, 2 * condition if fixed else 0

    def require_zero(self, user: str) -> None:
        """Refuse fixed values other than zero, which strengths alone cannot express."""
        if self.offset.any():
            raise InputError(
                f"{user} can hold a wall at 0, but not at {self.offset[self.offset != 0][0] / 2}"
            )

    def image_values(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slots whose images change the value, and the sign and offset of each."""
        slots = np.flatnonzero(images)
        sign, offset = np.ones(len(slots)), np.zeros(len(slots))
        for axis, place in enumerate(places(images[slots], self.sign.shape[1]).T):
            sign, offset = (
                self.sign[place, axis] * sign,
                self.sign[place, axis] * offset + self.offset[place, axis],
            )
        changed = (sign != 1) | (offset != 0)
        return slots[changed], sign[changed], offset[changed]


def _spread(given: object, count: int, each: str) -> list:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise InputError(f"walls needs one condition, or one for each {each} ({count}), not {given!r}")
    return list(given)
