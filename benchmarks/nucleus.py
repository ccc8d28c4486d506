"""Two compartments of a 3D label image with a flux between them, against Spatial Model Editor's two solvers.

Times are CPU times on one core, from the label image to the curves; ppmpy's kernels are compiled already. Errors are
against the exact solution. Beside each solver, ppmpy takes its loosest tolerance that errs no more than that one does.
Name shapes on the command line to run only those.
"""

import sys
import tempfile
import time
from pathlib import Path

import nucleus_problem as problem
import numpy as np
import tifffile
from harness import HERE, PEER_PYTHON, measure, record

import ppmpy as ppm

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5)
#: The slab is there for Pixel, which takes too large an area for a round wall.
SOLVERS = {"ball": ("Pixel", "DUNE"), "slab": ("Pixel",)}


def solve(shape, image, tolerance):
    def compartment(label):
        return {"file": str(image), "labels": [label], "voxel": problem.VOXEL, "walls": "voxel"}

    case = {
        "compartments": {"cytosol": compartment(problem.CYTOSOL), "nucleus": compartment(problem.NUCLEUS)},
        "species": {
            home: {"in": home, "diffusivity": problem.DIFFUSIVITY, "initial": int(home == "nucleus")}
            for home in ("cytosol", "nucleus")
        },
        "transport": [
            {"across": "nucleus", "between": ["nucleus", "cytosol"], "permeability": problem.PERMEABILITY}
        ],
        "reactions": [{"equation": "cytosol ->", "rate": problem.DECAY}],
        "time": {"end": problem.END, "record": np.linspace(0, problem.END, problem.ROWS + 1).tolist()},
        "solver": {"spacing": problem.VOXEL, "tolerance": tolerance},
    }
    began = time.process_time()
    results = ppm.prepare(ppm.load_case(case)).run()
    seconds, curves = (
        time.process_time() - began,
        [results.curves[f"{home}.total"] for home in ("cytosol", "nucleus")],
    )
    return {"tolerance": tolerance, "seconds": seconds, "error": problem.error(curves, shape)}


def compare(shape, image):
    tifffile.imwrite(image, problem.labels(shape), photometric="minisblack")
    solve(shape, image, TOLERANCES[-1])  # which compiles the kernels
    ours, figures = [solve(shape, image, tolerance) for tolerance in TOLERANCES], {}
    for solver in SOLVERS[shape]:
        peer = measure(HERE / "peers" / "sme_nucleus.py", solver, shape, ranks=None, python=PEER_PYTHON)
        error = problem.error(peer["curves"], shape)
        own = next((run for run in ours if run["error"] <= error), None)
        figures[solver] = {"seconds": peer["seconds"], "error": error, "ppmpy": own}
        figures[solver]["ratio"] = own and peer["seconds"] / own["seconds"]
    return figures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for shape in sys.argv[1:] or problem.SHAPES:
            record("nucleus", {shape: compare(shape, Path(folder) / f"{shape}.tif")})
