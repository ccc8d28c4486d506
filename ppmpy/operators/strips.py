"""A six-point operator stored so that a sweep is all contiguous vector loads.

Particles are sorted along x, so the neighbours of consecutive particles are consecutive too. A *strip* is
up to four consecutive particles for which that holds on all six sides. It stores one row per side where
a CSR matrix stores one per link, and refers to a *pattern* of 6 × 4 weights, which equal strips share:
the interior costs no weights at all. A missing neighbour is a zero weight.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ppmpy.geometry.compartment import chunks
from ppmpy.operators.exchange import combine
from ppmpy.runtime.compile import jit

_LANES, _SIDES = 4, 6
_FIRST, _PATTERN = 6, 7  # the columns of a strip that follow its six neighbour rows
_BLOCK = 64  # strips whose fluxes are gathered before they are combined
_RECENT = 4093  # slots of the table through which patterns are shared


def pack(
    stencils: Callable[[slice], tuple[np.ndarray, np.ndarray]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The strips and patterns of ``count`` particles, whose neighbours (-1 for none) and float32 weights
    ``stencils(rows)`` gives, both of shape (rows, 6). A last, empty strip marks the end."""
    strips, patterns = np.empty((0, 8), np.int32), np.empty((0, _SIDES * _LANES), np.float32)
    for rows in chunks(count):
        for whole, part in zip(
            (strips, patterns), _pack(*stencils(rows), rows.start, len(patterns)), strict=True
        ):
            whole.resize((len(whole) + len(part), whole.shape[1]), refcheck=False)
            whole[len(whole) - len(part) :] = part
    strips.resize((len(strips) + 1, 8), refcheck=False)
    strips[-1] = count
    return strips, patterns


@jit
def _pack(other: np.ndarray, weight: np.ndarray, offset: int, known: int) -> tuple[np.ndarray, np.ndarray]:
    strips, patterns = (
        np.empty((len(other), 8), np.int32),
        np.empty((len(other), _SIDES * _LANES), np.float32),
    )
    bits, recent = patterns.view(np.uint32), np.full(_RECENT, -1)
    i = made = stored = 0
    while i < len(other):
        for side in range(_SIDES):
            strips[made, side] = -1
        strips[made, _FIRST] = offset + i
        patterns[stored] = 0
        lane = 0
        while lane < _LANES and i < len(other) and _fits(strips, made, other, i, lane):
            for side in range(_SIDES):
                if other[i, side] >= 0:
                    strips[made, side] = other[i, side] - lane
                    patterns[stored, side * _LANES + lane] = weight[i, side]
            lane, i = lane + 1, i + 1
        for side in range(_SIDES):
            if strips[made, side] < 0:
                strips[made, side] = strips[made, _FIRST]
        code = 0
        for k in range(_SIDES * _LANES):
            code = (code * 31 + bits[stored, k]) & 0xFFFFFFFFFFFF
        match = recent[code % _RECENT]
        for k in range(_SIDES * _LANES):
            if match >= 0 and bits[match, k] != bits[stored, k]:
                match = -1
        if match < 0:
            match = recent[code % _RECENT] = stored
            stored += 1
        strips[made, _PATTERN] = known + match
        made += 1
    return strips[:made], patterns[:stored]


@jit(inline="always")
def _fits(strips: np.ndarray, strip: int, other: np.ndarray, i: int, lane: int) -> bool:
    fits = True
    for side in range(_SIDES):
        row, start = other[i, side], strips[strip, side]
        if row >= 0 and (row < lane or 0 <= start != row - lane):
            fits = False
    return fits


@jit
def unpack(strips: np.ndarray, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same links as compressed rows: starts, other ends and weights."""
    count = strips[-1, _FIRST]
    starts = np.zeros(count + 1, np.int64)
    other, weight = np.empty(_SIDES * count, np.int32), np.empty(_SIDES * count)
    links = 0
    for s in range(len(strips) - 1):
        for lane in range(strips[s + 1, _FIRST] - strips[s, _FIRST]):
            for side in range(_SIDES):
                other[links] = strips[s, side] + lane
                weight[links] = patterns[strips[s, _PATTERN], side * _LANES + lane]
                links += weight[links] != 0
            starts[strips[s, _FIRST] + lane + 1] = links
    return starts, other[:links], weight[:links]


@intrinsic
def _strip_flux(_: Any, strips: Any, s: Any, patterns: Any, u: Any, sign: Any, flux: Any, base: Any) -> Any:
    """flux[i - base] = Σ_side w (u[neighbour] + sign u[i]) for all four lanes of strip ``s``.

    Written in LLVM's portable vector types, since numba does not vectorise four statements in a row.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        strips, patterns, u, flux = (
            context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 2, 3, 5)
        )
        s, sign, base = arguments[1], arguments[4], arguments[6]
        index, doubles = ir.IntType(64), ir.VectorType(ir.DoubleType(), _LANES)

        def column(k: int) -> Any:
            place = builder.add(builder.mul(s, index(8)), index(k))
            return builder.sext(builder.load(builder.gep(strips, [place])), index)

        def lanes(data: Any, place: Any, kind: Any = doubles) -> Any:
            return builder.bitcast(builder.gep(data, [place]), kind.as_pointer())

        first, pattern = column(_FIRST), builder.mul(column(_PATTERN), index(_SIDES * _LANES))
        signs = doubles(None)
        for lane in range(_LANES):
            signs = builder.insert_element(signs, sign, ir.IntType(32)(lane))
        own = builder.fmul(builder.load(lanes(u, first), align=8), signs)
        total = None
        for side in range(_SIDES):
            place = builder.add(pattern, index(side * _LANES))
            weight = builder.load(lanes(patterns, place, ir.VectorType(ir.FloatType(), _LANES)), align=4)
            step = builder.fadd(builder.load(lanes(u, column(side)), align=8), own)
            term = builder.fmul(builder.fpext(weight, doubles), step, flags=["contract"])
            total = term if total is None else builder.fadd(total, term, flags=["contract"])
        builder.store(total, lanes(flux, builder.sub(first, base)), align=8)
        return context.get_dummy_value()

    return types.void(strips, types.int64, patterns, u, types.float64, flux, types.int64), generate


@jit
def sweep(
    strips: np.ndarray,
    patterns: np.ndarray,
    sizes: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    a: float,
    b: float,
    c: float,
    sign: float,
) -> tuple[float, float, float]:
    """v = a Σ_j w_ij (u_j + sign u_i) / V + b u + c v. A short strip's spare lanes are overwritten by the next."""
    flux = np.empty(_LANES * _BLOCK)
    total = square = cross = 0.0
    for start in range(0, len(strips) - 1, _BLOCK):
        stop = min(start + _BLOCK, len(strips) - 1)
        first, last = strips[start, _FIRST], strips[stop, _FIRST]
        for s in range(start, stop):
            _strip_flux(strips, s, patterns, u, sign, flux, first)
        sums = combine(flux, sizes[first:last], u[first:last], v[first:last], a, b, c)
        total, square, cross = total + sums[0], square + sums[1], cross + sums[2]
    return total, square, cross
