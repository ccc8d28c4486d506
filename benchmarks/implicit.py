"""The recovery curve of a real ER to 0.001: "auto" against implicit steps with CG and GAMG.

Run as ``python benchmarks/implicit.py``. It needs the validation data, at $PPMPY_DATA.
"""

import json
import sys
import time

import numpy as np
from cases import DATA, ER, real_er
from harness import measure, record
from scipy import sparse

import ppmpy as ppm
from ppmpy.mesh.petsc import load, set_up, solve
from ppmpy.runtime.mpi import world

DIFFUSIVITY = 10.0
#: Each stepper gets a tolerance at which it still reaches 0.001.
SETTINGS = {"auto": ("auto", 2e-3), "implicit": ("implicit", 1e-2), "sdirk": ("chebyshev", 0.1)}


def simulation(times, stepper, tolerance):
    settings = {"time.record": times, "solver.stepper": stepper, "solver.tolerance": tolerance}
    run = ppm.prepare(ppm.load_case(real_er(0.004), settings=settings))
    run.needs_final_state = False  # as in ppmpy.run
    return run


def by_ppmpy(run):
    return list(run.run().curves.values())[1][1:]


def by_sdirk(run, times, *, first_steps=3, steps=2, rtol=0.01, keep=30.0):
    """Second-order L-stable steps, with a preconditioner kept until the step has grown ``keep`` times.

    The defaults are the fastest settings found that reach 0.001.
    """
    petsc, model, gamma = load(world()), run.solver.model, 1 - 0.5**0.5
    run.solver.convert(model.species[0], None, model.description.bleach.region, 1.0, 0)
    operator, u = model.species[0].operator, model.state
    scale = 1 / operator.sizes.mean()
    rates = (operator.matrix() * (DIFFUSIVITY * scale)).tocsr()
    sizes = sparse.diags_array(operator.sizes * scale)
    arrays = rates.indptr.astype(petsc.IntType), rates.indices.astype(petsc.IntType), rates.data
    stiffness = petsc.Mat().createAIJ(rates.shape, csr=arrays)
    matrix, mass = stiffness.duplicate(), petsc.Vec().createWithArray(sizes.diagonal())
    matrix.setOption(petsc.Mat.Option.SPD, True)
    right, change = matrix.createVecs()
    solver, fresh_at, curve = None, 0.0, []
    for number, length in enumerate(np.diff(times, prepend=0.0)):
        count = steps if number else first_steps
        dt = length / count
        stiffness.copy(matrix, structure=petsc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.scale(-gamma * dt)
        matrix.setDiagonal(mass, addv=True)
        if dt > keep * fresh_at:
            solver, fresh_at = petsc.KSP().create(), dt
            solver.setOperators(matrix, matrix.copy())
            solver.setType("cg")
            solver.setTolerances(rtol=rtol)
            solver.getPC().setType("gamg")
            solver.getPC().setUseAmat(False)
            smoother = {"ksp_type": "chebyshev", "ksp_max_it": 1, "pc_type": "jacobi"}
            set_up(petsc, solver, {"pc_gamg_": {"threshold": 0.02}, "mg_levels_": smoother})
            solver.getPC().setReusePreconditioner(True)
        for _ in range(count):
            for weight in ((1 - gamma) / gamma, 1.0):
                right.array[:] = rates @ u * (gamma * dt)
                solve(solver, right, change, "a step")
                u += weight * change.array
        curve.append(next(iter(model.observe().values())))
    return curve


def time_one(name):
    times, expected = np.loadtxt(DATA / "reference" / "er_lumen.csv", delimiter=",", skiprows=1).T
    seconds = []
    load(world())
    for _ in range(4 if name == "auto" else 2):
        run, start = simulation(times.tolist(), *SETTINGS[name]), time.perf_counter()
        curve = by_sdirk(run, times) if name == "sdirk" else by_ppmpy(run)
        seconds.append(time.perf_counter() - start)
    error = float(abs(curve - expected).max())
    assert error <= 0.001, f"{name} is {error} off"
    return {"seconds": min(seconds), "error": error} | (
        {"picks": run.solver.method_name} if name == "auto" else {}
    )


if __name__ == "__main__":
    if not ER.exists():
        print(f"skipped: the validation data is not at {DATA}")
    elif len(sys.argv) > 1:
        print(json.dumps(time_one(sys.argv[1])))
    else:
        figures = {name: measure(__file__, name) for name in ("auto", "implicit", "sdirk")}
        record(
            "implicit",
            figures | {"speedup_of_auto": figures["sdirk"]["seconds"] / figures["auto"]["seconds"]},
        )
