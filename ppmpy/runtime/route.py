"""The one communication pattern: rows of an array go to chosen ranks, planned once and replayed."""

import copy
import math
import os
import time
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ppmpy.runtime import checking
from ppmpy.runtime.channel import Channel, Message
from ppmpy.runtime.mpi import MPI, Comm, private, same_call
from ppmpy.runtime.timers import timers

#: No message is longer than this, since not every MPI has the large-count calls.
MAX_MESSAGE_BYTES = 1 << 28
#: An exchange gets a channel once it has been made so often, unless it is so large that a channel's buffers would
#: cost more than they save.
_USES_BEFORE_A_CHANNEL, _LARGEST_CHANNEL_BYTES = 2, 1 << 20

_COUNTS, _DATA = (0, 1), 2  # tags; the further pieces of a long message count on from the last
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
        starts = np.flatnonzero(small[1:] != small[:-1]) + 1
        ends = [0, *starts.tolist(), len(small)] if len(small) else []
        outgoing = {int(small[start]): stop - start for start, stop in pairwise(ends)}
        self._outgoing = _blocks(outgoing)
        self._incoming = _blocks(_announce(self._comm, outgoing))
        self.received = self._incoming[-1].stop if self._incoming else 0
        self._channels: dict[tuple[int, bool], Channel] = {}  # by a row's bytes, and whether it goes back
        self._uses = Counter[tuple[int, bool]]()
        self._rows_needed = int(self.rows.max(initial=-1)) + 1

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
        if out is None:
            out = np.empty((self.received, *values.shape[1:]), values.dtype)
        if not self._replay(values, out, False):
            self.send_packed(values.take(self.rows, axis=0), out)
        return out

    def channel(self, row_bytes: int, back: bool = False) -> Channel:
        """The plan for compiled code, with rows of a multiple of four bytes. Not collective."""
        if (row_bytes, back) not in self._channels:
            word = _word(row_bytes)
            size = np.dtype(word).itemsize
            width, longest = row_bytes // size, max(MAX_MESSAGE_BYTES // size, 1)
            sends, gets = (_messages(blocks, width, longest) for blocks in (self._outgoing, self._incoming))
            rows, sends, gets = (np.arange(self.received), gets, sends) if back else (self.rows, sends, gets)
            self._channels[row_bytes, back] = Channel(self._comm, rows, word, width, sends, gets)
        return self._channels[row_bytes, back]

    def send_packed(self, packed: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """As ``send``, for values that are already in the order of ``rows``. Collective."""
        if out is None:
            out = np.empty((self.received, *packed.shape[1:]), packed.dtype)
        self._transfer([packed], self._outgoing, [out], self._incoming)
        return out

    def send_each(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """As ``send`` for several arrays, whose messages are all under way at once. Collective."""
        outs = [np.empty((self.received, *values.shape[1:]), values.dtype) for values in arrays]
        self._transfer(
            [values.take(self.rows, axis=0) for values in arrays], self._outgoing, outs, self._incoming
        )
        return outs

    def send_back(self, answers: np.ndarray) -> np.ndarray:
        """Send one answer per received row to its source; return those for ``rows``, in order. Collective."""
        out = np.empty((len(self.rows), *answers.shape[1:]), answers.dtype)
        if not self._replay(answers, out, True):
            self._transfer([answers], self._incoming, [out], self._outgoing)
        return out

    def send_each_back(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """As ``send_back`` for several arrays at once. Collective."""
        outs = [np.empty((len(self.rows), *answers.shape[1:]), answers.dtype) for answers in arrays]
        self._transfer(arrays, self._incoming, outs, self._outgoing)
        return outs

    def _replay(self, values: np.ndarray, out: np.ndarray, back: bool) -> bool:
        """Exchange through a channel, if that pays. Its messages are the usual ones, so ranks need not agree."""
        row_bytes = values.itemsize * math.prod(values.shape[1:])
        channel = self._channels.get((row_bytes, back))
        if channel is None:
            self._uses[row_bytes, back] += 1
            size = row_bytes * (len(self.rows) + self.received)
            is_small = 0 < size <= min(_LARGEST_CHANNEL_BYTES, MAX_MESSAGE_BYTES)
            if row_bytes % 4 or not is_small or self._uses[row_bytes, back] <= _USES_BEFORE_A_CHANNEL:
                return False
            channel = self.channel(row_bytes, back)
        needed, arriving = (self.received, len(self.rows)) if back else (self._rows_needed, self.received)
        # Compiled code checks nothing, so whatever is unusual takes the plain way.
        fits = len(values) >= needed and out.nbytes == arriving * row_bytes and out.dtype == values.dtype
        if not (fits and values.flags.carray and out.flags.carray) or values.dtype.hasobject:
            return False
        word = _word(row_bytes)
        channel.exchange(values.reshape(-1).view(word), out.reshape(-1).view(word))
        return True

    def _transfer(
        self, arrays: Sequence[np.ndarray], sends: list[_Block], outs: list[np.ndarray], gets: list[_Block]
    ) -> None:
        began, requests = time.perf_counter(), []
        contiguous = [np.ascontiguousarray(values) for values in arrays]  # held until all are sent
        for data, out in zip(contiguous, outs, strict=True):
            assert out.flags.c_contiguous
            assert out.dtype == data.dtype
            own = out[:0]
            for rank, start, stop in gets:
                if rank == self._rank:
                    own = out[start:stop]
                else:
                    pieces = enumerate(_pieces(out[start:stop]), _DATA)
                    requests += [self._comm.Irecv(piece, rank, tag) for tag, piece in pieces]
            for rank, start, stop in sends:
                block = data[start:stop]
                if rank == self._rank:
                    own[...] = block
                else:
                    pieces = enumerate(_pieces(block), _DATA)
                    requests += [self._comm.Isend(piece, rank, tag) for tag, piece in pieces]
                    timers.local_bytes_sent += block.nbytes
        MPI.Request.Waitall(requests)
        timers.add("messages", time.perf_counter() - began)


def _pieces(block: np.ndarray) -> list[Any]:
    if block.nbytes <= MAX_MESSAGE_BYTES:
        return [(block, MPI.BYTE)] if block.size else []
    raw = block.reshape(-1).view(np.uint8)
    return [
        (raw[start : start + MAX_MESSAGE_BYTES], MPI.BYTE) for start in range(0, len(raw), MAX_MESSAGE_BYTES)
    ]


def _word(row_bytes: int) -> type:
    """Whatever a row holds is copied as numbers of this type, so that two compiled loops serve all."""
    return np.float32 if row_bytes % 8 else np.float64


def _messages(blocks: list[_Block], width: int, longest: int) -> list[Message]:
    """The same pieces as those of ``_pieces``, counted in words."""
    return [
        Message(rank, tag, first, min(first + longest, stop * width))
        for rank, start, stop in blocks
        for tag, first in enumerate(range(start * width, stop * width, longest), _DATA)
    ]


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
