"""A wall in flat elements."""

from dataclasses import dataclass

import numpy as np

from ppmpy.geometry.membrane.coverage import covered_areas
from ppmpy.geometry.membrane.faces import FacetSource, cut_elements, cut_facets
from ppmpy.geometry.membrane.patches import slots
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.mpi import collective

_ON_BORDER = 1e-4  # spacings


@dataclass(frozen=True, eq=False)
class Wall:
    """The elements of a compartment's wall that lie in this rank's cells.

    Attributes:
        facets: What its elements were cut from.
        ids: Ascending, and the same on any number of ranks.
        x: Each element's centroid.
        normal: Its outward unit normal.
        area: Its true area, in µm².
        bounds: Its lower and upper corner.
    """

    compartment: SampledCompartment
    facets: FacetSource
    ids: np.ndarray
    x: np.ndarray
    normal: np.ndarray
    area: np.ndarray
    bounds: np.ndarray

    @classmethod
    def at_cuts(cls, compartment: SampledCompartment) -> "Wall | None":
        """The faces where an image's border cuts it, on which a condition can be put as on a wall. Collective."""
        if (facets := cut_facets(compartment)) is None:
            return None
        with collective(compartment.particles.comm):
            found = cut_elements(compartment, facets)[0]
        return cls(compartment, facets, found.ids, found.x, unit(found.normal), found.area, found.bounds)

    def within(self, shape: Geometry) -> np.ndarray:
        """The fraction of each element that a geometry covers. A wall that lies in its border is covered."""
        lattice = self.compartment.lattice
        margin = _ON_BORDER * min(lattice.spacing.min(), shape.least_width())
        if (
            not shape.is_small_region(lattice.spacing)
            and (found := shape.wall_overlap(self.bounds, margin)) is not None
        ):
            return found
        distance = shape.as_region().distance(self.x)
        fraction, near = 1.0 * (distance < 0), np.abs(distance) < 1.5 * np.linalg.norm(lattice.spacing)
        ids, geometry = self.ids[near], self.compartment.geometry
        covered = covered_areas(
            geometry, self.facets, shape, lattice, ids, ids // (6 * slots(lattice)), margin
        )
        fraction[near] = np.minimum(covered / self.area[near], 1)
        return fraction
