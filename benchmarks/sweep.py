"""One sweep of the compact operator, beside PETSc's MatMult with the same operator and a stream triad."""

import numpy as np
from cases import ER, real_er, reticulum
from harness import best_of, record

from ppmpy.case.reader import read_case
from ppmpy.geometry import sample
from ppmpy.mesh import petsc
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI


@jit
def triad(a, b, c):
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def compare(tables):
    case = read_case(tables)
    operator = CompactExchange(sample(case.compartments["er"].geometry, spacing=case.solver.spacing))
    count = len(operator.sizes)
    csr = operator.matrix()
    csr.sort_indices()
    csr.data /= np.repeat(operator.sizes, np.diff(csr.indptr))
    library = petsc.load(MPI.COMM_SELF)
    arrays = csr.indptr.astype(library.IntType), csr.indices.astype(library.IntType), csr.data
    matrix = library.Mat().createAIJ(csr.shape, csr=arrays, comm=MPI.COMM_SELF)
    x, y = matrix.createVecs()
    x.array[:] = np.random.default_rng(0).random(count)
    u, v, w = operator.vector(x.array), operator.vector(), operator.vector(1.0)
    matrix.mult(x, y)
    assert np.abs(operator(x.array) - y.array).max() < 1e-12 * np.abs(y.array).max()

    # The sweep is a whole Chebyshev step with its three sums; the product is only the product.
    works = {
        "sweep": lambda: operator.sweep(u, v, 4 / operator.bound, 2.0, -1.0),
        "matmult": lambda: matrix.mult(x, y),
        "triad": lambda: triad(v, u, w),
    }
    ns = {name: 1e9 / count * best_of(work, max(8, int(6e7 / count))) for name, work in works.items()}
    matrix.destroy()
    in_a_run = best_of(
        lambda: operator.recur(u, v, 4 / operator.bound, 2.0, -1.0, 8), max(3, int(1e7 / count))
    )
    ns["sweep_among_eight"] = 1e9 / count * in_a_run / 8
    ratios = {"times_as_fast_as_matmult": ns["matmult"] / ns["sweep"], "triads": ns["sweep"] / ns["triad"]}
    return {"particles": count, "ns_per_particle": ns, **ratios}


if __name__ == "__main__":
    cases = {"reticulum_small": reticulum(3e5, 1), "reticulum_large": reticulum(17e6, 1)}
    if ER.exists():
        cases |= {"er_small": real_er(0.0033), "er_large": real_er(0.000815)}
    record("sweep", {name: compare(case) for name, case in cases.items()})
