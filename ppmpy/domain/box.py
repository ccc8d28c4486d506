"""The region of space that a simulation lives in."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.runtime.errors import InputError


class Box:
    """An axis-aligned box in 1 to 3 dimensions.

    A periodic axis spans [lower, upper); a closed one includes its upper wall.
    ``periodic`` is one flag, or one per axis.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, periodic: ArrayLike = False) -> None:
        self.lower = np.array(lower, float, ndmin=1)
        self.upper = np.array(upper, float, ndmin=1)
        self.dimension = len(self.lower)
        corners = f"{self.lower.tolist()} and {self.upper.tolist()}"
        if self.lower.shape != self.upper.shape or self.lower.ndim != 1 or not 1 <= self.dimension <= 3:
            raise InputError(f"a box needs two corners with 1 to 3 coordinates each, not {corners}")
        self.lengths = self.upper - self.lower
        if not (np.isfinite(self.lengths) & (self.lengths > 0)).all():
            raise InputError(f"a box needs finite corners, the lower below the upper, not {corners}")
        if np.shape(periodic) not in ((), (self.dimension,)):
            raise InputError(f"periodic must be one flag or {self.dimension} of them, not {periodic!r}")
        self.periodic = np.full(self.dimension, periodic, bool)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()}, periodic={self.periodic.tolist()})"

    def wrap(self, x: np.ndarray) -> None:
        """Bring positions of shape (n, dimension) into the box along its periodic axes, in place."""
        for axis in np.flatnonzero(self.periodic):
            column, lower, upper = x[:, axis], self.lower[axis], self.upper[axis]
            out = np.flatnonzero((column < lower) | (column >= upper))
            with np.errstate(invalid="ignore"):
                wrapped = lower + (column[out] - lower) % self.lengths[axis]
            column[out] = np.where(wrapped >= upper, lower, wrapped)  # -1e-17 % 1.0 is 1.0
