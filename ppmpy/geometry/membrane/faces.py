"""The triangles around a compartment: those of its wall, and those where the border of its image cuts it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.membrane.patches import Elements, Seams, cut_patches
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Border, Geometry
from ppmpy.geometry.sources.facets import Facets
from ppmpy.geometry.sources.marching import Triangles

#: As ``Geometry.facets``.
FacetSource = Callable[[Lattice, np.ndarray], Facets]


def _borders(compartment: SampledCompartment) -> Sequence[Border]:
    kept = compartment.borders and keeps_fault("the border of an image counts as wall", mended_in=2)
    return () if kept else compartment.borders


def wall_facets(compartment: SampledCompartment) -> FacetSource:
    borders = _borders(compartment)
    return partial(_chosen, compartment.geometry, borders, False) if borders else compartment.geometry.facets


def cut_facets(compartment: SampledCompartment) -> FacetSource | None:
    cuts = [one for one in _borders(compartment) if one.is_cut]
    return partial(_chosen, compartment.geometry, cuts, True) if cuts else None


def _chosen(
    geometry: Geometry, borders: Sequence[Border], on_them: bool, lattice: Lattice, blocks: np.ndarray
) -> Facets:
    for block, triangles in geometry.facets(lattice, blocks):
        lying = np.zeros(len(triangles.corners), bool)
        for axis, place, *_ in borders:
            lying |= (np.abs(triangles.corners[:, :, axis] - place) < 1e-9 * lattice.spacing[axis]).all(
                axis=1
            )
        if (chosen := lying == on_them).any():
            yield block, Triangles(triangles.corners[chosen], triangles.vertices[chosen])


def cut_elements(compartment: SampledCompartment, facets: FacetSource) -> tuple[Elements, Seams]:
    """The elements in this rank's cells, in the order of their patches, and the seams below them."""
    lattice, topology = compartment.lattice, compartment.particles.topology
    parts = [cut_patches(Triangles.none(), lattice, np.zeros((2, 3), np.int64))]
    # This rank's subdomains, as the lower and upper index of the cells whose centres they hold.
    corners = np.stack([topology.lower, topology.upper], axis=1)[topology.ranks == topology.comm.rank]
    blocks = np.ceil((corners - lattice.origin) / lattice.spacing - 0.5).astype(np.int64)
    for block, triangles in facets(lattice, blocks):
        if len(triangles.corners):
            parts.append(cut_patches(triangles, lattice, block))
    elements, seams = (
        [np.concatenate(column) for column in zip(*kind, strict=True)] for kind in zip(*parts, strict=True)
    )
    order = np.argsort(elements[0], kind="stable")
    return Elements(*(column[order] for column in elements)), Seams(*seams)
