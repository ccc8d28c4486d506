"""The one place where MPI is loaded: communicators, reductions, and errors that all ranks raise together."""

import atexit
import inspect
import os
import pickle
import sys
import time
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import TracebackType
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ppmpy.runtime import checking
from ppmpy.runtime.abort import end_job
from ppmpy.runtime.errors import InputError, InstallError, RunError
from ppmpy.runtime.launcher import check_launch

try:
    from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise InstallError(
        "no MPI library was found; on a workstation run `pip install mpich` (the extra [mpich]), "
        "on a cluster load the site's MPI module"
    ) from error

__all__ = [
    "MPI",
    "Comm",
    "allreduce",
    "collective",
    "default_comm",
    "offset_and_total",
    "on_root",
    "private",
    "refuse_different_calls",
    "same_call",
    "world",
]

T = TypeVar("T")
Comm = MPI.Intracomm
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
_default: ContextVar[Comm] = ContextVar("default communicator", default=MPI.COMM_WORLD)
_prepared = False
_PATIENCE_SECONDS = 30.0


def world(comm: Comm | None = None) -> Comm:
    """Return ``comm``, or COMM_WORLD for None. The first call checks the launcher, and in a parallel job
    makes an uncaught exception end all ranks and holds BLAS to one thread, unless the user chose a number."""
    global _prepared
    if not _prepared:
        check_launch(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
        _prepared = True
        if MPI.COMM_WORLD.size > 1:
            _abort_on_uncaught_exceptions()
            if checking.ENABLED:
                atexit.register(_meet_at_the_end)
            if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
                os.environ["OMP_NUM_THREADS"] = "1"  # for the libraries that are not loaded yet
                threadpool_limits(1)
    return _default.get() if comm is None else comm


@contextmanager
def default_comm(comm: Comm) -> Iterator[None]:
    """Within the block, what is made without a communicator gets this one in place of COMM_WORLD."""
    token = _default.set(comm)
    try:
        yield
    finally:
        _default.reset(token)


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
    if checking.ENABLED:
        same_call(comm, f"reducing {result.size} of {result.dtype}")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def same_call(comm: Comm, doing: str) -> None:
    """Raise unless all ranks are ``doing`` the same, for the same call into ppmpy. Collective.

    The user's own lines do not count, since each rank may well make the call from a branch of its own.
    """
    if comm.size == 1:
        return
    frame, entry = inspect.currentframe(), ""
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(("ppmpy.", "contextlib")):
        entry = entry if module == "contextlib" else frame.f_code.co_qualname
        frame = frame.f_back
    call = f"{entry} ({doing})" if frame else doing
    place = f" at {os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}" if frame else ""
    digest = zlib.crc32(call.encode())
    extremes, began = np.array([digest, -digest]), time.monotonic()
    request = comm.Iallreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    while not request.Test():
        os.sched_yield()
        if time.monotonic() - began > _PATIENCE_SECONDS:
            warnings.warn(f"rank {comm.rank} is still waiting for the others in {call}{place}", stacklevel=1)
            request.Wait()
    if extremes.sum():
        refuse_different_calls(comm.allgather(call + place))


def refuse_different_calls(calls: list[str]) -> None:
    """Raise if the calls, one for each rank, are not all the same."""
    if other := next((rank for rank, call in enumerate(calls) if call != calls[0]), 0):
        raise InputError(
            f"the ranks are in different collective calls: rank 0 in {calls[0]}, and rank {other} in "
            f"{calls[other]}; make every such call on all ranks, outside any `if rank == 0`"
        )


def _meet_at_the_end() -> None:
    """Let a rank that is in one collective call too many learn so. It reports, and ends the job."""
    if not MPI.Is_finalized():
        with suppress(InputError):
            same_call(MPI.COMM_WORLD, "the end of the program")


def offset_and_total(comm: Comm, count: int) -> tuple[int, int]:
    """The sum of ``count`` over the lower ranks, and over all. Collective."""
    return comm.exscan(int(count)) or 0, int(allreduce(comm, np.int64(count)))


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any: the error of the lowest rank. Collective.

    The block itself must not communicate, since a rank that fails would leave the others waiting there.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = int(allreduce(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return
    copy = comm.bcast(_portable(failure, first) if failure and comm.rank == first else None, root=first)
    raise failure if failure and comm.rank == first else copy


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do ``work`` on rank 0 alone, and give its result, or its error, to every rank. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def _portable(error: Exception, rank: int) -> Exception:
    """A copy of the error that survives pickling, and remembers where it came from."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError | InstallError | RunError):
        copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


def _abort_on_uncaught_exceptions() -> None:
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        end_job(MPI.COMM_WORLD, error, lambda: report(kind, error, trace))

    sys.excepthook = abort
