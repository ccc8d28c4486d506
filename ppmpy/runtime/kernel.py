"""What users' kernels over pairs, bonds, particles and mesh nodes share: parameters, totals and errors."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from ppmpy.runtime import checking
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError, refer
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.messages import WRITES_TO_AN_ARRAY, one_line
from ppmpy.runtime.jit.pair_values import MAX, MIN, SUM, neutral
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

Names = str | Sequence[str]
Totals = str | Sequence[str] | Mapping[str, str]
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
        self.totals = dict(totals) if isinstance(totals, Mapping) else dict.fromkeys(listed(totals), SUM)
        for name, operation in self.totals.items():
            refer(f"the totals of {self.title}", "parameter", name, self.parameters.parameters)
            one_of("kind of total", operation, _OPERATIONS)
        self.function = jit(fastmath=FAST, forceinline=True, no_cpython_wrapper=True, boundscheck=True)(
            function
        )
        self._writes_parameters = False
        self._loops: dict[tuple[Any, ...], Any] = {}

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
            self._loops[make, shape] = make(self.function, *shape)
        return self._loops[make, shape]

    def bind(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The values of all its own parameters, in order."""
        try:
            bound = self.parameters.bind(**parameters)
        except TypeError as error:
            raise InputError(f"{self.title} takes {self.parameters}: {error}") from None
        bound.apply_defaults()
        for name in self.totals:
            given = bound.arguments[name]
            if not (
                isinstance(given, np.ndarray)
                and given.ndim
                and given.flags.writeable
                and given.dtype.kind in "if"
            ):
                raise InputError(f"{self.title} fills {name!r}, which must be an array such as np.zeros(1)")
        return {
            k: np.array(value) if isinstance(value, list) else value for k, value in bound.arguments.items()
        }

    def run(
        self, comm: Comm, work: Callable[[tuple[Any, ...]], float], bound: Mapping[str, Any], visits: int = 1
    ) -> float:
        """Call ``work(arguments)``, and reduce its result and the totals over the ranks. Collective.

        An error on any rank is raised on all. ``visits`` says how often ``work`` meets each pair.
        """
        failure, result, arguments = None, 0.0, {}
        # On one rank, an array that was not declared as a total still comes out right.
        lenient = comm.size == visits == 1 and not checking.ENABLED
        try:
            arguments = self.arguments(bound, writable=lenient and self._writes_parameters)
            try:
                result = work(tuple(arguments.values()))
            except NumbaError as error:
                if not (lenient and one_line(error).startswith(WRITES_TO_AN_ARRAY)):
                    raise
                self._writes_parameters = True
                arguments = self.arguments(bound, writable=True)
                result = work(tuple(arguments.values()))
            checking.refuse_nan(f"what {self.title} returns", np.float64(result))  # type: ignore[arg-type]
            for name in self.totals:
                checking.refuse_nan(f"{name!r} after {self.title}", arguments[name])
        except Exception as error:
            failure = self._explained(error)
        result, failed = allreduce(comm, [result, failure is not None])
        if failed:
            with collective(comm):
                if failure:
                    raise failure
        for name, operation in self.totals.items():
            across, into = _OPERATIONS[operation]
            total = allreduce(comm, arguments[name], across)
            if operation == SUM and visits > 1:
                total = total / visits if total.dtype.kind == "f" else total // visits
            into(bound[name], total, out=bound[name])
        return float(result)

    def arguments(self, bound: Mapping[str, Any], *, writable: bool = False) -> dict[str, Any]:
        """What the kernel is called with: a fresh array for each total, and no other that it could write to."""
        arguments = {name: value if writable else _read_only(value) for name, value in bound.items()}
        for name, operation in self.totals.items():
            whole = bound[name].dtype.kind == "i"
            arguments[name] = np.full(bound[name].shape, neutral(operation, whole))
        return arguments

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


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, tuple):
        value = getattr(value, "_make", tuple)(map(_read_only, value))
    return value
