"""The real decomposition of a case for more ranks than are at hand, and an efficiency projected from it."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ppmpy.domain.cuts import locate
from ppmpy.domain.layers import Layers, placements
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sampling.runs import cut_lattice
from ppmpy.geometry.sampling.sampling import plan_sampling, sample_together
from ppmpy.geometry.sources.base import Geometry
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import chunks

_BYTES_PER_PARTICLE = 64  # a plan keeps only each particle's cell
_TRIAL_PARTICLES = 2e6  # per rank: more than the caches hold, so the projection gains nothing from them


class Costs(NamedTuple):
    """Measured seconds: to sweep one particle, to trade a message with one neighbour, and per ghost in it."""

    particle: float
    message: float
    ghost: float


def plan(
    geometries: Sequence[Geometry], spacing: float | None, counts: Sequence[int], comm: Comm
) -> dict[str, Any]:
    """Decompose the geometries for each rank count, as a run would. Collective, on two or more ranks."""
    lattice, _, expected = plan_sampling(geometries, spacing, comm, _BYTES_PER_PARTICLE)
    coarser = max(1.0, np.ceil((expected / comm.size / _TRIAL_PARTICLES) ** (1 / 3)))
    costs = Costs(_sweep_cost(geometries, coarser * lattice.spacing.min(), comm), *_message_costs(comm))
    with collective(comm):
        batches = (
            cells.keys[cells.filled > 0]
            for one in geometries
            for cells in one.cells(lattice, comm.rank, comm.size)
        )
        keys = np.concatenate([np.empty(0, np.int64), *batches])
    rows = [_row(costs, *decompose(keys, lattice, count, comm)) for count in counts]
    return {"measured_seconds": costs._asdict(), "rows": rows}


def decompose(keys: np.ndarray, lattice: Lattice, parts: int, comm: Comm) -> tuple[np.ndarray, ...]:
    """The particles, ghosts and neighbours of each of ``parts`` ranks. Collective."""
    cuts = cut_lattice(comm, lattice, [keys], parts)
    ranks, layers = (
        np.arange(parts, dtype=np.int32),
        Layers.around(lattice.box, lattice.spacing, lattice.spacing),
    )
    owned, sent = np.zeros(parts, np.int64), Counter[int]()
    for chunk in chunks(len(keys)):
        x = lattice.centres(keys[chunk])
        owners = locate(cuts, x, ranks)
        rows, near, _ = placements(cuts, ranks, x, layers)
        pairs = (owners[rows].astype(np.int64) * parts + near)[owners[rows] != near]
        owned += np.bincount(owners, minlength=parts)
        sent.update(
            dict(zip(*(column.tolist() for column in np.unique(pairs, return_counts=True)), strict=True))
        )
    sent = comm.allreduce(sent)
    targets = np.array(list(sent), np.int64) % parts
    ghosts = np.bincount(targets, list(sent.values()), parts).astype(np.int64)
    return allreduce(comm, owned), ghosts, np.bincount(targets, minlength=parts)


def _row(costs: Costs, owned: np.ndarray, ghosts: np.ndarray, neighbours: np.ndarray) -> dict[str, float]:
    """A sweep takes as long as its slowest rank."""
    slowest = (owned * costs.particle + neighbours * costs.message + ghosts * costs.ghost).max()
    return {
        "ranks": len(owned),
        "particles": int(owned.sum()),
        "imbalance": float(owned.max() / owned.mean() - 1),
        "mean_neighbours": float(neighbours.mean()),
        "max_neighbours": int(neighbours.max()),
        "ghosts_per_particle": float(ghosts.sum() / owned.sum()),
        "max_ghost_bytes": int(8 * ghosts.max()),
        "projected_efficiency": float(owned.mean() * costs.particle / slowest),
    }


def _sweep_cost(geometries: Sequence[Geometry], spacing: float, comm: Comm) -> float:
    compartment = max(sample_together(geometries, spacing, comm), key=lambda one: one.volume)
    operator = CompactExchange(compartment)
    u, v = operator.vector(1.0), operator.vector()
    return _fastest(comm, lambda: operator.sweep(u, v, 1.0), 20) * comm.size / compartment.particles.count()


def _message_costs(comm: Comm) -> tuple[float, float]:
    """From exchanges between the two halves of the job, which span nodes where the job does."""

    def exchange(count: int) -> float:
        route = Route(comm, np.full(count, (comm.rank + comm.size // 2) % comm.size))
        values, out = np.zeros(count), np.empty(count)
        return _fastest(comm, lambda: route.send(values, out), 100)

    few, many = exchange(1), exchange(100_001)
    return few, max(many - few, 0.0) / 100_000


def _fastest(comm: Comm, work: Any, repeats: int) -> float:
    """Seconds per call, in the fastest of five series."""
    best = np.inf
    for _ in range(5):
        comm.Barrier()
        start = time.perf_counter()
        for _ in range(repeats):
            work()
        best = min(best, float(allreduce(comm, time.perf_counter() - start, MPI.MAX)) / repeats)
    return best
