"""Timing a piece of work as it would be with all kernels at hand."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from ppmpy.runtime.mpi import MPI, Comm, allreduce


@contextmanager
def stopwatch(comm: Comm) -> Iterator[Callable[[], float]]:
    """Gives what reads the seconds so far, without the time to compile or load kernels. Reading is collective."""
    start, compiling = time.perf_counter(), event.TimingListener()

    def seconds() -> float:
        local = [time.perf_counter() - start, compiling.duration if compiling.done else 0.0]
        passed, lost = allreduce(comm, local, MPI.MAX)
        return float(passed - lost)

    with event.install_listener("numba:compiler_lock", compiling):
        yield seconds
