"""Implicit steps for pure diffusion, on PETSc's algebraic multigrid, at a cost that ignores stiffness.

With B = (1 - σA)^-1, one backward Euler step of length σ, the exact step is

    exp(τA) u = u + g(B) (Bu - u),   g(b) = (exp((τ/σ)(1 - 1/b)) - 1) / (b - 1).

The spectrum of B lies in (0, 1], where g is smooth, so a short Lanczos process on B gives g(B) to any
tolerance, however fine the particles. See van den Eshof and Hochbruck, "Preconditioning Lanczos
approximations to the matrix exponential".
"""

from collections.abc import Sequence
from math import floor, inf, log, sqrt
from typing import Any

import numpy as np

from ppmpy.mesh import petsc as library
from ppmpy.runtime.errors import RunError
from ppmpy.runtime.mpi import MPI, allreduce, offset_and_total
from ppmpy.runtime.timers import timers
from ppmpy.stepping.operator import SymmetricOperator

#: Operators, each with its diffusivity, whose owned values lie end to end in the state.
Parts = Sequence[tuple[SymmetricOperator, float]]

_MOST_STAGES = 60
_FINEST_TOLERANCE = 1e-11
#: Multigrid differs with the rank count, so its solves are this much more exact than the step.
_SOLVE_MARGIN = 1e-4
#: σ is a power of this base, with τ/σ from 1.5 up: one matrix serves many steps, and depends on τ alone.
_BASE, _LEAST_RATIO = 16.0, 1.5
#: Limits on τ times the fastest rate. Past the first, rounding in the matrix would show in the answer while
#: fast modes are still present; past the second, whatever still decays is itself below rounding.
_FIRST_STIFFNESS, _LAST_STIFFNESS = 1e9, 1e13
_MULTIGRID: dict[str, dict[str, object]] = {
    "pc_gamg_": {"threshold": 0.02},
    "mg_levels_": {"ksp_type": "chebyshev", "ksp_max_it": 1, "pc_type": "jacobi"},
}


class Implicit:
    """A stepper for du/dt = D A u that conserves mass. Collective.

    A step errs by about ``tolerance`` times the change that it makes, in the root mean square, so a whole
    run errs by about ``tolerance`` times the spread of the start, however many steps it takes.
    Results on different rank counts agree to about 1e-4 of that.

    Attributes:
        dt: The longest step that will be taken next.
        solves, iterations: The linear solves so far, and their conjugate gradient iterations.
    """

    def __init__(self, parts: Parts, tolerance: float) -> None:
        self._parts = [(_BackwardEuler(operator), diffusivity) for operator, diffusivity in parts]
        self._tolerance = max(tolerance, _FINEST_TOLERANCE)
        fastest = max((operator.bound * diffusivity for operator, diffusivity in parts), default=0.0)
        self.dt = _FIRST_STIFFNESS / fastest if fastest else inf
        self.solves = self.iterations = 0

    def step(self, time: float, state: np.ndarray, limit: float) -> float:
        """Advance ``state`` in place by at most ``limit``, and return by how much."""
        dt, first = min(self.dt, limit), 0
        for euler, diffusivity in self._parts:
            u = state[first : first + len(euler.weights)]
            first += len(u)
            if dt * diffusivity * euler.operator.bound > 0:
                u += self._change(euler, u, min(diffusivity * dt, _LAST_STIFFNESS / euler.operator.bound))
        self.dt = max(self.dt, 30 * dt)
        return dt

    def _change(self, euler: "_BackwardEuler", u: np.ndarray, tau: float) -> np.ndarray | float:
        comm, weights = euler.operator.ghosts.comm, euler.weights

        def norm(v: np.ndarray) -> float:
            return sqrt(allreduce(comm, (weights * v) @ v))

        mean = float(allreduce(comm, weights @ u))
        spread = norm(u - mean)
        # An error this small is accepted even from a step that changes next to nothing.
        negligible = 0.01 * self._tolerance * spread + 1e-14 * abs(mean)
        if spread <= negligible:
            return 0.0
        euler.prepare(tau)
        ratio = tau / euler.shift
        start = self._solve(euler, u, self._tolerance / 4)
        size = norm(start)
        if size * max(ratio, 1) <= negligible:
            return 0.0

        basis, diagonal, off = [start / size], list[float](), list[float]()
        shares, wanted, errors = np.zeros(0), self._tolerance, [size]
        while len(diagonal) < _MOST_STAGES:
            # The later a stage, the less it adds, and the more loosely it can be solved.
            v = self._solve(euler, basis[-1], min(wanted / 4 * size / max(errors[-2:]), 0.03))
            diagonal.append(1.0)
            for k in reversed(range(len(basis))):
                overlap = float(allreduce(comm, (weights * v) @ basis[k]))
                v -= overlap * basis[k]
                diagonal[-1] += overlap if k == len(basis) - 1 else 0.0
            shares, before = size * _series(diagonal, off, ratio), np.append(shares, 0)
            errors.append(float(np.linalg.norm(shares - before)))
            allowed = max(self._tolerance * float(np.linalg.norm(shares)), negligible)
            wanted = allowed / (size * max(ratio, 1))
            off.append(norm(v))
            # Successive answers can agree by chance, so the one before must have been close too.
            if (errors[-1] <= allowed and errors[-2] <= 10 * allowed) or off[-1] <= wanted / 100:
                return _conserving(
                    euler, sum(share * vector for share, vector in zip(shares, basis, strict=True))
                )
            basis.append(v / off[-1])
        raise RunError(
            f"an implicit step did not reach the tolerance {self._tolerance:g} in {_MOST_STAGES} stages; "
            'loosen it, or use stepper = "chebyshev"'
        )

    def _solve(self, euler: "_BackwardEuler", u: np.ndarray, tolerance: float) -> np.ndarray:
        change, iterations = euler.change(u, _SOLVE_MARGIN * tolerance)
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations
        return change


def _series(diagonal: list[float], off: list[float], ratio: float) -> np.ndarray:
    """The first column of g(T), for Lanczos' tridiagonal matrix T."""
    b, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off, -1))
    b = b.clip(1e-100, 1 - 1e-15)
    return vectors @ (np.expm1(ratio * (b - 1) / b) / (b - 1) * vectors[0])


def _conserving(euler: "_BackwardEuler", change: Any) -> np.ndarray:
    """Remove the mass that inexact solves have made, from the places that changed."""
    made, moved = allreduce(euler.operator.ghosts.comm, [euler.weights @ change, euler.weights @ abs(change)])
    return change - abs(change) * (made / moved if moved else 0.0)


class _BackwardEuler:
    """Solves (V - σ V A) y = σ V A u for the change y of one step of length σ, the ``shift``."""

    def __init__(self, operator: SymmetricOperator) -> None:
        self.operator, comm = operator, operator.ghosts.comm
        self._petsc = library.load(comm)
        self._first, self._count = offset_and_total(comm, len(operator.sizes))
        library.check_indices(self._petsc, self._count, "particles")
        total = float(allreduce(comm, operator.sizes.sum()))
        self.weights = operator.sizes / total
        self._scale = self._count / total  # entries near 1 in any unit, since PETSc tests pivots absolutely
        self.shift, self._solver = inf, None

    def prepare(self, tau: float) -> None:
        """Have a matrix that suits a step of ``tau``."""
        bound = self.operator.bound
        shift = _BASE ** floor(log(tau * bound / _LEAST_RATIO, _BASE)) / bound
        if shift == self.shift:
            return
        self.shift, self._solver = shift, None
        petsc = library.load(self.operator.ghosts.comm)
        with timers("multigrid"):
            matrix = self._matrix()
            solver = petsc.KSP().create(self.operator.ghosts.comm)
            solver.setOperators(matrix)
            solver.setType("cg")
            solver.setTolerances(max_it=500)
            solver.getPC().setType("gamg")
            library.set_up(petsc, solver, _MULTIGRID)
            self._solver, self._vectors = solver, matrix.createVecs()

    def change(self, u: np.ndarray, tolerance: float) -> tuple[np.ndarray, int]:
        """Bu - u, and the iterations that it took."""
        assert self._solver is not None
        source, result = self.operator(u) * self.operator.sizes * (self.shift * self._scale), np.zeros(len(u))
        self._solver.setTolerances(rtol=max(tolerance, 1e-13))
        with (
            timers("multigrid"),
            library.viewing(self._vectors[0], source) as right,
            library.viewing(self._vectors[1], result) as solution,
        ):
            return result, library.solve(self._solver, right, solution, "an implicit step")

    def _matrix(self) -> Any:
        from scipy import sparse

        petsc, ghosts, sizes = self._petsc, self.operator.ghosts, self.operator.sizes
        rows = self.operator.matrix()
        rows = ((sparse.diags_array(sizes, shape=rows.shape) - self.shift * rows) * self._scale).tocsr()
        library.check_indices(petsc, int(allreduce(ghosts.comm, rows.nnz, MPI.MAX)), "links on one rank")
        numbers = (self._first + np.arange(len(sizes))).astype(petsc.IntType)
        numbers = ghosts.extended(numbers)
        rows = sparse.csr_array((rows.data, numbers[rows.indices], rows.indptr), (len(sizes), self._count))
        rows.sum_duplicates()
        arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
        matrix = petsc.Mat().createAIJ([(len(sizes), self._count)] * 2, csr=arrays, comm=ghosts.comm)
        matrix.setOption(petsc.Mat.Option.SPD, True)
        return matrix
