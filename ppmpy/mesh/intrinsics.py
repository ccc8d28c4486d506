"""Arithmetic on four neighbouring nodes at once, in LLVM's portable form; numba does not emit it itself."""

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


def _multiply_add(builder: Any, scalar: Any, vector: Any, addend: Any) -> Any:
    product = builder.fmul(_vector(builder, [scalar] * 4), vector, flags=["contract"])
    return builder.fadd(product, addend, flags=["contract"])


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
        total = _multiply_add(builder, arguments[2], values, vector)
        return context.make_tuple(
            builder, four, [builder.extract_element(total, ir.IntType(32)(k)) for k in range(4)]
        )

    return four(array, types.intp, scale, four), emit
