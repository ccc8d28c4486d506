"""A geometry sampled into particles with partial volumes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.components import count_components
from ppmpy.geometry.enclosure import enclose, inside
from ppmpy.geometry.lattice import Cells, Lattice, row_index
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sampling.small_region import box_region, small_region
from ppmpy.geometry.sources.base import Border, Geometry, Measures, bounds_of
from ppmpy.geometry.vectors import bounding_box
from ppmpy.particles import Particles
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.rows import chunks

CRUMB = 0.5  # cells: a piece smaller than this is a stray corner of the wall, and not a component


class Faces(NamedTuple):
    """The lower faces of the owned particles and then the ghosts, each array of shape (n, 3).

    Attributes:
        below: The row of the particle across the face, or -1 if the face is closed.
        open: The open fraction of the face.
    """

    below: np.ndarray
    open: np.ndarray

    def above(self, owned: int) -> np.ndarray:
        """For the owned particles, the row of the particle across each upper face, or -1."""
        return _invert(self.below, owned)

    def links(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows on the two sides of each face, in batches of bounded size."""
        for rows in chunks(len(self.below)):
            yield np.arange(rows.start, rows.stop, dtype=np.int32).repeat(3), self.below[rows].ravel()


class SampledCompartment:
    """The particles of one geometry: one at the centre of each lattice cell that is at least partly inside.

    Attributes:
        particles: In the order of their ids, which are their cells' keys. The property ``volume`` is the
            part of the cell that is inside, in µm³.
        spacing: The edges of a cell, in µm.
        volume: In µm³, on all ranks.
        area: Of its geometry's wall, without the walls of the ``holes`` that are cut out of it, in µm².
        borders: Where its image ends. Their faces are no part of ``area``, but are of ``closed_area``.
        components: The number of pieces that exchange nothing with each other.
    """

    def __init__(
        self,
        geometry: Geometry,
        measures: Measures,
        lattice: Lattice,
        topology: Topology,
        cells: Cells,
        holes: Sequence["SampledCompartment"] = (),
    ) -> None:
        self.geometry, self.lattice, self.bodies = geometry, lattice, None if holes else measures.bodies
        self.spacing = lattice.spacing
        self._holes: list[Geometry] = [hole.geometry for hole in holes]
        comm, keys = topology.comm, cells.keys
        volumes = np.multiply(cells.filled, lattice.cell_volume, dtype=float)
        self.particles = Particles.from_owned(topology, lattice.centres(keys), keys, volume=volumes)
        targets = topology.ghost_targets(self.particles.x, below=lattice.spacing, above=lattice.spacing)
        self.ghosts = GhostPlan(comm, len(keys), targets)
        ghost_index, open_ = row_index(self.ghosts.fetch(keys)), self.ghosts.extended(cells.open)
        self._kept_faces: Faces | None = Faces(_find_below(keys, *ghost_index, lattice.strides, open_), open_)
        self.volume = float(allreduce(comm, volumes.sum()))
        self.borders = list(geometry.borders())
        self.closed_area = measures.area
        if not measures.exact_area:
            self.closed_area = self._area_of_cells(()) - sum(hole.closed_area for hole in holes)
        self.area = self.closed_area - sum(one.area for one in self.borders)
        if not measures.exact_area and (self.borders or any(hole.borders for hole in holes)):
            # The top and the bottom of a 2D image cancel in each cell. A hole's cut takes from the outer one's.
            cuts = [one for one in self.borders if one.is_cut]
            self.area = (
                self._area_of_cells(cuts) - sum(one.area for one in cuts) - sum(hole.area for hole in holes)
            )
            theirs = [one for hole in holes for one in hole.borders if one.is_cut]
            shared = {one[:2] for one in cuts}
            self.area += sum(one.area if one[:2] in shared else -one.area for one in theirs)
        self.area = max(self.area, 0.0)
        self.components = count_components(
            self.ghosts, keys, self.faces.links(), volumes, CRUMB * lattice.cell_volume
        )

    @property
    def faces(self) -> Faces:
        assert self._kept_faces is not None, "the faces were released"
        return self._kept_faces

    def release_faces(self) -> None:
        """Free the faces, 24 bytes per particle, once all operators are built."""
        self._kept_faces = None

    def region(self, shape: Geometry) -> Region:
        """The owned particles that a geometry covers, each by the share of its cell that is inside."""
        bounds_of(shape)
        if shape.fills_its_bounds:
            return box_region(shape, bounds_of(self.geometry), self._contains, self.lattice, self.particles)
        if shape.is_small_region(self.spacing):
            return small_region(shape, self._contains, self.lattice, self.particles)
        return Region.covered_by(shape, self.particles.x, self.spacing)

    def _contains(self, x: np.ndarray) -> np.ndarray:
        """An image or a surface is asked through only those of its triangles that lie near the points."""
        within = [
            inside(enclose(one, [], self.lattice, bounding_box(x), 0.0), x)
            if one.is_faceted()
            else one.contains(x)
            for one in (self.geometry, *self._holes)
        ]
        return within[0] & ~np.any(within[1:], axis=0)

    def beside(self, borders: Sequence[Border]) -> np.ndarray:
        """For each owned particle, a bit for each axis along which its cell reaches one of the ``borders``."""
        bits = np.zeros(len(self.particles), np.uint8)
        for axis, place, *_ in borders:
            bits |= (np.abs(self.particles.x[:, axis] - place) < 0.501 * self.spacing[axis]) * np.uint8(
                1 << axis
            )
        return bits

    def _area_of_cells(self, cuts: Sequence[Border]) -> float:
        """By Gauss's theorem, the wall in a cell has the size of its open faces' vector sum. Collective.

        A cut meets the wall at an edge, so there the sum's part along the cut's axis counts on its own.
        """
        full, above = self.lattice.cell_volume / self.spacing, self.faces.above(len(self.particles))
        return float(
            allreduce(self.particles.comm, _wall_areas(self.faces.open, above, full, self.beside(cuts)).sum())
        )


@jit
def _find_below(
    keys: np.ndarray, ghost_keys: np.ndarray, ghost_rows: np.ndarray, strides: np.ndarray, open_: np.ndarray
) -> np.ndarray:
    """The row of the cell below each face. Faces with no cell below them are closed in ``open_``.

    The keys are sorted, so one cursor for each list and axis finds all neighbours in a single pass.
    """
    below = np.full((len(open_), 3), -1, np.int32)
    cursors = np.zeros((2, 3), np.int64)
    for place in range(len(open_)):
        ghost = place - len(keys)
        row, key = (place, keys[place]) if ghost < 0 else (len(keys) + ghost_rows[ghost], ghost_keys[ghost])
        if ghost == 0:
            cursors[:] = 0
        for axis in range(3):
            wanted, a, b = key - strides[axis], cursors[0, axis], cursors[1, axis]
            while a < len(keys) and keys[a] < wanted:
                a += 1
            while b < len(ghost_keys) and ghost_keys[b] < wanted:
                b += 1
            cursors[0, axis], cursors[1, axis] = a, b
            if open_[row, axis] > 0 and a < len(keys) and keys[a] == wanted:
                below[row, axis] = a
            elif open_[row, axis] > 0 and b < len(ghost_keys) and ghost_keys[b] == wanted:
                below[row, axis] = len(keys) + ghost_rows[b]
            else:
                open_[row, axis] = 0
    return below


@jit
def _invert(below: np.ndarray, owned: int) -> np.ndarray:
    above = np.full((owned, 3), -1, np.int32)
    for row in range(len(below)):
        for axis in range(3):
            if 0 <= below[row, axis] < owned:
                above[below[row, axis], axis] = row
    return above


@jit
def _wall_areas(open_: np.ndarray, above: np.ndarray, full: np.ndarray, apart: np.ndarray) -> np.ndarray:
    areas = np.empty(len(above))
    for row in range(len(above)):
        square = plain = 0.0
        for axis in range(3):
            upper = open_[above[row, axis], axis] if above[row, axis] >= 0 else 0.0
            part = full[axis] * abs(upper - open_[row, axis])
            square, plain = (square, plain + part) if apart[row] >> axis & 1 else (square + part**2, plain)
        areas[row] = np.sqrt(square) + plain
    return areas
