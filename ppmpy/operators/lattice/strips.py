"""A six-point operator stored so that a sweep is all contiguous vector loads.

Particles are sorted along x, so the neighbours of consecutive particles are consecutive too. A *strip* is
up to four consecutive particles for which that holds on all six sides. It stores one row per side where
a CSR matrix stores one per link, and refers to a *pattern* of 6 × 4 weights, which equal strips share:
the interior costs no weights at all. A missing neighbour is a zero weight.
The few links beyond a particle's six, where a split begins, are *spurs*, and are added one by one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import lower_bound
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.vectors import LANES, Four, blend, broadcast, lanes, load, prefetch, rounded, store

SIDES = 6
FIRST, PATTERN = 6, 7  # the columns of a strip that follow its six neighbour rows
_COLUMNS, _WEIGHTS = 8, SIDES * LANES  # of a strip, and of a pattern
_AHEAD = 32  # strips between a prefetch and its use
_BATCH = 1 << 14  # particles whose stencils stay in the cache while they are packed
#: Patterns are shared through a table of the latest one for each hash of this many bits.
_RECENT_BITS = 12
_MIXERS = np.array([pow(0x9E3779B1, k + 1, 1 << 32) for k in range(_WEIGHTS)], np.uint32)


class Spurs(NamedTuple):
    """Links from the sorted, owned particles ``row`` to ``other``. Types: int32, int32, float32."""

    row: np.ndarray
    other: np.ndarray
    weight: np.ndarray


def pack(
    stencils: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The strips and patterns of ``count`` particles. A last, empty strip marks the end.

    ``stencils(rows)`` gives their neighbours (-1 for none) and float32 weights, both of shape (rows, 6), and
    the lattice line of each, which a strip never leaves.
    """
    strips, patterns = np.empty((1, _COLUMNS), np.int32), np.empty((0, _WEIGHTS), np.float32)
    recent, made, stored = np.full(1 << _RECENT_BITS, -1, np.int32), 0, 0
    for start in range(0, count, _BATCH):
        rows = slice(start, min(start + _BATCH, count))
        strips = _with_room(strips, made, rows, count)
        patterns = _with_room(patterns, stored, rows, count)
        made, stored = _pack(*stencils(rows), start, strips, patterns, recent, made, stored)
    strips[made] = count
    strips.resize((made + 1, _COLUMNS), refcheck=False)
    patterns.resize((stored, _WEIGHTS), refcheck=False)
    return strips, patterns


def _with_room(table: np.ndarray, used: int, rows: slice, count: int) -> np.ndarray:
    """A table that the next ``rows`` of ``count`` particles fit in, and most likely all the rest.

    Growing one in place would lose its huge pages, which a sweep feels. Pages never written take no memory.
    """
    needed = used + rows.stop - rows.start + 1
    if needed <= len(table):
        return table
    expected = min(2 * used * count // max(rows.start, 1), used + count - rows.stop)
    larger = np.empty((needed + expected, table.shape[1]), table.dtype)
    larger[:used] = table[:used]
    return larger


@jit
def _pack(
    other: np.ndarray,
    weight: np.ndarray,
    line: np.ndarray,
    offset: int,
    strips: np.ndarray,
    patterns: np.ndarray,
    recent: np.ndarray,
    made: int,
    stored: int,
) -> tuple[int, int]:
    """Add to the strips that are ``made`` and the patterns that are ``stored``, and give their new counts."""
    bits, starts, i = patterns.view(np.uint32), np.empty(SIDES, np.int32), 0
    while i < len(other):
        first, new = i, np.uint64(stored)
        for side in range(SIDES):
            starts[side] = -1
        for k in range(_WEIGHTS):
            bits[new, k] = 0
        for lane in range(min(LANES, len(other) - i)):
            at = np.uint64(i)
            fits = line[at] == line[np.uint64(first)]
            for side in range(SIDES):
                row, start = other[at, side], starts[side]
                fits &= (row < 0) | ((row >= lane) & ((start < 0) | (start == row - lane)))
            if not fits:
                break
            for side in range(SIDES):
                row = other[at, side]
                starts[side] = row - lane if row >= 0 else starts[side]
                patterns[new, np.uint64(side * LANES + lane)] = weight[at, side] if row >= 0 else 0
            i += 1
        code = np.uint32(0)
        for k in range(_WEIGHTS):
            code = np.uint32(code + (bits[new, k] ^ bits[new, k] >> np.uint32(16)) * _MIXERS[k])
        slot = code >> np.uint32(32 - _RECENT_BITS)
        match, differences = recent[slot], np.uint32(0)
        for k in range(_WEIGHTS):
            differences |= bits[np.uint64(max(match, 0)), k] ^ bits[new, k]
        if match < 0 or differences:
            match = recent[slot] = stored
            stored += 1
        for side in range(SIDES):
            strips[np.uint64(made), side] = starts[side] if starts[side] >= 0 else offset + first
        strips[made, FIRST], strips[made, PATTERN] = offset + first, match
        made += 1
    return made, stored


@jit
def unpack(
    strips: np.ndarray, patterns: np.ndarray, spurs: Spurs
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same links as compressed rows: starts, other ends and weights."""
    count = strips[-1, FIRST]
    starts = np.zeros(count + 1, np.int64)
    room = SIDES * count + len(spurs.row)
    other, weight = np.empty(room, np.int32), np.empty(room)
    links = spur = 0
    for s in range(len(strips) - 1):
        for lane in range(strips[s + 1, FIRST] - strips[s, FIRST]):
            for side in range(SIDES):
                other[links] = strips[s, side] + lane
                weight[links] = patterns[strips[s, PATTERN], side * LANES + lane]
                links += weight[links] != 0
            while spur < len(spurs.row) and spurs.row[spur] == strips[s, FIRST] + lane:
                other[links], weight[links] = spurs.other[spur], spurs.weight[spur]
                links, spur = links + 1, spur + 1
            starts[strips[s, FIRST] + lane + 1] = links
    return starts, other[:links], weight[:links]


@jit(forceinline=True, no_cpython_wrapper=True, _nrt=False)
def strip_flux(strips: np.ndarray, patterns: np.ndarray, s: int, u: np.ndarray, shift: Four) -> Four:
    """Σ_j w_ij (u_j + shift_i) for the particles i of strip ``s``, in the precision of ``u``."""
    pattern = strips[s, PATTERN] * _WEIGHTS
    flux = rounded(u, load(patterns, pattern) * rounded(u, load(u, strips[s, 0]) + shift))
    for side in range(1, SIDES):
        step = rounded(u, load(u, strips[s, side]) + shift)
        flux = rounded(u, flux + rounded(u, load(patterns, pattern + side * LANES) * step))
    return flux


@jit(forceinline=True, no_cpython_wrapper=True, _nrt=False)
def _vector_sweep(
    strips: np.ndarray,
    patterns: np.ndarray,
    sizes: np.ndarray,
    start: int,
    stop: int,
    u: np.ndarray,
    v: np.ndarray,
    factors: tuple[float, float, float, float],
) -> tuple[float, float, float]:
    """``sweep`` for a range of strips, which must be far enough from the end to read whole vectors."""
    a, b, c, sign = broadcast(factors[0]), broadcast(factors[1]), broadcast(factors[2]), broadcast(factors[3])
    total = square = cross = zero = broadcast(0.0)
    old = load(v, strips[start, FIRST])
    for s in range(np.uint64(start), np.uint64(stop)):  # unsigned, which spares a test at each index
        first, following = strips[s, FIRST], strips[s + np.uint64(1), FIRST]
        # The processor's own prefetcher does not keep up with this many streams.
        prefetch(patterns, (strips[s, PATTERN] + _AHEAD) * _WEIGHTS)
        prefetch(patterns, (strips[s, PATTERN] + _AHEAD) * _WEIGHTS + 16)  # its second cache line
        prefetch(strips, (s + _AHEAD) * _COLUMNS)
        prefetch(u, strips[s, SIDES - 1] + _AHEAD * LANES)
        prefetch(v, first + _AHEAD * LANES)
        prefetch(sizes, first + _AHEAD * LANES)
        own, size = load(u, first), load(sizes, first)
        new = a * (strip_flux(strips, patterns, s, u, own * sign) / size) + (b * own + c * old)
        # The next strip may overlap this one's store, and would stall if it read after it.
        kept, old = old, load(v, following)
        store(v, first, blend(following - first, new, kept))
        amount = blend(following - first, size * new, zero)
        total, square, cross = total + amount, square + amount * new, cross + amount * own
    return sum(lanes(total)), sum(lanes(square)), sum(lanes(cross))


@jit(_nrt=False)  # counting references would cost more than a short range of strips does
def sweep(
    strips: np.ndarray,
    patterns: np.ndarray,
    spurs: Spurs,
    sizes: np.ndarray,
    work: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    factors: tuple[float, float, float, float],
    sums: np.ndarray,
    series: np.ndarray,
    shares: np.ndarray,
) -> None:
    """v = a Σ_j w_ij (u_j + sign u_i) / V + b u + c v, where ``factors`` is (a, b, c, sign).

    Each row of ``work`` is a stage and a range of strips. Odd stages swap u and v. The sums of V v, V v²
    and V v u are added to the stage's row of ``sums``. If there are ``shares``, each stage's result times
    its share is added to ``series``, two stages at a time.
    """
    a, b, c, sign = factors
    safe = max(len(strips) - 1 - LANES, 0)  # the last strips would read past the end of sizes and v
    for k in range(len(work)):
        stage, start, stop = work[k, 0], work[k, 1], work[k, 2]
        source, target = (v, u) if stage % 2 else (u, v)
        total = square = cross = 0.0
        if start < safe:
            total, square, cross = _vector_sweep(
                strips, patterns, sizes, start, min(stop, safe), source, target, factors
            )
        for s in range(max(start, safe), stop):
            for lane in range(strips[s + 1, FIRST] - strips[s, FIRST]):
                i, flux = strips[s, FIRST] + lane, 0.0
                for side in range(SIDES):
                    weight = patterns[strips[s, PATTERN], side * LANES + lane]
                    flux += weight * (source[strips[s, side] + lane] + sign * source[i])
                target[i] = a * (flux / sizes[i]) + (b * source[i] + c * target[i])
                amount = sizes[i] * target[i]
                total, square, cross = total + amount, square + amount * target[i], cross + amount * source[i]
        spur = lower_bound(spurs.row, strips[start, FIRST])
        while spur < len(spurs.row) and spurs.row[spur] < strips[stop, FIRST]:
            i = spurs.row[spur]
            amount = a * spurs.weight[spur] * (source[spurs.other[spur]] + sign * source[i])
            before, target[i] = target[i], target[i] + amount / sizes[i]
            total, square = total + amount, square + amount * (before + target[i])
            cross, spur = cross + amount * source[i], spur + 1
        sums[stage, 0] += total
        sums[stage, 1] += square
        sums[stage, 2] += cross
        if len(shares) and stage % 2:
            earlier, later = shares[stage - 1], shares[stage]
            for i in range(np.uint64(strips[start, FIRST]), np.uint64(strips[stop, FIRST])):
                series[i] += earlier * v[i] + later * u[i]
