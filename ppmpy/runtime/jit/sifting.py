"""Finding the close pairs in a batch, eight at a time, in LLVM's vector types, which suit any processor.

All arguments but the positions are buffers on the stack, and no index is checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppmpy.runtime.jit.batches import BATCH, as_register, padded, row_cells

LANES = 8
REPEATS = 32

_INDEX, _BYTE = ir.IntType(32), ir.IntType(8)


def _lanes(builder: Any, numbers: Any, first: Any, count: int = LANES) -> Any:
    """A pointer to several numbers of a buffer as one value."""
    return as_register(builder, builder.gep(numbers, [first]), count)


def _shuffled(builder: Any, a: Any, b: Any, order: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(list(order)))


@intrinsic
def repeat(typing: Any, value: Any, out: Any, first: Any) -> Any:
    """Write ``value`` to ``REPEATS`` places."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = builder.insert_element(ir.VectorType(arguments[0].type, 1)(None), arguments[0], _INDEX(0))
        many = _shuffled(builder, one, one, [0] * REPEATS)
        builder.store(many, _lanes(builder, arguments[1], arguments[2], REPEATS), align=1)
        return context.get_dummy_value()

    return types.none(out.dtype, out, types.intp), lower


@intrinsic
def measure(
    typing: Any,
    kind: Any,
    p_x: Any,
    firsts: Any,
    q_x: Any,
    seconds: Any,
    limits: Any,
    n: Any,
    dx: Any,
    r2: Any,
) -> Any:
    """For eight pairs from ``n`` on, write each component of ``dx`` to its own column, and its square to ``r2``.

    Returns a bit for each pair, which says whether the square is below its limit. Positions are in padded rows.
    """
    dimension = kind.instance_type.count
    width = padded(dimension)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = arguments[6]

        def position(side: int, lane: int) -> Any:
            slot = builder.load(builder.gep(arguments[side + 1], [builder.add(first, first.type(lane))]))
            cells = row_cells(context, builder, p_x, arguments[side], builder.zext(slot, first.type), width)
            return builder.load(as_register(builder, cells[0], width), align=8)

        rows = [builder.fsub(position(3, lane), position(1, lane)) for lane in range(LANES)]
        while len(rows) > 2:
            joined = range(2 * rows[0].type.count)
            rows = [_shuffled(builder, a, b, joined) for a, b in zip(rows[::2], rows[1::2], strict=True)]
        square = None
        for axis in range(dimension):
            part = _shuffled(builder, rows[0], rows[1], range(axis, LANES * width, width))
            builder.store(
                part, _lanes(builder, arguments[7], builder.add(first, first.type(axis * BATCH))), align=8
            )
            term = builder.fmul(part, part)
            square = term if square is None else builder.fadd(square, term)
        builder.store(square, _lanes(builder, arguments[8], first), align=8)
        limit = builder.load(_lanes(builder, arguments[5], first), align=8)
        return builder.bitcast(builder.fcmp_ordered("<", square, limit), _BYTE)

    return types.uint8(kind, p_x, firsts, q_x, seconds, limits, types.intp, dx, r2), lower


@intrinsic
def compress(typing: Any, chosen: Any, numbers: Any, source: Any, target: Any) -> Any:
    """Of the eight numbers at ``source``, move those whose bits are set to ``target``, and return how many they are.

    The rest of the eight places at ``target`` are overwritten too.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, eight = builder.zext(arguments[0], ir.IntType(64)), ir.VectorType(_BYTE, LANES)
        orders = [sorted(range(LANES), key=lambda lane: not mask >> lane & 1) for mask in range(1 << LANES)]
        name, content = (
            "ppmpy_lane_orders",
            cgutils.make_bytearray(bytes(lane for one in orders for lane in one)),
        )
        table = builder.module.globals.get(name) or cgutils.global_constant(builder.module, name, content)
        order = builder.gep(builder.bitcast(table, eight.as_pointer()), [bits])
        source, target = (builder.gep(arguments[1], [first]) for first in arguments[2:])
        features, width = context.codegen().magic_tuple()[2].split(","), numbers.dtype.bitwidth
        if {32: "+avx2", 64: "+avx512f"}[width] in features:
            given = builder.load(as_register(builder, source, LANES), align=1)
            lanes = builder.zext(builder.load(order, align=1), ir.VectorType(ir.IntType(width), LANES))
            name = "llvm.x86.avx2.permd" if width == 32 else "llvm.x86.avx512.permvar.df.512"
            permute = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(given.type, [given.type, lanes.type]), name
            )
            builder.store(builder.call(permute, [given, lanes]), as_register(builder, target, LANES), align=1)
        else:  # LLVM's own permutation of lanes that fill several registers is slower than moving them one by one
            order = builder.bitcast(order, _BYTE.as_pointer())
            places = [
                builder.zext(builder.load(builder.gep(order, [_INDEX(k)])), bits.type) for k in range(LANES)
            ]
            for k, value in enumerate([builder.load(builder.gep(source, [place])) for place in places]):
                builder.store(value, builder.gep(target, [_INDEX(k)]))
        return builder.ctpop(bits)

    return types.intp(types.uint8, numbers, types.intp, types.intp), lower
