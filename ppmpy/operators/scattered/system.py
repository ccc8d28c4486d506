"""Operators on scattered particles as PETSc matrices, and the linear systems that are solved with them."""

from typing import Any

import numpy as np

from ppmpy.mesh.petsc import check_indices, load, set_up, solve, start_from, viewing
from ppmpy.runtime.mpi import MPI, Comm, allreduce


def assemble(
    comm: Comm, owned: int, total: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> Any:
    """The square matrix with these entries, which any rank gives for any row, and which add up. Collective."""
    petsc = load(comm)
    check_indices(petsc, total, "particles")
    check_indices(petsc, int(allreduce(comm, len(values), MPI.MAX)), "matrix entries on one rank")
    matrix = petsc.Mat().create(comm)
    matrix.setSizes(((owned, total), (owned, total)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(petsc.IntType), columns.astype(petsc.IntType))
    matrix.setValuesCOO(values)
    return matrix


class System:
    """(identity + factor A) u = b, in which the rows of ``fixed`` particles say u = b. Collective.

    DC-PSE's matrices are not symmetric, so this is GMRES, with incomplete factors on overlapping blocks. Algebraic
    multigrid was slower at 20,000 particles, and failed there at order 4. It takes over ``matrix``.
    """

    def __init__(self, comm: Comm, matrix: Any, identity: float, factor: float, fixed: np.ndarray) -> None:
        petsc = load(comm)
        matrix.scale(factor)
        matrix.shift(identity)
        diagonal = matrix.getDiagonal()
        # Fixed rows get a diagonal like the others', so that the tolerance means the same for both, in any unit.
        own = diagonal.array_r
        high, low = allreduce(comm, [own.max(initial=0), -own.min(initial=0)], MPI.MAX)
        self._weight = (high if high >= low else -low) or 1.0
        first = matrix.getOwnershipRange()[0]
        matrix.zeroRows((first + np.flatnonzero(fixed)).astype(petsc.IntType), diag=self._weight)
        self._fixed, self._vectors = fixed, matrix.createVecs()
        solver = self._solver = petsc.KSP().create(comm)
        solver.setOperators(matrix)
        solver.setType("gmres")
        solver.setGMRESRestart(100)
        solver.setPCSide(petsc.PC.Side.RIGHT)  # so that the tolerance is on the true residual
        solver.getPC().setType("asm")
        solver.setTolerances(atol=0, max_it=10_000)
        set_up(petsc, solver, {})

    def solve(
        self, right: np.ndarray, values: np.ndarray, guess: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        """The solution for one column; ``values`` are those of the fixed particles."""
        b = np.where(self._fixed, self._weight * values, right)
        result = np.zeros(len(b)) if guess is None else np.array(guess, float)
        self._solver.setTolerances(rtol=tolerance)
        with viewing(self._vectors[0], b) as f, viewing(self._vectors[1], result) as u:
            start_from(self._solver, f, u, guess is not None)
            solve(self._solver, f, u, "the solve on the particles")
        return np.where(self._fixed, values, result)
