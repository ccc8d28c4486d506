"""A particle as users' kernels see it, with its properties as attributes.

It lives in registers once the kernel is inlined into its loop, and exists only in compiled code.
"""

import math
import operator
import zlib
from collections.abc import Callable
from functools import cache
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

from ppmpy.runtime.jit.small_arrays import (
    Small,
    count_of,
    extreme,
    from_parts,
    is_real,
    is_value,
    is_whole,
    parts_of,
)

#: How what a kernel gives to a property is combined with what is there.
SUM, MAX, MIN, SET = "sum", "max", "min", "set"

_DOUBLE = types.float64
_NOT_WHOLE = "ppmpy: {!r} holds whole numbers, but is given a float; create it from 0.0"


@cache
def neutral(operation: str, whole: bool) -> Any:
    """The value that leaves any other as it is when combined with it."""
    lowest, highest = (np.iinfo(np.int64).min, np.iinfo(np.int64).max) if whole else (-math.inf, math.inf)
    return {MAX: lowest, MIN: highest}.get(operation, 0 if whole else 0.0)


class _Whole(types.Integer):
    """An int64 that is assigned to. It has a type of its own since numba would cut a float down to fit."""

    def __init__(self, label: str) -> None:
        self.label = label
        super().__init__(f"whole number {label}", 64, True)

    def __str__(self) -> str:
        return "int64"  # from which numba makes a dtype whenever it types an operator

    def can_convert_to(self, typing: Any, other: Any) -> Any:
        return Conversion.promote if other == types.int64 else typing.can_convert(types.int64, other)

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return typing.can_convert(other, types.int64)


class Share(types.Type):
    """One call's share in a sum, maximum or minimum. Its value means nothing yet, so it can only be extended."""

    def __init__(self, label: str, operation: str, kind: Any) -> None:
        self.label, self.operation, self.kind = label, operation, kind
        super().__init__(f"<{operation} {label!r} of {kind}>")


class Particle(types.Type):
    """The types of the properties that a kernel ``reads``, and the operation and type of those that it ``changes``.

    ``hint`` ends the message about a property that is used in a way that was not declared. With ``open_shares``,
    this call's share in a sum is a plain value, which starts at zero and may be read and assigned to.
    """

    def __init__(
        self, reads: dict[str, Any], changes: dict[str, tuple[str, Any]], hint: str, open_shares: bool = False
    ) -> None:
        self.reads, self.changes, self.hint, self.members = reads, changes, hint, dict(reads)
        for name, (operation, kind) in changes.items():
            assigned = _Whole(name) if kind == types.int64 else kind
            plain = operation == SET or (operation == SUM and open_shares)
            self.members[name] = assigned if plain else Share(name, operation, kind)
        self.loaded = reads | {name: kind for name, (operation, kind) in changes.items() if operation == SET}
        self.numbers = sum(map(count_of, [*reads.values(), *(kind for _, kind in changes.values())]))
        super().__init__(
            f"Particle(reads={reads}, changes={changes}, {open_shares}, {zlib.crc32(hint.encode())})"
        )


register_model(_Whole)(models.IntegerModel)


@register_model(Share)
class _ShareModel(models.PrimitiveModel):
    def __init__(self, manager: Any, share: Share) -> None:
        super().__init__(manager, share, manager.lookup(share.kind).get_value_type())


@register_model(Particle)
class _ParticleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Particle) -> None:
        members = [manager.lookup(member).get_value_type() for member in kind.members.values()]
        super().__init__(manager, kind, ir.LiteralStructType(members).as_pointer())


def member_of(builder: Any, kind: Particle, particle: Any, name: str) -> Any:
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
    return builder.load(member_of(builder, kind, particle, name))


@lower_setattr_generic(Particle)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind = signature.args[0]
    if name not in kind.changes:
        raise TypingError(f"ppmpy: {name!r} is changed, but is declared only to be read; {kind.hint}")
    builder.store(arguments[1], member_of(builder, kind, arguments[0], name))


@lower_cast(types.Float, _Whole)
def _refuse_rounding(context: Any, builder: Any, given: Any, whole: _Whole, value: Any) -> None:
    raise TypingError(_NOT_WHOLE.format(whole.label))


def combined(builder: Any, operation: str, a: Any, b: Any) -> Any:
    if operation in (MAX, MIN):
        return extreme(builder, ">" if operation == MAX else "<", a, b)
    whole = isinstance(getattr(a.type, "element", a.type), ir.IntType)
    return getattr(builder, "f" * (not whole) + ("add" if operation == SUM else "sub"))(a, b)


def _define_extension(function: Callable[..., Any], operation: str, *, subtract: bool = False) -> None:
    def result(a, b):  # type: ignore[no-untyped-def]
        share, given = (a, b) if isinstance(a, Share) or subtract else (b, a)
        if not (isinstance(share, Share) and share.operation == operation and is_value(given)):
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
            builder, kind, [combined(builder, "-" if subtract else operation, *one) for one in pairs]
        )

    type_callable(function)(lambda context: result)
    for other in (Small, types.Number, types.Boolean):
        lower_builtin(function, Share, other)(lower)
        lower_builtin(function, other, Share)(lower)


_define_extension(operator.add, SUM)
_define_extension(operator.iadd, SUM)
_define_extension(operator.sub, SUM, subtract=True)
_define_extension(operator.isub, SUM, subtract=True)
_define_extension(max, MAX)
_define_extension(min, MIN)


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
