"""A field as a stencil kernel sees it, indexed from one node, and the kernel's result for that node."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit.small_arrays import (
    count_of,
    from_parts,
    index_types,
    index_values,
    is_value,
    parts_of,
    scalar_of,
)


class Window(types.Type):
    """A field as seen from one node: a pointer to that node, and the strides between nodes."""

    def __init__(self, dimension: int, width: int, value: Any) -> None:
        self.dimension, self.width, self.value = dimension, width, value
        super().__init__(f"Field<{dimension}D, width {width}, {value}>")


@register_model(Window)
class _WindowModel(models.StructModel):
    def __init__(self, manager: Any, kind: Window) -> None:
        members = [
            ("node", types.CPointer(types.float64)),
            ("strides", types.UniTuple(types.intp, kind.dimension)),
        ]
        super().__init__(manager, kind, members)


@type_callable(operator.getitem)
def _neighbour_type(context: Any) -> Any:
    def result(window, index):  # type: ignore[no-untyped-def]
        if isinstance(window, Window) and len(index_types(index)) != window.dimension:
            zeros = ", ".join("0" * window.dimension)
            raise TypingError(
                f"ppmpy: a field takes a whole offset for each axis, as in u[{zeros}] or u[{zeros}][0]"
            )
        return window.value if isinstance(window, Window) else None

    return result


@lower_builtin(operator.getitem, Window, types.Integer)
@lower_builtin(operator.getitem, Window, types.BaseTuple)
def _neighbour(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    window, number = context.make_helper(builder, kind, arguments[0]), ir.IntType(64)
    distance, strides = number(0), [*cgutils.unpack_tuple(builder, window.strides)[:-1], number(1)]
    for offset, stride in zip(
        index_values(context, builder, signature.args[1], arguments[1]), strides, strict=True
    ):
        # The test costs nothing for an offset that is known when the kernel is compiled.
        outside = builder.icmp_unsigned(">", builder.add(offset, number(kind.width)), number(2 * kind.width))
        with builder.if_then(outside, likely=False):
            message = f"an offset is beyond the stencil's width={kind.width}; make that larger"
            context.call_conv.return_user_exc(builder, InputError, (message,))
        distance = builder.add(distance, builder.mul(offset, stride))
    first = builder.gep(window.node, [builder.mul(distance, number(count_of(kind.value)))])
    parts = [builder.load(builder.gep(first, [number(k)])) for k in range(count_of(kind.value))]
    return from_parts(builder, kind.value, parts)


@intrinsic
def windows_at(typing: Any, kinds: Any, arrays: Any, node: Any, strides: Any) -> Any:
    """A window on each of the flat arrays."""
    wanted = kinds.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made = []
        for k, kind in enumerate(wanted):
            data = context.make_array(arrays[k])(
                context, builder, builder.extract_value(arguments[1], k)
            ).data
            window = context.make_helper(builder, kind)
            window.node = builder.gep(
                data, [builder.mul(arguments[2], arguments[2].type(count_of(kind.value)))]
            )
            window.strides = arguments[3]
            made.append(window._getvalue())
        return context.make_tuple(builder, wanted, made)

    return wanted(kinds, arrays, types.intp, strides), lower


def _require_value(result: Any) -> None:
    if not is_value(result):
        raise TypingError(
            "ppmpy: a stencil kernel must return a number, a ppm.vector or a ppm.matrix for every node"
        )


@intrinsic
def result_shape(typing: Any, kernel: Any, windows: Any, arguments: Any) -> Any:
    """The shape of what the kernel returns, which even a rank without nodes must know."""
    result = typing.resolve_function_type(kernel, (*windows.instance_type, *arguments), {}).return_type
    _require_value(result)
    shape = getattr(result, "shape", ())
    kind = types.BaseTuple.from_types([types.intp] * len(shape))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, kind, [context.get_constant(types.intp, n) for n in shape])

    return kind(kernel, windows, arguments), lower


@intrinsic
def write_result(typing: Any, out: Any, row: Any, result: Any) -> Any:
    _require_value(result)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, number = context.make_array(out)(context, builder, arguments[0]).data, arguments[1].type
        first = builder.gep(data, [builder.mul(arguments[1], number(count_of(result)))])
        for k, part in enumerate(parts_of(builder, result, arguments[2])):
            value = context.cast(builder, part, scalar_of(result), types.float64)
            builder.store(value, builder.gep(first, [number(k)]))
        return context.get_dummy_value()

    return types.none(out, types.intp, result), lower
