"""Arithmetic on four floats at once, and prefetching, which numba does not emit by itself.

Each operation is written twice: in LLVM's portable vector types, and as a plain numba function, its twin.
Kernels call the plain function, and get the vector code in its place wherever ``vectorised()`` holds.
Arrays must be contiguous, and no index is checked. A ``Four`` cannot be passed to or from Python.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import TypingError, types
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from ppmpy.runtime.jit.compile import jit, warn_of_fallback

F = TypeVar("F", bound=Callable[..., Any])

LANES = 4
_INT = ir.IntType(32)
_vectorised: bool | None = None


class Four(NamedTuple):
    """Four floats, with + - * / lane by lane. In vector code they are one register."""

    a: float
    b: float
    c: float
    d: float

    def __add__(self, other: "Four") -> "Four":  # type: ignore[override]
        return Four(self.a + other.a, self.b + other.b, self.c + other.c, self.d + other.d)

    def __sub__(self, other: "Four") -> "Four":
        return Four(self.a - other.a, self.b - other.b, self.c - other.c, self.d - other.d)

    def __mul__(self, other: "Four") -> "Four":  # type: ignore[override]
        return Four(self.a * other.a, self.b * other.b, self.c * other.c, self.d * other.d)

    def __truediv__(self, other: "Four") -> "Four":
        return Four(self.a / other.a, self.b / other.b, self.c / other.c, self.d / other.d)


class _Register(types.Type):
    """The numba type of a ``Four`` in vector code. A tuple would fall apart into scalars in a loop."""


_REGISTER = _Register("Four")


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Register) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), LANES))


def vectorised() -> bool:
    """Whether the vector code compiles here and computes what it should. If not, a warning says so once."""
    global _vectorised
    if _vectorised is None:
        _vectorised = True  # so that the trial is compiled as vector code
        try:
            found = _try_everything(np.arange(2, 6, dtype=np.float32), np.zeros(LANES))
            if found != (3, 5, 8, 5):
                raise ArithmeticError(f"a trial gave the wrong result {found}")
        except Exception as error:
            _vectorised = False
            warn_of_fallback("the vector code does not work here, so slower plain loops are used", error)
    return _vectorised


def _twin_of(emit: Callable[..., Any], result: Any = _REGISTER) -> Callable[[F], F]:
    """Compile calls of the decorated function as ``emit(builder, *arguments)``, or else as they stand."""

    def register(twin: Any) -> Any:
        @wraps(twin)
        def vector_type(*kinds: Any) -> Any:
            contiguous = all(kind.is_c_contig for kind in kinds if isinstance(kind, types.Array))
            return result if contiguous and vectorised() else None

        @wraps(twin)
        def plain(*kinds: Any) -> Any:
            if vectorised():  # numba would remember a None, even one from a trial that then fails
                raise TypingError("vector code needs contiguous arrays")
            return twin

        type_callable(twin)(lambda context: vector_type)
        lower_builtin(twin, types.VarArg(types.Any))(_lowering(emit))
        overload(twin)(plain)
        twin.variant = vectorised  # which the cache adds to the key of every kernel that calls it
        return twin

    return register


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Hand ``emit`` each array as a pointer to its data, and each number in 64 bits."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def unwrap(value: Any, kind: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.int64)
            return value if kind == _REGISTER else context.cast(builder, value, kind, types.float64)

        value = emit(builder, *map(unwrap, arguments, signature.args))
        return context.make_tuple(builder, signature.return_type, value) if isinstance(value, list) else value

    return lower


def _define_operator(name: str, instruction: str) -> None:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=["contract"])  # allows fused multiply-adds

    def plain(self, other):  # type: ignore[no-untyped-def]
        return getattr(Four, f"__{name}__") if getattr(self, "instance_class", None) is Four else None

    for operation in (getattr(operator, name), getattr(operator, "i" + name)):
        type_callable(operation)(lambda context: lambda x, y: x if x == y == _REGISTER else None)
        lower_builtin(operation, _Register, _Register)(_lowering(emit))
        overload(operation, strict=False)(plain)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(_name, _instruction)


def _pack(builder: Any, *values: Any) -> Any:
    vector = ir.VectorType(values[0].type, LANES)(None)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(lane))
    return vector


def _address(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(data.type.pointee, LANES).as_pointer())


def _load(builder: Any, data: Any, index: Any) -> Any:
    values = builder.load(_address(builder, data, index), align=4)
    return builder.fpext(values, ir.VectorType(ir.DoubleType(), LANES))


def _store(builder: Any, data: Any, index: Any, values: Any) -> None:
    values = builder.fptrunc(values, ir.VectorType(data.type.pointee, LANES))
    builder.store(values, _address(builder, data, index), align=4)


def _rounded(builder: Any, data: Any, values: Any) -> Any:
    return builder.fpext(builder.fptrunc(values, ir.VectorType(data.type.pointee, LANES)), values.type)


def _blend(builder: Any, count: Any, first: Any, rest: Any) -> Any:
    numbers = ir.VectorType(count.type, LANES)(list(range(LANES)))
    return builder.select(builder.icmp_signed("<", numbers, _pack(builder, *[count] * LANES)), first, rest)


def emit_prefetch(builder: Any, data: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])  # to be read, kept in all caches, as data


@_twin_of(_pack)
def four(a: float, b: float, c: float, d: float) -> Four:
    """These floats, one in each lane."""
    return Four(a, b, c, d)


@_twin_of(lambda builder, value: _pack(builder, *[value] * LANES))
def broadcast(value: float) -> Four:
    """The same float in every lane."""
    return Four(value, value, value, value)


@_twin_of(
    lambda builder, values: [builder.extract_element(values, _INT(lane)) for lane in range(LANES)],
    types.UniTuple(types.float64, LANES),
)
def lanes(values: Four) -> tuple[float, float, float, float]:
    """The four floats as a tuple."""
    return values.a, values.b, values.c, values.d


@_twin_of(_load)
def load(array: np.ndarray, index: int) -> Four:
    """``array.flat[index : index + 4]``, from single or double precision."""
    flat, i, double = array.flat, np.int64(index), np.float64
    return Four(double(flat[i]), double(flat[i + 1]), double(flat[i + 2]), double(flat[i + 3]))


@_twin_of(_store, types.none)
def store(array: np.ndarray, index: int, values: Four) -> None:
    """``array.flat[index : index + 4] = values``, in single or double precision."""
    flat, i = array.flat, np.int64(index)
    flat[i], flat[i + 1], flat[i + 2], flat[i + 3] = values


@_twin_of(_rounded)
def rounded(array: np.ndarray, values: Four) -> Four:
    """``values`` in the precision of ``array``.

    Where both operands and the result of an operation are single, the compiler spares their conversions.
    """
    kind, double = array.dtype.type, np.float64
    return Four(
        double(kind(values.a)), double(kind(values.b)), double(kind(values.c)), double(kind(values.d))
    )


@_twin_of(_blend)
def blend(count: int, first: Four, rest: Four) -> Four:
    """``count`` lanes of ``first``, and then the other lanes of ``rest``."""
    return Four(
        first.a if count > 0 else rest.a,
        first.b if count > 1 else rest.b,
        first.c if count > 2 else rest.c,
        first.d if count > 3 else rest.d,
    )


@_twin_of(emit_prefetch, types.none)
def prefetch(array: np.ndarray, index: int) -> None:
    """Start to bring ``array.flat[index]`` into the cache. The index may lie past the end."""


@jit
def _try_everything(singles: np.ndarray, out: np.ndarray) -> tuple[float, float, float, float]:
    prefetch(out, 0)
    x = load(singles, 0)
    store(out, 0, blend(3, (x * x + x) / broadcast(2.0) - four(0.0, 1.0, 2.0, 3.0), x))
    return lanes(load(out, 0))
