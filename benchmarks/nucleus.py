"""Two compartments of a 3D label image with a flux between them, against Spatial Model Editor's two solvers.

Times are CPU times on one core, from the label image to the curves; ppmpy's kernels are compiled already. The error is
the largest of either compartment's amount, beside its peak. It is taken against the Pixel solver, which alone keeps the
box's sharp edges: the others take the labels for a smooth body, and so give the membrane less area.
"""

import tempfile
import time
from pathlib import Path

import nucleus_problem as problem
import numpy as np
import tifffile
from harness import HERE, PEER_PYTHON, measure, record

import ppmpy as ppm

TOLERANCE = 1e-2


def solve(image, tolerance):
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
    curves = [results.curves[f"{home}.total"] for home in ("cytosol", "nucleus")]
    return {"seconds": time.process_time() - began, "curves": curves, "stepper": results.summary["stepper"]}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(image := Path(folder) / "labels.tif", problem.labels(), photometric="minisblack")
        solve(image, TOLERANCE)  # which compiles the kernels
        figures = {"ppmpy": solve(image, TOLERANCE)}
    for solver in ("Pixel", "DUNE"):
        figures[solver] = measure(HERE / "peers" / "sme_nucleus.py", solver, ranks=None, python=PEER_PYTHON)
    exact = np.array(figures["Pixel"]["curves"])
    for one in figures.values():
        one["error"] = float((np.abs(one.pop("curves") - exact).max(axis=1) / exact.max(axis=1)).max())
    ratios = {
        f"ratio to {name}": figures[name]["seconds"] / figures["ppmpy"]["seconds"]
        for name in ("Pixel", "DUNE")
    }
    record("nucleus", figures | ratios)
