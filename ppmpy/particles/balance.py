"""Dynamic load balance: cut the box anew when that costs less than the waiting that it ends."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Topology
from ppmpy.particles.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.timers import timers

_MEMORY = 0.5  # the share of the earlier steps in the running cost, which evens out the clock's noise


class Balancer:
    """Keeps the ranks' work even. Call ``update`` once a step; neighbour lists follow by themselves.

    Args:
        tolerance: The excess of the busiest rank over the mean that is never acted on.
        phases: The timers whose seconds are the cost. They must not include time spent waiting for others.
        decompose: Makes the new topology: ``Topology.bisection``, ``Topology.curve`` or the like.

    Attributes:
        imbalance: The busiest rank's cost over the mean, less 1, as the last ``update`` found it.
        rebalances: How often the box has been cut anew.
    """

    def __init__(
        self,
        particles: Particles,
        *,
        tolerance: float = 0.05,
        phases: Sequence[str] = ("pairs", "neighbour lists"),
        decompose: Callable[..., Topology] = Topology.bisection,
    ) -> None:
        if not tolerance >= 0:
            raise InputError(f"the tolerance must not be negative, as {tolerance!r} is")
        self.particles, self.tolerance, self._decompose = particles, tolerance, decompose
        self._phases = [phases] if isinstance(phases, str) else phases
        self.imbalance, self.rebalances = 0.0, 0
        self._clock = self._seconds()
        self._recent = self._spent = self._price = self._best = 0.0

    def __call__(self, simulation: object, /) -> None:
        """``update``, as an operation: ``simulation.add(balancer, Every(...))``."""
        self.update()

    def update(self, *, weights: str | ArrayLike | None = None) -> bool:
        """Rebalance if it pays, and say whether it did. Collective.

        By default the cost is measured, and rebalancing pays once the ranks have waited for the slowest as
        long as it took the last time. With ``weights``, a property or a cost for each owned particle (1 to
        count them), it is done as soon as the tolerance is passed, so that a run can be repeated exactly.
        """
        particles, comm = self.particles, self.particles.comm
        if weights is None:
            before, self._clock = self._clock, self._seconds()
            seconds = max(self._clock - before, 0.0)
            self._spent += seconds
            self._recent = _MEMORY * self._recent + seconds
            self.imbalance = self._excess(self._recent)[1]
            pays = self._excess(self._spent)[0] > self._price
            costs = np.full(len(particles), self._recent / max(len(particles), 1))
        else:
            with collective(comm):
                given = particles[weights] if isinstance(weights, str) else np.asarray(weights)
                if given.shape not in ((), (len(particles),)):
                    raise InputError(f"{len(particles)} particles need one weight each, not {given.shape}")
            costs = np.full(len(particles), given, float)
            self.imbalance, pays = self._excess(costs.sum())[1], True
        # What the last cut could not even out, another would not either.
        self._best = min(self._best, self.imbalance)
        if not pays or self.imbalance <= self._best + self.tolerance:
            return False
        began = time.perf_counter()
        previous = particles.topology
        topology = self._decompose(previous.box, particles.x, weights=costs, previous=previous, comm=comm)
        x = particles.x.copy()
        topology.box.wrap(x)
        loads = allreduce(comm, np.bincount(topology.owner(x), costs, comm.size).astype(float))
        self._best = loads.max() / loads.mean() - 1 if loads.any() else 0.0
        particles.migrate(topology)
        # The first time may include compiling, which says nothing about the next.
        self._price = float(allreduce(comm, time.perf_counter() - began, MPI.MAX)) if self.rebalances else 0.0
        self._recent = self._spent = 0.0
        self.rebalances += 1
        return True

    def _seconds(self) -> float:
        return sum(timers.local_seconds.get(phase, 0.0) for phase in self._phases)

    def _excess(self, cost: float) -> tuple[float, float]:
        """The largest cost less the mean, and that as a share of the mean."""
        comm = self.particles.comm
        largest, mean = allreduce(comm, float(cost), MPI.MAX), allreduce(comm, float(cost)) / comm.size
        return float(largest - mean), float(largest / mean - 1) if mean else 0.0
