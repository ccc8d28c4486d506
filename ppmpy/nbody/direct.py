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


class SpotCheck:
    """Exact sums at a random sample of the targets ``x``, with ``rows`` as in ``Kernel._add``. Collective.

    A position is drawn by its hash, so the sample does not depend on the rank count, and in proportion to
    the number of targets there, by priority sampling.
    """

    def __init__(
        self, comm: Comm, kernel: Kernel, x: np.ndarray, sources: Sources, smoothing: float, rows: int
    ) -> None:
        digits = np.zeros(x.shape[1], np.int64)
        for axis in x:
            digits = random.child_ids(0, digits ^ axis.view(np.int64))
        lots, columns, counts = _least(random.uniforms(0, digits))
        offers = np.ones((_SAMPLE + 1, 2 + len(x)))
        offers[: len(lots)] = np.column_stack([lots, counts, x[:, columns].T])
        gathered = np.empty((comm.size * len(offers), offers.shape[1]))
        comm.Allgather(offers, gathered)

        lots, first, which = np.unique(gathered[:, 0], return_index=True, return_inverse=True)
        counts = np.bincount(which, gathered[:, 1])
        priorities = np.where(lots < 1, lots / counts, 1.0)
        threshold = np.sort(priorities)[_SAMPLE] if len(lots) > _SAMPLE else 1.0
        drawn, weights = (
            first[priorities < threshold],
            np.maximum(counts, 1 / threshold)[priorities < threshold],
        )

        places, exact = np.ascontiguousarray(gathered[drawn, 2:].T), np.zeros((rows, len(drawn)))
        everything = Blocks.all_pairs(len(drawn), sources.table.shape[1])
        with collective(comm):
            kernel._add(places, sources, everything, smoothing, exact)
        mine = drawn // len(offers) == comm.rank
        self._comm, self._columns = comm, columns[drawn[mine] % len(offers)]
        self._exact, self._weights = allreduce(comm, exact)[:, mine], weights[mine]

    def error(self, values: np.ndarray) -> float:
        """The larger of the estimated relative L2 errors of the potentials and the gradients. Collective."""
        squares = [(values[:, self._columns] - self._exact) ** 2 @ self._weights, (values**2).sum(axis=1)]
        misses, norms = allreduce(self._comm, squares)
        parts = [(misses[0], norms[0]), (misses[1:].sum(), norms[1:].sum())]
        return max(math.sqrt(miss / norm) if norm else math.inf if miss else 0.0 for miss, norm in parts)


def _least(lots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct lots that are least when divided by their counts: their values, places and counts."""
    values, counts = np.unique(lots, return_counts=True)
    if len(values) > _SAMPLE + 1:
        best = np.sort(np.argpartition(values / counts, _SAMPLE)[: _SAMPLE + 1])
        values, counts = values[best], counts[best]
    candidates = np.flatnonzero(lots <= values[counts == 1].max(initial=0))
    candidates = np.r_[candidates, np.flatnonzero(np.isin(lots, values[counts > 1]))]
    found, first = np.unique(lots[candidates], return_index=True)
    return values, candidates[first[np.searchsorted(found, values)]], counts
