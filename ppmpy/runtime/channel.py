"""An exchange that is repeated many times: persistent requests, which compiled code starts and completes.

Posting messages from Python costs microseconds for each neighbour, which is more than a small message takes.
mpi4py makes the requests once, and kernels then call the same MPI library directly. The calls that they need take
only addresses, so they are the same in every MPI.
"""

import ctypes
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite.binding import add_symbol

from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, Comm
from ppmpy.runtime.timers import timers

#: The entries of a channel's ``plan``. The last three are in words: what a rank sends to itself.
_COUNT, _REQUESTS, _STATUS, _WIDTH, _OWN_FROM, _OWN_TO, _OWN_LENGTH = range(7)


class Message(NamedTuple):
    """The words ``start`` to ``stop`` of a buffer, on their way to or from ``rank``."""

    rank: int
    tag: int
    start: int
    stop: int


class Channel:
    """Sends ``rows`` of flat arrays, each of ``width`` words of type ``word``, in the given messages.

    Attributes:
        arrays: What ``start`` and ``finish`` take.
    """

    def __init__(
        self,
        comm: Comm,
        rows: np.ndarray,
        word: type,
        width: int,
        sends: Sequence[Message],
        gets: Sequence[Message],
    ) -> None:
        outbox: np.ndarray = np.empty(sends[-1].stop if sends else 0, word)
        inbox: np.ndarray = np.empty(gets[-1].stop if gets else 0, word)
        requests = [
            make((box[start:stop], MPI.BYTE), rank, tag)
            for make, box, messages in ((comm.Recv_init, inbox, gets), (comm.Send_init, outbox, sends))
            for rank, tag, start, stop in messages
            if rank != comm.rank
        ]
        weakref.finalize(self, _free, requests)
        # A handle is an address in Open MPI. In MPICH it is an int, which a little-endian word begins with.
        self._handles = np.array([one.handle for one in requests], np.uint64)
        self._status = np.array(MPI.Status().tomemory())
        own_sends, own_gets = ([one for one in side if one.rank == comm.rank] for side in (sends, gets))
        own = [0, 0, 0]
        if own_sends:
            own = [own_sends[0].start, own_gets[0].start, own_gets[-1].stop - own_gets[0].start]
        plan = np.array([len(requests), self._handles.ctypes.data, self._status.ctypes.data, width, *own])
        self.arrays = plan, np.ascontiguousarray(rows, np.int64), outbox, inbox
        self._bytes_sent = outbox.nbytes - own[2] * outbox.itemsize

    def exchange(self, values: np.ndarray, out: np.ndarray) -> None:
        """Send from the flat ``values``, and put what arrives at the start of ``out``. Collective."""
        self.count(1, _exchange(*self.arrays, values, out))

    def count(self, exchanges: int, seconds: float) -> None:
        """Report what a kernel has sent, and how long it took for that."""
        timers.local_bytes_sent += exchanges * self._bytes_sent
        timers.add("messages", seconds)


def _free(requests: list[MPI.Prequest]) -> None:
    if not MPI.Is_finalized():
        for request in requests:
            request.Free()


def _from_mpi(name: str, result: Any, *arguments: Any) -> Any:
    """A function of the MPI library that mpi4py has loaded. Kernels know it by name, and so can be cached."""
    # As the linker does, take a profiler's version if one is preloaded.
    function = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(MPI.__file__), name)
    function.restype, function.argtypes = result, arguments
    if numba.config.DISABLE_JIT:
        return function
    add_symbol(f"ppmpy_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    result, *kinds = (numba.from_dtype(np.dtype(kind)) for kind in (result, *arguments))
    return numba.types.ExternalFunction(f"ppmpy_{name}", result(*kinds))


_start_one = _from_mpi("MPI_Start", ctypes.c_int, ctypes.c_int64)
_wait_for_one = _from_mpi("MPI_Wait", ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_clock = _from_mpi("MPI_Wtime", ctypes.c_double)


@jit(_nrt=False)
def start(plan: np.ndarray, rows: np.ndarray, outbox: np.ndarray, values: np.ndarray) -> float:
    """Send the rows of ``values``, which may then be changed. Returns the seconds that this took."""
    began, width = _clock(), plan[_WIDTH]
    if width == 1:
        for k in range(len(rows)):
            outbox[k] = values[np.uint64(rows[k])]
    else:
        for k in range(len(rows)):
            for column in range(width):
                outbox[np.uint64(k * width + column)] = values[np.uint64(rows[k] * width + column)]
    for k in range(plan[_COUNT]):
        if _start_one(int(plan[_REQUESTS] + 8 * k)):
            raise RuntimeError("MPI could not start an exchange")
    return _clock() - began


@jit(_nrt=False)
def finish(plan: np.ndarray, outbox: np.ndarray, inbox: np.ndarray, out: np.ndarray, first: int) -> float:
    """Wait for what ``start`` began, and put it into ``out`` from word ``first`` on. Returns the seconds."""
    began = _clock()
    for k in range(plan[_OWN_LENGTH]):
        inbox[np.uint64(plan[_OWN_TO] + k)] = outbox[np.uint64(plan[_OWN_FROM] + k)]
    for k in range(plan[_COUNT]):
        if _wait_for_one(int(plan[_REQUESTS] + 8 * k), int(plan[_STATUS])):
            raise RuntimeError("MPI could not complete an exchange")
    for k in range(len(inbox)):
        out[np.uint64(first + k)] = inbox[k]
    return _clock() - began


@jit(_nrt=False, nogil=True)  # Other threads go on while a rank waits.
def _exchange(
    plan: np.ndarray,
    rows: np.ndarray,
    outbox: np.ndarray,
    inbox: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> float:
    return start(plan, rows, outbox, values) + finish(plan, outbox, inbox, out, 0)
