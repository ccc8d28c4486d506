"""What users' kernels over pairs, bonds, particles and mesh nodes share: parameters, totals and errors."""

import dis
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ppmpy.runtime import checking
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError, refer
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.messages import one_line
from ppmpy.runtime.jit.pair_values import MAX, MIN, SUM, Particle, neutral
from ppmpy.runtime.jit.powers import with_float_exponents
from ppmpy.runtime.jit.small_arrays import Small, is_whole
from ppmpy.runtime.jit.tables import TOTALS
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

Names = str | Sequence[str]
Totals = str | Sequence[str] | Mapping[str, str]
_NUMBERS = (int, float, np.number)
_OPERATIONS = {SUM: (MPI.SUM, np.add), MAX: (MPI.MAX, np.maximum), MIN: (MPI.MIN, np.minimum)}


def listed(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


class Kernel:
    """A user's function, which takes the arguments ``leading`` and then parameters of its own.

    Attributes:
        title: How messages name it.
        totals: The operation for each array parameter that it fills, and that is reduced over the ranks.
        function: The compiled function, which loops inline. Its indices into arrays are always checked.
    """

    def __init__(self, function: Any, kind: str, leading: Sequence[str], totals: Totals) -> None:
        function = getattr(function, "py_func", function)
        self.name, self.__doc__ = function.__name__, function.__doc__
        self.title = f"the {kind} kernel {self.name}"
        parameters = list(inspect.signature(function).parameters.values())
        if len(parameters) < len(leading) or any(one.kind > one.POSITIONAL_OR_KEYWORD for one in parameters):
            first = f"({', '.join(leading)}), and then " if leading else ""
            raise InputError(f"{self.title} must take {first}plain parameters")
        self.parameters = inspect.Signature(parameters[len(leading) :])
        self._defaults = {name: one.default for name, one in self.parameters.parameters.items()}
        self.totals = dict(totals) if isinstance(totals, Mapping) else dict.fromkeys(listed(totals), SUM)
        for name, operation in self.totals.items():
            refer(f"the totals of {self.title}", "parameter", name, self.parameters.parameters)
            one_of("kind of total", operation, _OPERATIONS)
        self.function = _inlined(function)
        # A table goes on after a bad index, which a loop in the kernel might then never leave.
        self._takes_tables = not any("BACKWARD" in one.opname for one in dis.get_instructions(function))
        self._loops: dict[tuple[Any, ...], Any] = {}
        self._frozen: dict[str, Any] | None = None

    @classmethod
    def require(cls, given: object) -> None:
        """Refuse anything but a kernel of this kind."""
        if not isinstance(given, cls):
            kind = cls.__name__.removesuffix("Kernel").lower()
            raise InputError(
                f"{getattr(given, 'title', repr(given))} is not {'an' if kind[0] in 'aeiou' else 'a'} {kind} kernel; "
                f"decorate the function with @ppm.{kind}_kernel(...)"
            )

    def loop(self, make: Callable[..., Any], *shape: Any) -> Any:
        """``make(function, *shape)``, made once."""
        if (make, shape) not in self._loops:
            function = self.function
            # Only kernels that may need it pay for the slower power of floats.
            if _has_whole_vectors(shape):
                function = _inlined(with_float_exponents(function.py_func))
            self._loops[make, shape] = make(function, *shape)
        return self._loops[make, shape]

    def bind(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The values of all its own parameters, in order."""
        bound = self._defaults | dict(parameters)
        if len(bound) > len(self._defaults) or any(
            value is inspect.Parameter.empty for value in bound.values()
        ):
            try:
                self.parameters.bind(**parameters)  # which is slow, but knows what to say
            except TypeError as error:
                raise InputError(f"{self.title} takes {self.parameters}: {error}") from None
        for name in self.totals:
            given = bound[name]
            if not (
                isinstance(given, np.ndarray)
                and given.ndim
                and given.flags.writeable
                and given.dtype.kind in "if"
            ):
                raise InputError(f"{self.title} fills {name!r}, which must be an array such as np.zeros(1)")
        return {k: np.array(value) if isinstance(value, list) else value for k, value in bound.items()}

    def run(
        self, comm: Comm, work: Callable[[tuple[Any, ...]], float], bound: Mapping[str, Any], visits: int = 1
    ) -> float:
        """Call ``work(arguments)``, and reduce its result and the totals over the ranks. Collective.

        An error on any rank is raised on all. ``visits`` says how often ``work`` meets each pair.
        """
        failure, result, arguments = None, 0.0, {}
        # On one rank, an array that is filled without being declared a total comes out whole.
        watched = comm.size > 1 or visits > 1 or checking.ENABLED
        try:
            while True:
                arguments = self.arguments(bound, lend=not watched)
                try:
                    result = work(tuple(arguments.values()))
                    break
                except NumbaError:
                    if not (self._takes_tables and any(map(_arrays, bound.values()))):
                        raise
                    self._takes_tables = False
            if not self._takes_tables:
                self._hand_back_writes(bound, arguments)
            self._warn_of_changed_globals()
            checking.refuse_nan(f"what {self.title} returns", np.float64(result))  # type: ignore[arg-type]
            for name in self.totals:
                checking.refuse_nan(f"{name!r} after {self.title}", arguments[name].values)
                if bound[name].dtype.kind == "i" and (arguments[name].values % 1).any():
                    raise InputError(f"{self.title} adds fractions to {name!r}; make that an array of floats")
        except Exception as error:
            failure = self._explained(error)
        result, failed = allreduce(comm, [result, failure is not None]).tolist()
        if failed:
            with collective(comm):
                if failure:
                    raise failure
        for name, operation in self.totals.items():
            across, into = _OPERATIONS[operation]
            total = allreduce(comm, arguments[name].values, across)
            if operation == SUM and visits > 1:
                total /= visits
            bound[name][...] = into(
                bound[name], total.astype(np.int64) if bound[name].dtype.kind == "i" else total
            )
        return float(result)

    def arguments(self, bound: Mapping[str, Any], *, lend: bool = False) -> dict[str, Any]:
        """What the kernel is called with. It gets a fresh array for each total, and cannot change the caller's
        others unless they are lent to it."""
        convert = _as_table if self._takes_tables else partial(_as_array, lend=lend)
        arguments = {name: _each_array(convert, value) for name, value in bound.items()}
        for name, operation in self.totals.items():
            # Sums are floats at first, since numba would cut a fraction down to fit without a word.
            whole = bound[name].dtype.kind == "i" and operation != SUM
            arguments[name] = TOTALS[operation](np.full(bound[name].shape, neutral(operation, whole)))
        return arguments

    def _hand_back_writes(self, bound: Mapping[str, Any], arguments: Mapping[str, Any]) -> None:
        """An array that is not a total gets what this rank has written, which a caller may go on to reduce."""
        for name in sorted(bound.keys() - self.totals.keys()):
            for given, used in zip(_arrays(bound[name]), _arrays(arguments[name]), strict=True):
                if given is used or given.tobytes() == used.tobytes():
                    continue
                message = (
                    f"{self.title} writes to the array {name!r}, which then holds only what this rank has written; "
                    "to reduce it over the ranks, name that parameter in totals="
                )
                if not given.flags.writeable:
                    raise InputError(f"{self.title} writes to the array {name!r}, which is read-only")
                if checking.ENABLED:
                    raise InputError(message)
                warnings.warn(message, stacklevel=1)
                given[...] = used

    def _warn_of_changed_globals(self) -> None:
        """The compiled kernel goes on with the numbers that its global variables held when it was first run."""
        function = self.function.py_func
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        enclosed = {name: cell.cell_contents for name, cell in cells}
        if self._frozen is None:
            used = [one.argval for one in dis.get_instructions(function) if one.opname == "LOAD_GLOBAL"]
            values = {name: function.__globals__.get(name) for name in used} | enclosed
            self._frozen = {name: value for name, value in values.items() if isinstance(value, _NUMBERS)}
        for name, then in self._frozen.items():
            now = enclosed.get(name, function.__globals__.get(name))
            if now is not then and isinstance(now, _NUMBERS) and now != then:
                warnings.warn(
                    f"{name} has changed, but {self.title} was compiled with {name} = {then} and keeps that value; "
                    "pass it as a parameter",
                    stacklevel=1,
                )

    def _explained(self, error: Exception) -> Exception:
        if isinstance(error, NumbaError):
            return InputError(f"{self.title} does not compile: {one_line(error)}")
        if isinstance(error, IndexError):
            return KernelIndexError(
                f"{self.title} uses an index out of range ({error}); indices start at 0, so make the array larger "
                "or test the index first"
            )
        return error


class KernelIndexError(InputError, IndexError):
    """A kernel has used an index out of range."""


def _inlined(function: Any) -> Any:
    return jit(fastmath=FAST, forceinline=True, no_cpython_wrapper=True, boundscheck=True)(function)


def _has_whole_vectors(shape: Any) -> bool:
    if isinstance(shape, Particle):
        return any(isinstance(kind, Small) and is_whole(kind) for kind in shape.reads.values())
    return isinstance(shape, tuple) and any(map(_has_whole_vectors, shape))


def _each_array(convert: Callable[[np.ndarray], np.ndarray], value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_each_array(convert, part) for part in value)
    return convert(value) if isinstance(value, np.ndarray) else value


def _arrays(value: Any) -> list[np.ndarray]:
    if isinstance(value, tuple):
        return [array for part in value for array in _arrays(part)]
    return [value] if isinstance(value, np.ndarray) else []


def _as_table(array: np.ndarray) -> np.ndarray:
    """Loops make a table of each array that is read-only."""
    table = array.view() if array.size else array.copy()
    table.flags.writeable = not array.size
    return table


def _as_array(array: np.ndarray, *, lend: bool) -> np.ndarray:
    return array if lend and array.flags.writeable else array.copy()
