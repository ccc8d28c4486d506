"""The real ER's recovery curve at 4 nm on one rank, beside FiPy on the cells that are at least half inside."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from cases import DATA, ER, ER_SPOT, real_er
from harness import HERE, PEER_PYTHON, measure, record

import ppmpy as ppm

if not ER.exists():
    print(f"skipped: the validation data is not at {DATA}")
    sys.exit()

times, reference = np.loadtxt(DATA / "reference" / "er_lumen.csv", delimiter=",", skiprows=1).T
figures = {}
with tempfile.TemporaryDirectory() as folder:
    for name, tolerance in (("ppmpy", 1e-3), ("ppmpy_default_tolerance", 1e-6)):
        settings = {"time.record": times.tolist(), "solver.tolerance": tolerance}
        runs = [ppm.run(real_er(0.004), folder, settings=settings, overwrite=True) for _ in range(3)]
        figures[name] = {
            "seconds": min(run.summary["seconds"]["solve"] for run in runs),
            "error": float(np.abs(runs[0].curves["gfp.spot"][1:] - reference).max()),
        }
    er = ppm.geometry.sample(ppm.geometry.Surface.read(ER, unit=1), spacing=0.004)
    kept = er.particles["volume"] >= er.lattice.cell_volume / 2
    spot = ppm.geometry.Cuboid(**ER_SPOT).cell_overlap(er.particles.x[kept], er.lattice.spacing)
    cells, voxels = er.lattice.indices(er.particles.ids[kept]), Path(folder) / "voxels.npz"
    np.savez(voxels, cells=cells, spot=spot, times=times, spacing=0.004, diffusivity=10)
    peer = measure(
        HERE / "peers" / "fipy_er.py", voxels, ranks=None, python=PEER_PYTHON, env={"FIPY_SOLVERS": "scipy"}
    )

for ours in figures.values():
    ours["times_as_fast_as_fipy"] = peer["seconds"] / ours["seconds"]
figures["fipy"] = {"seconds": peer["seconds"], "error": float(np.abs(peer["curve"] - reference).max())}
record("er_curve", figures)
