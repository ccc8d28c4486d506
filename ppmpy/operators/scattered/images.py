"""Conditions at the closed walls of a box, met by mirror images of the particles."""

from numbers import Real

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import Conditions, conditions, each_wall
from ppmpy.domain.layers import places
from ppmpy.runtime.errors import InputError


class Images:
    """The image of a value u past a wall is ``sign * u + offset``: u itself, or 2g - u where g is fixed.

    ``sign`` and ``offset`` are indexed by place (inside, past the lower wall, past the upper) and axis.
    ``mirrors`` says of each wall, by name, whether it has images; a free one has none.
    """

    def __init__(self, box: Box, walls: Conditions, otherwise: Conditions) -> None:
        held = conditions(box, walls, otherwise)
        self.mirrors = {name: bool(condition.mirror_sign) for name, condition in held.items()}
        self.sign, self.offset = np.ones((3, box.dimension)), np.zeros((3, box.dimension))
        for wall, condition in each_wall(box, held).items():
            value = condition.value
            if not (isinstance(value, Real) and np.isfinite(float(value))) or (
                value and condition.mirror_sign > 0
            ):
                raise InputError(
                    f"mirror particles meet Dirichlet(a finite number) and Neumann(0), but not {condition}"
                )
            if condition.mirror_sign < 0:
                place, axis = 1 + wall % 2, wall // 2
                self.sign[place, axis], self.offset[place, axis] = -1, 2 * float(value)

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
            sign = self.sign[place, axis] * sign
            offset = self.sign[place, axis] * offset + self.offset[place, axis]
        changed = (sign != 1) | (offset != 0)
        return slots[changed], sign[changed], offset[changed]
