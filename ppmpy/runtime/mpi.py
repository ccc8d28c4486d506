"""The one place where MPI is loaded, and the communicator that ppmpy talks on."""

import os
import sys
from types import TracebackType

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ppmpy.runtime.errors import InstallError, end_job
from ppmpy.runtime.launcher import check_launch

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise InstallError(
        "no MPI library was found; on a workstation run `pip install mpich` (the extra [mpich]), "
        "on a cluster load the site's MPI module"
    ) from error

__all__ = ["MPI", "Comm", "allreduce", "offset_and_total", "private", "world"]

Comm = MPI.Intracomm
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
_prepared = False


def world(comm: Comm | None = None) -> Comm:
    """Return ``comm``, or COMM_WORLD for None. The first call checks the launcher, and in a parallel job
    makes an uncaught exception end all ranks and holds BLAS to one thread, unless the user chose a number."""
    global _prepared
    if not _prepared:
        check_launch(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
        _prepared = True
        if MPI.COMM_WORLD.size > 1:
            _abort_on_uncaught_exceptions()
            if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
                os.environ["OMP_NUM_THREADS"] = "1"  # for the libraries that are not loaded yet
                threadpool_limits(1)
    return MPI.COMM_WORLD if comm is None else comm


def private(comm: Comm) -> Comm:
    """A duplicate of ``comm`` for ppmpy's messages, which so never meet the user's. Collective at first."""
    duplicate = comm.Get_attr(_PRIVATE)
    if duplicate is None:
        duplicate = comm.Dup()
        comm.Set_attr(_PRIVATE, duplicate)
    assert isinstance(duplicate, Comm)
    return duplicate


def allreduce(comm: Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array of numbers over the ranks, element by element. Collective."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def offset_and_total(comm: Comm, count: int) -> tuple[int, int]:
    """The sum of ``count`` over the lower ranks, and over all. Collective."""
    return comm.exscan(int(count)) or 0, int(allreduce(comm, np.int64(count)))


def _abort_on_uncaught_exceptions() -> None:
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        end_job(error, lambda: report(kind, error, trace))

    sys.excepthook = abort
