"""A particle as users' kernels see it, with its properties as attributes, and how loops load and store it.

It lives in registers once the kernel is inlined into its loop. Rows come from contiguous arrays or from buffers on
the stack, and no index is checked.
"""

import math
import operator
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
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

from ppmpy.runtime.jit.small_arrays import Small, extreme, from_parts, is_real, is_value, is_whole, parts_of

#: How what a kernel gives to a property is combined with what is there.
SUM, MAX, MIN, SET = "sum", "max", "min", "set"
#: The rows of a buffer on the stack: few enough that all of a loop's buffers stay in the first cache.
BATCH = 128

_DOUBLE = types.float64
_NOT_WHOLE = "ppmpy: {!r} holds whole numbers, but is given a float; create it from 0.0"


def neutral(operation: str, whole: bool) -> Any:
    """The value that leaves any other as it is when combined with it."""
    lowest, highest = (np.iinfo(np.int64).min, np.iinfo(np.int64).max) if whole else (-math.inf, math.inf)
    return {MAX: lowest, MIN: highest}.get(operation, 0 if whole else 0.0)


def padded(count: int) -> int:
    """The width of the rows that hold ``count`` numbers and are handled as one register."""
    return 4 if count == 3 else count


class _Whole(types.Integer):
    """An int64 that is assigned to. It has a type of its own since numba would cut a float down to fit."""

    def __init__(self, label: str) -> None:
        self.label = label
        super().__init__(f"whole number {label}", 64, True)

    def can_convert_to(self, typing: Any, other: Any) -> Any:
        return Conversion.promote if other == types.int64 else typing.can_convert(types.int64, other)

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return typing.can_convert(other, types.int64)


class _Share(types.Type):
    """One call's share in a sum, maximum or minimum. Its value means nothing yet, so it can only be extended."""

    def __init__(self, label: str, operation: str, kind: Any) -> None:
        self.label, self.operation, self.kind = label, operation, kind
        super().__init__(f"<{operation} {label!r} of {kind}>")


class Particle(types.Type):
    """The types of the properties that a kernel ``reads``, and the operation and type of those that it ``changes``.

    ``hint`` ends the message about a property that is used in a way that was not declared.
    """

    def __init__(self, reads: dict[str, Any], changes: dict[str, tuple[str, Any]], hint: str) -> None:
        self.reads, self.changes, self.hint, self.members = reads, changes, hint, dict(reads)
        for name, (operation, kind) in changes.items():
            assigned = _Whole(name) if kind == types.int64 else kind
            self.members[name] = assigned if operation == SET else _Share(name, operation, kind)
        super().__init__(f"Particle(reads={reads}, changes={changes}, {zlib.crc32(hint.encode())})")


register_model(_Whole)(models.IntegerModel)


@register_model(_Share)
class _ShareModel(models.PrimitiveModel):
    def __init__(self, manager: Any, share: _Share) -> None:
        super().__init__(manager, share, manager.lookup(share.kind).get_value_type())


@register_model(Particle)
class _ParticleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Particle) -> None:
        members = [manager.lookup(member).get_value_type() for member in kind.members.values()]
        super().__init__(manager, kind, ir.LiteralStructType(members).as_pointer())


def _member(builder: Any, kind: Particle, particle: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, particle, 0, list(kind.members).index(name))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Particle

    def generic_resolve(self, kind: Particle, name: str) -> Any:
        if name not in kind.members:
            raise TypingError(f"ppmpy: {name!r} is not declared for this use; {kind.hint}")
        return kind.members[name]


@lower_getattr_generic(Particle)
def _get(context: Any, builder: Any, kind: Particle, particle: Any, name: str) -> Any:
    return builder.load(_member(builder, kind, particle, name))


@lower_setattr_generic(Particle)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind = signature.args[0]
    if name not in kind.changes:
        raise TypingError(f"ppmpy: {name!r} is changed, but is declared only to be read; {kind.hint}")
    builder.store(arguments[1], _member(builder, kind, arguments[0], name))


@lower_cast(types.Float, _Whole)
def _refuse_rounding(context: Any, builder: Any, given: Any, whole: _Whole, value: Any) -> None:
    raise TypingError(_NOT_WHOLE.format(whole.label))


def _combined(builder: Any, operation: str, a: Any, b: Any) -> Any:
    if operation in (MAX, MIN):
        return extreme(builder, ">" if operation == MAX else "<", a, b)
    whole = isinstance(getattr(a.type, "element", a.type), ir.IntType)
    return getattr(builder, "f" * (not whole) + ("add" if operation == SUM else "sub"))(a, b)


def _define_extension(function: Callable[..., Any], operation: str, *, subtract: bool = False) -> None:
    def result(a, b):  # type: ignore[no-untyped-def]
        share, given = (a, b) if isinstance(a, _Share) or subtract else (b, a)
        if not (isinstance(share, _Share) and share.operation == operation and is_value(given)):
            return None
        if is_whole(share.kind) and not is_whole(given):
            raise TypingError(_NOT_WHOLE.format(share.label))
        if not is_real(given) and given.count != getattr(share.kind, "count", None):
            raise TypingError(
                f"ppmpy: {share.label!r} is of type {share.kind}, but is given a {given}; "
                "create the property with the shape that it needs"
            )
        return share

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = signature.args.index(signature.return_type)
        kind = signature.return_type.kind
        given = context.cast(builder, arguments[1 - own], signature.args[1 - own], kind)
        pairs = zip(parts_of(builder, kind, arguments[own]), parts_of(builder, kind, given), strict=True)
        return from_parts(
            builder, kind, [_combined(builder, "-" if subtract else operation, *one) for one in pairs]
        )

    type_callable(function)(lambda context: result)
    for other in (Small, types.Number, types.Boolean):
        lower_builtin(function, _Share, other)(lower)
        lower_builtin(function, other, _Share)(lower)


_define_extension(operator.add, SUM)
_define_extension(operator.iadd, SUM)
_define_extension(operator.sub, SUM, subtract=True)
_define_extension(operator.isub, SUM, subtract=True)
_define_extension(max, MAX)
_define_extension(min, MIN)


def _scalar(kind: Any) -> Any:
    return types.int64 if is_whole(kind) else _DOUBLE


def _count(kind: Any) -> int:
    return kind.count if isinstance(kind, Small) else 1


def _width(operation: str, kind: Any) -> int:
    return _count(kind) if operation == SET else padded(_count(kind))


def row_cells(context: Any, builder: Any, kind: Any, rows: Any, index: Any, width: int) -> list[Any]:
    """Pointers to the numbers in one row of an array or a buffer."""
    data = context.make_array(kind)(context, builder, rows).data if isinstance(kind, types.Array) else rows
    first = builder.gep(data, [builder.mul(index, index.type(width), flags=["nsw"])], inbounds=True)
    return [builder.gep(first, [index.type(k)], inbounds=True) for k in range(width)]


def as_register(builder: Any, cells: list[Any]) -> Any:
    """A pointer to those numbers as one value."""
    return builder.bitcast(cells[0], ir.VectorType(cells[0].type.pointee, len(cells)).as_pointer())


def _on_stack(context: Any, builder: Any, scalar: Any, size: int) -> Any:
    room = cgutils.alloca_once(builder, context.get_value_type(scalar), size=size)
    room.align = 64
    return room


@intrinsic
def buffer(typing: Any, scalar: Any) -> Any:
    """Room on the stack for a batch of rows of up to four numbers. The compiler knows that nothing overlaps it."""
    kind = scalar.instance_type
    return types.CPointer(kind)(scalar), lambda context, builder, *_: _on_stack(
        context, builder, kind, 4 * BATCH
    )


@intrinsic
def buffers(typing: Any, particle: Any) -> Any:
    """A buffer for each property that this type of particle changes."""
    changes = list(particle.instance_type.changes.values())
    result = types.BaseTuple.from_types([types.CPointer(_scalar(kind)) for _, kind in changes])

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rooms = [_on_stack(context, builder, _scalar(one[1]), BATCH * _width(*one)) for one in changes]
        return context.make_tuple(builder, result, rooms)

    return result(particle), lower


@intrinsic
def vector_at(typing: Any, kind: Any, numbers: Any, first: Any, step: Any) -> Any:
    """The vector whose components lie ``step`` apart among the ``numbers``, from the ``first`` on."""
    wanted = kind.instance_type

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (start,) = row_cells(context, builder, numbers, arguments[1], arguments[2], 1)
        offsets = [builder.mul(arguments[3], arguments[3].type(k)) for k in range(wanted.count)]
        return cgutils.pack_array(
            builder, [builder.load(builder.gep(start, [k], inbounds=True)) for k in offsets]
        )

    return wanted(kind, numbers, types.intp, types.intp), lower


def _particle(context: Any, builder: Any, kind: Particle) -> Any:
    particle = cgutils.alloca_once(builder, context.get_value_type(kind).pointee)
    for name, (operation, member) in kind.changes.items():
        start = context.get_constant(_scalar(member), neutral(operation, is_whole(member)))
        builder.store(
            from_parts(builder, member, [start] * _count(member)), _member(builder, kind, particle, name)
        )
    return particle


@intrinsic
def blank(typing: Any, kind: Any) -> Any:
    """A particle that has been given nothing, and whose properties must not be read."""
    return kind.instance_type(kind), lambda context, builder, *_: _particle(
        context, builder, kind.instance_type
    )


@intrinsic
def load(typing: Any, kind: Any, arrays: Any, index: Any) -> Any:
    """The particle in row ``index``. ``arrays`` hold what it reads, and then what it may set."""
    wanted = kind.instance_type
    loaded = wanted.reads | {
        name: one for name, (operation, one) in wanted.changes.items() if operation == SET
    }

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        particle = _particle(context, builder, wanted)
        for k, (name, member) in enumerate(loaded.items()):
            rows = builder.extract_value(arguments[1], k)
            cells = row_cells(context, builder, arrays[k], rows, arguments[2], _count(member))
            value = from_parts(builder, member, list(map(builder.load, cells)))
            builder.store(value, _member(builder, wanted, particle, name))
        return particle

    return wanted(kind, arrays, types.intp), lower


@intrinsic
def store(typing: Any, particle: Any, targets: Any, index: Any) -> Any:
    """Write what a particle has been given to row ``index`` of ``targets``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, (operation, member)) in enumerate(particle.changes.items()):
            rows = builder.extract_value(arguments[1], k)
            cells = row_cells(context, builder, targets[k], rows, arguments[2], _width(operation, member))
            parts = parts_of(builder, member, builder.load(_member(builder, particle, arguments[0], name)))
            for cell, part in zip(cells, [*parts, parts[0].type(0)], strict=False):
                builder.store(part, cell)
        return context.get_dummy_value()

    return types.none(particle, targets, types.intp), lower


def _columns(builder: Any, buffers: Any, k: int, index: Any, count: int) -> list[Any]:
    first = builder.gep(builder.extract_value(buffers, k), [index], inbounds=True)
    return [builder.gep(first, [index.type(part * BATCH)], inbounds=True) for part in range(count)]


@intrinsic
def store_columns(typing: Any, particle: Any, targets: Any, index: Any) -> Any:
    """As ``store``, into buffers that hold each component apart, which vector code fills without shuffling."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, (_, member)) in enumerate(particle.changes.items()):
            parts = parts_of(builder, member, builder.load(_member(builder, particle, arguments[0], name)))
            for part, cell in zip(
                parts, _columns(builder, arguments[1], k, arguments[2], len(parts)), strict=True
            ):
                builder.store(part, cell)
        return context.get_dummy_value()

    return types.none(particle, targets, types.intp), lower


@intrinsic
def merge(typing: Any, particle: Any, sources: Any, index: Any) -> Any:
    """Give a particle what ``store_columns`` has written at ``index``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for k, (name, (operation, member)) in enumerate(particle.changes.items()):
            place = _member(builder, particle, arguments[0], name)
            given = map(builder.load, _columns(builder, arguments[1], k, arguments[2], _count(member)))
            pairs = zip(parts_of(builder, member, builder.load(place)), given, strict=True)
            builder.store(
                from_parts(builder, member, [_combined(builder, operation, *one) for one in pairs]), place
            )
        return context.get_dummy_value()

    return types.none(particle, sources, types.intp), lower


@intrinsic
def combine(typing: Any, kind: Any, sources: Any, k: Any, targets: Any, index: Any) -> Any:
    """Combine row ``k`` of ``sources`` into row ``index`` of ``targets``, each property by its own operation."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for n, (operation, member) in enumerate(kind.instance_type.changes.values()):
            width = _width(operation, member)
            source, target = (
                as_register(
                    builder, row_cells(context, builder, group[n], builder.extract_value(rows, n), row, width)
                )
                for group, rows, row in ((sources, *arguments[1:3]), (targets, *arguments[3:]))
            )
            value = builder.load(source, align=8)
            if operation != SET:
                value = _combined(builder, operation, builder.load(target, align=8), value)
            builder.store(value, target, align=8)
        return context.get_dummy_value()

    return types.none(kind, sources, types.intp, targets, types.intp), lower


@intrinsic
def or_zero(typing: Any, result: Any) -> Any:
    """What a kernel returned as a float, with 0 for None."""
    if result != types.none and not is_real(result.type if isinstance(result, types.Optional) else result):
        raise TypingError(
            f"ppmpy: a kernel returns one number or nothing, not {result}; add several to an array named in totals="
        )

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        maybe = types.Optional(_DOUBLE)
        value = context.make_helper(builder, maybe, context.cast(builder, arguments[0], result, maybe))
        return builder.select(cgutils.as_bool_bit(builder, value.valid), value.data, value.data.type(0))

    return _DOUBLE(result), lower
