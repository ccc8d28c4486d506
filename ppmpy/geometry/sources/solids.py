"""Unions of convex solids."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.convex import Solids
from ppmpy.geometry.sources.facets import Facets
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Probe
from ppmpy.geometry.sources.rays import Column, cells_by_tile
from ppmpy.geometry.vectors import bounding_box

_NODES_PER_RADIUS, _MOST_NODES = 3, 8  # of the grid on which the wall is found; the most per cell and axis
_THIN = 2.5  # spacings: in tubules of a smaller radius, the cells lose more of the area than chords err by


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

    def wall_directions(self) -> np.ndarray:
        """The solids of a network face all ways, and among the shapes only a cylinder has oblique flat walls."""
        return np.empty((0, 3))

    def is_thin(self, spacing: np.ndarray) -> bool:
        return bool(self._finest < _THIN * spacing.max())

    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        from ppmpy.geometry.sources.solid_rays import fill_tile

        def fill(chosen: np.ndarray, spans: np.ndarray, corner: np.ndarray, column: Column) -> int:
            return fill_tile(self._solids, chosen, spans, corner, lattice, column)

        return cells_by_tile(self._solids.bounds, fill, lattice, part, parts)

    def crowded_cells(self, lattice: Lattice, keys: np.ndarray, outside: bool) -> np.ndarray:
        from ppmpy.geometry.sources.solid_crowding import cells_of_plates, cells_of_solids_apart

        return (cells_of_plates if outside else cells_of_solids_apart)(self._solids, lattice, keys)

    def wall_probe(self, lattice: Lattice, keys: np.ndarray) -> Probe:
        from ppmpy.geometry.sources.solid_probe import solid_probe

        return solid_probe(self._solids, lattice, keys)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        nodes = math.ceil(_NODES_PER_RADIUS * lattice.spacing.max() / self._finest - 1e-6)
        return self.implicit().facets(lattice, blocks, min(max(nodes, 1), _MOST_NODES))
