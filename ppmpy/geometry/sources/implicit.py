"""A body given by a function that is negative inside it, and the cells and facets that follow from that."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.facets import BLOCK_SIDE, Facets, reach_of, split
from ppmpy.geometry.sources.level_area import area_beside, area_in
from ppmpy.geometry.sources.marching import GridLevel, Level, grid_points, march, near_the_wall
from ppmpy.geometry.sources.rays import trace_triangles, traced_cells
from ppmpy.geometry.sources.thin_parts import thin_cells, with_thin_parts
from ppmpy.geometry.vectors import bounding_box, unit
from ppmpy.runtime.checks import real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

_NODES_PER_CELL = 2  # along each axis, of the grid on which the wall is found
_STRETCH = 128  # cells along x that are contoured together
_PROBES, _CHECKS = 40, 24  # points per axis, to estimate the size and to check a user's function
_SUBCELLS = 4  # per axis, in a cell that the border of a region cuts
_BY_ONE = np.array([[-1], [1]])  # added to the corners of a block, it grows the block by one all round


@dataclass
class Tally:
    """What is added up while a share of a level set's cells is measured.

    Attributes:
        missed: In cells: the volume of the thin parts and gaps that the cells have, and the triangles lack.
        area: Of the wall, in µm².
        switched: In batches, the keys of the cells that have a face which those parts open, or those gaps close.
    """

    missed: float = 0.0
    area: float = 0.0
    switched: list[np.ndarray] = field(default_factory=list)


@dataclass(eq=False)
class Implicit:
    """Where ``function`` is negative, within the corners ``bounds``. No method communicates.

    Attributes:
        slope: A bound on the function's gradient, if one is known.
        step: The length over which the function is differenced, or 0 for 1e-4 of the size.
        exact: Whether the function is the signed distance from the wall.
        cut_off: Whether the function may be negative beyond the bounds, which then are part of the wall.
        name: Of the function, for messages.
    """

    function: Level
    bounds: np.ndarray
    slope: float | None = None
    step: float = 0.0
    exact: bool = False
    cut_off: bool = True
    name: str = "the level set"

    def __post_init__(self) -> None:
        self.step = self.step or 1e-4 * np.ptp(self.bounds, axis=0).min()

    @classmethod
    def of_user(cls, distance: Level, bounds: np.ndarray, name: str) -> "Implicit":
        """From a user's ``distance``, which is trusted neither to be a true distance nor to keep to its bounds."""
        unchecked, slack = cls(distance, bounds, name=name), 1e-6 * np.ptp(bounds, axis=0).max()

        def confined(x: np.ndarray) -> np.ndarray:
            values = unchecked(x.copy())  # The function may write to its argument.
            inside = x[values < 0]
            if len(beyond := inside[box_distance(bounds, inside) > slack]):
                raise InputError(
                    f"{name} is negative at {beyond[0].round(6).tolist()} um, outside the bounds "
                    f"{bounds.tolist()}; widen the bounds, or check that it is negative only inside the body"
                )
            return values

        level = cls(confined, bounds, cut_off=False, name=name)
        level._check_wall()
        return level

    def _check_wall(self) -> None:
        """Refuse a function that has no inside, or no slope at the wall from which to find it between nodes."""
        size = np.ptp(self.bounds, axis=0)
        # A look far around and just outside the bounds finds most bodies that reach beyond them.
        self(_spread_over(self.bounds + _BY_ONE * size))
        box = around = self.bounds + 1e-3 * _BY_ONE * size
        for _ in range(4):  # A thin body can lie between the points, so close in on the lowest value.
            x = _spread_over(box)
            values = self(x)
            if values.min() < 0:
                break
            box = x[values.argmin()] + _BY_ONE * np.ptp(box, axis=0) / (_CHECKS - 1)
        else:
            raise InputError(
                f"{self.name} is nowhere negative within {self.bounds.tolist()} um; it must be negative inside"
            )
        ends, slopes = [x[values.argmin()], around[1]], []
        for zoom in range(3):  # The slope across a regular wall stays the same when seen from closer.
            line = np.linspace(ends[0], ends[1], 33)
            values = self(line)
            first = (values > 0).argmax()
            ends = [line[first - 1], line[first]]
            slopes.append((values[first] - values[first - 1]) * 32**zoom)
        if not 0 < slopes[1] / 4 < slopes[2] < 4 * slopes[1]:
            raise InputError(
                f"{self.name} jumps or is flat at the wall, near {ends[0].round(6).tolist()} um; "
                "it must pass through 0 with a slope, as a distance does"
            )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The function at points (n, 3)."""
        values = np.asarray(self.function(x), float, order="C")
        if values.shape != (len(x),):
            raise InputError(
                f"{self.name} must give one value for each of {len(x)} points, not {values.shape}"
            )
        if not _are_finite(values):
            bad = np.isfinite(values).argmin()
            raise InputError(f"{self.name} is {values[bad]} at {x[bad].round(6).tolist()} um")
        return values

    def _on_axes(self, axes: list[np.ndarray]) -> np.ndarray:
        """The function on the grid between some x, y and z coordinates."""
        if isinstance(self.function, GridLevel) and np.isfinite(values := self.function.on_axes(axes)).all():
            return values
        return self(grid_points(axes)).reshape([len(axis) for axis in axes])

    def distance(self, x: np.ndarray) -> np.ndarray:
        """The signed distance if the function is ``exact``, or else an estimate with the right sign."""
        return self(x) if self.exact else self._closed(x)

    def _closed(self, x: np.ndarray) -> np.ndarray:
        """The function, scaled to about a distance, and raised so that the body ends at its bounds."""
        if not self.cut_off:
            return self(x) / self._scale
        return _cut_off(self(x), self._scale, self._box, as_points(x).ravel())

    @cached_property
    def _box(self) -> np.ndarray:
        return np.array(self.bounds, float)

    def _closed_on_axes(self, axes: list[np.ndarray]) -> np.ndarray:
        values = np.divide(self._on_axes(axes), self._scale, order="C")
        if self.cut_off:
            xs, ys, zs = (
                np.maximum(low - x, x - high) for x, low, high in zip(axes, *self.bounds, strict=True)
            )
            _cut_off_grid(values, xs, ys, zs)
        return values

    @cached_property
    def _scale(self) -> float:
        """The slope, or else the steepest that the probes find across the wall."""
        if self.slope is not None:
            return self.slope
        values, edges = self._probe()
        slopes = [np.abs(np.diff(values, axis=axis)) / edges[axis] for axis in range(3)]
        across = [slopes[axis].max(initial=0, where=np.diff(values < 0, axis=axis)) for axis in range(3)]
        return float(max(across) or np.median(slopes[0]) or 1.0)

    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        """The function on a coarse grid, and that grid's spacing."""
        edges = np.ptp(self.bounds, axis=0) / _PROBES
        axes = self.bounds[0] + (np.arange(_PROBES)[:, None] + 0.5) * edges
        return self._on_axes(list(axes.T)), edges

    def rough_size(self) -> tuple[float, float]:
        """Estimates of the volume and the area."""
        values, edges = self._probe()
        inside = np.pad(values < 0, 1)
        faces = sum(np.count_nonzero(np.diff(inside, axis=axis)) / edges[axis] for axis in range(3))
        return inside.sum() * edges.prod(), faces * edges.prod() / 1.5

    def union(self, other: "Implicit") -> "Implicit":
        return self._combined(other, np.minimum, 1, bounding_box(np.r_[self.bounds, other.bounds]))

    def intersection(self, other: "Implicit") -> "Implicit":
        lower, upper = np.maximum(self.bounds, other.bounds)[0], np.minimum(self.bounds, other.bounds)[1]
        if not (lower < upper).all():
            raise InputError(
                f"the geometries within {self.bounds.tolist()} and {other.bounds.tolist()} um do not intersect"
            )
        return self._combined(other, np.maximum, 1, np.array([lower, upper]))

    def difference(self, other: "Implicit") -> "Implicit":
        return self._combined(other, np.maximum, -1, self.bounds)

    def _combined(self, other: "Implicit", choose: np.ufunc, sign: int, bounds: np.ndarray) -> "Implicit":
        slope, step = 1.0 if self.slope and other.slope else None, max(self.step, other.step)
        level = GridLevel(
            lambda x: choose(self._closed(x), sign * other._closed(x)),
            lambda axes: choose(self._closed_on_axes(axes), sign * other._closed_on_axes(axes)),
        )
        return Implicit(level, bounds, slope, step)

    def on_nodes(
        self, lattice: Lattice, lower: np.ndarray, upper: np.ndarray, nodes: int
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Values and axes for ``march``, from node ``lower`` to ``upper`` of a grid with ``nodes`` per cell."""
        axes = [
            (first * nodes + np.arange(low, high + 1) + 0.5) * (spacing / nodes)
            for first, low, high, spacing in zip(lattice.first, lower, upper, lattice.spacing, strict=True)
        ]
        return self._closed_on_axes(axes) if self.slope is None else near_the_wall(self._closed, axes), axes

    def may_cross(self, corners: np.ndarray) -> bool:
        """False if the wall certainly misses the box between two corners."""
        lower, upper = corners
        if (upper < self.bounds[0]).any() or (lower > self.bounds[1]).any():
            return False
        reach = np.linalg.norm(upper - lower) / 2
        return self.slope is None or abs(self._closed((lower + upper)[None] / 2)[0]) <= reach

    def cells(self, lattice: Lattice, part: int, parts: int, tally: Tally) -> Iterator[Cells]:
        """As ``Geometry.cells``. The wall in each tile of columns is contoured, and rays cross those triangles."""
        thin: list[np.ndarray] = []
        areas: list[float] = []

        def trace(_: np.ndarray, spans: np.ndarray, found: np.ndarray) -> int:
            count, thin[:], areas[:] = 0, [np.empty(0, np.int64)], []
            for start in range(0, lattice.shape[0], _STRETCH):
                block = np.c_[[start, min(start + _STRETCH, lattice.shape[0])], spans[0]]
                if self.may_cross(lattice.origin + (block + _BY_ONE) * lattice.spacing):
                    thin.append(thin_cells(self._closed, lattice, block))
                    lower, upper = block * _NODES_PER_CELL
                    wall = march(*self.on_nodes(lattice, lower - np.array([0, 1, 1]), upper, _NODES_PER_CELL))
                    corners = wall.corners
                    across = _into_cells(corners, lattice.origin, lattice.spacing, spans[0])
                    count = trace_triangles(corners, across, lattice.rays, found, count)
                    areas.append(area_beside(thin[-1], corners, block, lattice))
            return count

        for cells in traced_cells(self.bounds[None], trace, lattice, part, parts):
            tally.area += sum(areas)
            if len(keys := np.concatenate(thin)):
                cells, missed, switched = with_thin_parts(cells, keys, self._closed, lattice)
                tally.missed += missed
                tally.switched.append(switched)
                tally.area += area_in(keys, self._closed, lattice)
            yield cells

    def facets(self, lattice: Lattice, blocks: np.ndarray, nodes: int = _NODES_PER_CELL) -> Facets:
        """As ``Geometry.facets``, by marching cubes with ``nodes`` per cell and axis."""

        def crossed(block: np.ndarray, _: bool) -> bool | None:
            return self.may_cross(reach_of(lattice, block + _BY_ONE)) or None

        for block, _ in split(blocks, BLOCK_SIDE // nodes, crossed, True):
            yield block, march(*self.on_nodes(lattice, (block[0] - 1) * nodes - 1, block[1] * nodes, nodes))

    def wall_normals(self) -> np.ndarray:
        """Unit normals at the points of a coarse grid that lie near the wall."""
        x, gap = (
            grid_points(np.linspace(self.bounds[0], self.bounds[1], 18)[1:-1].T),
            np.ptp(self.bounds, axis=0).max() / 17,
        )
        x = x[np.abs(self.distance(x)) < gap / 2]
        return unit(gradient(self.distance, x, np.full(3, 1e-4 * gap))) if len(x) else x

    def cell_overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        """As ``Geometry.cell_overlap``. A subcell of a cut cell counts by a ramp in its distance from the wall."""
        distance = self.distance(centres)
        fraction = (distance < 0).astype(float)
        # An estimate of the distance may be too large, so more cells are taken as cut.
        cut = np.abs(distance) < (0.5 if self.exact else 1.0) * np.linalg.norm(size)
        if cut.any():
            middles, width = centres[cut], size.mean() / _SUBCELLS
            if not self.exact:
                width *= np.linalg.norm(gradient(self.distance, middles, size / 2), axis=1).clip(min=1e-300)
            fraction[cut] = _SUBCELLS**-3 * sum(
                (0.5 - self.distance(middles + np.array(offset) * size) / width).clip(0, 1)
                for offset in product((np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5, repeat=3)
            )
        return fraction


@jit
def _are_finite(values: np.ndarray) -> bool:
    bad = 0
    for n in range(len(values)):
        bad += not abs(values[n]) < np.inf
    return bad == 0


@jit
def _into_cells(corners: np.ndarray, origin: np.ndarray, spacing: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Count the ``corners`` of triangles in cells, in place, and give the columns within ``span`` that each reaches."""
    across = np.empty((len(corners), 2, 2), np.int64)
    for t in range(len(corners)):
        for corner in range(3):
            for axis in range(3):
                corners[t, corner, axis] = (corners[t, corner, axis] - origin[axis]) / spacing[axis]
        for axis in range(2):
            a, b, c = corners[t, 0, axis + 1], corners[t, 1, axis + 1], corners[t, 2, axis + 1]
            across[t, 0, axis] = min(max(int(min(a, b, c)), span[0, axis]), span[1, axis])
            across[t, 1, axis] = min(max(int(max(a, b, c) + 1), span[0, axis]), span[1, axis])
    return across


def _spread_over(box: np.ndarray) -> np.ndarray:
    return grid_points(np.linspace(box[0], box[1], _CHECKS).T)


def gradient(level: Level, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The gradient at points (n, 3), by central differences over ``step`` along each axis."""
    return np.stack([level(x + shift) - level(x - shift) for shift in np.diag(step)], axis=1) / (2 * step)


def box_distance(bounds: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The signed distance of points (n, 3) from the box between the corners ``bounds``."""
    points = as_points(x)
    return _cut_off(np.full(len(points), -np.inf), 1.0, np.array(bounds, float), points.ravel())


@jit
def _cut_off(values: np.ndarray, scale: float, bounds: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The ``values`` over ``scale``, raised to the signed distance from a box. Flat points let the loop vectorise."""
    found = np.empty(len(values))
    x0, y0, z0, x1, y1, z1 = (
        bounds[0, 0],
        bounds[0, 1],
        bounds[0, 2],
        bounds[1, 0],
        bounds[1, 1],
        bounds[1, 2],
    )
    for n in range(len(values)):
        x, y, z = flat[np.uint64(3 * n)], flat[np.uint64(3 * n + 1)], flat[np.uint64(3 * n + 2)]
        box = _from_box(max(x0 - x, x - x1), max(y0 - y, y - y1), max(z0 - z, z - z1))
        found[n] = max(box, values[n] / scale)
    return found


@jit
def _cut_off_grid(values: np.ndarray, xs: np.ndarray, ys: np.ndarray, zs: np.ndarray) -> None:
    """The same on a grid, given how far its planes lie beyond the box."""
    for i in range(len(xs)):
        for j in range(len(ys)):
            x, y, row = xs[i], ys[j], values[i, j]
            for k in range(len(zs)):
                row[k] = max(_from_box(x, y, zs[k]), row[k])


@jit(inline="always")
def _from_box(x: float, y: float, z: float) -> float:
    """The signed distance of a point that lies this far beyond a box along each axis."""
    return np.sqrt(max(x, 0.0) ** 2 + max(y, 0.0) ** 2 + max(z, 0.0) ** 2) + min(max(x, y, z), 0.0)


def as_point(name: str, value: ArrayLike) -> np.ndarray:
    coordinates = real_array(name, value).copy()
    if coordinates.shape != (3,) or not np.isfinite(coordinates).all():
        raise InputError(f"{name} must be three finite coordinates, not {value!r}")
    coordinates.flags.writeable = False  # a shape would not notice the change
    return coordinates


def as_points(x: ArrayLike) -> np.ndarray:
    points = np.ascontiguousarray(x, float)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"points must be an array of shape (n, 3), not {points.shape}")
    return points


def as_bounds(lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    bounds = np.array([as_point("lower", lower), as_point("upper", upper)])
    if not (bounds[0] < bounds[1]).all():
        raise InputError(f"lower {bounds[0].tolist()} must be below upper {bounds[1].tolist()} on every axis")
    return bounds
