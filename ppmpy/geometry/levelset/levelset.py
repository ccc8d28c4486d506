"""Geometry as the region where a function is negative."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.sources.base import Geometry, ImplicitGeometry, implicit_of
from ppmpy.geometry.sources.implicit import Implicit, as_bounds, as_points, box_distance, gradient
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError

_ITERATIONS, _SLIDES = 70, 45


class LevelSet(ImplicitGeometry):
    """Where ``function`` of points (n, 3), in µm, is negative, between the corners ``lower`` and ``upper``.

    ``a | b``, ``a & b`` and ``a - b`` are the union, intersection and difference, as a level set; one side
    may be any geometry. No method communicates.

    Args:
        slope: A bound on the function's gradient, such as 1 for a distance. It lets sampling skip all
            that is far from the wall.
        step: The length over which the function is differenced; 1e-4 of the size by default.
    """

    def __init__(
        self,
        function: Level,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        slope: float | None = None,
        step: float | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"a level set needs a function of points of shape (n, 3), not {function!r}")
        bounds, slope = as_bounds(lower, upper), None if slope is None else positive("slope", slope)
        super().__init__(Implicit(function, bounds, slope, 0.0 if step is None else positive("step", step)))

    @classmethod
    def of(cls, geometry: Geometry) -> "LevelSet":
        """Any geometry as a level set: for a shape, a surface or an image, its exact signed distance."""
        return geometry if isinstance(geometry, LevelSet) else cls._around(implicit_of(geometry), geometry)

    @classmethod
    def _around(cls, level: Implicit, *parts: Geometry) -> "LevelSet":
        made = cls.__new__(cls)
        ImplicitGeometry.__init__(made, level, parts)
        return made

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The function at points (n, 3)."""
        return self.level(as_points(x))

    def implicit(self) -> Implicit:
        if type(self).__call__ is LevelSet.__call__:
            return self.level
        return replace(self.level, function=self, exact=False)  # a subclass has a function of its own

    def __or__(self, other: Geometry) -> "LevelSet":
        return LevelSet._around(self.implicit().union(implicit_of(other)), self, other)

    def __and__(self, other: Geometry) -> "LevelSet":
        return LevelSet._around(self.implicit().intersection(implicit_of(other)), self, other)

    def __sub__(self, other: Geometry) -> "LevelSet":
        return LevelSet._around(self.implicit().difference(implicit_of(other)), self, other)

    __ror__, __rand__ = __or__, __and__

    def __rsub__(self, other: Geometry) -> "LevelSet":
        return LevelSet.of(other) - self

    def distance(self, x: ArrayLike) -> np.ndarray:
        """The signed distance of points near the wall, whatever the function's scale."""
        x = as_points(x)
        if self.level.exact:
            return self(x)
        to_wall = np.sign(self(x)) * np.linalg.norm(x - self.closest(x), axis=1)
        return np.maximum(to_wall, box_distance(self.bounds, x))

    def closest(self, x: ArrayLike) -> np.ndarray:
        """The closest point of the wall, for points near it."""
        x = as_points(x)
        found = closest(self, x, np.full(3, self.level.step), x)
        if len(lost := np.flatnonzero(np.isnan(found[:, 0]))):
            raise InputError(
                f"from {x[lost[0]].round(6).tolist()} um, the level set's gradient leads to no wall"
            )
        return found

    def normals(self, x: ArrayLike) -> np.ndarray:
        """The outward unit normal of the level surface through each point."""
        return normals(self, as_points(x), np.full(3, self.level.step))

    def curvature(self, x: ArrayLike) -> np.ndarray:
        """The sum of the principal curvatures of the level surface through each point: 2 / R on a ball."""
        return curvature(self, as_points(x), np.full(3, self.level.step))


def normals(level: Level, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """∇φ / |∇φ|, or zero where the function is flat."""
    return unit(gradient(level, x, step))


def curvature(level: Level, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """∇ · n = (∇²φ - n · ∇∇φ · n) / |∇φ|, or zero where the function is flat."""
    shifts, middle, slope = np.diag(step), level(x), gradient(level, x, step)
    size = np.linalg.norm(slope, axis=1)
    size[size == 0] = np.inf
    n = slope.T / size
    total = sum(
        (1 - n[a] ** 2) * (level(x + shifts[a]) - 2 * middle + level(x - shifts[a])) / step[a] ** 2
        for a in range(3)
    )
    for a, b in combinations(range(3), 2):
        mixed = sum(s * t * level(x + s * shifts[a] + t * shifts[b]) for s in (-1, 1) for t in (-1, 1))
        total = total - n[a] * n[b] * mixed / (2 * step[a] * step[b])
    return total / size


def closest(level: Level, x: np.ndarray, step: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Chopp's iteration: a Newton step on to the wall, and a slide along it until it faces the point.

    A point that does not settle, as beside a sharp edge, gets the nearest point of the wall that it met,
    or NaN if it met none.
    """
    at, best, gap, rows = start.copy(), x * np.nan, np.full(len(x), np.inf), np.arange(len(x))
    slide, last = np.ones(len(x)), np.zeros_like(x)
    fine = 1e-3 * step
    for iteration in range(_ITERATIONS):
        if not len(rows):
            break
        slope = gradient(level, at[rows], fine)
        flat = np.count_nonzero(slope, axis=1) == 0
        size = np.where(flat, np.inf, np.linalg.norm(slope, axis=1))
        n, height = slope / size[:, None], level(at[rows]) / size
        foot = at[rows] - height[:, None] * n
        offset = x[rows] - foot
        length = np.linalg.norm(offset, axis=1)
        along = offset - n * (offset * n).sum(axis=1, keepdims=True)
        settled = ~flat & (np.abs(height) + np.linalg.norm(along, axis=1) < 1e-6 * length + 1e-3 * fine.min())
        better = settled | (~flat & (np.abs(height) < 1e-3 * length) & (length < gap[rows]))
        best[rows[better]], gap[rows[better]] = foot[better], length[better]
        # Farther out than the radius of curvature, whole slides overshoot.
        slide[rows] *= np.where((along * last[rows]).sum(axis=1) < 0, 0.7, 1.0) * (iteration < _SLIDES)
        last[rows] = along
        at[rows] = foot + slide[rows, None] * along + flat[:, None] * step * np.array([0.7, 0.5, 0.3])
        rows = rows[~settled & np.isfinite(length)]
    return best
