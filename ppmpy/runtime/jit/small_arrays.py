"""The vectors and matrices that users' kernels compute with, and their algebra.

They are numba types that live in registers, so a formula costs what the same arithmetic on scalars would, and
they exist only in compiled code. Each operation is written once, as a NumPy formula. Applied to arrays of
numbers it gives the type of the result, and applied to arrays of ``_Symbol`` it emits the instructions.
"""

import math
import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload_attribute,
    register_model,
    type_callable,
)


class Small(types.Type):
    """A vector or a matrix of floats or of whole numbers, stored row by row."""

    def __init__(self, shape: tuple[int, ...], dtype: Any = types.float64) -> None:
        self.shape, self.dtype, self.count = shape, dtype, math.prod(shape)
        whole = "Integer" if dtype == types.int64 else ""
        super().__init__(f"{whole}{'Vector' if len(shape) == 1 else 'Matrix'}<{'x'.join(map(str, shape))}>")

    def __len__(self) -> int:
        return self.count

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        """Whole numbers become floats. An assignment may also flatten a matrix, or repeat a number."""
        if not is_value(other) or (self.dtype == types.int64 and not is_whole(other)):
            return None
        if isinstance(other, Small) and other.shape == self.shape:
            return Conversion.safe
        return Conversion.unsafe if is_real(other) or self.shape == (other.count,) else None


register_model(Small)(models.UniTupleModel)


def is_real(kind: Any) -> bool:
    return isinstance(kind, types.Float | types.Integer | types.Boolean)


def is_value(kind: Any) -> bool:
    return is_real(kind) or isinstance(kind, Small)


def scalar_of(kind: Any) -> Any:
    return kind.dtype if isinstance(kind, Small) else kind


def count_of(kind: Any) -> int:
    return kind.count if isinstance(kind, Small) else 1


def is_whole(kind: Any) -> bool:
    return not isinstance(scalar_of(kind), types.Float)


def type_of(shape: tuple[int, ...], dtype: Any) -> Any:
    """The type in which a kernel sees a value of this shape. A tensor is flattened."""
    scalar = types.float64 if np.dtype(dtype).kind == "f" else types.int64
    return Small((math.prod(shape),), scalar) if shape else scalar


def parts_of(builder: Any, kind: Any, value: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, value, kind.count) if isinstance(kind, Small) else [value]


def from_parts(builder: Any, kind: Any, parts: list[Any]) -> Any:
    return cgutils.pack_array(builder, parts) if isinstance(kind, Small) else parts[0]


@lower_cast(Small, Small)
@lower_cast(types.Number, Small)
@lower_cast(types.Boolean, Small)
def _convert(context: Any, builder: Any, given: Any, wanted: Small, value: Any) -> Any:
    scalar = scalar_of(given)
    parts = [context.cast(builder, part, scalar, wanted.dtype) for part in parts_of(builder, given, value)]
    return cgutils.pack_array(builder, parts * (wanted.count // len(parts)))


class _Symbol:
    """A number in the code that is being emitted."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _emit(self, name: str, other: Any) -> Any:
        if not isinstance(other, _Symbol):
            return NotImplemented
        name = name if isinstance(self.value.type, ir.IntType) else "f" + name
        return _Symbol(self.builder, getattr(self.builder, name)(self.value, other.value))

    def _call(self, name: str) -> "_Symbol":
        function = self.builder.module.declare_intrinsic(name, [self.value.type])
        return _Symbol(self.builder, self.builder.call(function, [self.value]))

    def constant(self, number: int) -> "_Symbol":
        return _Symbol(self.builder, self.value.type(number))

    def __add__(self, other: Any) -> Any:
        return self._emit("add", other)

    def __sub__(self, other: Any) -> Any:
        return self._emit("sub", other)

    def __mul__(self, other: Any) -> Any:
        return self._emit("mul", other)

    def __truediv__(self, other: Any) -> Any:
        return self._emit("div", other)

    def __neg__(self) -> Any:
        return self * self.constant(-1)

    def __abs__(self) -> "_Symbol":
        return _Symbol(self.builder, extreme(self.builder, ">", self.value, (-self).value))

    def sqrt(self) -> "_Symbol":
        return self._call("llvm.sqrt")


def extreme(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    """The larger (">") or smaller ("<") of two numbers, or of two registers of them. NaN wins, as in NumPy."""
    if isinstance(getattr(a.type, "element", a.type), ir.IntType):
        return builder.select(builder.icmp_signed(comparison, a, b), a, b)
    wins = builder.or_(builder.fcmp_ordered(comparison, a, b), builder.fcmp_unordered("uno", a, a))
    return builder.select(wins, a, b)


def _result_type(formula: Callable[..., Any], kinds: Any, floats: bool) -> Any:
    try:
        with np.errstate(all="ignore"):
            shape = np.shape(formula(*(np.ones(getattr(kind, "shape", ())) for kind in kinds)))
    except (ValueError, TypeError, IndexError):
        return None
    scalar = types.int64 if not floats and all(map(is_whole, kinds)) else types.float64
    return Small(shape, scalar) if shape else scalar


def _evaluate(
    formula: Callable[..., Any], context: Any, builder: Any, result: Any, kinds: Any, values: Any
) -> Any:
    scalar, operands = scalar_of(result), []
    for kind, value in zip(kinds, values, strict=True):
        given = scalar_of(kind)
        parts = [context.cast(builder, part, given, scalar) for part in parts_of(builder, kind, value)]
        operands.append(
            np.array([_Symbol(builder, part) for part in parts]).reshape(getattr(kind, "shape", ()))
        )
    return from_parts(builder, result, [one.value for one in np.ravel(formula(*operands))])


def _define(function: Any, count: int, formula: Any = None, *, floats: bool = False) -> None:
    """Let kernels call ``function`` on ``count`` values, of which at least one is a vector or a matrix."""
    formula = formula or function

    def result(*kinds: Any) -> Any:
        fits = all(map(is_value, kinds)) and not all(map(is_real, kinds))
        return _result_type(formula, kinds, floats) if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _evaluate(formula, context, builder, signature.return_type, signature.args, values)

    type_callable(function)(
        lambda context: (lambda a: result(a)) if count == 1 else lambda a, b: result(a, b)
    )
    for kinds in product((Small, types.Number, types.Boolean), repeat=count):
        if Small in kinds:
            lower_builtin(function, *kinds)(lower)


def _by_component(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Only a number is broadcast. A matrix also combines with a flattened tensor of its size."""

    def formula(a: np.ndarray, b: np.ndarray) -> Any:
        if a.ndim and b.ndim and a.shape != b.shape:
            if a.ndim == b.ndim:
                raise ValueError
            shape = max(a.shape, b.shape, key=len)
            a, b = a.reshape(shape), b.reshape(shape)
        return operation(a, b)

    return formula


def _extremes(comparison: str) -> Callable[..., Any]:
    def one(a: Any, b: Any) -> Any:
        return (
            _Symbol(a.builder, extreme(a.builder, comparison, a.value, b.value))
            if isinstance(a, _Symbol)
            else a
        )

    return _by_component(np.frompyfunc(one, 2, 1))


def _cross(a: np.ndarray, b: np.ndarray) -> Any:
    """In 2D, a number stands for a vector along z, as an angular velocity does."""
    if (a.shape, b.shape) == ((3,), (3,)):
        return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]
    if (a.shape, b.shape) == ((2,), (2,)):
        return a[0] * b[1] - a[1] * b[0]
    if (a.shape, b.shape) == ((), (2,)):
        return a * np.array([-b[1], b[0]])
    if (a.shape, b.shape) == ((2,), ()):
        return b * np.array([a[1], -a[0]])
    raise ValueError


def _square(a: np.ndarray) -> np.ndarray:
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError
    return a


def _constant(like: Any, number: int) -> Any:
    return like.constant(number) if isinstance(like, _Symbol) else np.float64(number)


def _cofactor(a: np.ndarray, row: int, column: int) -> Any:
    if len(a) == 1:
        return _constant(a[0, 0], 1)
    minor = _determinant(np.delete(np.delete(a, row, 0), column, 1))
    return -minor if (row + column) % 2 else minor


def _determinant(a: np.ndarray) -> Any:
    if len(_square(a)) > 4:  # the expansion in minors has n! terms
        raise ValueError
    return np.sum([a[0, k] * _cofactor(a, 0, k) for k in range(len(a))])


def _inverse(a: np.ndarray) -> np.ndarray:
    determinant = np.array(_determinant(a))
    return np.array([[_cofactor(a, j, i) for j in range(len(a))] for i in range(len(a))]) / determinant


def _rows(*rows: np.ndarray) -> np.ndarray:
    if any(row.ndim != 1 for row in rows):
        raise ValueError
    return rows[0].reshape([math.isqrt(rows[0].size)] * 2) if len(rows) == 1 else np.stack(rows)


def _identity(like: np.ndarray) -> np.ndarray:
    return np.array(
        [[_constant(like.flat[0], int(i == j)) for j in range(len(like))] for i in range(len(like))]
    )


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _formula = _by_component(getattr(operator, _name))
        _define(getattr(operator, _prefix + _name), 2, _formula, floats=_name == "truediv")
_define(operator.neg, 1)
_define(abs, 1)
_define(max, 2, _extremes(">"))
_define(min, 2, _extremes("<"))
_define(operator.matmul, 2)
_define(np.dot, 2)
_define(np.outer, 2)
_define(np.cross, 2, _cross)
_define(np.sum, 1)
_define(np.transpose, 1)
_define(np.trace, 1, lambda a: _square(a).diagonal().sum())
_define(np.linalg.norm, 1, lambda a: np.sqrt(np.array((a * a).sum())), floats=True)
_define(np.linalg.det, 1, _determinant)
_define(np.linalg.inv, 1, _inverse, floats=True)
_define(np.linalg.solve, 2, lambda a, b: _inverse(a) @ b, floats=True)
overload_attribute(Small, "T")(lambda a: lambda a: np.transpose(a))


def _made_by(formula: Callable[..., Any], kinds: tuple[Any, ...], usage: str) -> Any:
    result = _result_type(formula, kinds, False) if kinds and all(map(is_value, kinds)) else None
    if result is None:
        raise TypingError(f"ppmpy: {usage}")

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _evaluate(
            formula, context, builder, result, kinds, cgutils.unpack_tuple(builder, arguments[0])
        )

    return result(types.StarArgTuple.from_types(kinds)), lower


@intrinsic
def vector(typing: Any, *components: Any) -> Any:
    """Inside a kernel, the vector with these components."""
    usage = "ppm.vector takes one number for each component"
    return _made_by(lambda *parts: np.stack(parts).reshape(len(parts)), components, usage)


@intrinsic
def matrix(typing: Any, *rows: Any) -> Any:
    """Inside a kernel, the matrix with these rows; or the square one of a flattened tensor property."""
    return _made_by(_rows, rows, "ppm.matrix takes rows of equal length, or one flattened square tensor")


@intrinsic
def identity(typing: Any, *like: Any) -> Any:
    """Inside a kernel, the unit matrix with as many rows as a vector or a matrix has."""
    return _made_by(_identity, like, "ppm.identity takes one vector or matrix, which gives its size")


type_callable(len)(lambda context: lambda a: types.intp if isinstance(a, Small) else None)


@lower_builtin(len, Small)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].shape[0])


def index_types(index: Any) -> list[Any]:
    """The type of each part of an index, or nothing unless all are whole numbers."""
    kinds = list(index) if isinstance(index, types.BaseTuple) else [index]
    return kinds if all(isinstance(kind, types.Integer) for kind in kinds) else []


def index_values(context: Any, builder: Any, index: Any, value: Any) -> list[Any]:
    values = cgutils.unpack_tuple(builder, value) if isinstance(index, types.BaseTuple) else [value]
    return [context.cast(builder, *one, types.intp) for one in zip(values, index_types(index), strict=True)]


@type_callable(operator.getitem)
def _component_type(context: Any) -> Any:
    def result(a, index):  # type: ignore[no-untyped-def]
        if not isinstance(a, Small) or not 0 < len(index_types(index)) <= len(a.shape):
            return None
        rest = a.shape[len(index_types(index)) :]
        return Small(rest, a.dtype) if rest else a.dtype

    return result


@lower_builtin(operator.getitem, Small, types.Integer)
@lower_builtin(operator.getitem, Small, types.BaseTuple)
def _component(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """An index out of range gives NaN; it raises for whole numbers, which have none, and when checking."""
    kind = signature.args[0]
    parts = parts_of(builder, kind, arguments[0])
    missing = context.get_constant(kind.dtype, 0 if is_whole(kind) else math.nan)
    for index, size in zip(
        index_values(context, builder, signature.args[1], arguments[1]), kind.shape, strict=False
    ):
        if is_whole(kind) or config.BOUNDSCHECK:
            outside = builder.icmp_unsigned(">=", builder.add(index, index.type(size)), index.type(2 * size))
            with builder.if_then(outside, likely=False):
                context.call_conv.return_user_exc(builder, IndexError, (f"{kind} has no such component",))
        step = len(parts) // size
        chosen = [missing] * step
        for k in range(-size, size):
            meant = builder.icmp_signed("==", index, index.type(k))
            chosen = [builder.select(meant, parts[k * step + c], chosen[c]) for c in range(step)]
        parts = chosen
    return from_parts(builder, signature.return_type, parts)
