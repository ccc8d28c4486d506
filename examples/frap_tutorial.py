"""Write the files for docs/tutorial.md: a segmented ER, a case file, and three FRAP tables.

    python examples/frap_tutorial.py [FOLDER]

Nothing here is measured. The ER is generated, and the tables are simulated in its exact shape with
D = 1.5 µm²/s, then dimmed and made noisy as by a microscope.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.geometry import Reticulum, sample

SIZE, RADIUS, VOXEL = (2.4, 2.4, 0.3), 0.036, 0.012
DIFFUSIVITY, MOBILE, DEPTH = 1.5, 0.9, 0.8
INTERVAL, BEFORE, AFTER = 0.01, 20, 200

CASE = """\
[compartments.er]
file = "er.ome.tif"
labels = [2]

[species.gfp]
diffusivity = "10 um^2/s"   # a guess; the fit does not use it

[regions.spot]
box = { lower = [0.9, 0.9, -1.0], upper = [1.5, 1.5, 1.0] }

[bleach]
region = "spot"

[time]
end = "100 ms"
"""


def write_image(path):
    particles = sample(Reticulum(SIZE, radius=RADIUS, seed=1), spacing=VOXEL, comm=MPI.COMM_SELF).particles
    voxels = (particles.x[particles["volume"] > VOXEL**3 / 2] / VOXEL).astype(int)
    labels = np.zeros(voxels.max(axis=0) + 2, np.uint8)
    labels[tuple(voxels.T)] = 2
    metadata = {"axes": "ZYX"} | {f"PhysicalSize{axis}": VOXEL for axis in "XYZ"}
    tifffile.imwrite(path, labels.T, compression="zlib", metadata=metadata)


def write_tables(folder):
    er = {"shape": "reticulum", "size": SIZE, "radius": RADIUS, "seed": 1}
    times = (INTERVAL * np.arange(AFTER)).tolist()
    settings = {"compartments.er": er, "solver.spacing": VOXEL, "species.gfp.diffusivity": DIFFUSIVITY}
    settings["time"] = {"end": times[-1], "record": times}
    with tempfile.TemporaryDirectory() as scratch:
        recovered = ppm.run(folder / "case.toml", scratch, settings=settings, comm=MPI.COMM_SELF).curves[
            "gfp.spot"
        ]
    spot = np.r_[np.ones(BEFORE), 1 - DEPTH * (1 - MOBILE * recovered)]
    frames = np.arange(BEFORE + AFTER)
    for cell in (1, 2, 3):
        rng = np.random.default_rng(cell)
        light = rng.uniform(1500, 2500) * 0.999**frames
        signals = np.array([light * spot, 0.8 * light, 0 * light]) + 120
        signals += rng.normal(size=signals.shape) * [[30], [8], [3]]
        table = np.c_[1000 * INTERVAL * frames, signals.T]
        np.savetxt(
            folder / f"cell{cell}.csv", table, "%.1f", ",", header="Time [ms],ROI1,ROI2,ROI3", comments=""
        )


if __name__ == "__main__" and MPI.COMM_WORLD.rank == 0:  # one rank is enough
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "tutorial")
    if folder.exists():
        sys.exit(f"{folder} exists already; name a new folder")
    folder.mkdir(parents=True)
    (folder / "case.toml").write_text(CASE)
    write_image(folder / "er.ome.tif")
    write_tables(folder)
    print(f"wrote er.ome.tif, case.toml and three tables to {folder}")
