"""Kernel PSE inside a sampled compartment, whose walls may be curved and closer together than the cutoff."""

import numpy as np

from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.exchange import Exchange, Links
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.mpi import MPI, allreduce

#: The peak memory per particle that ``kernel_exchange`` adds to a run.
BYTES_PER_PARTICLE = 2100
_HOPS = 3
_CHUNK = 1 << 14  # rows multiplied at once, whose temporaries take some 20 MB


def kernel_exchange(compartment: SampledCompartment) -> Exchange:
    """PSE with a lattice Gaussian of core size one spacing, cut off at three, and mirrored at walls. Collective.

    The kernel is the spread of a particle's strength after three hops to the cells beside it, each taken with
    probability 1/2, which has the second moment of exp(-r²/h²). A hop into a wall is turned back. At a flat
    wall that is exactly the sum over mirror particles. At a curved one it needs no normals, stays symmetric
    and positive, and never reaches across a gap, as a kernel of the distance alone would.
    """
    from scipy import sparse

    particles, spacing = compartment.particles, compartment.lattice.spacing
    owned, reach = len(particles), _HOPS * spacing
    targets = particles.topology.ghost_targets(
        compartment.lattice.centres(particles.ids), below=reach, above=reach
    )
    ghosts = GhostPlan(particles.comm, owned, targets)
    ids, volumes, beside, rates = (
        ghosts.extended(values) for values in (particles.ids, particles["volume"], *_hops(compartment))
    )
    leaving = rates.sum(axis=1)
    fastest = float(allreduce(particles.comm, leaving.max(initial=0), MPI.MAX))
    hop_time = 1 / max(4 * (spacing**-2).sum(), fastest)
    # The outermost ghosts have neighbours that are not here, but no hop starts from them.
    order = np.argsort(ids)
    columns = order[np.searchsorted(ids, beside, sorter=order).clip(max=len(ids) - 1)]
    rows, sides = np.nonzero(ids[columns] == beside)
    hop = sparse.csr_array((hop_time * rates[rows, sides], (rows, columns[rows, sides])), (len(ids),) * 2)
    hop += sparse.diags_array(1 - hop_time * leaving)
    counts, others, weights = [np.zeros(1, np.int64)], [np.empty(0, np.int32)], [np.empty(0)]
    for start in range(0, owned, _CHUNK):
        part = slice(start, min(start + _CHUNK, owned))
        spread = hop[part]
        for _ in range(_HOPS - 1):
            spread = spread @ hop
        spread.setdiag(0, start)
        spread.eliminate_zeros()
        spread.sort_indices()
        counts.append(np.diff(spread.indptr))
        others.append(spread.indices.astype(np.int32))
        weights.append(spread.data * np.repeat(volumes[part] / (_HOPS * hop_time), counts[-1]))
    links = Links(np.concatenate(counts).cumsum(), np.concatenate(others), np.concatenate(weights))
    return Exchange(ghosts, particles["volume"], links)


def _hops(compartment: SampledCompartment) -> tuple[np.ndarray, np.ndarray]:
    """For each owned particle, the ids of those beside it (or -1), and the rate of hops to each."""
    particles = compartment.particles
    starts, other, weight = CompactExchange(compartment).links()
    rows = np.repeat(np.arange(len(particles)), np.diff(starts))
    sides = np.arange(len(rows)) - starts[rows]
    shape = len(particles), int(allreduce(particles.comm, np.diff(starts).max(initial=6), MPI.MAX))
    beside, rates = np.full(shape, -1), np.zeros(shape)
    beside[rows, sides] = compartment.ghosts.extended(particles.ids)[other]
    rates[rows, sides] = weight / particles["volume"][rows]
    return beside, rates
