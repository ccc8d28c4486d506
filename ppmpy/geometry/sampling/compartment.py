"""A geometry sampled into particles with partial volumes."""

from collections.abc import Sequence

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.topology import GhostTargets
from ppmpy.geometry.components import count_components
from ppmpy.geometry.enclosure import enclose, inside
from ppmpy.geometry.lattice import Cells, Lattice, rows_in
from ppmpy.geometry.sampling.chord_area import area_by_chords
from ppmpy.geometry.sampling.faces import Faces, find_faces
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sampling.small_region import box_region, small_region
from ppmpy.geometry.sampling.splitting.pieces import Sight
from ppmpy.geometry.sampling.splitting.split import Splits, sight_within
from ppmpy.geometry.sources.base import Border, Geometry, Measures, bounds_of
from ppmpy.geometry.sources.image_wall import wall_area
from ppmpy.geometry.vectors import bounding_box, lie_within
from ppmpy.particles import Particles
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.mpi import allreduce, collective

_LEAST_OF_VOXEL_FACES = 0.62  # A wall that faces all ways has 2/3 of the area of its voxels' faces.
_NOTICEABLE = 0.25  # cells
CRUMB = 0.5  # cells: a piece smaller than this is a stray corner of the wall, and not a component


class SampledCompartment:
    """The particles of one geometry: one at the centre of each lattice cell that is at least partly inside.

    A cell that holds several separate pieces of the geometry has a particle for each, at the piece's centroid.

    Attributes:
        particles: In the order of their ids, from which the lattice gives their cells. The property
            ``volume`` is the part of the cell that each stands for, in µm³.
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
        splits: Splits,
        between: np.ndarray,
        holes: Sequence["SampledCompartment"] = (),
    ) -> None:
        self.geometry, self.lattice, self.bodies = geometry, lattice, None if holes else measures.bodies
        self.spacing, self._between = lattice.spacing, between
        #: The geometries that are cut out of it.
        self.holes: list[Geometry] = [hole.geometry for hole in holes]
        comm, keys = topology.comm, cells.keys
        volumes = np.multiply(cells.filled, lattice.cell_volume, dtype=float)
        x = lattice.centres(keys)
        # Only the outermost cells can be ghosts, and they are quicker to find than to ask of each.
        inner = np.array([topology.lower[comm.rank] + self.spacing, topology.upper[comm.rank] - self.spacing])
        outer = np.flatnonzero(~lie_within(x, inner))
        rows, ranks = topology.ghost_targets(x[outer], below=self.spacing, above=self.spacing)
        targets = GhostTargets(outer[rows], ranks)
        #: The owned particles of the cells that were looked into for pieces.
        self.pieces = splits.pieces
        missed = allreduce(comm, sum(one.tally().missed for one in (geometry, *self.holes)))
        #: Whether the particles keep a gap or a part that the triangles of a level set's wall are too coarse to show.
        self.has_hidden_parts = bool(missed > _NOTICEABLE)
        split = self.pieces.shared(lattice)
        x[np.searchsorted(keys, split.ids)] = split.centroids(lattice)
        self.particles = Particles.from_owned(topology, x, keys, volume=volumes)
        self.particles.lattice_size = lattice.size
        self.ghosts = GhostPlan(comm, len(keys), targets)
        by_rays = not geometry.has_voxels
        self._kept_faces: Faces | None = find_faces(
            lattice, topology, self.ghosts, cells, splits.joints, by_rays
        )
        self.volume = float(allreduce(comm, volumes.sum()))
        self.borders = list(geometry.borders())
        self.closed_area, self.area = self._areas(measures, holes)
        self.components = count_components(
            self.ghosts,
            keys,
            self.faces.links(),
            volumes,
            CRUMB
            * min(lattice.cell_volume, image.voxel.prod() if (image := geometry.voxel_mask()) else np.inf),
        )

    @property
    def faces(self) -> Faces:
        assert self._kept_faces is not None, "the faces were released"
        return self._kept_faces

    def release_faces(self) -> None:
        """Free the faces, 36 bytes per particle, once all operators are built."""
        self._kept_faces = None

    def region(self, shape: Geometry) -> Region:
        """The owned particles that a geometry covers, each by the share of its cell that is inside."""
        bounds_of(shape)
        lattice, particles, is_small = self.lattice, self.particles, shape.is_small_region(self.spacing)
        if shape.fills_its_bounds:
            region = box_region(shape, bounds_of(self.geometry), self._contains, lattice, particles)
        elif is_small:
            return small_region(shape, self._contains, self.rows_at, lattice, particles)
        else:
            region = Region.covered_by(shape, particles.x, self.spacing)
        # A cell's overlap does not tell those of its pieces, so they are measured by points.
        if not len(rows := np.searchsorted(particles.ids, (shared := self.pieces.shared(lattice)).ids)):
            return region
        if not is_small:
            return region.replacing(rows, shared.shares_in(shape, lattice))
        by_points = small_region(shape, self._contains, self.rows_at, lattice, particles)
        return region.replacing(rows, by_points.dense(len(particles))[rows])

    def rows_at(self, x: np.ndarray) -> np.ndarray:
        """The row of the owned particle that holds each point inside the compartment, or -1."""
        lattice, ids = self.lattice, self.particles.ids
        cells = np.floor(x / lattice.spacing).astype(np.int64) - lattice.first
        keys = np.where(((cells >= 0) & (cells < lattice.shape)).all(axis=1), cells @ lattice.strides, -1)
        wanted = self.pieces.holding(lattice, keys, x, self.sight())
        return rows_in(ids, wanted)

    def sight(self) -> Sight | None:
        """What tells whether a line crosses one of its walls that is not an image's, if it has such a wall."""
        return sight_within(self.geometry, self.holes, self.lattice)

    def lie_beyond(self, keys: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Whether points on a hole's wall, in the cells ``keys``, lie where the hole sticks out of the geometry."""
        beyond, asked = np.zeros(len(keys), bool), np.flatnonzero(rows_in(self._between, keys) >= 0)
        if len(asked) and (sight := sight_within(self.geometry, [], self.lattice)):
            start = (x[asked] - self.lattice.centres(keys[asked])) / self.spacing + 0.5
            beyond[asked] = ~sight(keys[asked], start, start + 1e-5)
        return beyond

    def by_cell(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys of the owned cells, and the volume of all particles in each."""
        ids, volumes = self.particles.ids, self.particles["volume"]
        cells = int(np.searchsorted(ids, self.lattice.size))
        totals = volumes[:cells].copy()
        np.add.at(totals, np.searchsorted(ids[:cells], self.lattice.keys_of(ids[cells:])), volumes[cells:])
        return ids[:cells], totals

    def _contains(self, x: np.ndarray) -> np.ndarray:
        """An image or a surface is asked through only those of its triangles that lie near the points."""
        within = [
            inside(enclose(one, [], self.lattice, bounding_box(x), 0.0), x)
            if one.is_faceted()
            else one.contains(x)
            for one in (self.geometry, *self.holes)
        ]
        return within[0] & ~np.any(within[1:], axis=0)

    def beside(self, borders: Sequence[Border]) -> np.ndarray:
        """For each owned particle, a bit for each axis along which its cell reaches one of the ``borders``."""
        bits = np.zeros(len(self.particles), np.uint8)
        for axis, place, *_ in borders:
            centres = (np.floor(self.particles.x[:, axis] / self.spacing[axis]) + 0.5) * self.spacing[axis]
            bits |= (np.abs(centres - place) < 0.501 * self.spacing[axis]) * np.uint8(1 << axis)
        return bits

    def _areas(self, measures: Measures, holes: Sequence["SampledCompartment"]) -> tuple[float, float]:
        """With the faces in the ``borders``, and without. Collective."""
        on_borders = sum(one.area for one in self.borders)
        if measures.exact_area:
            return measures.area, max(measures.area - on_borders, 0.0)
        closed = self._area_of_cells(()) - sum(hole.closed_area for hole in holes)
        if self.geometry.is_contoured:
            return closed, float(allreduce(self.particles.comm, self.geometry.tally().area))
        if self.geometry.is_thin(self.spacing):
            keys = self.particles.ids[self.particles.ids < self.lattice.size]
            return closed, area_by_chords(self.geometry, self.lattice, keys, self.particles.comm)
        area = closed - on_borders
        if self.borders or any(hole.borders for hole in holes):
            # The top and the bottom of a 2D image cancel in each cell. A hole's cut takes from the outer one's.
            cuts = [one for one in self.borders if one.is_cut]
            area = (
                self._area_of_cells(cuts) - sum(one.area for one in cuts) - sum(hole.area for hole in holes)
            )
            theirs = [one for hole in holes for one in hole.borders if one.is_cut]
            shared = {one[:2] for one in cuts}
            area += sum(one.area if one[:2] in shared else -one.area for one in theirs)
        image, comm = self.geometry.voxel_mask(), self.particles.comm
        if image and area < _LEAST_OF_VOXEL_FACES * (measures.area - on_borders):
            # The two walls of a thin part have cancelled in its cells, so the triangles are needed.
            with collective(comm):
                local = wall_area(image.mask, image.voxel, comm.rank, comm.size)
            area = float(allreduce(comm, local))
        return closed, max(area, 0.0)

    def _area_of_cells(self, cuts: Sequence[Border]) -> float:
        """A cut meets the wall at an edge, so there the area along the cut's axis counts on its own. Collective."""
        local = self.faces.wall_area(self.lattice.cell_volume / self.spacing, self.beside(cuts))
        return float(allreduce(self.particles.comm, local))
