"""The one communication pattern: rows of an array go to chosen ranks, planned once and replayed."""

import copy
import os
import time
from typing import NamedTuple

import numpy as np

from ppmpy.runtime import checking
from ppmpy.runtime.mpi import MPI, Comm, private, same_call
from ppmpy.runtime.timers import timers

#: No message is longer than this, since not every MPI has the large-count calls.
MAX_MESSAGE_BYTES = 1 << 28

_DATA, _COUNTS = 0, (1, 2)
_ROUND = MPI.Comm.Create_keyval()


class _Block(NamedTuple):
    rank: int
    start: int
    stop: int


class Route:
    """A plan that sends row ``rows[k]`` of an array to rank ``destinations[k]``. Collective.

    ``rows`` defaults to every row in turn; a row may appear several times, and go to this rank too.
    A rank talks only to the ranks that it sends to or hears from, so no cost grows with the rank count.
    Rows arrive ordered by source rank, and within a source in the order given.

    Attributes:
        rows: The rows sent, ordered by destination.
        order: The position of each of those in ``destinations``.
        received: The number of rows that arrive here.
    """

    def __init__(self, comm: Comm, destinations: np.ndarray, rows: np.ndarray | None = None) -> None:
        if checking.ENABLED:
            same_call(comm, "planning messages")
        self._comm = private(comm)
        self._rank = comm.rank
        small = destinations.astype(np.uint16 if comm.size < 1 << 16 else np.int64)  # sorts by radix
        self.order = np.argsort(small, kind="stable")
        self.rows = self.order if rows is None else rows[self.order]
        small = small[self.order]
        starts = np.flatnonzero(np.r_[len(small) > 0, small[1:] != small[:-1]])
        sizes = np.diff(starts, append=len(small))
        outgoing = dict(zip(small[starts].tolist(), sizes.tolist(), strict=True))
        self._outgoing = _blocks(outgoing)
        self._incoming = _blocks(_announce(self._comm, outgoing))
        self.received = self._incoming[-1].stop if self._incoming else 0

    @property
    def sources(self) -> np.ndarray:
        """The rank that each received row comes from."""
        ranks, starts, stops = np.array(self._incoming, np.int64).reshape(-1, 3).T
        return np.repeat(ranks, stops - starts)

    def expanded(self, sent: np.ndarray, received: np.ndarray) -> "Route":
        """For ``send_packed`` alone: the plan in which each row that is sent or received stands for so many."""

        def scaled(blocks: list[_Block], counts: np.ndarray) -> list[_Block]:
            return _blocks({rank: int(counts[start:stop].sum()) for rank, start, stop in blocks})

        route = copy.copy(self)
        route._outgoing, route._incoming = scaled(self._outgoing, sent), scaled(self._incoming, received)
        route.received = int(received.sum())
        return route

    def send(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Send the planned rows of ``values``, and return those that arrive. Collective."""
        return self.send_packed(values.take(self.rows, axis=0), out)

    def send_packed(self, packed: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """As ``send``, for values that are already in the order of ``rows``. Collective."""
        if out is None:
            out = np.empty((self.received, *packed.shape[1:]), packed.dtype)
        return self._transfer(packed, self._outgoing, out, self._incoming)

    def send_back(self, answers: np.ndarray) -> np.ndarray:
        """Send one answer per received row to its source; return those for ``rows``, in order. Collective."""
        out = np.empty((len(self.rows), *answers.shape[1:]), answers.dtype)
        return self._transfer(answers, self._incoming, out, self._outgoing)

    def _transfer(
        self, data: np.ndarray, sends: list[_Block], out: np.ndarray, gets: list[_Block]
    ) -> np.ndarray:
        began = time.perf_counter()
        assert out.flags.c_contiguous
        assert out.dtype == data.dtype
        data = np.ascontiguousarray(data)
        requests, own = [], out[:0]
        for rank, start, stop in gets:
            if rank == self._rank:
                own = out[start:stop]
            else:
                requests += [self._comm.Irecv(piece, rank, _DATA) for piece in _pieces(out[start:stop])]
        for rank, start, stop in sends:
            block = data[start:stop]
            if rank == self._rank:
                own[...] = block
            else:
                requests += [self._comm.Isend(piece, rank, _DATA) for piece in _pieces(block)]
                timers.local_bytes_sent += block.nbytes
        MPI.Request.Waitall(requests)
        timers.add("messages", time.perf_counter() - began)
        return out


def _pieces(block: np.ndarray) -> list[np.ndarray]:
    raw = block.reshape(-1).view(np.uint8)
    return [raw[start : start + MAX_MESSAGE_BYTES] for start in range(0, len(raw), MAX_MESSAGE_BYTES)]


def _blocks(counts: dict[int, int]) -> list[_Block]:
    blocks, start = [], 0
    for rank in sorted(counts):
        blocks.append(_Block(rank, start, start + counts[rank]))
        start += counts[rank]
    return blocks


def _announce(comm: Comm, outgoing: dict[int, int]) -> dict[int, int]:
    """Tell each destination its count and learn this rank's, by Hoefler's non-blocking consensus."""
    incoming = {comm.rank: outgoing[comm.rank]} if comm.rank in outgoing else {}
    if comm.size == 1:
        return incoming
    # A fast rank can be one round ahead of a slow one, so rounds alternate between two tags.
    parity = 1 if comm.Get_attr(_ROUND) == 0 else 0
    comm.Set_attr(_ROUND, parity)
    tag = _COUNTS[parity]
    counts = {rank: np.array([count], np.int64) for rank, count in outgoing.items() if rank != comm.rank}
    sends = [comm.Issend(count, rank, tag) for rank, count in counts.items()]
    barrier, status, count = None, MPI.Status(), np.empty(1, np.int64)
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(count, status.source, tag)
            incoming[status.source] = int(count[0])
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()  # matters only where ranks outnumber cores
    return incoming
