"""Array parameters whose indices are checked without a branch, which would keep a loop from being vectorised.

An index out of range reads some other entry and makes a flag negative, and the loop raises when it ends. A table
can only be indexed down to one entry and asked for its size; a kernel that does more is compiled with plain arrays.

A total is a table whose entries are shares, so that a kernel can only extend them in the way that it has declared.
"""

import operator
from typing import Any, NamedTuple

import numpy as np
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

from ppmpy.runtime.jit.pair_values import MAX, MIN, SUM, Share
from ppmpy.runtime.jit.small_arrays import index_types, index_values

_FLAG = types.CPointer(types.int64)
_ERROR = IndexError, ("index is out of bounds",)


class Sums(NamedTuple):
    values: np.ndarray


class Maxima(NamedTuple):
    values: np.ndarray


class Minima(NamedTuple):
    values: np.ndarray


#: What an array is wrapped in, to tell a loop by its type that it is a total.
TOTALS = {SUM: Sums, MAX: Maxima, MIN: Minima}


class _Table(types.Type):
    def __init__(self, array: Any, operation: str = "") -> None:
        self.dtype, self.ndim, self.operation = array.dtype, array.ndim, operation
        self.entry = Share("a total", operation, array.dtype) if operation else array.dtype
        super().__init__(f"{'Total' if operation else 'Table'}<{operation} {array.dtype}, {array.ndim}>")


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
    return lambda a, index: a.entry if isinstance(a, _Table) and len(index_types(index)) == a.ndim else None


@type_callable(operator.setitem)
def _assignment_type(context: Any) -> Any:
    def result(a, index, value):  # type: ignore[no-untyped-def]
        fits = (
            isinstance(a, _Table) and a.operation and len(index_types(index)) == a.ndim and value == a.entry
        )
        return types.none if fits else None

    return result


def _cell(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, zero = signature.args[0], ir.IntType(64)(0)
    table, one = context.make_helper(builder, kind, arguments[0]), zero.type(1)
    place, entries, margins = zero, one, zero
    indices = index_values(context, builder, signature.args[1], arguments[1])
    for index, size in zip(indices, cgutils.unpack_tuple(builder, table.shape), strict=True):
        # A total is not counted from its end, lest a value below a histogram's range land in its last bin.
        from_end = index if kind.operation else builder.add(index, size)
        # An index is out of range if its margin to either end is negative, so only the sign bits count.
        margins = builder.or_(margins, builder.or_(from_end, builder.sub(builder.sub(size, one), index)))
        place = builder.add(builder.mul(place, size), _unsigned_minimum(builder, index, from_end))
        entries = builder.mul(entries, size)
    # A kernel itself is compiled with bounds checks. Its helpers may hold loops, which must not go on.
    if kind.operation or config.BOUNDSCHECK or not context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed("<", margins, zero), likely=False):
            context.call_conv.return_user_exc(builder, *_ERROR)
    else:
        builder.store(builder.or_(builder.load(table.flag), margins), table.flag)
    return builder.gep(table.data, [_unsigned_minimum(builder, place, builder.sub(entries, one))])


def _unsigned_minimum(builder: Any, a: Any, b: Any) -> Any:
    """A negative number counts as larger than any other."""
    return builder.select(builder.icmp_unsigned("<", a, b), a, b)


@lower_builtin(operator.getitem, _Table, types.Integer)
@lower_builtin(operator.getitem, _Table, types.BaseTuple)
def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.unpack_value(
        builder, signature.args[0].dtype, _cell(context, builder, signature, arguments)
    )


@lower_builtin(operator.setitem, _Table, types.Integer, Share)
@lower_builtin(operator.setitem, _Table, types.BaseTuple, Share)
def _set_entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _cell(context, builder, signature, arguments))
    return context.get_dummy_value()


def _converted(kind: Any) -> Any:
    for operation, wrapper in TOTALS.items():
        if getattr(kind, "instance_class", None) is wrapper:
            return _Table(kind[0], operation)
    plain = isinstance(kind, types.Array) and isinstance(kind.dtype, types.Number | types.Boolean)
    return _Table(kind) if plain and not kind.mutable and kind.is_c_contig and kind.ndim > 0 else kind


@intrinsic
def as_tables(typing: Any, arguments: Any) -> Any:
    """The arguments with a table for each total and each read-only array, which must not be empty; and their flag."""
    kinds = types.BaseTuple.from_types([_converted(kind) for kind in arguments])
    result = types.Tuple([kinds, _FLAG])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flag, made = cgutils.alloca_once_value(builder, ir.IntType(64)(0)), []
        for kind, wanted, value in zip(
            arguments, kinds, cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(wanted, _Table):
                if wanted.operation:
                    kind, value = kind[0], builder.extract_value(value, 0)
                array, table = (
                    context.make_array(kind)(context, builder, value),
                    context.make_helper(builder, wanted),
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
        with builder.if_then(cgutils.is_neg_int(builder, builder.load(arguments[0])), likely=False):
            context.call_conv.return_user_exc(builder, *_ERROR)
        return context.get_dummy_value()

    return types.none(flag), lower
