"""A digest of a compiled function and of all that it refers to, which names its entry in the cache."""

import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba.extending
import numpy as np

_LIBRARIES = {"numpy", "numba", "llvmlite", "scipy", *sys.stdlib_module_names}


def fingerprint(kernel: Any) -> str | None:
    """The digest, or None if the kernel refers to an object that is not the same in every process.

    Raises if numba hides the code behind one of its objects, since a digest without it would outlive an edit.
    """
    digest = hashlib.sha256()
    for part in _describe(kernel, (), {}):
        if " at 0x" in part:
            return None
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()


def _describe(value: Any, names: tuple[str, ...], seen: dict[int, int]) -> Iterator[str]:
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _from_library(value.__name__):
            for name in names:
                if name in vars(value):
                    rest = tuple(other for other in names if other != name)
                    yield from _describe(vars(value)[name], rest, seen)
    elif numba.extending.is_jitted(value):
        yield from _describe((value.targetoptions, value.locals), (), seen)
        yield from _function(value.py_func, seen)
    elif isinstance(value, FunctionType) and not _from_library(value.__module__):
        # A plain function is compiled through an overload, which only its file reveals.
        yield _file_digest(value.__code__.co_filename)
        yield from _function(value, seen)
        if hasattr(value, "variant"):  # it has two overloads, and this says which is in use
            yield repr(value.variant())
    elif isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
    elif _wraps_a_function(value):
        yield repr(value)
        yield from _function(value.__wrapped__, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames} {value.co_argcount}"
        yield from _describe(value.co_consts, (), seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, tuple | list | dict):
        yield f"{type(value).__name__} {len(value)} {getattr(value, '_fields', '')}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, names, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    else:
        yield repr(value)


def _wraps_a_function(value: Any) -> bool:
    """Whether numba made this of a function, as it does an intrinsic, and shows it by its name alone."""
    from_numba = type(value).__module__.startswith("numba.") and not isinstance(value, numba.types.Type)
    return from_numba and callable(value) and " at 0x" not in repr(value)


def _function(function: FunctionType, seen: dict[int, int]) -> Iterator[str]:
    if id(function) in seen:
        yield f"again {seen[id(function)]}"
        return
    seen[id(function)] = len(seen)
    names = tuple(dict.fromkeys(_names(function.__code__)))
    yield f"{function.__module__}.{function.__name__}"
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    yield from _describe((function.__code__, function.__defaults__, cells, used), names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _from_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@cache
def _file_digest(name: str) -> str:
    return hashlib.sha256(Path(name).read_bytes()).hexdigest() if Path(name).is_file() else ""
