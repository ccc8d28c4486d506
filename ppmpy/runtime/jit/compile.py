"""The compile policy: one set of flags, and a cache on disk that many ranks can share.

numba's own cache has no lock, needs a writable folder, and overlooks changes to callees. This one names
each entry by a digest of the code, of everything that the code refers to, and of the processor. The first
rank to need an entry compiles it under a file lock while the others wait and load it. Where the folder
cannot be written or locked, each rank compiles for itself.

The cache hooks into private members of numba. Every use of one lies within ``_or_without_cache``, so a numba
that has changed them costs the cache and nothing else.
"""

import contextlib
import fcntl
import hashlib
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, overload

import numba

from ppmpy.runtime import checking
from ppmpy.runtime.folders import cache_folder
from ppmpy.runtime.jit.fingerprint import extensions_digest, fingerprint, note_compilation
from ppmpy.runtime.launcher import is_first_process

F = TypeVar("F", bound=Callable[..., Any])

#: ``fastmath=FAST`` lets sums be reordered and vectorised, and still honours NaN and infinity.
FAST = frozenset({"reassoc", "contract", "nsz", "arcp"})

_cache_works = True

if checking.ENABLED:
    # numba reads its settings again before it compiles, so both are needed.
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    numba.config.BOUNDSCHECK = 1


@overload
def jit(function: F, /) -> F: ...
@overload
def jit(**options: Any) -> Callable[[F], F]: ...
def jit(function: Any = None, /, **options: Any) -> Any:
    """``numba.njit`` with ppmpy's flags and cache. Closures and generated functions are cached too."""
    if function is None:
        return lambda function: jit(function, **options)
    if isinstance(options.get("fastmath"), frozenset):
        options["fastmath"] = set(options["fastmath"])
    kernel = numba.njit(_copy(function), **{"error_model": "numpy", "no_cfunc_wrapper": True, **options})
    if not numba.config.DISABLE_JIT:
        with _or_without_cache():
            _SharedCache(kernel)
    return kernel


def warn_of_fallback(what: str, cause: Exception) -> None:
    """Say, on the first process only, that ppmpy goes on in a slower way, and why."""
    if is_first_process():
        reason = " ".join(str(cause).splitlines()[:2])
        message = f"{what} (numba {numba.__version__}, {type(cause).__name__}: {reason})"
        warnings.warn(message, RuntimeWarning, stacklevel=1)


@contextlib.contextmanager
def _or_without_cache() -> Iterator[None]:
    """If the block fails, give up the cache for the rest of the process. It must not compile the kernel."""
    global _cache_works
    try:
        yield
    except Exception as error:
        if _cache_works:
            _cache_works = False
            warn_of_fallback("the kernel cache does not work here, so every run compiles anew", error)


def _watch_compilations() -> None:
    """Users' helpers are compiled by numba alone, and a digest is right only if they froze today's globals."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            with contextlib.suppress(Exception):  # a helper without a note is not cached
                note_compilation(started.data["dispatcher"], started.data["args"])

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


with _or_without_cache():
    _watch_compilations()


def _copy(function: Any) -> FunctionType:
    copy = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    copy.__qualname__, copy.__doc__ = function.__qualname__, function.__doc__
    copy.__kwdefaults__, copy.__annotations__ = function.__kwdefaults__, function.__annotations__
    return copy


class _SharedCache:
    """Takes the place of a kernel's own cache, to which it leaves all but loading and saving."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._own_cache, self._compile = kernel, kernel._cache, kernel.compile
        self._name = kernel.py_func.__qualname__
        self._digest: str | None = None
        self._locks: list[contextlib.ExitStack] = []
        self._consulted = False
        kernel._cache, kernel.compile = self, self._compile_and_unlock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own_cache, name)

    def _compile_and_unlock(self, *arguments: Any, **options: Any) -> Any:
        with _or_without_cache():
            kinds = tuple(numba.core.sigutils.normalize_signature(arguments[0])[0])
            # Globals may have changed since the last signature was compiled.
            if _cache_works and kinds not in self._kernel.overloads:
                self._digest = fingerprint(self._kernel) or ""
                note_compilation(self._kernel, kinds)
                # Compiled symbols are named after the function, and two closures of one name must not clash.
                self._kernel.py_func.__qualname__ = f"{self._name}_{self._digest[:12]}"
                if self._kernel.py_func.__module__ not in sys.modules:  # loading an entry imports its module
                    self._kernel.py_func.__module__ = __name__
        with contextlib.ExitStack() as held:
            self._locks.append(held)
            try:
                compiled = self._compile(*arguments, **options)
            finally:
                self._locks.pop()
        with _or_without_cache():
            if not self._consulted:
                raise AttributeError("numba did not call _cache.load_overload")
        return compiled

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        self._consulted = True
        with _or_without_cache():
            return self._load(*arguments, **options) if _cache_works else None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        if _cache_works:
            with _or_without_cache():
                self._save(*arguments, **options)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        if self._digest is None:
            raise AttributeError("numba did not call the kernel's compile")
        if not self._digest:
            return None
        path = self._path(signature, context.codegen())
        stored = _read(path)
        if stored is None and len(self._locks) == 1:
            self._locks[0].enter_context(_locked(path.with_suffix(".lock")))
            stored = _read(path)
        return None if stored is None else CompileResult._rebuild(context, *stored)

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not self._digest or result.library.has_dynamic_globals:
            return
        path, stored = self._path(signature, result.codegen), dumps(result._reduce())
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            try:
                partial.write_bytes(hashlib.sha256(stored).digest() + stored)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = numba.core.sigutils.normalize_signature(signature)[0]
        versions = (numba.__version__, sys.version, extensions_digest())
        machine = (codegen.magic_tuple(), versions, numba.config.BOUNDSCHECK)
        # An entry names this module, so a release that keeps the cache elsewhere must not find it.
        key = hashlib.sha256(
            repr((__name__, self._digest, [f"{kind} {kind.name}" for kind in arguments], machine)).encode()
        )
        return cache_folder() / "kernels" / f"{self._kernel.py_func.__name__}-{key.hexdigest()[:32]}.bin"


def _read(path: Path) -> Any:
    """The entry, or None if it is missing, is damaged, or names a class that has since moved."""
    try:
        content = path.read_bytes()
        return pickle.loads(content[32:]) if hashlib.sha256(content[32:]).digest() == content[:32] else None
    except (OSError, ImportError, AttributeError):
        return None


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
