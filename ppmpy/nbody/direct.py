"""Sums over all pairs: in full, and at a sample of the targets to measure a fast sum's error."""

import math

import numpy as np

from ppmpy.nbody.blocks import Blocks, Sources
from ppmpy.nbody.kernels import Kernel
from ppmpy.runtime import random
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.runtime.route import Route

_SAMPLE = 128


def add_direct(
    comm: Comm, kernel: Kernel, x: np.ndarray, sources: Sources, smoothing: float, out: np.ndarray
) -> None:
    """Add all sources at the targets ``x``. The ranks' shares go round a ring, one at a time. Collective."""
    for turn in range(comm.size):
        if turn:
            ring = Route(comm, np.full(sources.table.shape[1], (comm.rank + 1) % comm.size))
            sources = sources._replace(table=np.ascontiguousarray(ring.send_packed(sources.table.T).T))
        with collective(comm):
            kernel._add(x, sources, Blocks.all_pairs(x.shape[1], sources.table.shape[1]), smoothing, out)


def measure_error(
    comm: Comm,
    kernel: Kernel,
    x: np.ndarray,
    sources: Sources,
    smoothing: float,
    values: np.ndarray,
    far: np.ndarray,
) -> float:
    """Estimate the relative L2 error of the potentials or the gradients, whichever is larger. Collective.

    ``values`` is the sum at the targets ``x`` as in ``Kernel._add``, and ``far`` its approximated part. A few
    targets near a strong source can hold all of the error, so the sample leans to where ``far`` is large.
    """
    squares = _squares(far)
    totals = allreduce(comm, [x.shape[1], *squares.sum(axis=1)])
    shares = 1 / np.where(totals > 0, totals, np.inf)
    places, weights, mine, columns = _draw(comm, x, shares[0] + shares[1:] @ squares)
    exact = np.zeros((len(values), len(weights)))
    with collective(comm):
        kernel._add(places, sources, Blocks.all_pairs(len(weights), sources.table.shape[1]), smoothing, exact)
    misses = _squares(values[:, columns] - allreduce(comm, exact)[:, mine]) @ weights[mine]
    parts = allreduce(comm, [misses, _squares(values).sum(axis=1)]).T
    return max(math.sqrt(miss / norm) if norm else math.inf if miss else 0.0 for miss, norm in parts)


def _squares(values: np.ndarray) -> np.ndarray:
    """A row for the potentials, and one for the gradients."""
    return np.array([values[0] ** 2, np.einsum("an,an->n", values[1:], values[1:])])


def _draw(comm: Comm, x: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Draw distinct positions in proportion to their importance, by priority sampling. Collective.

    A position's lot, its random number, is its hash, so the sample does not depend on the rank count.
    Returns the positions, how many targets each stands for, which of them are this rank's, and their
    columns here.
    """
    digits = np.zeros(x.shape[1], np.int64)
    for axis in x:
        digits = random.child_ids(0, digits ^ axis.view(np.int64))
    columns, table = _first_by_priority(random.uniforms(0, digits), importance, np.ones(len(digits)))
    offers = np.zeros((_SAMPLE + 1, 3 + len(x)))
    offers[: len(columns)] = np.vstack([table, x[:, columns]]).T
    gathered = np.empty((comm.size * len(offers), offers.shape[1]))
    comm.Allgather(offers, gathered)

    filled = np.flatnonzero(gathered[:, 0])
    best, (lots, importance, counts) = _first_by_priority(*gathered[filled, :3].T)
    chances = np.minimum(importance * lots[-1] / importance[-1], 1) if len(best) > _SAMPLE else 1.0
    drawn = filled[best[:_SAMPLE]]
    mine = drawn // len(offers) == comm.rank
    places = np.ascontiguousarray(gathered[drawn, 3:].T)
    return places, (counts / chances)[:_SAMPLE], mine, columns[drawn[mine] % len(offers)]


def _first_by_priority(
    lots: np.ndarray, importance: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge points with equal lots, and keep those with the least lot / importance: their indices and values."""
    order = np.argsort(lots)
    starts = np.flatnonzero(np.diff(lots[order], prepend=0))
    places, importance = order[starts], np.add.reduceat(importance[order], starts)
    priorities = lots[places] / importance
    best = (
        np.argpartition(priorities, _SAMPLE)[: _SAMPLE + 1]
        if len(starts) > _SAMPLE
        else np.arange(len(starts))
    )
    best = best[np.argsort(priorities[best])]
    return places[best], np.array(
        [lots[places[best]], importance[best], np.add.reduceat(counts[order], starts)[best]]
    )
