"""A six-point operator stored so that a sweep is all contiguous vector loads.

Particles are sorted along x, so the neighbours of consecutive particles are consecutive too. A *strip* is
up to four consecutive particles for which that holds on all six sides. It stores one row per side where
a CSR matrix stores one per link, and refers to a *pattern* of 6 × 4 weights, which equal strips share:
the interior costs no weights at all. A missing neighbour is a zero weight.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks

LANES, SIDES = 4, 6
FIRST, PATTERN = 6, 7  # the columns of a strip that follow its six neighbour rows
_AHEAD = 32  # strips between a prefetch and its use
_RECENT = 4093  # slots of the table through which patterns are shared


def pack(
    stencils: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The strips and patterns of ``count`` particles. A last, empty strip marks the end.

    ``stencils(rows)`` gives their neighbours (-1 for none) and float32 weights, both of shape (rows, 6), and
    the lattice line of each, which a strip never leaves.
    """
    # Packing twice gives the sizes first. Arrays that grow would lose their huge pages, which a sweep feels.
    sizes = [[len(part) for part in _pack(*stencils(rows), 0, 0)] for rows in chunks(count)]
    starts = np.cumsum([[0, 0], *sizes], axis=0)
    strips = np.full((starts[-1, 0] + 1, 8), count, np.int32)
    patterns = np.empty((starts[-1, 1], SIDES * LANES), np.float32)
    for rows, start, stop in zip(chunks(count), starts, starts[1:], strict=False):
        packed = _pack(*stencils(rows), rows.start, start[1])
        strips[start[0] : stop[0]], patterns[start[1] : stop[1]] = packed
    return strips, patterns


@jit
def _pack(
    other: np.ndarray, weight: np.ndarray, line: np.ndarray, offset: int, known: int
) -> tuple[np.ndarray, np.ndarray]:
    strips, patterns = (
        np.empty((len(other), 8), np.int32),
        np.empty((len(other), SIDES * LANES), np.float32),
    )
    bits, recent = patterns.view(np.uint32), np.full(_RECENT, -1)
    i = made = stored = 0
    while i < len(other):
        for side in range(SIDES):
            strips[made, side] = -1
        strips[made, FIRST] = offset + i
        patterns[stored] = 0
        lane = 0
        while (
            lane < LANES
            and i < len(other)
            and line[i] == line[i - lane]
            and _fits(strips, made, other, i, lane)
        ):
            for side in range(SIDES):
                if other[i, side] >= 0:
                    strips[made, side] = other[i, side] - lane
                    patterns[stored, side * LANES + lane] = weight[i, side]
            lane, i = lane + 1, i + 1
        for side in range(SIDES):
            if strips[made, side] < 0:
                strips[made, side] = strips[made, FIRST]
        code = 0
        for k in range(SIDES * LANES):
            code = (code * 31 + bits[stored, k]) & 0xFFFFFFFFFFFF
        match = recent[code % _RECENT]
        for k in range(SIDES * LANES):
            if match >= 0 and bits[match, k] != bits[stored, k]:
                match = -1
        if match < 0:
            match = recent[code % _RECENT] = stored
            stored += 1
        strips[made, PATTERN] = known + match
        made += 1
    return strips[:made], patterns[:stored]


@jit(inline="always")
def _fits(strips: np.ndarray, strip: int, other: np.ndarray, i: int, lane: int) -> bool:
    fits = True
    for side in range(SIDES):
        row, start = other[i, side], strips[strip, side]
        if row >= 0 and (row < lane or 0 <= start != row - lane):
            fits = False
    return fits


@jit
def unpack(strips: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same links as compressed rows: starts, other ends and weights."""
    count = strips[-1, FIRST]
    starts = np.zeros(count + 1, np.int64)
    other, weight = np.empty(SIDES * count, np.int32), np.empty(SIDES * count)
    links = 0
    for s in range(len(strips) - 1):
        for lane in range(strips[s + 1, FIRST] - strips[s, FIRST]):
            for side in range(SIDES):
                other[links] = strips[s, side] + lane
                weight[links] = patterns[strips[s, PATTERN], side * LANES + lane]
                links += weight[links] != 0
            starts[strips[s, FIRST] + lane + 1] = links
    return starts, other[:links], weight[:links]


@intrinsic
def _vector_sweep(
    _: Any, strips: Any, start: Any, stop: Any, patterns: Any, sizes: Any, u: Any, v: Any, factors: Any
) -> Any:
    """``sweep`` for the strips from ``start`` to ``stop``, which must be far enough from the end to read whole vectors.

    Written in LLVM's portable vector types, since numba does not vectorise four statements in a row.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        strips, patterns, sizes, u, v = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data
            for k in (0, 3, 4, 5, 6)
        )
        index, doubles = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)
        add, multiply = (partial(operation, flags=["contract"]) for operation in (builder.fadd, builder.fmul))

        def column(s: Any, k: int) -> Any:
            place = builder.add(builder.mul(s, index(8)), index(k))
            return builder.sext(builder.load(builder.gep(strips, [place])), index)

        def load(data: Any, place: Any, kind: Any = doubles) -> Any:
            return builder.load(builder.bitcast(builder.gep(data, [place]), kind.as_pointer()), align=4)

        def spread(value: Any) -> Any:
            vector = ir.VectorType(value.type, LANES)(None)
            for lane in range(LANES):
                vector = builder.insert_element(vector, value, index(lane))
            return vector

        def prefetch(data: Any, place: Any, distance: int) -> None:
            byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
            address = builder.gep(builder.bitcast(builder.gep(data, [place]), byte), [index(distance)])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            builder.call(hint, [address, word(0), word(3), word(1)])

        a, b, c, sign = map(spread, cgutils.unpack_tuple(builder, arguments[7]))
        sums = [cgutils.alloca_once_value(builder, doubles(None)) for _ in range(3)]
        ahead = cgutils.alloca_once_value(builder, load(v, column(arguments[1], FIRST)))
        with cgutils.for_range(builder, arguments[2], start=arguments[1]) as loop:
            s = loop.index
            first, following = column(s, FIRST), column(s, 8 + FIRST)
            pattern = builder.mul(column(s, PATTERN), index(SIDES * LANES))
            # The processor's own prefetcher does not keep up with this many streams.
            for data, place, distance in (
                (patterns, pattern, 96 * _AHEAD),
                (patterns, pattern, 96 * _AHEAD + 64),
                (strips, builder.mul(s, index(8)), 32 * _AHEAD),
                (u, column(s, SIDES - 1), 32 * _AHEAD),
                (v, first, 32 * _AHEAD),
                (sizes, first, 32 * _AHEAD),
            ):
                prefetch(data, place, distance)
            own, size, old = load(u, first), load(sizes, first), builder.load(ahead)
            signed, flux = multiply(own, sign), None
            for side in range(SIDES):
                place = builder.add(pattern, index(side * LANES))
                weight = builder.fpext(load(patterns, place, ir.VectorType(ir.FloatType(), LANES)), doubles)
                term = multiply(weight, builder.fadd(load(u, column(s, side)), signed))
                flux = term if flux is None else add(flux, term)
            new = add(multiply(a, builder.fdiv(flux, size)), add(multiply(b, own), multiply(c, old)))
            lanes = ir.VectorType(index, LANES)(list(range(LANES)))
            used = builder.icmp_signed("<", lanes, spread(builder.sub(following, first)))
            # The next strip may overlap this one's store, and would stall if it read after it.
            builder.store(load(v, following), ahead)
            target = builder.bitcast(builder.gep(v, [first]), doubles.as_pointer())
            builder.store(builder.select(used, new, old), target, align=8)
            amount = builder.select(used, multiply(size, new), doubles(None))
            for total, part in zip(sums, (amount, multiply(amount, new), multiply(amount, own)), strict=True):
                builder.store(add(builder.load(total), part), total)
        results = [
            reduce(
                builder.fadd, [builder.extract_element(builder.load(total), index(k)) for k in range(LANES)]
            )
            for total in sums
        ]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float64, 3)(
        strips, types.int64, types.int64, patterns, sizes, u, v, factors
    ), generate


@jit(_nrt=False)  # counting references would cost more than a short range of strips does
def sweep(
    strips: np.ndarray,
    patterns: np.ndarray,
    sizes: np.ndarray,
    work: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    factors: tuple[float, float, float, float],
    sums: np.ndarray,
) -> None:
    """v = a Σ_j w_ij (u_j + sign u_i) / V + b u + c v, where ``factors`` is (a, b, c, sign).

    Each row of ``work`` is a stage and a range of strips. Odd stages swap u and v. The sums of V v, V v²
    and V v u are added to the stage's row of ``sums``.
    """
    a, b, c, sign = factors
    safe = max(len(strips) - 1 - LANES, 0)  # the last strips would read past the end of sizes and v
    for k in range(len(work)):
        stage, start, stop = work[k, 0], work[k, 1], work[k, 2]
        source, target = (v, u) if stage % 2 else (u, v)
        total = square = cross = 0.0
        if start < safe:
            total, square, cross = _vector_sweep(
                strips, start, min(stop, safe), patterns, sizes, source, target, factors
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
        sums[stage, 0] += total
        sums[stage, 1] += square
        sums[stage, 2] += cross


@jit(_nrt=False)
def sweep_and_sum(
    strips: np.ndarray,
    patterns: np.ndarray,
    sizes: np.ndarray,
    work: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    factors: tuple[float, float, float, float],
    sums: np.ndarray,
    total: np.ndarray,
    shares: np.ndarray,
) -> None:
    """As ``sweep``, also adding each stage's result times its share to ``total``, two stages at a time."""
    for k in range(len(work)):
        sweep(strips, patterns, sizes, work[k : k + 1], u, v, factors, sums)
        if work[k, 0] % 2:
            first, last = np.uint64(strips[work[k, 1], FIRST]), np.uint64(strips[work[k, 2], FIRST])
            earlier, later = shares[work[k, 0] - 1], shares[work[k, 0]]
            for i in range(first, last):
                total[i] += earlier * v[i] + later * u[i]
