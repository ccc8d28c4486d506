"""Users' pair kernels, and the loop over neighbour lists that they are compiled into."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.errors import NumbaError

from ppmpy.particles.cells import Lists
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.pair_values import Particle, Vector, load, merge, or_zero, store, vector_at

#: How the loop treats a listed pair: as it stands; in both orders, for a one-sided kernel on lists that hold
#: each pair once; or keeping one side's share, for a symmetric kernel on lists that hold each pair twice.
AS_LISTED, BOTH_ORDERS, OWN_SHARE = range(3)


class Side(NamedTuple):
    """The slots' positions and properties, for the first or the second particle of the pairs."""

    x: np.ndarray
    reads: dict[str, np.ndarray]
    adds: dict[str, np.ndarray]


class PairKernel:
    """A function of two particles, with what it reads and adds to. Made by ``pair_kernel``."""

    def __init__(self, function: Any, reads: Sequence[str], adds: Sequence[str], symmetric: bool) -> None:
        function = getattr(function, "py_func", function)
        self.name, self.__doc__ = function.__name__, function.__doc__
        self.reads, self.adds, self.symmetric = tuple(reads), tuple(adds), symmetric
        parameters = list(inspect.signature(function).parameters.values())
        if len(parameters) < 4 or any(one.kind > one.POSITIONAL_OR_KEYWORD for one in parameters):
            raise InputError(
                f"the pair kernel {self.name} must take (p, q, dx, r2), and then plain parameters"
            )
        if both := set(names(reads, "pq")) & set(names(adds, "pq")):
            raise InputError(
                f"the pair kernel {self.name} both reads and adds to {min(both)!r}, so the order of the "
                "pairs would matter; add the change to a second property"
            )
        self._parameters = inspect.Signature(parameters[4:])
        self._function = jit(fastmath=FAST, forceinline=True, no_cpython_wrapper=True)(function)
        self._loops: dict[tuple[Any, ...], Any] = {}

    def arguments(self, parameters: dict[str, Any]) -> tuple[Any, ...]:
        """The values of the kernel's own parameters, in order."""
        try:
            bound = self._parameters.bind(**parameters)
        except TypeError as error:
            raise InputError(f"the pair kernel {self.name} takes {self._parameters}: {error}") from None
        bound.apply_defaults()
        return tuple(np.array(value) if isinstance(value, list) else value for value in bound.args)

    def run(
        self, mode: int, lists: Lists, cutoff: float, p: Side, q: Side, arguments: tuple[Any, ...]
    ) -> float:
        """Call the kernel for the listed pairs closer than ``cutoff``, and sum what it returns."""
        first = Particle(_types(p.reads), _types(p.adds))
        second = Particle(_types(q.reads), _types(q.adds) if self.symmetric else {})
        shape = mode, Vector(p.x.shape[1]), first, second
        if shape not in self._loops:
            self._loops[shape] = _loop(self._function, *shape)
        arrays = [tuple(group.values()) for group in (p.reads, p.adds, q.reads, q.adds)]
        try:
            return float(self._loops[shape](*lists, cutoff**2, p.x, q.x, *arrays, arguments))
        except NumbaError as error:
            raise InputError(
                f"the pair kernel {self.name} does not compile: {_short_message(error)}"
            ) from None


def pair_kernel(
    *, reads: str | Sequence[str] = (), adds: str | Sequence[str] = (), symmetric: bool = True
) -> Callable[[Callable[..., Any]], PairKernel]:
    """Turn ``function(p, q, dx, r2, *parameters)`` into a kernel for ``Neighbours.apply``.

    >>> @pair_kernel(reads="charge", adds="force")
    ... def coulomb(p, q, dx, r2, strength=1.0):
    ...     energy = strength * p.charge * q.charge / math.sqrt(r2)
    ...     p.force -= energy / r2 * dx
    ...     q.force += energy / r2 * dx
    ...     return energy

    ``dx`` is x_q - x_p and ``r2`` its square. A symmetric kernel is called once for each pair, in either
    order, and adds to both particles. Otherwise it is called in both orders and adds to ``p`` alone.
    Between two sets, a name such as ``"q.charge"`` declares a property of one side only.
    """
    declared = [[given] if isinstance(given, str) else given for given in (reads, adds)]
    return lambda function: PairKernel(function, declared[0], declared[1], symmetric)


def names(declared: Sequence[str], sides: str) -> list[str]:
    """The properties that are declared for any of the sides "p" and "q", without their prefix."""
    split = [name.split(".", 1) if name[:2] in ("p.", "q.") else ("", name) for name in declared]
    return list(dict.fromkeys(name for side, name in split if side in sides))


def slot_type(name: str, values: np.ndarray) -> type:
    """The type in which a kernel sees a property: whole scalars stay whole, and all else is float."""
    if values.dtype.kind == "c":
        raise InputError(
            f"a pair kernel cannot use the complex property {name!r}; keep it as a vector of two"
        )
    return np.int64 if values.ndim == 1 and values.dtype.kind != "f" else np.float64


def _types(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {
        name: Vector(int(np.prod(values.shape[1:]))) if values.ndim > 1 else getattr(types, values.dtype.name)
        for name, values in arrays.items()
    }


def _short_message(error: Exception) -> str:
    """numba's account of the fault and the line that it is in, without the stages that it passed."""
    lines = re.sub(r"\x1b\[\d+m", "", str(error)).splitlines()
    text = "\n".join(line for line in lines if line.strip() and not line.startswith(("Failed in", "During:")))
    return text.split(f'\nFile "{__file__}')[0]


def _loop(kernel: Any, mode: int, position: Vector, first: Particle, second: Particle) -> Any:
    @jit(fastmath=FAST)
    def pair_loop(starts, partners, cutoff2, p_x, q_x, p_reads, p_adds, q_reads, q_adds, arguments):  # type: ignore[no-untyped-def]
        longest = 0
        for i in range(len(p_x)):
            longest = max(longest, starts[i + 1] - starts[i])
        near, total = np.empty(longest, np.uint32), 0.0
        for i in range(len(p_x)):
            # Sifting first, without a branch, spares a misprediction for each pair that is in the skin.
            here, count = vector_at(position, p_x, i), np.uint64(0)
            for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                dx = vector_at(position, q_x, partners[k]) - here
                near[count] = partners[k]
                count += np.uint64(dx @ dx < cutoff2)
            own, subtotal = load(first, p_reads, i), 0.0
            for k in range(count):
                j = near[k]
                dx = vector_at(position, q_x, j) - here
                r2 = dx @ dx
                p, q = load(first, p_reads, i), load(second, q_reads, j)
                if mode == OWN_SHARE:
                    # Both visits to a pair must call the kernel alike, so its direction decides the order.
                    axis = 0
                    while axis < len(dx) - 1 and dx[axis] == 0:
                        axis += 1
                    if dx[axis] < 0:
                        subtotal += 0.5 * or_zero(kernel(q, p, -dx, r2, *arguments))
                    else:
                        subtotal += 0.5 * or_zero(kernel(p, q, dx, r2, *arguments))
                else:
                    subtotal += or_zero(kernel(p, q, dx, r2, *arguments))
                    store(q, q_adds, j)
                if mode == BOTH_ORDERS:
                    back = load(first, p_reads, j)
                    subtotal += or_zero(kernel(back, load(second, q_reads, i), -dx, r2, *arguments))
                    store(back, p_adds, j)
                merge(p, own)
            store(own, p_adds, i)
            total += subtotal
        return total

    return pair_loop
