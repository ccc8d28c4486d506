"""What a model does where an image's border cuts an organelle: warn of a closed cut, or open a membrane's rim."""

import math
from collections.abc import Mapping

import numpy as np

from ppmpy.geometry.membrane.membrane import Membrane
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Geometry
from ppmpy.runtime.mpi import MPI, allreduce

_NOTICEABLE = 0.01


def rim_weights(membrane: Membrane) -> tuple[np.ndarray, np.ndarray]:
    """For each particle, the length of its rim on a cut over its distance from that and its area; and where it is."""
    x = membrane.particles.x.copy()
    wall, spacing, particles = membrane.wall, membrane.lattice.spacing, membrane.particles
    patch, weights = np.searchsorted(particles.ids, wall.ids // 6), np.zeros(len(particles))
    for axis, place, _, is_cut in wall.compartment.borders:
        ends, along = wall.bounds[:, :, axis], np.abs(wall.normal[:, axis])
        on_rim = is_cut & (np.abs(ends - place).min(axis=1) < 1e-3 * spacing[axis])
        # The smooth wall meets the border at a right angle.
        length = (
            wall.area
            * np.sqrt(1 - along.clip(max=1) ** 2)
            / np.ptp(ends, axis=1).clip(min=1e-3 * spacing[axis])
        )
        distance = np.abs(particles.x[:, axis] - place).clip(min=0.1 * spacing[axis])
        weights += np.bincount(patch[on_rim], length[on_rim], len(weights)) / distance
        x[patch[on_rim], axis] = place
    return weights / particles["volume"], x


def cut_within_reach(
    name: str, compartment: SampledCompartment, regions: Mapping[str, Geometry], spread: float
) -> list[str]:
    """A warning if, by ``spread`` = D t, what a closed cut reflects comes back to a region. Collective."""
    cuts, particles = [one for one in compartment.borders if one.is_cut], compartment.particles
    if not cuts or not regions or compartment.geometry.has_open_border:
        return []
    x = particles.x[
        (compartment.beside(cuts) > 0) & (particles["volume"] > 0.1 * compartment.lattice.cell_volume)
    ]
    local = [
        region.as_region().distance(x).min(initial=np.inf) if len(x) else np.inf
        for region in regions.values()
    ]
    distance, region = min(zip(allreduce(particles.comm, local, MPI.MIN).clip(min=0), regions, strict=True))
    # Its mirror image lies twice as far away.
    if spread == 0 or math.erfc(distance / math.sqrt(spread)) < _NOTICEABLE:
        return []
    return [
        f"{name}: the border of the image cuts it {distance:.2g} um from regions.{region}, and molecules move about "
        f"{math.sqrt(2 * spread):.2g} um. The cut is closed, which changes the curve if the organelle really goes on; "
        'if it does, add border = "open" to the compartment'
    ]
