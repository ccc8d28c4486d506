"""Wall-clock time per phase, and the bytes that this rank has sent and the particles that it has swept."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ppmpy.runtime.mpi import Comm, world


class Timers:
    """Seconds per named phase on this rank. Time in a nested phase is not counted in the outer one.

    >>> with timers("forces"):
    ...     compute()
    >>> timers.report()["forces"]["max"]

    Attributes:
        local_seconds: This rank's seconds, by phase.
        local_bytes_sent: The bytes that this rank has sent to others along a ``Route``.
        local_particle_sweeps: The particles that this rank has swept, once for each sweep.
    """

    def __init__(self) -> None:
        self.local_seconds: defaultdict[str, float] = defaultdict(float)
        self.local_bytes_sent = self.local_particle_sweeps = 0
        self._counted = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start, counted = time.perf_counter(), self._counted
        try:
            yield
        finally:
            self.add(phase, time.perf_counter() - start - (self._counted - counted))

    def add(self, phase: str, seconds: float) -> None:
        """Count time that was measured by other means."""
        self.local_seconds[phase] += seconds
        self._counted += seconds

    def reset(self) -> None:
        self.local_seconds.clear()
        self.local_bytes_sent = self.local_particle_sweeps = 0

    def report(self, *, comm: Comm | None = None) -> dict[str, dict[str, float]]:
        """The ``min``, ``mean`` and ``max`` over the ranks, per phase and of ``bytes_sent``. Collective."""
        comm = world(comm)
        everyone = comm.gather({**self.local_seconds, "bytes_sent": self.local_bytes_sent})
        table = {}
        for phase in sorted(set().union(*everyone or [])):
            values = [one.get(phase, 0.0) for one in everyone or []]
            table[phase] = {"min": min(values), "mean": sum(values) / len(values), "max": max(values)}
        return comm.bcast(table)


#: The timers that ppmpy itself reports to; scripts add their own phases.
timers = Timers()
