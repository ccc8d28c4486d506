"""Unions of convex solids, each a ball, an endless cylinder or a cone, cut by planes."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.facets import Facets
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Probe
from ppmpy.geometry.sources.rays import OFFSETS, RAYS, note_crossing, traced_cells
from ppmpy.geometry.vectors import bounding_box, unit
from ppmpy.runtime.jit import jit

_MAX_PLANES = 6
_NODES_PER_RADIUS, _MOST_NODES = 3, 8  # of the grid on which the wall is found; the most per cell and axis


class Solids(NamedTuple):
    """Solid ``s`` is where |p - centre|² - t² <= (radius + taper t)², with t = (p - centre) · axis, and
    n · p <= d for each row (n, d) of ``planes[s]``.

    A ball has a zero axis, a polyhedron an infinite radius; spare planes are zero.
    """

    centre: np.ndarray
    axis: np.ndarray
    radius: np.ndarray
    taper: np.ndarray
    planes: np.ndarray
    bounds: np.ndarray


def balls(centres: np.ndarray, radius: float | np.ndarray) -> Solids:
    n, radii = len(centres), np.full(len(centres), radius)
    bounds = np.stack([centres - radii[:, None], centres + radii[:, None]], axis=1)
    return Solids(centres, np.zeros((n, 3)), radii, np.zeros(n), np.zeros((n, _MAX_PLANES, 4)), bounds)


def cylinders(starts: np.ndarray, ends: np.ndarray, radius: float) -> Solids:
    return cones(np.stack([starts, ends], axis=1), np.full((len(starts), 2), radius))


def cones(ends: np.ndarray, radii: np.ndarray) -> Solids:
    """Truncated cones, from the centres (n, 2, 3) and the radii (n, 2) of their two ends."""
    axis, length = unit(ends[:, 1] - ends[:, 0]), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    reach = radii[:, :, None] * np.sqrt((1 - axis**2).clip(min=0))[:, None]
    bounds = np.stack([(ends - reach).min(axis=1), (ends + reach).max(axis=1)], axis=1)
    taper = (radii[:, 1] - radii[:, 0]) / length.clip(min=1e-300)
    return Solids(
        ends[:, 0], axis, radii[:, 0], taper, _planes(np.stack([-axis, axis], axis=1), ends), bounds
    )


def polyhedra(normals: np.ndarray, points: np.ndarray, bounds: np.ndarray) -> Solids:
    """From the outward unit normal of each side and a point on it, both of shape (n, sides, 3)."""
    n = len(bounds)
    planes = _planes(normals, points)
    return Solids(np.zeros((n, 3)), np.zeros((n, 3)), np.full(n, np.inf), np.zeros(n), planes, bounds)


def _planes(normals: np.ndarray, points: np.ndarray) -> np.ndarray:
    planes = np.zeros((len(normals), _MAX_PLANES, 4))
    planes[:, : normals.shape[1]] = np.concatenate([normals, (normals * points).sum(2, keepdims=True)], 2)
    return planes


class SolidUnion(Geometry):
    """The union of convex solids, which may overlap."""

    is_contoured = False

    def __init__(self, *groups: Solids) -> None:
        self._solids = Solids(*(np.concatenate(column) for column in zip(*groups, strict=True)))
        self.bounds = bounding_box(self._solids.bounds.reshape(-1, 3))
        self._finest = self._solids.radius.min()  # the radius that the facets resolve

    @cached_property
    def _distance(self) -> Level:
        from ppmpy.geometry.sources.nearest import SolidDistance

        return SolidDistance(self._solids)

    def distance(self, x: np.ndarray) -> np.ndarray:
        """The signed distance, or less in size beside edges and where solids overlap."""
        return self._distance(as_points(x))

    def implicit(self) -> Implicit:
        return Implicit(self.distance, self.bounds, slope=1.0)

    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        def trace(chosen: np.ndarray, spans: np.ndarray, found: np.ndarray) -> int:
            return _trace(*self._solids[:5], chosen, spans, lattice.origin, lattice.spacing, found)

        return traced_cells(self._solids.bounds, trace, lattice, part, parts)

    def crowded_cells(self, lattice: Lattice, keys: np.ndarray, outside: bool) -> np.ndarray:
        from ppmpy.geometry.sources.solid_probe import cells_of_plates, cells_of_solids_apart

        return (cells_of_plates if outside else cells_of_solids_apart)(self._solids, lattice, keys)

    def wall_probe(self, lattice: Lattice, keys: np.ndarray) -> Probe:
        from ppmpy.geometry.sources.solid_probe import solid_probe

        return solid_probe(self._solids, lattice, keys)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        nodes = math.ceil(_NODES_PER_RADIUS * lattice.spacing.max() / self._finest - 1e-6)
        return self.implicit().facets(lattice, blocks, min(max(nodes, 1), _MOST_NODES))


@jit
def _trace(
    centres: np.ndarray,
    axes: np.ndarray,
    radii: np.ndarray,
    tapers: np.ndarray,
    planes: np.ndarray,
    chosen: np.ndarray,
    spans: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    found: np.ndarray,
) -> int:
    count = 0
    margin = 0.51 * math.hypot(spacing[1], spacing[2])
    for p in range(len(chosen)):
        s = chosen[p]
        cx, cy, cz = centres[s, 0], centres[s, 1], centres[s, 2]
        ax, ay, az = axes[s, 0], axes[s, 1], axes[s, 2]
        for k in range(spans[p, 0, 1], spans[p, 1, 1]):
            for j in range(spans[p, 0, 0], spans[p, 1, 0]):
                # Ray -1 runs down the middle, against the solid grown by half a cell: if it misses, all do.
                for ray in range(-1, RAYS):
                    grow = margin if ray < 0 else 0.0
                    y = origin[1] + (j + (0.5 if ray < 0 else OFFSETS[ray, 0])) * spacing[1]
                    z = origin[2] + (k + (0.5 if ray < 0 else OFFSETS[ray, 1])) * spacing[2]
                    if tapers[s] == 0:
                        low, high = _round_span(y - cy, z - cz, ax, ay, az, radii[s] + grow)
                    else:
                        radius = radii[s] + grow * math.hypot(1.0, tapers[s])
                        low, high = _cone_span(y - cy, z - cz, ax, ay, az, radius, tapers[s])
                    low, high = low + cx, high + cx
                    for side in range(_MAX_PLANES):
                        nx, ny, nz = planes[s, side, 0], planes[s, side, 1], planes[s, side, 2]
                        room = planes[s, side, 3] + grow - ny * y - nz * z
                        if nx > 0:
                            high = min(high, room / nx)
                        elif nx < 0:
                            low = max(low, room / nx)
                        elif room < 0:
                            high = -np.inf
                        elif ny == 0 and nz == 0:
                            break
                    if ray < 0 and not low < high:
                        break
                    if ray >= 0 and low < high:
                        count = note_crossing(found, count, j, k, ray, (low - origin[0]) / spacing[0], True)
                        count = note_crossing(found, count, j, k, ray, (high - origin[0]) / spacing[0], False)
    return count


@jit
def _round_span(y: float, z: float, ax: float, ay: float, az: float, radius: float) -> tuple[float, float]:
    """The x for which x² + y² + z² - (x ax + y ay + z az)² <= radius²."""
    along = y * ay + z * az
    a, b, c = 1 - ax * ax, ax * along, y * y + z * z - along * along - radius * radius
    if a < 1e-14 or radius == np.inf:
        return (-np.inf, np.inf) if c < 0 else (np.inf, -np.inf)
    if b * b <= a * c:
        return np.inf, -np.inf
    root = math.sqrt(b * b - a * c)
    return (b - root) / a, (b + root) / a


@jit
def _cone_span(
    y: float, z: float, ax: float, ay: float, az: float, radius: float, taper: float
) -> tuple[float, float]:
    """As ``_round_span``, for a radius that grows along the axis. Planes must cut off what lies past the apex."""
    along = y * ay + z * az
    here, growth = radius + taper * along, taper * ax
    a, b = 1 - ax * ax - growth * growth, ax * along + growth * here
    c, a = y * y + z * z - along * along - here * here, a if a != 0 else 1e-100
    if a > 0 and b * b <= a * c:
        return np.inf, -np.inf
    # This form of the roots keeps its digits where the ray runs along the cone's side, and a vanishes.
    q = b + math.copysign(math.sqrt(max(b * b - a * c, 0.0)), b)
    one, other = q / a, c / q if q != 0 else 0.0
    if a > 0:
        return min(one, other), max(one, other)
    return (max(one, other), np.inf) if growth > 0 else (-np.inf, min(one, other))
