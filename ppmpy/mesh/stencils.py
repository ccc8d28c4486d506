"""Users' stencil kernels: a formula for one node, in terms of the nodes around it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ppmpy.mesh.field import Field
from ppmpy.mesh.grid import Grid
from ppmpy.runtime import checking
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.small_arrays import (
    type_of,
)
from ppmpy.runtime.jit.tables import as_tables, raise_if_set
from ppmpy.runtime.jit.windows import Window, result_shape, windows_at, write_result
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
            Window(len(mesh.block), self.width, type_of(one.components, float)) for one in fields.values()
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


def _node_loop(kernel: Any, windows: Any) -> Any:
    @jit(fastmath=FAST)
    def over_nodes(arrays, block, steps, strides, first, parameters):  # type: ignore[no-untyped-def]
        arguments, strayed = as_tables(parameters)
        shape, size = result_shape(kernel, windows, arguments), block[0] * block[1] * block[2]
        for n in (1, *shape):
            size *= n
        out = np.empty(size)
        for i in range(block[0]):
            for j in range(block[1]):
                node, row = first + i * steps[0] + j * steps[1], (i * block[1] + j) * block[2]
                for k in range(block[2]):
                    write_result(
                        out, row + k, kernel(*(windows_at(windows, arrays, node + k, strides) + arguments))
                    )
        raise_if_set(strayed)
        return out, shape

    return over_nodes
