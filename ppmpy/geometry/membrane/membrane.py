"""The wall of a compartment, sampled into particles of its own."""

from dataclasses import replace

import numpy as np

from ppmpy.geometry.components import count_components
from ppmpy.geometry.membrane.faces import cut_elements, wall_facets
from ppmpy.geometry.membrane.graph import connect
from ppmpy.geometry.membrane.patches import slots, sums
from ppmpy.geometry.membrane.wall import Wall
from ppmpy.geometry.sampling.compartment import CRUMB, SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sampling.sampling import refuse_if_too_large
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.vectors import unit
from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce, collective

#: No particle exchanges faster than this many times one on a flat wall that lies along the lattice.
_RATE_CAP = 5.0
#: The cap on a seam's weight, which is 1 on such a wall. Only walls that graze a cell's face reach it.
_WEIGHT_CAP = 14.0
_ROUNDS = 10
#: The peak memory of the set-up.
BYTES_PER_PARTICLE = 1400


class NoWallError(InputError):
    """A compartment fills its image."""


class Membrane:
    """One particle for each connected patch of a compartment's own wall in each cell. Collective.

    Sheets that pass through one cell get a particle each, and are linked only along the wall.

    Attributes:
        particles: In the order of their ids, at the centroids of their patches, on the ranks of their
            cells. The property ``volume`` is the area that a particle stands for, in µm²: that of its
            patch, but for what slivers have borrowed from their neighbours.
        normals: The mean outward unit normal of each patch.
        area: In µm², on all ranks.
        components: The number of pieces that exchange nothing with each other.
    """

    def __init__(self, compartment: SampledCompartment) -> None:
        if not isinstance(compartment, SampledCompartment):
            raise InputError(
                f"a Membrane needs what sample(geometry) returns, not a {type(compartment).__name__}"
            )
        self.geometry, self.lattice = compartment.geometry, compartment.lattice
        topology, comm, lattice = compartment.particles.topology, compartment.particles.comm, self.lattice
        expected = compartment.area * lattice.spacing.sum() / (2 * lattice.cell_volume)
        refuse_if_too_large(comm, expected, BYTES_PER_PARTICLE, lattice, dimension=2)
        facets = wall_facets(compartment)
        with collective(comm):
            elements, seams = cut_elements(compartment, facets)
        found = float(allreduce(comm, elements.area.sum()))
        if found == 0 and compartment.borders:
            raise NoWallError("it has no wall but the border of its image, which is no membrane")
        if found == 0:
            raise InputError(
                f"a spacing of {lattice.spacing.min():.3g} um is too coarse to find the wall; choose a finer one"
            )
        self.area = self.geometry.membrane_area(found)
        area = elements.area * (self.area / found if self.area != found else 1.0)
        ids, patch = np.unique(elements.ids // 6, return_inverse=True)
        totals = sums(patch, np.c_[area, area[:, None] * elements.x, elements.normal], len(ids))
        self.patch_areas, self.normals = totals[:, 0].copy(), unit(totals[:, 4:])
        centres, half = lattice.centres(ids // slots(lattice)), (0.5 - 1e-9) * lattice.spacing
        x = (totals[:, 1:4] / totals[:, :1]).clip(centres - half, centres + half)
        self.particles = Particles.from_owned(topology, x, ids, volume=self.patch_areas.copy())
        #: The same patches in flat elements, for what crosses the wall.
        self.wall = Wall(
            compartment, facets, elements.ids, elements.x, unit(elements.normal), area, elements.bounds
        )
        order = np.lexsort((-area, patch))
        self._largest = order[np.searchsorted(patch[order], np.arange(len(ids)))]

        values = np.c_[seams.weight, seams.moment / seams.weight[:, None]]
        #: The links. Their values are the weight, and the middle of the seam.
        self.graph = connect(self.particles, lattice, seams.upper, seams.lower, values)
        self.ghosts = self.graph.ghosts
        self._relieve_slivers()
        links, least = [(self.graph.one, self.graph.other)], CRUMB * lattice.spacing.min() ** 2
        self.components = count_components(self.ghosts, ids, links, self.patch_areas, least)

    def patches(self) -> Wall:
        """The wall with one element for each owned particle. The largest element of a patch stands for all of it."""
        wall, rows = self.wall, self._largest
        columns = {name: getattr(wall, name)[rows] for name in ("ids", "x", "normal", "bounds")}
        return replace(wall, area=self.particles["volume"], **columns)

    def region(self, shape: Geometry) -> Region:
        """The owned particles that a geometry covers, each by the share of its patch that is inside."""
        patch = np.searchsorted(self.particles.ids, self.wall.ids // 6)
        covered = np.bincount(patch, self.wall.within(shape) * self.wall.area, len(self.patch_areas))
        # A sliver stands for more area than it has. In a wide region its lenders make up for that.
        narrow = shape.least_width() < 2 * self.lattice.spacing.max() and shape.is_small_region(
            self.lattice.spacing
        )
        return Region.of_sizes(
            np.arange(len(covered)), covered, self.particles["volume"] if narrow else self.patch_areas
        )

    def _relieve_slivers(self) -> None:
        """Hold every particle's rate, Σ w / A, to the cap.

        A particle that is too small for its links borrows area from its neighbours, which leaves the
        resistance of the membrane as it is. Only where they have none to spare are links weakened.
        """
        graph, sizes, spacing = self.graph, self.particles["volume"], self.lattice.spacing
        weight = graph.values[:, 0]
        np.minimum(weight, _WEIGHT_CAP * spacing.max() / spacing.min(), out=weight)
        need = graph.total(weight) / (_RATE_CAP * 2 * np.sort(spacing**-2.0)[1:].sum())
        closeness = np.minimum(weight, 1.0)
        for _ in range(_ROUNDS):
            lack, spare = (need - sizes).clip(min=0), (sizes - need).clip(min=0)
            # The second term lets area be passed along by particles that have none to spare themselves.
            offer = 0.9 * spare + 0.05 * sizes
            offers = graph.across(offer)
            asking = lack / graph.total(closeness * offers).clip(min=1e-300)
            askers = graph.across(asking)
            granted = 1 / np.maximum(graph.total(closeness * askers), 1.0)
            sizes += asking * graph.total(closeness * offers * graph.across(granted))
            sizes -= offer * granted * graph.total(closeness * askers)
        limit = np.minimum(1.25 * sizes / need.clip(min=1e-300), 1.0)
        weight *= np.minimum(limit[graph.one], graph.across(limit))
