"""Sweeps over strips that make a whole stage of a Runge-Kutta step in one pass through memory."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppmpy.operators.lattice.strips import FIRST, LANES, PATTERN, SIDES
from ppmpy.runtime.jit import jit

_STRIPS = 4096  # in a block, whose sources must stay in the cache
_AHEAD = 64  # rows by which memory is asked for before it is needed

#: u, v, p and q: vectors that hold a work vector of the operator for each of several species.
Vectors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class StageSweep:
    """With F = a D A u + g s, where the source s is worked out block by block, sets v = F + b u + c v + d p + e q.

    A sweep that *measures* sets v = F instead, and then sums V (b u + c v + d p + e q)².
    """

    def __init__(self, strips: np.ndarray, patterns: np.ndarray, sizes: np.ndarray, unit: float) -> None:
        self._strips, self._patterns, self._unit = strips, patterns, unit
        self._blocks = []
        for start in range(0, len(strips) - 1, _STRIPS):
            stop = min(start + _STRIPS, len(strips) - 1)
            rows = range(strips[start, FIRST], strips[stop, FIRST])
            own = sizes[rows.start :]
            if len(own) < len(rows) + LANES:  # whole vectors are read
                own = np.r_[own, np.ones(LANES)]
            self._blocks.append((start, stop, rows, own))
        self._width = max((len(block[2]) for block in self._blocks), default=0) + 2 * LANES

    def __call__(
        self,
        vectors: Vectors,
        starts: np.ndarray,
        diffusivities: np.ndarray,
        factors: tuple[float, ...],
        source: Callable[[range, np.ndarray], None],
        *,
        measure: bool,
    ) -> np.ndarray:
        """Returns this rank's sum for each species. The ghosts of u must be fresh, and v finite.

        Species k begins at ``starts[k]``, and ``factors`` are (a, b, c, d, e, g). Unless g is 0,
        ``source(rows, out)`` is asked for each species' s on those rows, as a row of ``out``.
        """
        kernel, weights = _measuring if measure else _summing, diffusivities * self._unit
        sources, sums = np.zeros((len(starts), self._width)), np.zeros(len(starts))
        numbers, tables = np.array(factors, float), (self._strips, self._patterns)
        for start, stop, rows, sizes in self._blocks:
            if factors[-1]:
                source(rows, sources)
            kernel(*tables, start, stop, sizes, sources, *vectors, starts, weights, numbers, sums)
        return sums


def _generate(measure: bool, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """One species on a range of strips, in LLVM's portable vector types. Sizes and sources begin at its first row."""
    start, stop = arguments[:2]
    strips, patterns, sizes, source, u, v, p, q = (
        context.make_array(kind)(context, builder, value).data
        for kind, value in zip(signature.args[3:], arguments[3:], strict=True)
    )
    index, word, byte = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()
    doubles, singles = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.FloatType()))
    add, times = (partial(operation, flags=["contract"]) for operation in (builder.fadd, builder.fmul))
    hint = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    prefetch = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")

    def at(data: Any, row: Any, kind: Any = doubles) -> Any:
        return builder.bitcast(builder.gep(data, [row]), kind.as_pointer())

    def load(data: Any, row: Any, kind: Any = doubles) -> Any:
        return builder.load(at(data, row, kind), align=4)

    def entry(strip: Any, k: int) -> Any:
        return builder.sext(load(strips, builder.add(builder.mul(strip, index(8)), index(k)), word), index)

    def broadcast(value: Any) -> Any:
        one = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, word(0))
        return builder.shuffle_vector(one, one, ir.VectorType(word, LANES)(None))

    a, b, c, d, e, g = map(broadcast, cgutils.unpack_tuple(builder, arguments[2]))
    base, total = entry(start, FIRST), cgutils.alloca_once_value(builder, doubles(None))
    waiting = cgutils.alloca_once_value(builder, load(v, base))
    with cgutils.for_range(builder, stop, start=start) as loop:
        row, following = entry(loop.index, FIRST), entry(loop.index, 8 + FIRST)
        others, within = [entry(loop.index, side) for side in range(SIDES)], builder.sub(row, base)
        for data, place in ((u, others[-1]), (v, row), (p, row), (q, row), (sizes, within)):
            soon = at(data, builder.add(place, index(_AHEAD)), byte.pointee)
            builder.call(prefetch, [soon, word(0), word(3), word(1)])
        own, size, old = load(u, row), load(sizes, within), builder.load(waiting)
        pattern = builder.gep(patterns, [builder.mul(entry(loop.index, PATTERN), index(SIDES * LANES))])
        weights = [builder.fpext(load(pattern, index(k * LANES), singles), doubles) for k in range(SIDES)]
        flux = reduce(add, map(times, weights, [builder.fsub(load(u, other), own) for other in others]))
        slope = add(times(a, builder.fdiv(flux, size)), times(g, load(source, within)))
        terms = (own, slope if measure else old, load(p, row), load(q, row))
        rest = reduce(add, map(times, (b, c, d, e), terms))
        lanes = ir.VectorType(index, LANES)(list(range(LANES)))
        used = builder.icmp_signed("<", lanes, broadcast(builder.sub(following, row)))
        # After the store below, which it may overlap, this load would stall.
        builder.store(load(v, following), waiting)
        builder.store(builder.select(used, slope if measure else add(slope, rest), old), at(v, row), align=8)
        if measure:
            square = builder.select(used, times(times(size, rest), rest), doubles(None))
            builder.store(add(builder.load(total), square), total)
    return reduce(builder.fadd, [builder.extract_element(builder.load(total), word(k)) for k in range(LANES)])


def _kernel(measure: bool) -> Callable[..., None]:
    @intrinsic
    def one_species(typing, start, stop, factors, strips, patterns, sizes, source, u, v, p, q):  # type: ignore[no-untyped-def]
        kinds = (types.int64, types.int64, factors, strips, patterns, sizes, source, u, v, p, q)
        return types.float64(*kinds), partial(_generate, measure)

    @jit
    def stage(strips, patterns, start, stop, sizes, sources, u, v, p, q, starts, weights, f, sums):  # type: ignore[no-untyped-def]
        for k in range(len(starts)):
            own, i = (f[0] * weights[k], f[1], f[2], f[3], f[4], f[5]), starts[k]
            sums[k] += one_species(
                start, stop, own, strips, patterns, sizes, sources[k], u[i:], v[i:], p[i:], q[i:]
            )

    return stage


_summing, _measuring = _kernel(False), _kernel(True)
