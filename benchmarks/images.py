"""Sampling a sparse image of 1,024³ voxels, beside only loading it whole; and reading a surface, beside trimesh."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import measure, record

SIDE = 1024


def slices():
    """Sixteen oblique tubes of radius 8 voxels, which fill 0.3 % of the volume."""
    disc = np.hypot(*np.indices((17, 17)) - 8) < 8
    for z in range(SIDE):
        plane = np.zeros((SIDE, SIDE), np.uint8)
        for j, i in np.ndindex(4, 4):
            plane[160 * j + z // 3 :, 160 * i + z // 2 :][:17, :17] = disc
        yield plane


def write_files(folder):
    import tifffile
    import trimesh

    tifffile.imwrite(folder / "a.tif", slices(), shape=(SIDE,) * 3, dtype=np.uint8, compression="zlib")
    trimesh.creation.icosphere(6).export(folder / "a.stl")


def child(kind, path):
    start = time.perf_counter()
    if kind == "tifffile":
        import tifffile

        tifffile.imread(path, maxworkers=1)
    elif kind == "trimesh":
        import trimesh

        trimesh.load_mesh(path, process=False)
    elif kind == "surface":
        from ppmpy.geometry.files import read_triangles

        read_triangles(path)
    else:
        from ppmpy.geometry import LabelImage
        from ppmpy.geometry.lattice import Lattice
        from ppmpy.runtime.mpi import world

        comm, image = world(), LabelImage(path, voxel=0.004, walls=kind)
        lattice = Lattice.covering(image.bounds, image.voxel)
        image.measure(comm, lattice)
        comm.allreduce(sum(len(cells.keys) for cells in image.cells(lattice, comm.rank, comm.size)))
        if comm.rank:
            return
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"seconds": time.perf_counter() - start, "peak_mb": megabytes}))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        child(*sys.argv[1:])
        sys.exit()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_files(folder)
        figures = {
            kind: measure(__file__, kind, folder / "a.tif") for kind in ("tifffile", "voxel", "smooth")
        }
        figures["smooth_2_ranks"] = measure(__file__, "smooth", folder / "a.tif", ranks=2)
        figures |= {kind: measure(__file__, kind, folder / "a.stl") for kind in ("trimesh", "surface")}
        record("images", figures)
