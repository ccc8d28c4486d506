"""Geometry as the region where a function is negative."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Geometry, Measures
from ppmpy.geometry.sources.image_wall import whole_wall
from ppmpy.geometry.sources.marching import Level, Triangles, march, on_grid
from ppmpy.geometry.sources.nearest import solids_level, triangles_level
from ppmpy.geometry.sources.rays import TracedGeometry
from ppmpy.geometry.sources.shapes import Cuboid, Shape
from ppmpy.geometry.sources.solids import SolidUnion
from ppmpy.geometry.sources.surface import Surface, trace_triangles
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

#: The nodes per cell and axis on which a level set's wall is found.
NODES_PER_CELL = 2
_STRETCH = 128  # cells along x that are contoured together
_PROBES = 40  # per axis, to estimate the size
_ITERATIONS, _SLIDES = 70, 45


class LevelSet(TracedGeometry):
    """Where ``function`` of points (n, 3), in µm, is negative, between the corners ``lower`` and ``upper``.

    ``a | b``, ``a & b`` and ``a - b`` are the union, intersection and difference; one side may be any
    geometry. No method communicates.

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
        self._function, self._box = function, Cuboid(lower, upper)
        self.bounds, self._is_distance = self._box.bounds, False
        self._slope = None if slope is None else positive("slope", slope)
        self._step = 1e-4 * np.ptp(self.bounds, axis=0).min() if step is None else positive("step", step)

    @classmethod
    def of(cls, geometry: Geometry) -> "LevelSet":
        """Any geometry as a level set: for a shape, a surface or an image, its exact signed distance."""
        if isinstance(geometry, LevelSet):
            return geometry
        if isinstance(geometry, Shape):
            return cls._of_distance(geometry.distance, geometry.bounds, None)
        if isinstance(geometry, SolidUnion):
            return cls(solids_level(geometry), *geometry.bounds, slope=1.0)
        # The curvature of triangles lies in their edges, so differences must span some.
        if isinstance(geometry, Surface):
            step = min(
                3 * np.sqrt(geometry.area / len(geometry.faces)), np.ptp(geometry.bounds, axis=0).min() / 8
            )
            return cls._of_distance(triangles_level(geometry.vertices[geometry.faces]), geometry.bounds, step)
        from ppmpy.geometry.sources.image import LabelImage

        if isinstance(geometry, LabelImage):
            return cls._of_distance(
                triangles_level(whole_wall(geometry)), geometry.bounds, 2 * geometry.voxel.max()
            )
        raise InputError(f"a level set is made of a shape, a surface or an image, not of {geometry!r}")

    @classmethod
    def _of_distance(cls, distance: Level, bounds: np.ndarray, step: float | None) -> "LevelSet":
        level = cls(distance, *bounds, slope=1.0, step=step)
        level._is_distance = True
        return level

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The function at points (n, 3)."""
        x = _points(x)
        values = np.asarray(self._function(x), float)
        if values.shape != (len(x),):
            raise InputError(
                f"a level set must give one value for each of {len(x)} points, not {values.shape}"
            )
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"the level set is {values[bad[0]]} at {x[bad[0]].round(6).tolist()} um")
        return values

    def _closed(self, x: np.ndarray) -> np.ndarray:
        """The function, scaled to about a distance, and raised so that the region ends at its bounds."""
        return np.maximum(self(x) / self._scale, self._box.distance(x))

    def __or__(self, other: Geometry) -> "LevelSet":
        other = LevelSet.of(other)
        corners = np.r_[self.bounds, other.bounds]
        return self._combined(other, np.minimum, 1, corners.min(axis=0), corners.max(axis=0))

    def __and__(self, other: Geometry) -> "LevelSet":
        other = LevelSet.of(other)
        lower, upper = (
            np.maximum(self.bounds[0], other.bounds[0]),
            np.minimum(self.bounds[1], other.bounds[1]),
        )
        if not (lower < upper).all():
            raise InputError(
                f"the geometries within {self.bounds.tolist()} and {other.bounds.tolist()} um do not intersect"
            )
        return self._combined(other, np.maximum, 1, lower, upper)

    def __sub__(self, other: Geometry) -> "LevelSet":
        return self._combined(other, np.maximum, -1, *self.bounds)

    __ror__, __rand__ = __or__, __and__

    def __rsub__(self, other: Geometry) -> "LevelSet":
        return LevelSet.of(other) - self

    def distance(self, x: ArrayLike) -> np.ndarray:
        """The signed distance of points near the wall, whatever the function's scale."""
        x = _points(x)
        if self._is_distance:
            return self(x)
        return np.maximum(
            np.sign(self(x)) * np.linalg.norm(x - self.closest(x), axis=1), self._box.distance(x)
        )

    def closest(self, x: ArrayLike) -> np.ndarray:
        """The closest point of the wall, for points near it."""
        x = _points(x)
        found = closest(self, x, np.full(3, self._step), x)
        if len(lost := np.flatnonzero(np.isnan(found[:, 0]))):
            raise InputError(
                f"from {x[lost[0]].round(6).tolist()} um, the level set's gradient leads to no wall"
            )
        return found

    def normals(self, x: ArrayLike) -> np.ndarray:
        """The outward unit normal of the level surface through each point."""
        return normals(self, _points(x), np.full(3, self._step))

    def curvature(self, x: ArrayLike) -> np.ndarray:
        """The sum of the principal curvatures of the level surface through each point: 2 / R on a ball."""
        return curvature(self, _points(x), np.full(3, self._step))

    def _nodes(
        self, lattice: Lattice, lower: np.ndarray, upper: np.ndarray, nodes: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """What ``march`` needs, from node ``lower`` to ``upper`` of a grid with ``nodes`` per cell and axis."""
        axes = [
            (first * nodes + np.arange(low, high + 1) + 0.5) * (spacing / nodes)
            for first, low, high, spacing in zip(lattice.first, lower, upper, lattice.spacing, strict=True)
        ]
        return on_grid(self._closed, axes, self._slope and 1.0), axes

    def _may_cross(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        """False if the wall certainly misses the block between two corners."""
        if (upper < self.bounds[0]).any() or (lower > self.bounds[1]).any():
            return False
        reach = np.linalg.norm(upper - lower) / 2
        return self._slope is None or abs(self._closed((lower + upper)[None] / 2)[0]) <= reach

    def _measure(self, comm: Comm, lattice: Lattice) -> Measures:
        values, edges = self._probe()
        inside = np.pad(values < 0, 1)
        faces = sum(np.count_nonzero(np.diff(inside, axis=axis)) / edges[axis] for axis in range(3))
        return Measures(
            inside.sum() * edges.prod(), faces * edges.prod() / 1.5, exact_area=False, bodies=None
        )

    def _primitive_bounds(self) -> np.ndarray:
        return self.bounds[None]

    def _trace(self, chosen: np.ndarray, spans: np.ndarray, lattice: Lattice, found: np.ndarray) -> int:
        count = 0
        for triangles in self._column(lattice, spans[0]):
            corners = (triangles.corners - lattice.origin) / lattice.spacing
            across = np.stack([corners.min(axis=1), corners.max(axis=1) + 1], axis=1)[:, :, 1:]
            count = trace_triangles(corners, across.astype(np.int64).clip(*spans[0]), found, count)
        return count

    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        """The function on a coarse grid, and that grid's spacing."""
        edges = np.ptp(self.bounds, axis=0) / _PROBES
        probes = self.bounds[0] + (np.indices([_PROBES] * 3).reshape(3, -1).T + 0.5) * edges
        return self(probes).reshape([_PROBES] * 3), edges

    @cached_property
    def _scale(self) -> float:
        """The slope, or else the steepest that the probes find across the wall."""
        if self._slope is not None:
            return self._slope
        values, edges = self._probe()
        slopes = [np.abs(np.diff(values, axis=axis)) / edges[axis] for axis in range(3)]
        across = [slopes[axis].max(initial=0, where=np.diff(values < 0, axis=axis)) for axis in range(3)]
        return float(max(across) or np.median(slopes[0]) or 1.0)

    def _column(self, lattice: Lattice, span: np.ndarray) -> Iterator[Triangles]:
        for start in range(0, lattice.shape[0], _STRETCH):
            cells = np.c_[[start, min(start + _STRETCH, lattice.shape[0])], span]
            if self._may_cross(*(lattice.origin + (cells + np.array([[-1], [1]])) * lattice.spacing)):
                lower, upper = cells * NODES_PER_CELL
                yield march(*self._nodes(lattice, lower - np.array([0, 1, 1]), upper, NODES_PER_CELL))

    def _combined(
        self, geometry: Geometry, choose: np.ufunc, sign: int, lower: np.ndarray, upper: np.ndarray
    ) -> "LevelSet":
        other = LevelSet.of(geometry)
        slope = 1.0 if self._slope and other._slope else None
        step = max(self._step, other._step)
        return LevelSet(
            lambda x: choose(self._closed(x), sign * other._closed(x)), lower, upper, slope=slope, step=step
        )


def gradient(level: Level, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """By central differences over ``step`` along each axis."""
    return np.stack([level(x + shift) - level(x - shift) for shift in np.diag(step)], axis=1) / (2 * step)


def normals(level: Level, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """∇φ / |∇φ|, or zero where the function is flat."""
    slope = gradient(level, x, step)
    return slope / np.linalg.norm(slope, axis=1, keepdims=True).clip(min=1e-300)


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


def _points(x: ArrayLike) -> np.ndarray:
    points = np.ascontiguousarray(x, float)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"points must be an array of shape (n, 3), not {points.shape}")
    return points
