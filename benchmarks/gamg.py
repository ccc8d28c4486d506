"""10 s of FRAP on 2 million particles, to 1e-4, on one rank: the multilevel stepper against the same on PETSc's GAMG.

GAMG gets the projection itself, which needs far fewer solves than implicit steps do, in the settings named on the
command line as ``smoothings,keep``, or else in those that were fastest. Each time includes building the levels.
"""

import math
import sys
import time

import numpy as np
from cases import reticulum
from harness import record
from scipy import sparse

import ppmpy as ppm
from ppmpy.mesh.petsc import load, set_up
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid, ShiftedSolver
from ppmpy.runtime.mpi import world
from ppmpy.stepping.multilevel import Projection

TOLERANCE, FASTEST = 1e-4, ["1,300"]


class Gamg(ShiftedSolver):
    """Stands in for a ``Multigrid`` and its solver. A preconditioner serves all shifts within a factor ``keep``."""

    def __init__(self, operator, smoothings, keep):
        self.operator = self._operator = operator
        self._grid, self.comm, self._petsc, self.iterations = self, world(), load(world()), 0
        self._smoothings, self._keep, self._preconditioners = smoothings, keep, {}
        self._scale = 1 / operator.sizes.mean()
        self._stiffness = self._matrix(-operator.matrix())
        self.residual, self.spare, self._x, self._other = (
            self.vector(),
            self.vector(),
            [self.vector()],
            [self.vector()],
        )

    def body_means(self, values):
        sizes = self.operator.sizes  # A reticulum is one body.
        return np.array([sizes @ values / sizes.sum()]), np.zeros(len(sizes), np.int32)

    def solver(self, dtype):
        return self

    def vector(self):
        return np.zeros(len(self.operator.sizes))

    def set_shift(self, shift):
        self._shift, bucket = shift, round(math.log(shift, self._keep))
        if bucket not in self._preconditioners:
            matrix = self._stiffness.copy()
            matrix.setDiagonal(self._wrapped(self._keep**bucket * self.operator.sizes), addv=True)
            matrix.scale(self._scale)
            matrix.setOption(self._petsc.Mat.Option.SPD, True)
            solver = self._petsc.KSP().create()
            solver.setOperators(matrix)
            solver.getPC().setType("gamg")
            smoother = {"ksp_type": "chebyshev", "ksp_max_it": 1, "pc_type": "jacobi"}
            coarsening = {"threshold": 0.02, "agg_nsmooths": self._smoothings}
            set_up(self._petsc, solver, {"pc_gamg_": coarsening, "mg_levels_": smoother})
            self._preconditioners[bucket] = solver
        self._preconditioner = self._preconditioners[bucket].getPC()

    def product(self, u, out, shifted=True):
        self._stiffness.mult(self._wrapped(u), self._wrapped(out))
        if shifted:
            out += self._shift * self.operator.sizes * u
        return u @ out

    def _cycle(self, depth):
        self._preconditioner.apply(self._wrapped(self.residual), self._wrapped(self._x[0]))
        self._x[0] *= self._scale
        return self._x[0] @ self.residual

    def _wrapped(self, values):
        return self._petsc.Vec().createWithArray(values)

    def _matrix(self, matrix):
        matrix, index = sparse.csr_array(matrix), self._petsc.IntType
        csr = matrix.indptr.astype(index), matrix.indices.astype(index), matrix.data
        return self._petsc.Mat().createAIJ(matrix.shape, csr=csr)


class InDoublePrecision(Projection):
    def _precision(self):
        return np.float64


def curve(species, taus, tolerance, gamg=None):
    """The seconds, and the mean in the spot."""
    operator, spot = species.operator, species.regions["spot"]
    start, began = 1 - spot.dense(len(operator.sizes)), time.perf_counter()
    grid = Gamg(operator, *gamg) if gamg else Multigrid(operator)
    projection = (InDoublePrecision if gamg else Projection)(grid, start, [spot], tolerance)
    list(projection.extend(taus[0], taus[-1]))
    return time.perf_counter() - began, projection.amounts(taus)[:, 1] / spot.local_size(operator.sizes)


def main():
    for particles in (2e4, 2e6):  # The first round loads the kernels.
        case = ppm.load_case(reticulum(particles, 10))
        species, taus = ppm.prepare(case).solver.model.species[0], 10 * np.array(case.time.records())
        exact, figures = curve(species, taus, TOLERANCE / 100)[1], {}
        for name in ["multigrid", *(sys.argv[1:] or FASTEST)]:
            settings = None if name == "multigrid" else tuple(map(int, name.split(",")))
            seconds, found = curve(species, taus, TOLERANCE, settings)
            figures[name] = {"seconds": seconds, "error": float(np.abs(found - exact).max())}
    best = min(
        one["seconds"] for name, one in figures.items() if name != "multigrid" and one["error"] <= TOLERANCE
    )
    speedup = best / figures["multigrid"]["seconds"]
    record("gamg", {"particles": len(species.operator.sizes), "runs": figures, "speedup": speedup})


main()
