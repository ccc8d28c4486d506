"""The one place where PETSc is loaded, with the checks that it leaves to its callers."""

import ctypes
import importlib
import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

from ppmpy.runtime.errors import InputError, InstallError, RunError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

_INSTALL = (
    "run `make env` in ppmpy's source folder, or `.ci/install-petsc VENV` for an environment of your own "
    "(the first build takes minutes); on a cluster, load the site's PETSc and `pip install petsc4py`"
)


def installed() -> bool:
    """Whether petsc4py is there, without loading it."""
    return importlib.util.find_spec("petsc4py") is not None


def load(comm: Comm) -> Any:
    """Return ``petsc4py.PETSc``, ready for objects on ``comm``. Collective."""
    with collective(comm):
        petsc = _extension()
    if allreduce(comm, int(petsc.Sys.isInitialized()), MPI.MAX) or comm.size < MPI.COMM_WORLD.size:
        everyone = MPI.COMM_SELF  # starting is collective, and some ranks of the job may never come here
    else:
        everyone = MPI.COMM_WORLD
    if not petsc.Sys.isInitialized():
        # PETSc's handler would take SIGTERM, on which a run saves a checkpoint.
        importlib.import_module("petsc4py").init(["ppmpy", "-no_signal_handler"], comm=everyone)
    # Python's collector cannot destroy parallel objects, so petsc4py keeps them until this call.
    petsc.garbage_cleanup(comm)
    return petsc


@cache
def _extension() -> Any:
    try:
        petsc = importlib.import_module("petsc4py.lib").ImportPETSc()
    except ImportError as error:
        raise InstallError(f"this needs PETSc, which did not load ({error}); {_INSTALL}") from error
    check_same_mpi(petsc.__file__)
    if np.dtype(petsc.ScalarType) != np.float64:
        raise InstallError(f"PETSc was built for {np.dtype(petsc.ScalarType)}, not float64; {_INSTALL}")
    return petsc


def check_same_mpi(library: str) -> None:
    """Refuse a shared library that is not linked to mpi4py's MPI, before a call into it can crash."""
    theirs, ours = (getattr(ctypes.CDLL(path), "PMPI_Comm_dup", None) for path in (library, MPI.__file__))
    if theirs is None:
        raise InstallError(f"PETSc ({library}) was built without MPI; {_INSTALL}")
    if ours and ctypes.cast(theirs, ctypes.c_void_p).value != ctypes.cast(ours, ctypes.c_void_p).value:
        raise InstallError(
            f"PETSc ({library}) was built against another MPI than mpi4py's {MPI.get_vendor()[0]}; {_INSTALL}"
        )


def check_indices(petsc: Any, count: int, what: str) -> None:
    """Refuse ``count`` items that PETSc's integers cannot number."""
    limits = np.iinfo(petsc.IntType)
    if count > limits.max:
        raise InputError(
            f"{count:,} {what} are too many for PETSc's {limits.bits}-bit indices (at most {limits.max:,}); "
            "use a coarser spacing, or a PETSc configured with --with-64-bit-indices"
        )


def set_up(petsc: Any, solver: Any, tuning: Mapping[str, Mapping[str, object]]) -> None:
    """Apply the user's options to a KSP and set it up. Collective.

    ``tuning`` holds our own settings in groups that belong together, each under the start of their names.
    A group gives way as a whole to any option of the user's that starts the same.
    """
    options = petsc.Options()
    given, prefix = list(options.getAll()), solver.getOptionsPrefix() or ""
    with ExitStack() as stack:
        for start, group in tuning.items():
            if not any(name.startswith(prefix + start) for name in given):
                for name, value in group.items():
                    options[prefix + start + name] = value
                    stack.callback(options.delValue, prefix + start + name)
        try:
            solver.setFromOptions()
            solver.setUp()
        except petsc.Error as error:
            reasons = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
            raise InputError(
                f"PETSc could not set up its solver: {' '.join(filter(None, reasons))}; check PETSC_OPTIONS"
            ) from error


@contextmanager
def viewing(vector: Any, array: np.ndarray) -> Iterator[Any]:
    """Let a Vec stand for a contiguous array, without a copy."""
    assert array.flags.c_contiguous
    vector.placeArray(array.reshape(-1))
    try:
        yield vector
    finally:
        vector.resetArray()


def start_from(solver: Any, right: Any, solution: Any, guessed: bool) -> None:
    """Let a KSP start from ``solution``, unless that is so much worse than zero that it would mislead. Collective.

    PETSc takes a large first residual for divergence, and the guess's rounding would swamp a far smaller answer.
    """
    if guessed:
        matrix, residual = solver.getOperators()[0], right.duplicate()
        matrix.mult(solution, residual)
        residual.axpy(-1.0, right)
        guessed = residual.norm() < 10 * right.norm()
        residual.destroy()
    solver.setInitialGuessNonzero(guessed)


def solve(solver: Any, right: Any, solution: Any, what: str) -> int:
    """Run a KSP and return its iterations, or raise if it has not converged. Collective."""
    solver.solve(right, solution)
    reason = solver.getConvergedReason()
    if reason <= 0:
        name = next(name for name, value in vars(solver.ConvergedReason).items() if value == reason)
        raise RunError(
            f"{what} did not converge: {name} after {solver.getIterationNumber()} iterations, with a "
            f"residual of {solver.getResidualNorm():.3g}; loosen the tolerance, or raise -ksp_max_it or "
            "change the solver in PETSC_OPTIONS (-ksp_monitor shows its progress)"
        )
    return int(solver.getIterationNumber())
