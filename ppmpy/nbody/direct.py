"""Sums over all pairs: in full, and at a sample of the targets to measure a fast sum's error."""

import math

import numpy as np

from ppmpy.nbody.blocks import Blocks, Sources
from ppmpy.nbody.kernels import Kernel
from ppmpy.runtime import random
from ppmpy.runtime.errors import collective
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.route import Route

_SAMPLE = 128


def add_direct(comm: Comm, kernel: Kernel, x: np.ndarray, sources: Sources, smoothing: float, out: np.ndarray) -> None:
    """Add all sources at the targets ``x``. The ranks' sources go round a ring, one share at a time. Collective."""
    for turn in range(comm.size):
        if turn:
            ring = Route(comm, np.full(sources.table.shape[1], (comm.rank + 1) % comm.size))
            sources = sources._replace(table=np.ascontiguousarray(ring.send_packed(sources.table.T).T))
        with collective(comm):
            kernel._add(x, sources, Blocks.all_pairs(x.shape[1], sources.table.shape[1]), smoothing, out)


class SpotCheck:
    """Exact sums at a random sample of the targets ``x``, with ``rows`` as in ``Kernel._add``. Collective.

    A target is drawn by a hash of its position, so the sample does not depend on the rank count.
    """

    def __init__(
        self, comm: Comm, kernel: Kernel, x: np.ndarray, sources: Sources, smoothing: float, rows: int
    ) -> None:
        self._comm, self._targets = comm, int(allreduce(comm, x.shape[1]))
        digits = np.zeros(x.shape[1], np.int64)
        for axis in x:
            digits = random.child_ids(0, digits ^ axis.view(np.int64))
        lots = random.uniforms(0, digits)
        best = _least_distinct(lots)
        offers = np.ones((_SAMPLE, 1 + len(x)))
        offers[: len(best)] = np.column_stack([lots[best], x[:, best].T])
        gathered = np.empty((comm.size * _SAMPLE, 1 + len(x)))
        comm.Allgather(offers, gathered)
        drawn = _least_distinct(gathered[:, 0])
        places = np.ascontiguousarray(gathered[drawn, 1:].T)
        exact = np.zeros((rows, len(drawn)))
        with collective(comm):
            kernel._add(places, sources, Blocks.all_pairs(len(drawn), sources.table.shape[1]), smoothing, exact)
        mine = drawn // _SAMPLE == comm.rank
        self._columns, self._exact = best[drawn[mine] % _SAMPLE], allreduce(comm, exact)[:, mine]
        self._drawn = len(drawn)

    def error(self, values: np.ndarray) -> float:
        """The estimated relative L2 error of the potentials or of the gradients, whichever is larger. Collective."""
        squares = [((values[:, self._columns] - self._exact) ** 2).sum(axis=1), (values**2).sum(axis=1)]
        misses, norms = allreduce(self._comm, squares)
        misses *= self._targets / max(self._drawn, 1)
        parts = [(misses[0], norms[0]), (misses[1:].sum(), norms[1:].sum())]
        return max(math.sqrt(miss / norm) if norm else math.inf if miss else 0.0 for miss, norm in parts)


def _least_distinct(lots: np.ndarray) -> np.ndarray:
    """Where the smallest distinct lots below 1 are."""
    limit = min(2 * _SAMPLE / max(len(lots), 1), 1.0)
    while True:
        candidates = np.flatnonzero(lots < limit)
        first = np.unique(lots[candidates], return_index=True)[1]
        if len(first) >= _SAMPLE or limit == 1:
            return candidates[first[:_SAMPLE]]
        limit = min(8 * limit, 1.0)
