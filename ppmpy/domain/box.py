"""The region of space that a simulation lives in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit


class Box:
    """An axis-aligned box in 1 to 3 dimensions.

    A periodic axis spans [lower, upper); a closed one includes its upper wall.
    ``periodic`` is one flag, or one per axis. A box never changes, since topologies, lists and meshes rest on it.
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
        for values in (self.lower, self.upper, self.lengths, self.periodic):
            values.flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in ("lower", "upper", "lengths", "periodic", "dimension"):
            raise AttributeError(
                f"a box cannot change its {name}; make a new one, and call particles.resize(box)"
            )
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Box, (self.lower, self.upper, self.periodic)  # so that a copy is read-only too

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()}, periodic={self.periodic.tolist()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def as_positions(self, x: ArrayLike) -> np.ndarray:
        """``x`` as an array of shape (n, dimension). One point, or points on a line, may be a flat list."""
        x = np.ascontiguousarray(x, float)
        if x.size == 0 or (x.ndim == 1 and self.dimension in (1, len(x))):
            return x.reshape(-1, self.dimension)
        if x.shape[1:] != (self.dimension,):
            raise InputError(
                f"positions in this box must have the shape (n, {self.dimension}), not {x.shape}"
            )
        return x

    def wrap(self, x: np.ndarray) -> None:
        """Bring positions of shape (n, dimension) into the box along its periodic axes, in place."""
        _wrap(x, self.lower, self.upper, self.periodic)

    def confine(self, x: np.ndarray, ids: np.ndarray | None = None) -> int:
        """As ``wrap``, but refuse a position that is not finite or lies past a closed wall.

        Returns the number of coordinates that were wrapped.
        """
        wrapped, row = _wrap(x, self.lower, self.upper, self.periodic)
        if row < 0:
            return wrapped
        what = f"{'a point' if ids is None else f'particle {ids[row]}'} is at {x[row].tolist()}"
        if not np.isfinite(x[row]).all():
            raise InputError(f"{what}, which is not finite; check the forces and the time step")
        raise InputError(f"{what}, outside {self}; reflect or remove particles that pass a closed wall")

    def widened(self, distance: Any) -> Any:
        """A little more than ``distance``, so that a search loses no pair to rounding before the exact test."""
        return distance * (1 + 1e-12) + 1e-14 * np.abs([self.lower, self.upper]).max()


@jit
def _wrap(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, periodic: np.ndarray) -> tuple[int, int]:
    """Returns the number of coordinates wrapped, and a row that stays outside the box, or -1."""
    wrapped, lost = 0, -1
    for p in range(len(x)):
        for axis in range(x.shape[1]):
            value, low, high = x[p, axis], lower[axis], upper[axis]
            if low <= value < high:
                continue
            if periodic[axis] and np.isfinite(value):
                value = low + (value - low) % (high - low)
                x[p, axis] = value if value < high else low  # -1e-17 % 1.0 is 1.0
                wrapped += 1
            elif value != high and lost < 0:
                lost = p
    return wrapped, lost
