"""Users' stencil kernels: a formula for one node, in terms of the nodes around it."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppmpy.mesh.field import Field
from ppmpy.mesh.grid import Grid
from ppmpy.runtime import checking
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.small_arrays import (
    count_of,
    from_parts,
    index_types,
    index_values,
    is_value,
    parts_of,
    scalar_of,
    type_of,
)
from ppmpy.runtime.kernel import Kernel, Totals
from ppmpy.runtime.timers import timers


class StencilKernel(Kernel):
    """A function of fields around one node. Made by ``stencil_kernel``."""

    def __init__(self, function: Any, width: int, totals: Totals) -> None:
        super().__init__(function, "stencil", (), totals)
        self.width = whole("the width of a stencil", width, least=0)

    def on(self, mesh: Grid, parameters: dict[str, Any]) -> np.ndarray:
        """Its value at each node of this rank's block. Collective."""
        bound = self.bind(parameters)
        fields = {name: value for name, value in bound.items() if isinstance(value, Field)}
        if not fields or list(fields) != list(bound)[: len(fields)]:
            raise InputError(f"{self.title} must take one field or more first, and then its other parameters")
        for name, field in fields.items():
            if repr(field.mesh) != repr(mesh):
                raise InputError(f"the field {name!r} is on {field.mesh}, not on {mesh}")
        arrays = tuple(
            np.asarray(field.ghosted(width=self.width), float).reshape(-1) for field in fields.values()
        )
        kinds = [
            _Window(len(mesh.block), self.width, type_of(one.components, float)) for one in fields.values()
        ]
        loop = self.loop(_node_loop, types.BaseTuple.from_types(kinds))
        # The loop always has three axes, of which a mesh may lack the first ones.
        block = (1,) * (3 - len(mesh.block)) + mesh.block
        padded = [n + 2 * self.width for n in mesh.block]
        strides = tuple(math.prod(padded[axis + 1 :]) for axis in range(len(padded)))
        results = []

        def work(arguments: tuple[Any, ...]) -> float:
            with timers("stencils"):
                steps = (0,) * (3 - len(strides)) + strides
                flat, shape = loop(arrays, block, steps, strides, self.width * sum(strides), arguments)
            results.append(flat.reshape(mesh.block + shape))
            checking.refuse_nan(f"what {self.title} returns, in the block from {mesh.offset},", results[0])
            return 0.0

        self.run(mesh.comm, work, {name: value for name, value in bound.items() if name not in fields})
        return results[0]


def stencil_kernel(*, width: int = 1, totals: Totals = ()) -> Callable[[Callable[..., Any]], StencilKernel]:
    """Turn ``function(*fields, *parameters)`` into a kernel for ``Mesh.apply``.

    >>> @stencil_kernel(width=1)
    ... def upwind(u, speed, h):
    ...     return -speed * (u[0, 0] - u[-1, 0]) / h

    A field's indices count from the node at hand, up to ``width`` either way. The function returns a number, a
    vector or a matrix for that node. ``totals`` is as for ``pair_kernel``.
    """
    return lambda function: StencilKernel(function, width, totals)


class _Window(types.Type):
    """A field as seen from one node: a pointer to that node, and the strides between nodes."""

    def __init__(self, dimension: int, width: int, value: Any) -> None:
        self.dimension, self.width, self.value = dimension, width, value
        super().__init__(f"Field<{dimension}D, width {width}, {value}>")


@register_model(_Window)
class _WindowModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Window) -> None:
        members = [
            ("node", types.CPointer(types.float64)),
            ("strides", types.UniTuple(types.intp, kind.dimension)),
        ]
        super().__init__(manager, kind, members)


@type_callable(operator.getitem)
def _neighbour_type(context: Any) -> Any:
    def result(window, index):  # type: ignore[no-untyped-def]
        if isinstance(window, _Window) and len(index_types(index)) != window.dimension:
            zeros = ", ".join("0" * window.dimension)
            raise TypingError(
                f"ppmpy: a field takes a whole offset for each axis, as in u[{zeros}] or u[{zeros}][0]"
            )
        return window.value if isinstance(window, _Window) else None

    return result


@lower_builtin(operator.getitem, _Window, types.Integer)
@lower_builtin(operator.getitem, _Window, types.BaseTuple)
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
def _windows(typing: Any, kinds: Any, arrays: Any, node: Any, strides: Any) -> Any:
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
def _shape_of(typing: Any, kernel: Any, windows: Any, arguments: Any) -> Any:
    """The shape of what the kernel returns, which even a rank without nodes must know."""
    result = typing.resolve_function_type(kernel, (*windows.instance_type, *arguments), {}).return_type
    _require_value(result)
    shape = getattr(result, "shape", ())
    kind = types.BaseTuple.from_types([types.intp] * len(shape))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, kind, [context.get_constant(types.intp, n) for n in shape])

    return kind(kernel, windows, arguments), lower


@intrinsic
def _write(typing: Any, out: Any, row: Any, result: Any) -> Any:
    _require_value(result)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, number = context.make_array(out)(context, builder, arguments[0]).data, arguments[1].type
        first = builder.gep(data, [builder.mul(arguments[1], number(count_of(result)))])
        for k, part in enumerate(parts_of(builder, result, arguments[2])):
            value = context.cast(builder, part, scalar_of(result), types.float64)
            builder.store(value, builder.gep(first, [number(k)]))
        return context.get_dummy_value()

    return types.none(out, types.intp, result), lower


def _node_loop(kernel: Any, windows: Any) -> Any:
    @jit(fastmath=FAST)
    def over_nodes(arrays, block, steps, strides, first, arguments):  # type: ignore[no-untyped-def]
        shape, size = _shape_of(kernel, windows, arguments), block[0] * block[1] * block[2]
        for n in (1, *shape):
            size *= n
        out = np.empty(size)
        for i in range(block[0]):
            for j in range(block[1]):
                node, row = first + i * steps[0] + j * steps[1], (i * block[1] + j) * block[2]
                for k in range(block[2]):
                    _write(out, row + k, kernel(*(_windows(windows, arrays, node + k, strides) + arguments)))
        return out, shape

    return over_nodes
