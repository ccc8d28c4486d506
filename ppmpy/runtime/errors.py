"""Errors that every rank raises together, and the way a job ends when one does not."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import TYPE_CHECKING, NoReturn, TypeVar

if TYPE_CHECKING:
    from ppmpy.runtime.mpi import Comm

T = TypeVar("T")

_GRACE_SECONDS = 3.0


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the value, the place and the way out."""


class InstallError(ImportError):
    """Something is missing from the installation. The message says what to install."""


class RunError(RuntimeError):
    """A run failed for a known reason outside its input, such as a full disk. Shown without a traceback."""


@contextmanager
def collective(comm: "Comm") -> Iterator[None]:
    """Raise on every rank if the block raises on any: the error of the lowest rank. Collective.

    The block itself must not communicate, since a rank that fails would leave the others waiting there.
    """
    from ppmpy.runtime.mpi import MPI, allreduce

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


def on_root(comm: "Comm", work: Callable[[], T]) -> T:
    """Do ``work`` on rank 0 alone, and give its result, or its error, to every rank. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def suggestion(word: str, known: "list[str] | tuple[str, ...]") -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    nearest = get_close_matches(word, known, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return "expected one of " + ", ".join(known) if known else "none is defined"


def exit_status(error: BaseException) -> int:
    """2 for bad input, 1 for anything else."""
    return 2 if isinstance(error, InputError) else 1


def end_job(error: BaseException, report: Callable[[], object]) -> NoReturn:
    """Report an error once and end every rank, whether all of them have met it or only this one.

    Ranks that fail together meet in a barrier, and leave in good order with rank 0 reporting. If the
    barrier does not complete, the others are stuck in communication, and the job is aborted.
    """
    from ppmpy.runtime.mpi import MPI

    world, status = MPI.COMM_WORLD, exit_status(error)
    together = _all_failed(world)
    if world.rank == 0 or not together:
        report()
    sys.stdout.flush()
    sys.stderr.flush()
    if not together:
        time.sleep(0.2)  # the launcher drops output that it has not forwarded yet
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own account of the abort adds nothing
        world.Abort(status)
    raise SystemExit(status)


def _all_failed(world: "Comm") -> bool:
    """Point-to-point roll call, since a collective could be matched with one that healthy ranks are in."""
    tag, nothing = 32767, bytearray(0)
    # Lower ranks give up first, so that one of several failed ranks reports.
    deadline = time.monotonic() + _GRACE_SECONDS * (1 + min(world.rank, 16) / 8)
    others = range(1, world.size) if world.rank == 0 else [0]
    if world.rank:
        world.Isend(nothing, 0, tag).Free()
    for other in others:
        request = world.Irecv(nothing, other, tag)
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.005)
    if world.rank == 0:
        for other in others:
            world.Send(nothing, other, tag)
    return True


def _portable(error: Exception, rank: int) -> Exception:
    """A copy of the error that survives pickling, and remembers where it came from."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError | InstallError | RunError):
        copy.add_note(f"Raised on rank {rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy
