"""Choosing among pairs that share particles, whichever ranks hold them."""

import numpy as np

from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.route import Route


class PairMatching:
    """Decides among pairs, of which this rank has ``ids`` (n, 2), so that no particle is used twice.

    All pairs of one particle are compared on one rank. Construction and all methods are collective.
    """

    def __init__(self, comm: Comm, ids: np.ndarray) -> None:
        self._comm, flat = comm, ids.ravel()
        self._route = Route(comm, flat % 1_000_003 % comm.size, np.arange(len(flat)) // 2)
        self._own = self._route.send_packed(flat[self._route.order])
        self._partner = self._route.send_packed(flat[self._route.order ^ 1])

    def earliest(self, times: np.ndarray) -> np.ndarray:
        """Whether each pair has the least time among the pairs of both of its particles."""
        order = np.lexsort((self._partner, self._route.send(times), self._own))
        first = np.ones(len(order), bool)
        first[order[1:]] = np.diff(self._own[order]) != 0
        return self._answers(first).all(axis=1) & (times < np.inf)

    def in_turn(self, times: np.ndarray) -> np.ndarray:
        """The pairs that are chosen when each, in order of time, takes its particles if both are still free."""
        times, chosen = times.copy(), np.zeros(len(times), bool)
        while allreduce(self._comm, np.count_nonzero(times < np.inf)):
            chosen |= self.earliest(times)
            taken = np.isin(self._own, self._own[self._route.send(chosen)])
            times[self._answers(taken).any(axis=1)] = np.inf
        return chosen

    def _answers(self, values: np.ndarray) -> np.ndarray:
        answers = np.empty(len(self._route.order), values.dtype)
        answers[self._route.order] = self._route.send_back(values)
        return answers.reshape(-1, 2)
