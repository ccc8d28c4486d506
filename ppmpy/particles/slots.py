"""Copies of particles' values, laid out in slots for a loop, and the way back to their owners."""

import math

import numpy as np

from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.pair_values import MAX, MIN, SUM, neutral
from ppmpy.runtime.route import Route

_OPERATIONS = {SUM: (0, np.add), MAX: (1, np.maximum), MIN: (2, np.minimum)}


class Slots:
    """A plan that fills each slot from an owned particle, or from one that ``route`` brings here.

    Attributes:
        sources: For each slot, its row among the owned particles followed by those received.
        mirrored: Whether each slot holds a mirror image.
    """

    def __init__(self, route: Route, sources: np.ndarray, mirrored: np.ndarray | None = None) -> None:
        self.route, self.sources = route, sources
        self.mirrored = np.zeros(len(sources), bool) if mirrored is None else mirrored

    def __len__(self) -> int:
        return len(self.sources)

    def get(self, values: np.ndarray) -> np.ndarray:
        """The value in each slot, given those of the owned particles. Collective."""
        received = self.route.send(values)
        if values.dtype not in (np.float64, np.int64) or not values.flags.carray:
            return np.concatenate([values, received]).take(self.sources, axis=0)
        width = math.prod(values.shape[1:])
        slots = _gather(values.reshape(-1), received.reshape(-1), self.sources, width, _unrolled(width))
        return slots.reshape(len(self), *values.shape[1:])

    def put(self, slots: np.ndarray, values: np.ndarray, operation: str = SUM) -> None:
        """Combine the slots, whose rows may be padded, into their owners' ``values``. Collective.

        What mirror images hold is dropped.
        """
        width, (code, into) = math.prod(values.shape[1:]), _OPERATIONS[operation]
        slots = np.ascontiguousarray(slots).reshape(len(slots), math.prod(slots.shape[1:]))
        direct = values.flags.carray and values.dtype == slots.dtype
        owned = (
            values
            if direct
            else np.full(values.shape, neutral(operation, slots.dtype.kind != "f"), slots.dtype)
        )
        ghosts = self.no_ghosts(owned, operation)
        flat = owned.reshape(-1), ghosts.reshape(-1)
        _scatter(slots, self.sources, self.mirrored, code, *flat, width, _unrolled(width))
        self.take_back(self.route.send_back(ghosts), owned, operation)
        if not direct:
            values[...] = into(values, owned)

    def no_ghosts(self, like: np.ndarray, operation: str) -> np.ndarray:
        """A row for each particle that is received, with nothing in it yet."""
        ghosts = np.zeros((self.route.received, *like.shape[1:]), like.dtype)
        if operation != SUM:
            ghosts[...] = neutral(operation, like.dtype.kind != "f")
        return ghosts

    def take_back(self, returned: np.ndarray, values: np.ndarray, operation: str) -> None:
        """Combine the rows that have come back along the route into their owners' contiguous ``values``."""
        width, flat = math.prod(values.shape[1:]), values.reshape(-1)
        if len(returned):
            rows, none = returned.reshape(-1, width), np.zeros(len(returned), bool)
            _scatter(
                rows, self.route.rows, none, _OPERATIONS[operation][0], flat, flat, width, _unrolled(width)
            )


def _unrolled(width: int) -> tuple[int, ...]:
    """The length of a tuple is known when a loop is compiled, which makes one over short rows twice as fast."""
    return (0,) * width if width <= 4 else ()


@jit
def _gather(
    owned: np.ndarray, ghosts: np.ndarray, sources: np.ndarray, width: int, known: tuple[int, ...]
) -> np.ndarray:
    width = len(known) or width
    slots = np.empty(len(sources) * width, owned.dtype)
    for slot in range(len(sources)):
        first = sources[slot] * width
        if first < len(owned):
            for c in range(width):
                slots[np.uint64(slot * width + c)] = owned[np.uint64(first + c)]
        else:
            for c in range(width):
                slots[np.uint64(slot * width + c)] = ghosts[np.uint64(first - len(owned) + c)]
    return slots


@jit(forceinline=True)
def _combined(operation: int, a: float, b: float) -> float:
    if operation == 0:
        return a + b
    return a if (a > b if operation == 1 else a < b) or a != a else b


@jit
def _scatter(
    slots: np.ndarray,
    rows: np.ndarray,
    dropped: np.ndarray,
    operation: int,
    owned: np.ndarray,
    ghosts: np.ndarray,
    width: int,
    known: tuple[int, ...],
) -> None:
    width = len(known) or width
    for slot in range(len(rows)):
        first = rows[slot] * width
        if dropped[slot]:
            continue
        if first < len(owned):
            for c in range(width):
                k = np.uint64(first + c)
                owned[k] = _combined(operation, owned[k], slots[slot, c])
        else:
            for c in range(width):
                k = np.uint64(first - len(owned) + c)
                ghosts[k] = _combined(operation, ghosts[k], slots[slot, c])
