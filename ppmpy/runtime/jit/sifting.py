"""Finding the close ones among a particle's candidates, several at a time, in LLVM's vector types.

The candidates lie in the lanes of a register, and a bit for each lane says whether it is chosen. The chosen ones are
appended to an array by storing the whole register, so the array needs room for ``MOST_LANES`` more.
No index is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppmpy.runtime.jit.batches import (
    MOST_LANES,
    ROOM,
    as_register,
    first_lanes,
    lane_count,
    padded,
    repeated,
    row_cells,
)

#: A pair's cutoff is the same for all, the mean of its particles' cutoffs, or the larger of them.
FIXED, MEAN, LARGER = range(3)

_INDEX, _BITS = ir.IntType(32), ir.IntType(64)


def _shuffled(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(list(order)))


def _as_bits(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _BITS)


def _square(builder: Any, parts: list[Any]) -> Any:
    square = builder.fmul(parts[0], parts[0])
    for part in parts[1:]:
        square = builder.fadd(square, builder.fmul(part, part))
    return square


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}"), values)


def _chosen_first(builder: Any, bits: Any, register: Any) -> Any:
    """The register with its chosen lanes at the front."""
    count, floats = register.type.count, register.type.element != _INDEX
    if count == 2:
        first = repeated(builder, builder.trunc(bits, ir.IntType(1)), count)
        return builder.select(first, register, _shuffled(builder, register, register, [1, 1]))
    if count == MOST_LANES:
        flags = builder.bitcast(builder.trunc(bits, ir.IntType(count)), ir.VectorType(ir.IntType(1), count))
        return _call(
            builder, f"avx512.mask.compress.v8{'f64' if floats else 'i32'}", register, register, flags
        )
    # AVX2 has no such instruction, so the order is looked up. It permutes 32 bits at a time, which is half a float.
    parts = 2 if floats else 1
    places, label = range(count * parts), f"ppmpy_orders_{parts}"
    orders = [sorted(places, key=lambda k: not mask >> k // parts & 1) for mask in range(1 << count)]
    order = ir.VectorType(_INDEX, len(places))
    table = builder.module.globals.get(label) or cgutils.global_constant(
        builder.module, label, ir.ArrayType(order, len(orders))([order(one) for one in orders])
    )
    given = builder.bitcast(register, ir.VectorType(ir.FloatType(), len(places)))
    name = "avx2.permps" if floats else "avx.vpermilvar.ps"
    return builder.bitcast(
        _call(builder, name, given, builder.load(builder.gep(table, [_BITS(0), bits]))), register.type
    )


def _append(builder: Any, bits: Any, register: Any, cell: Any) -> None:
    builder.store(
        _chosen_first(builder, bits, register), as_register(builder, cell, register.type.count), align=4
    )


def _joined(builder: Any, registers: list[Any]) -> Any:
    while len(registers) > 1:
        order = range(2 * registers[0].type.count)
        registers = [
            _shuffled(builder, a, b, order) for a, b in zip(registers[::2], registers[1::2], strict=True)
        ]
    return registers[0]


def _components(builder: Any, rows: list[list[Any]], dimension: int) -> list[Any]:
    """A register for each axis, from the cells of a position for each lane.

    Loads put two axes at a time in place, so that no shuffle has to cross a register, which is slow.
    """
    count, parts = len(rows), []
    if dimension == 1:
        return [_joined(builder, [builder.load(as_register(builder, row[0], 1), align=8) for row in rows])]
    for axis in range(0, dimension, 2):
        twos = [builder.load(as_register(builder, row[axis], 2), align=8) for row in rows]
        even, odd = _joined(builder, twos[::2]), _joined(builder, twos[1::2])
        for k in (0, 1):
            parts.append(
                _shuffled(builder, even, odd, [lane // 2 * 2 + lane % 2 * count + k for lane in range(count)])
            )
    return parts[:dimension]


@intrinsic
def lanes(typing: Any) -> Any:
    """How many candidates are looked at together on this processor."""
    return types.intp(), lambda context, *_: context.get_constant(types.intp, lane_count(context))


@intrinsic
def lanes_below(typing: Any, count: Any) -> Any:
    """The bits of the first ``count`` lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_bits(builder, first_lanes(builder, arguments[0], lane_count(context)))

    return types.intp(types.intp), lower


@intrinsic
def bit_count(typing: Any, bits: Any) -> Any:
    return types.intp(types.intp), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def append_numbers(typing: Any, bits: Any, first: Any, out: Any, count: Any) -> Any:
    """Number the lanes from ``first`` on, and append the numbers of the chosen ones to the ``count`` in ``out``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = repeated(builder, builder.trunc(arguments[1], _INDEX), lane_count(context))
        numbers = builder.add(starts, starts.type(list(range(lane_count(context)))))
        _append(
            builder, arguments[0], numbers, row_cells(context, builder, out, arguments[2], arguments[3], 1)[0]
        )
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, out, types.intp), lower


@intrinsic
def close_in_run(typing: Any, axes: Any, first: Any, left: Any, here: Any, limit: Any) -> Any:
    """The bits of those among ``left`` points from ``first`` on that are close to ``here``.

    ``limit`` is the square of the reach. ``axes`` has an array for each coordinate, which is read for a whole register.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count, parts = lane_count(context), []
        for axis, kind in enumerate(axes):
            array, own = (builder.extract_value(arguments[k], axis) for k in (0, 3))
            (cell,) = row_cells(context, builder, kind, array, arguments[1], 1)
            theirs = builder.load(as_register(builder, cell, count), align=8)
            parts.append(builder.fsub(theirs, repeated(builder, own, count)))
        close = builder.fcmp_ordered("<", _square(builder, parts), repeated(builder, arguments[4], count))
        return _as_bits(builder, builder.and_(close, first_lanes(builder, arguments[2], count)))

    return types.intp(axes, types.intp, types.intp, here, types.float64), lower


@intrinsic
def listed_from(typing: Any, partners: Any, first: Any, spare: Any) -> Any:
    """A pointer to a whole register of ``partners`` from ``first`` on; near their end, to a copy in ``spare``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, count = context.make_array(partners)(context, builder, arguments[0]), lane_count(context)
        near_end = builder.icmp_signed(">", arguments[1], builder.sub(array.nitems, _BITS(count)))
        with builder.if_then(near_end, likely=False):
            for lane in range(count):
                place = builder.add(arguments[1], _BITS(lane))
                place = builder.select(builder.icmp_signed("<", place, array.nitems), place, arguments[1])
                builder.store(
                    builder.load(builder.gep(array.data, [place])), builder.gep(arguments[2], [_BITS(lane)])
                )
        return builder.select(near_end, arguments[2], builder.gep(array.data, [arguments[1]]))

    return spare(partners, types.intp, spare), lower


@intrinsic
def sift(
    typing: Any, kind: Any, rule: Any, cutoff: Any, p: Any, q: Any, left: Any, out: Any, count: Any
) -> Any:
    """Append the close ones of the first ``left`` pairs to buffers that hold ``count``, and return their bits.

    Each of ``p`` and ``q`` is the slots in the lanes, or one slot for all; the padded positions of all slots; and their
    own cutoffs, unless the ``rule`` takes the fixed ``cutoff``. ``out`` has the buffers: for the slots of both sides,
    where they differ from lane to lane; for ``dx`` in columns; and for its square.
    """
    dimension = kind.instance_type.count

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        many, (_, how, fixed, *sides, remaining, buffers, place) = lane_count(context), arguments

        def in_lanes(side: int, part: int, numbers: int) -> list[Any]:
            """A register for each of the ``numbers`` in a row of one side's positions or cutoffs."""
            kinds, (slots, array) = (p, q)[side], (builder.extract_value(sides[side], k) for k in (0, part))
            if isinstance(kinds[0], types.Integer):
                cells = row_cells(context, builder, kinds[part], array, slots, padded(numbers))
                return [repeated(builder, builder.load(cell), many) for cell in cells[:numbers]]
            slots = [builder.zext(builder.load(builder.gep(slots, [_BITS(k)])), _BITS) for k in range(many)]
            rows = [row_cells(context, builder, kinds[part], array, slot, padded(numbers)) for slot in slots]
            return _components(builder, rows, numbers)

        dx = list(map(builder.fsub, in_lanes(1, 1, dimension), in_lanes(0, 1, dimension)))
        limit = cgutils.alloca_once_value(builder, repeated(builder, fixed, many))
        with builder.if_then(
            builder.icmp_signed("!=", how, how.type(FIXED))
        ):  # which is known when compiling
            (a,), (b,) = in_lanes(0, 2, 1), in_lanes(1, 2, 1)
            mean = builder.fmul(builder.fadd(a, b), a.type([0.5] * many))
            larger = builder.select(builder.fcmp_ordered(">", a, b), a, b)
            builder.store(builder.select(builder.icmp_signed("==", how, how.type(MEAN)), mean, larger), limit)
        square = _square(builder, dx)
        close = builder.fcmp_ordered("<", square, _square(builder, [builder.load(limit)]))
        bits = _as_bits(builder, builder.and_(close, first_lanes(builder, remaining, many)))
        *ends, separations, squares = (
            builder.gep(one, [place]) for one in cgutils.unpack_tuple(builder, buffers)
        )
        for kinds, side, end in zip((p, q), sides, ends, strict=True):
            if not isinstance(kinds[0], types.Integer):
                slots = as_register(builder, builder.extract_value(side, 0), many)
                _append(builder, bits, builder.load(slots, align=4), end)
        _append(builder, bits, square, squares)
        for axis, part in enumerate(dx):
            _append(builder, bits, part, builder.gep(separations, [_BITS(axis * ROOM)]))
        return bits

    return types.intp(kind, types.intp, types.float64, p, q, types.intp, out, types.intp), lower
