"""Diffusion from which some particles also lose what they hold, as those at an open border do."""

import numpy as np

from ppmpy.operators.lattice.exchange import Exchange, Links
from ppmpy.operators.lattice.strips import Spurs
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.stepping.operator import Series


class LeakyExchange(Exchange):
    """A u - k u, for a ``closed`` exchange A and the ``rates`` k of its particles, in 1/µm². Collective."""

    def __init__(self, closed: Exchange, rates: np.ndarray) -> None:
        self.ghosts, self.sizes, self._closed = closed.ghosts, closed.sizes, closed
        self.placement, self.losses = closed.placement, closed.sizes * rates
        self.has_contrast = closed.has_contrast
        self._rows = np.flatnonzero(rates)
        self._rates = rates[self._rows]
        self.bound = closed.bound + float(allreduce(self.ghosts.comm, rates.max(initial=0.0), MPI.MAX))

    def links(self) -> Links:
        return self._closed.links()

    def tables(self) -> tuple[np.ndarray, np.ndarray, Spurs, float] | None:
        return self._closed.tables()

    def recur(
        self,
        u: np.ndarray,
        v: np.ndarray,
        a: float,
        b: float,
        c: float,
        sweeps: int,
        series: Series | None = None,
    ) -> np.ndarray:
        assert series is None, "only the amounts are asked of it"
        sums, rows = np.empty((sweeps, 3)), self._rows
        for k in range(sweeps):
            sums[k] = self._closed.sweep(u, v, a, b, c)
            change = -a * self._rates * u[rows]
            sums[k] += (
                np.array([change, change * (2 * v[rows] + change), change * u[rows]]) @ self.sizes[rows]
            )
            v[rows] += change
            u, v = v, u
        return sums
