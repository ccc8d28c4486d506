"""Negative powers of whole numbers, which numba makes 0 where Python gives a fraction."""

import dis
from itertools import pairwise
from types import FunctionType
from typing import Any


def with_float_exponents(function: Any) -> Any:
    """A copy of a function in which ``x ** -2`` reads ``x ** -2.0``; or itself, if it has no such power."""
    code, constants = bytearray(function.__code__.co_code), list(function.__code__.co_consts)
    for load, power in pairwise(dis.get_instructions(function)):
        is_negative = load.opname == "LOAD_CONST" and type(load.argval) is int and load.argval < 0
        # A longer index would need an instruction of its own.
        if is_negative and power.argrepr in ("**", "**=") and len(constants) < 256:
            code[load.offset + 1] = len(constants)
            constants.append(float(load.argval))
    if code == function.__code__.co_code:
        return function
    changed = function.__code__.replace(co_code=bytes(code), co_consts=tuple(constants))
    return FunctionType(
        changed, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
