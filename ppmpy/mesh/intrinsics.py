"""Four-wide arithmetic and prefetching, which numba does not emit itself, in LLVM's portable form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _four_at(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    four = ir.VectorType(ir.DoubleType(), 4)
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), four.as_pointer())


def _vector(builder: Any, items: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), 4), None)
    for lane, item in enumerate(items):
        vector = builder.insert_element(vector, item, ir.IntType(32)(lane))
    return vector


def _tuple(context: Any, builder: Any, kind: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(4)]
    return context.make_tuple(builder, kind, lanes)


def _multiply_add(builder: Any, scalar: Any, vector: Any, addend: Any) -> Any:
    product = builder.fmul(_vector(builder, [scalar] * 4), vector, flags=["contract"])
    return builder.fadd(product, addend, flags=["contract"])


@intrinsic
def times_four(typing: Any, scale: Any, four: Any) -> Any:
    """The tuple scale * four."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(builder, cgutils.unpack_tuple(builder, arguments[1]))
        return _tuple(context, builder, four, builder.fmul(_vector(builder, [arguments[0]] * 4), vector))

    return four(scale, four), emit


@intrinsic
def add_four(typing: Any, array: Any, index: Any, scale: Any, four: Any) -> Any:
    """array[index : index + 4] += scale * four, for a tuple of four floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _four_at(context, builder, array, *arguments[:2])
        vector = _vector(builder, cgutils.unpack_tuple(builder, arguments[3]))
        builder.store(
            _multiply_add(builder, arguments[2], vector, builder.load(place, align=8)), place, align=8
        )

    return types.void(array, types.intp, scale, four), emit


@intrinsic
def plus_four(typing: Any, array: Any, index: Any, scale: Any, four: Any) -> Any:
    """The tuple four + scale * array[index : index + 4]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_four_at(context, builder, array, *arguments[:2]), align=8)
        vector = _vector(builder, cgutils.unpack_tuple(builder, arguments[3]))
        return _tuple(context, builder, four, _multiply_add(builder, arguments[2], values, vector))

    return four(array, types.intp, scale, four), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring item ``index`` of a contiguous array, counted flat, into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        place = builder.bitcast(_four_at(context, builder, array, *arguments), byte)
        builder.call(function, [place, word(0), word(3), word(1)])

    return types.void(array, types.intp), emit
