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
from ppmpy.geometry.sources.rays import Column, cells_by_tile
from ppmpy.geometry.vectors import bounding_box, unit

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
        from ppmpy.geometry.sources.solid_rays import fill_tile

        def fill(chosen: np.ndarray, spans: np.ndarray, corner: np.ndarray, column: Column) -> int:
            return fill_tile(
                self._solids, chosen, spans, corner, lattice.origin, lattice.spacing, lattice.shape, column
            )

        return cells_by_tile(self._solids.bounds, fill, lattice, part, parts)

    def crowded_cells(self, lattice: Lattice, keys: np.ndarray, outside: bool) -> np.ndarray:
        from ppmpy.geometry.sources.solid_probe import cells_of_plates, cells_of_solids_apart

        return (cells_of_plates if outside else cells_of_solids_apart)(self._solids, lattice, keys)

    def wall_probe(self, lattice: Lattice, keys: np.ndarray) -> Probe:
        from ppmpy.geometry.sources.solid_probe import solid_probe

        return solid_probe(self._solids, lattice, keys)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        nodes = math.ceil(_NODES_PER_RADIUS * lattice.spacing.max() / self._finest - 1e-6)
        return self.implicit().facets(lattice, blocks, min(max(nodes, 1), _MOST_NODES))
