"""A digest of a compiled function and of all that it refers to, which names its entry in the cache."""

import enum
import hashlib
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numba.extending
import numpy as np

from ppmpy.runtime.launcher import is_first_process

_LIBRARIES = {"numpy", "numba", "llvmlite", "scipy", *sys.stdlib_module_names}
#: Values of which ``repr`` says all. Any that is neither among them nor taken apart below rules the cache out.
_PLAIN = (int, float, complex, str, bytes, range, slice, type(None), type(...), np.dtype)
_DESCRIBED = ("llvmlite.", "typing", "types")
_UNKNOWN = "unknown at 0x"

#: For each compiled function of the user's, its digest at the time when each signature was compiled.
_frozen: "WeakKeyDictionary[Any, dict[Any, str | None]]" = WeakKeyDictionary()

#: The Python functions met so far, each with its number and with the compiled function made of it, if any.
_Seen = dict[int, tuple[int, Any]]


def fingerprint(kernel: Any) -> str | None:
    """The digest, or None if the kernel depends on anything that the digest cannot vouch for.

    Raises if numba hides the code behind one of its objects, since a digest without it would outlive an edit.
    """
    seen: _Seen = {}
    digest = _digest(kernel, seen)
    for _, helper in seen.values():
        if helper is None or helper is kernel or _is_ours(helper.py_func) or not helper.overloads:
            continue
        # numba froze the helper's globals when it compiled it, and the digest has those of today.
        then, now = {_frozen.get(helper, {}).get(one) for one in helper.overloads}, _digest(helper, {})
        if now and then - {now, None} and is_first_process():
            warnings.warn(
                f"{helper.py_func.__name__} was compiled before a global that it uses was changed, and keeps the "
                "old value; define it again, or pass the value as a parameter",
                stacklevel=1,
            )
        if then != {now}:
            return None
    return digest


def note_compilation(function: Any, arguments: Any) -> None:
    """Remember what a function refers to at the moment when it is compiled for these types."""
    if numba.extending.is_jitted(function) and not _is_ours(function.py_func):
        _frozen.setdefault(function, {})[tuple(arguments)] = _digest(function, {})


@cache
def extensions_digest() -> str:
    """A digest of this package. A kernel meets its types as arguments, and so never names the code behind them."""
    return "".join(_file_digest(str(path)) for path in sorted(Path(__file__).parent.glob("*.py")))


def _digest(kernel: Any, seen: _Seen) -> str | None:
    parts = list(_describe(kernel, (), seen))
    return (
        None
        if any(" at 0x" in part for part in parts)
        else hashlib.sha256("\0".join(parts).encode()).hexdigest()
    )


def _describe(value: Any, names: tuple[str, ...], seen: _Seen) -> Iterator[str]:
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _from_library(value.__name__):
            known = dir(value)  # which has those that are imported on first use too
            for name in names:
                if name in known:
                    rest = tuple(other for other in names if other != name)
                    yield from _describe(getattr(value, name), rest, seen)
    elif numba.extending.is_jitted(value):
        yield from _describe((value.targetoptions, value.locals), (), seen)
        yield from _function(value.py_func, seen, value)
    elif isinstance(value, FunctionType) and not _from_library(value.__module__):
        # A plain function is compiled through an overload, which may lie anywhere. Ours lie in the same file.
        yield _file_digest(value.__code__.co_filename) if _is_ours(value) else _UNKNOWN
        yield from _function(value, seen)
        if hasattr(value, "variant"):  # it has two overloads, and this says which is in use
            yield repr(value.variant())
    elif isinstance(value, enum.Enum):
        yield repr(value)
        yield from _describe(type(value), names, seen)
    elif isinstance(value, FunctionType | type):
        yield (
            _UNKNOWN if hasattr(value, "class_type") else f"{value.__module__}.{value.__qualname__}"
        )  # a jitclass
        members = {name: one.value for name, one in getattr(value, "__members__", {}).items()}
        yield from _describe(
            (members, getattr(value, "_fields", ()), getattr(value, "_field_defaults", {})), (), seen
        )
    elif isinstance(value, numba.types.Type):
        yield repr(value)
        if type(value).__module__.startswith("ppmpy."):  # its operations are defined beside it
            yield _file_digest(sys.modules[type(value).__module__].__file__)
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
    elif isinstance(value, np.generic):
        yield f"{value.dtype} {value.tobytes().hex()}"  # its repr follows the print options
    elif isinstance(value, np.ufunc):
        yield repr(value) if getattr(np, value.__name__, None) is value else _UNKNOWN
    elif isinstance(value, (*_PLAIN, BuiltinFunctionType)) or type(value).__module__.startswith(_DESCRIBED):
        yield repr(value)
    else:
        yield _UNKNOWN


def _wraps_a_function(value: Any) -> bool:
    """Whether numba made this of a function, as it does an intrinsic, and shows it by its name alone."""
    home = type(value).__module__  # a ufunc of numba's was compiled with the globals of an unknown moment
    return home.startswith("numba.core.") and callable(value) and " at 0x" not in repr(value)


def _is_ours(function: Any) -> bool:
    return str(function.__globals__.get("__name__")).startswith("ppmpy.")


def _function(function: FunctionType, seen: _Seen, compiled: Any = None) -> Iterator[str]:
    if id(function) in seen:
        yield f"again {seen[id(function)][0]}"
        return
    seen[id(function)] = len(seen), compiled
    names = tuple(dict.fromkeys(_names(function.__code__)))
    yield f"{function.__globals__.get('__name__')}.{function.__name__}"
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
