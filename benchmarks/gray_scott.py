"""Gray-Scott on a full box of 128³ cells, against py-pde at equal error, on one rank and without compiling.

Each program takes its cheapest setting that keeps every cell within the error, and its better of two runs.
Name errors on the command line to run only those.
"""

import sys
import time

import gray_scott_problem as problem
from harness import HERE, PEER_PYTHON, measure, record

import ppmpy as ppm

ERRORS = [float(word) for word in sys.argv[1:]] or [1e-2, 1e-3, 1e-4]
TOLERANCES = [10 ** (-k / 16) for k in range(16, 81)]  # finely spaced, as py-pde's step counts are


def solve(cells, tolerance, exact):
    simulation = ppm.prepare(ppm.load_case(problem.case(cells, tolerance)))
    began = time.perf_counter()
    simulation.run()
    seconds = time.perf_counter() - began
    error = problem.error(simulation.solver.model.state.reshape(2, cells, cells, cells), exact)
    return {"tolerance": tolerance, "seconds": seconds, "error": error}


def ours():
    exact = problem.exact()
    on_tile = [solve(problem.TILE, tolerance, exact) for tolerance in TOLERANCES]
    loosest = [next(run["tolerance"] for run in on_tile if run["error"] <= error) for error in ERRORS]
    runs = ([solve(problem.CELLS, tolerance, exact) for _ in range(2)] for tolerance in loosest)
    return [min(pair, key=lambda run: run["seconds"]) for pair in runs]


if __name__ == "__main__":
    peer = measure(HERE / "peers" / "pypde_gray_scott.py", *ERRORS, ranks=None, python=PEER_PYTHON)
    figures = {}
    for error, own in zip(ERRORS, ours(), strict=True):
        runs = peer[str(error)]
        figures[f"error {error:g}"] = {
            "ppmpy": own,
            "py-pde": runs,
            "ratio": min(run["seconds"] for run in runs.values()) / own["seconds"],
            "ratio to its rates alone": min(run["seconds in rates"] for run in runs.values())
            / own["seconds"],
        }
    record("gray_scott", figures)
