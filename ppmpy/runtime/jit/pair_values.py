"""What a pair kernel computes with: short vectors, and particles with properties as attributes.

Both are numba types that live in registers once the kernel is inlined into its loop, so the formula costs
what the same arithmetic on indexed scalars would. They exist only in compiled code.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

_DOUBLE = types.float64


class Vector(types.Type):
    """A few floats, with + - * / by component, ``@`` for the dot product, ``len`` and indexing."""

    def __init__(self, count: int) -> None:
        self.count, self.dtype = count, _DOUBLE
        super().__init__(f"Vector({count})")

    def __len__(self) -> int:
        return self.count


class _Tally(types.Integer):
    """An int64 that is added to. It has a type of its own since numba would cut a float down to fit."""

    def __init__(self, label: str) -> None:
        self.label = label
        super().__init__(f"whole number {label}", 64, True)

    def can_convert_to(self, typing: Any, other: Any) -> Any:
        return Conversion.promote if other == types.int64 else typing.can_convert(types.int64, other)

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return typing.can_convert(other, types.int64)


class Particle(types.Type):
    """One side of a pair, with the types of the properties that it ``reads`` and ``adds`` to."""

    def __init__(self, reads: dict[str, Any], adds: dict[str, Any]) -> None:
        adds = {name: _Tally(name) if kind == types.int64 else kind for name, kind in adds.items()}
        self.reads, self.adds, self.members = reads, adds, reads | adds
        super().__init__(f"Particle(reads={reads}, adds={adds})")


register_model(Vector)(models.UniTupleModel)
register_model(_Tally)(models.IntegerModel)


@register_model(Particle)
class _ParticleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Particle) -> None:
        members = [manager.lookup(member).get_value_type() for member in kind.members.values()]
        super().__init__(manager, kind, cgutils.ir.LiteralStructType(members).as_pointer())


def _member(builder: Any, kind: Particle, particle: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, particle, 0, list(kind.members).index(name))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Particle

    def generic_resolve(self, kind: Particle, name: str) -> Any:
        if name not in kind.members:
            raise TypingError(f"{name!r} is not declared for this particle, which has {list(kind.members)}")
        return kind.members[name]


@lower_getattr_generic(Particle)
def _get(context: Any, builder: Any, kind: Particle, particle: Any, name: str) -> Any:
    return builder.load(_member(builder, kind, particle, name))


@lower_setattr_generic(Particle)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind = signature.args[0]
    if name not in kind.adds:
        raise TypingError(f"{name!r} is changed, but is not among what the kernel adds to")
    builder.store(arguments[1], _member(builder, kind, arguments[0], name))


@lower_cast(types.Float, _Tally)
def _refuse_rounding(context: Any, builder: Any, given: Any, tally: _Tally, value: Any) -> None:
    raise TypingError(f"{tally.label!r} holds whole numbers, but a float is added to it; create it from 0.0")


def _parts(builder: Any, kind: Any, value: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, value, kind.count) if isinstance(kind, Vector) else [value]


def _is_real(kind: Any) -> bool:
    return isinstance(kind, types.Float | types.Integer | types.Boolean)


def _define(operation: Callable[..., Any], instruction: str, *, dot: bool = False) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        def result(a, b):  # type: ignore[no-untyped-def]
            if isinstance(a, Vector) and a == b:
                return _DOUBLE if dot else a
            if not dot and isinstance(a, Vector) != isinstance(b, Vector) and (_is_real(a) or _is_real(b)):
                return b if _is_real(a) else a
            return None

        return result

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = next(kind.count for kind in signature.args if isinstance(kind, Vector))
        operands = [
            [context.cast(builder, value, kind, _DOUBLE)] * count
            if _is_real(kind)
            else _parts(builder, kind, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        parts = list(map(getattr(builder, instruction), *operands))
        return reduce(builder.fadd, parts) if dot else cgutils.pack_array(builder, parts)

    lower_builtin(operation, Vector, Vector)(lower)
    for scalar in (types.Number, types.Boolean):
        lower_builtin(operation, Vector, scalar)(lower)
        lower_builtin(operation, scalar, Vector)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
_define(operator.matmul, "fmul", dot=True)

type_callable(operator.neg)(lambda context: lambda a: a if isinstance(a, Vector) else None)
type_callable(len)(lambda context: lambda a: types.intp if isinstance(a, Vector) else None)
type_callable(operator.getitem)(
    lambda context: lambda a, k: _DOUBLE if isinstance(a, Vector) and isinstance(k, types.Integer) else None
)


@lower_builtin(operator.neg, Vector)
def _negate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return cgutils.pack_array(
        builder, [builder.fneg(a) for a in _parts(builder, signature.args[0], arguments[0])]
    )


@lower_builtin(len, Vector)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.intp, signature.args[0].count)


@lower_builtin(operator.getitem, Vector, types.Integer)
def _component(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A component, or NaN for an index that has none."""
    parts = _parts(builder, signature.args[0], arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    value = context.get_constant(_DOUBLE, float("nan"))
    for k in range(-len(parts), len(parts)):
        value = builder.select(builder.icmp_signed("==", index, index.type(k)), parts[k], value)
    return value


@intrinsic
def vector(typing: Any, *components: Any) -> Any:
    """Inside a pair kernel, the vector with these components."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), components, strict=True)
        return cgutils.pack_array(builder, [context.cast(builder, *one, _DOUBLE) for one in given])

    return Vector(len(components))(types.StarArgTuple.from_types(components)), lower


def _row(context: Any, builder: Any, kind: Any, array_kind: Any, array: Any, index: Any) -> Any:
    """A pointer to one row of a contiguous array, as a value of type ``kind``."""
    data = context.make_array(array_kind)(context, builder, array).data
    rows = builder.bitcast(data, context.get_value_type(kind).as_pointer())
    return builder.gep(rows, [index], inbounds=True)


def _add_to(builder: Any, kind: Any, pointer: Any, value: Any) -> None:
    add = builder.add if isinstance(kind, types.Integer) else builder.fadd
    parts = list(map(add, _parts(builder, kind, builder.load(pointer)), _parts(builder, kind, value)))
    builder.store(cgutils.pack_array(builder, parts) if isinstance(kind, Vector) else parts[0], pointer)


@intrinsic
def vector_at(typing: Any, kind: Any, array: Any, index: Any) -> Any:
    """Row ``index`` of an array, as a vector."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, kind.instance_type, array, *arguments[1:]))

    return kind.instance_type(kind, array, types.intp), lower


@intrinsic
def load(typing: Any, kind: Any, reads: Any, index: Any) -> Any:
    """The particle in slot ``index``: what it reads comes from the arrays, and what it adds to is zero."""
    wanted = kind.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        particle = cgutils.alloca_once(builder, context.get_value_type(wanted).pointee, zfill=True)
        for k, (name, member) in enumerate(wanted.reads.items()):
            row = _row(
                context, builder, member, reads[k], builder.extract_value(arguments[1], k), arguments[2]
            )
            builder.store(builder.load(row), _member(builder, wanted, particle, name))
        return particle

    return wanted(kind, reads, types.intp), lower


@intrinsic
def store(typing: Any, particle: Any, adds: Any, index: Any) -> Any:
    """Add what a particle has been given to slot ``index`` of the arrays."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, member) in enumerate(particle.adds.items()):
            row = _row(
                context, builder, member, adds[k], builder.extract_value(arguments[1], k), arguments[2]
            )
            _add_to(builder, member, row, builder.load(_member(builder, particle, arguments[0], name)))
        return context.get_dummy_value()

    return types.none(particle, adds, types.intp), lower


@intrinsic
def merge(typing: Any, particle: Any, total: Any) -> Any:
    """Add what a particle has been given to another of its type."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for name, member in particle.adds.items():
            given, running = (_member(builder, particle, one, name) for one in arguments)
            _add_to(builder, member, running, builder.load(given))
        return context.get_dummy_value()

    return types.none(particle, total), lower


@intrinsic
def or_zero(typing: Any, result: Any) -> Any:
    """What a kernel returned as a float, with 0 for None."""
    if result != types.none and not _is_real(result.type if isinstance(result, types.Optional) else result):
        raise TypingError(f"a pair kernel returns one number or nothing, not {result}")

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        maybe = types.Optional(_DOUBLE)
        value = context.make_helper(builder, maybe, context.cast(builder, arguments[0], result, maybe))
        return builder.select(cgutils.as_bool_bit(builder, value.valid), value.data, value.data.type(0))

    return _DOUBLE(result), lower
