"""Cell lists, and the search in them that gives each particle its list of neighbours.

Cells are never stored: slots are sorted by the number of their cell, with x fastest, so empty space costs
nothing and three cells along x are one run of slots. Each subdomain has its own grid, with one more layer of
cells around it for the ghosts.

The diagonal scheme gives a pair to the subdomain that holds its lowest corner, min(x_p, x_q) along each
axis. Both particles are then inside it or past its upper faces. Exactly one subdomain holds that corner
however the box is cut, so the grids of two subdomains need not line up. In cells, these are the pairs whose
lowest corner is an inner cell: 2 per cell in 1D, 5 in 2D and 14 in 3D.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.layers import Layers, image_coordinate
from ppmpy.particles.halo import Halo
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.batches import MOST_LANES
from ppmpy.runtime.jit.sifting import append_numbers, bit_count, close_in_run, lanes

DIAGONAL, HALF_SHELL, ONE_SIDED, BETWEEN = range(4)

#: A slot's flags: bit ``axis`` if it is past its subdomain's upper face; so many bits higher, past the lower.
_LOWER_FACES = 3
_MARGIN = 2  # cells before the first inner one: the ghosts' and an empty one, which keeps rows apart


class Cells(NamedTuple):
    """Slots in the order of their cells. ``x`` has three rows, with zeros for axes that the box lacks."""

    numbers: np.ndarray
    flags: np.ndarray
    x: np.ndarray


class Lists(NamedTuple):
    """The neighbours of slot i are ``partners[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    partners: np.ndarray

    @classmethod
    def of_pairs(cls, i: np.ndarray, j: np.ndarray, slots: int) -> "Lists":
        starts, order = grouped(i.astype(np.int64, copy=False), slots)
        return cls(starts, j[order].astype(np.uint32, copy=False))

    def firsts(self) -> np.ndarray:
        """The slot whose list holds each entry of ``partners``."""
        return owners_of(self.starts).astype(np.int64)


class CellGrid:
    """Cells at least ``reach`` wide on each of this rank's subdomains."""

    def __init__(self, topology: Topology, reach: float) -> None:
        box, mine = topology.box, topology.ranks == topology.comm.rank
        lower, upper = topology.lower[mine], topology.upper[mine]
        # What lies on a closed wall, or is mirrored past it, belongs to the subdomain at the wall.
        far = np.where(box.periodic, 0, np.inf)
        self._floor, self._ceiling = (
            ends[mine] for ends in topology.cuts.boxes(box.lower - far, box.upper + far)
        )
        most = 2 ** min(50, (62 - len(lower).bit_length()) // box.dimension) - 2 * _MARGIN
        self._counts = np.clip((upper - lower) // reach, 1, most).astype(np.int64)
        self._lower, self._width = lower, np.maximum((upper - lower) / self._counts, reach)
        self._strides = np.cumprod([1, *(self._counts.max(axis=0, initial=1) + 2 * _MARGIN)])
        self._reach = reach

    def sort(self, halo: Halo, layers: Layers) -> Cells:
        """Sort the halo's slots into cells."""
        slots = halo.wrapped, halo.sources, halo.subdomains, halo.images
        numbers, flags, x = _place(*slots, layers, self._floor, self._ceiling)
        order = _order(_number(x, flags, numbers, self._lower, self._width, self._counts, self._strides))
        halo.sort(order)
        return Cells(numbers[order], flags[order], x.take(order, axis=1))

    def subdomains(self, cells: Cells) -> np.ndarray:
        """The subdomain of each slot that this grid has sorted."""
        return cells.numbers // self._strides[-1]

    def sort_again(self, cells: Cells, subdomains: np.ndarray, slots: np.ndarray) -> tuple[Cells, np.ndarray]:
        """Some slots that another grid has sorted, in this one's cells, and which each is.

        Ghosts that lie beyond this grid's reach are left out.
        """
        slots = _within_reach(
            cells.x, subdomains, slots, self._floor - self._reach, self._ceiling + self._reach
        )
        x, flags = cells.x.take(slots, axis=1), cells.flags[slots]
        numbers = _number(x, flags, subdomains[slots], self._lower, self._width, self._counts, self._strides)
        order = _order(numbers)
        return Cells(numbers[order], flags[order], x.take(order, axis=1)), slots[order]

    def search(self, scheme: int, cells: Cells, others: Cells, expected: int) -> Lists:
        """List the slots of ``others`` within reach of each of ``cells``: about ``expected`` in all."""
        dimension = len(self._strides) - 1
        steps = [(y, z) for z, y in product(*[(-1, 0, 1) if dimension > a else (0,) for a in (2, 1)])]
        steps = steps[len(steps) // 2 :] if scheme in (DIAGONAL, HALF_SHELL) else steps
        offsets = np.array([np.dot(step[: dimension - 1], self._strides[1:-1]) for step in steps], np.int64)
        # Two cells past the same upper face have their lowest corner outside the subdomain.
        shared = np.array([2 * (y == 0) + 4 * (z == 0) for y, z in steps])
        starts = np.zeros(len(cells.numbers) + 1, np.int64)
        partners, done = np.empty(expected + expected // 8 + 4096, np.uint32), 0
        while True:
            done = _search(scheme, cells, others, offsets, shared, self._reach**2, done, starts, partners)
            if done == len(cells.numbers):
                return Lists(starts, partners[: starts[-1]])
            found, partners = partners[: starts[done]], np.empty(2 * len(partners), np.uint32)
            partners[: len(found)] = found


@jit
def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort of keys below ``count``: where the run of each starts, and the stable order."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for k, key in enumerate(keys):
        order[starts[key + 1]] = k
        starts[key + 1] += 1
    return starts[:-1], order


@jit
def owners_of(starts: np.ndarray) -> np.ndarray:
    """``Lists.firsts`` in 32 bits. It adds up how many lists begin at each entry, with no branch to mispredict."""
    firsts, slot = np.zeros(starts[-1] + 1, np.uint32), 0
    for start in starts[1:]:
        firsts[np.uint64(start)] += 1
    for k in range(len(firsts)):
        slot += firsts[k]
        firsts[k] = slot
    return firsts[:-1]


def _order(numbers: np.ndarray) -> np.ndarray:
    cells = int(numbers.max(initial=0)) + 1
    return grouped(numbers, cells)[1] if cells < 8 * len(numbers) else np.argsort(numbers, kind="stable")


@jit
def _place(
    wrapped: np.ndarray,
    sources: np.ndarray,
    subdomains: np.ndarray,
    images: np.ndarray,
    layers: Layers,
    floor: np.ndarray,
    ceiling: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each slot's subdomain, its flags and its position."""
    flags, x = np.empty(len(sources), np.uint8), np.zeros((3, len(sources)))
    for slot in range(len(sources)):
        s, flag = subdomains[slot], 0
        for axis in range(wrapped.shape[1]):
            value = wrapped[sources[slot], axis]
            if images[slot]:
                value = image_coordinate(layers, value, images[slot] >> 2 * axis & 3, axis)
            flag |= (value >= ceiling[s, axis]) << axis | (value < floor[s, axis]) << _LOWER_FACES + axis
            x[axis, slot] = value
        flags[slot] = flag
    return subdomains.astype(np.int64), flags, x


@jit
def _number(
    x: np.ndarray,
    flags: np.ndarray,
    numbers: np.ndarray,
    lower: np.ndarray,
    width: np.ndarray,
    counts: np.ndarray,
    strides: np.ndarray,
) -> np.ndarray:
    """Turn ``numbers`` from those of the slots' subdomains into those of their cells, in place."""
    for slot in range(len(numbers)):
        s, flag = numbers[slot], flags[slot]
        number = s * strides[-1]
        for axis in range(lower.shape[1]):
            cell = max(0, min(int((x[axis, slot] - lower[s, axis]) / width[s, axis]), counts[s, axis] - 1))
            if flag >> axis & 1:
                cell = counts[s, axis]
            elif flag >> _LOWER_FACES + axis & 1:
                cell = -1
            number += (cell + _MARGIN) * strides[axis]
        numbers[slot] = number
    return numbers


@jit
def _within_reach(
    x: np.ndarray, subdomains: np.ndarray, slots: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    kept, count = np.empty_like(slots), 0
    for slot in slots:
        s, inside = subdomains[slot], True
        for axis in range(low.shape[1]):
            inside &= (low[s, axis] <= x[axis, slot]) & (x[axis, slot] <= high[s, axis])
        kept[count] = slot
        count += inside
    return kept[:count]


@jit
def _search(
    scheme: int,
    cells: Cells,
    others: Cells,
    offsets: np.ndarray,
    shared: np.ndarray,
    reach2: float,
    first: int,
    starts: np.ndarray,
    partners: np.ndarray,
) -> int:
    """Fill the lists from slot ``first`` on. Returns the slot at which ``partners`` ran out of room."""
    numbers, padded = others.numbers, np.zeros((3, len(others.numbers) + MOST_LANES))
    xs, ys, zs = padded[0], padded[1], padded[2]
    for j in range(len(numbers)):
        xs[j], ys[j], zs[j] = others.x[0, j], others.x[1, j], others.x[2, j]
    # For each row of cells beside the current one: where its cells at x - 1 and x begin, and x + 1 ends.
    marks = np.zeros((len(offsets), 3), np.int64)
    count, current, candidates = starts[first], -1, 0
    for i in range(first, len(cells.numbers)):
        flag = cells.flags[i]
        if cells.numbers[i] != current:
            current, candidates = cells.numbers[i], 0
            for row in range(len(offsets)):
                for mark in range(3):
                    j, wanted = marks[row, mark], current + offsets[row] + (-1, 0, 2)[mark]
                    while j < len(numbers) and numbers[j] < wanted:
                        j += 1
                    marks[row, mark] = j
                candidates += marks[row, 2] - marks[row, 0]
        if count + candidates + MOST_LANES > len(partners):
            return i
        x, y, z = cells.x[0, i], cells.x[1, i], cells.x[2, i]
        for row in range(0 if scheme >= ONE_SIDED and flag else len(offsets)):
            begin, end = marks[row, 0], marks[row, 2]
            if scheme <= HALF_SHELL and row == 0:
                begin = i + 1
            if scheme == DIAGONAL and flag & (shared[row] | 1):
                end = begin if flag & shared[row] else max(begin, marks[row, 1])
            before = count
            while (
                True
            ):  # once even for an empty run, since most runs then take one turn, which is easy to predict
                close = close_in_run((xs, ys, zs), begin, end - begin, (x, y, z), reach2)
                append_numbers(close, begin, partners, count)
                count, begin = count + bit_count(close), begin + lanes()
                if begin >= end:
                    break
            if scheme in (HALF_SHELL, ONE_SIDED):
                found, count = count, before
                for k in range(before, found):
                    j = int(partners[k])
                    keep = j != i
                    if scheme == HALF_SHELL and (flag or others.flags[j]):  # it goes with its lower particle
                        above = zs[j] > z if zs[j] != z else ys[j] > y if ys[j] != y else xs[j] > x
                        keep = not (flag if above else others.flags[j])
                    partners[count] = j
                    count += keep
        starts[i + 1] = count
    return len(cells.numbers)
