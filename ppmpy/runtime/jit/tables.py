"""Array parameters whose indices are checked without a branch, which would keep a loop from being vectorised.

An index out of range reads the first entry and sets a flag, and the loop raises when it ends. A table can only be
indexed down to one entry and asked for its size; a kernel that does more is compiled with plain arrays.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    overload,
    register_model,
    type_callable,
)

from ppmpy.runtime.jit.small_arrays import index_types, index_values

_FLAG = types.CPointer(types.int64)
_ERROR = IndexError, ("index is out of bounds",)


class _Table(types.Type):
    def __init__(self, array: Any) -> None:
        self.dtype, self.ndim = array.dtype, array.ndim
        super().__init__(f"Table<{array.dtype}, {array.ndim}>")


@register_model(_Table)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Table) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(
            manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape), ("flag", _FLAG)]
        )


make_attribute_wrapper(_Table, "shape", "shape")
overload(len)(lambda table: (lambda table: table.shape[0]) if isinstance(table, _Table) else None)


@type_callable(operator.getitem)
def _entry_type(context: Any) -> Any:
    return lambda a, index: a.dtype if isinstance(a, _Table) and len(index_types(index)) == a.ndim else None


@lower_builtin(operator.getitem, _Table, types.Integer)
@lower_builtin(operator.getitem, _Table, types.BaseTuple)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, zero = context.make_helper(builder, signature.args[0], arguments[0]), ir.IntType(64)(0)
    place, outside = zero, cgutils.false_bit
    indices = index_values(context, builder, signature.args[1], arguments[1])
    for index, size in zip(indices, cgutils.unpack_tuple(builder, table.shape), strict=True):
        index = builder.select(builder.icmp_signed("<", index, zero), builder.add(index, size), index)
        outside = builder.or_(outside, builder.icmp_unsigned(">=", index, size))
        place = builder.add(builder.mul(place, size), index)
    # A kernel itself is compiled with bounds checks. Its helpers may hold loops, which must not go on.
    if config.BOUNDSCHECK or not context.enable_boundscheck:
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, *_ERROR)
    else:
        builder.store(builder.or_(builder.load(table.flag), builder.zext(outside, zero.type)), table.flag)
    cell = builder.gep(table.data, [builder.select(outside, zero, place)])
    return context.unpack_value(builder, signature.return_type, cell)


def _fits(kind: Any) -> bool:
    plain = isinstance(kind, types.Array) and isinstance(kind.dtype, types.Number | types.Boolean)
    return plain and not kind.mutable and kind.is_c_contig and kind.ndim > 0


@intrinsic
def as_tables(typing: Any, arguments: Any) -> Any:
    """The arguments with a table in place of each read-only array, which must not be empty; and their flag."""
    kinds = types.BaseTuple.from_types([_Table(kind) if _fits(kind) else kind for kind in arguments])
    result = types.Tuple([kinds, _FLAG])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flag, made = cgutils.alloca_once_value(builder, ir.IntType(64)(0)), []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
            if _fits(kind):
                array, table = (
                    context.make_array(kind)(context, builder, value),
                    context.make_helper(builder, _Table(kind)),
                )
                table.data, table.shape, table.flag = array.data, array.shape, flag
                value = table._getvalue()
            else:
                context.nrt.incref(builder, kind, value)
            made.append(value)
        return context.make_tuple(builder, result, [context.make_tuple(builder, kinds, made), flag])

    return result(arguments), lower


@intrinsic
def raise_if_set(typing: Any, flag: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.if_then(cgutils.is_not_null(builder, builder.load(arguments[0])), likely=False):
            context.call_conv.return_user_exc(builder, *_ERROR)
        return context.get_dummy_value()

    return types.none(flag), lower
