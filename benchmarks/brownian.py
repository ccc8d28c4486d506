"""A Brownian step beside LAMMPS's and Smoldyn's, free and inside the real ER; and an ensemble of hybrid runs.

Arguments choose among the parts free, er and hybrid. The ER is read from $PPMPY_DATA, and skipped without it.
"""

import sys
import tempfile
import time
from pathlib import Path

from cases import ER
from harness import HERE, PEER_PYTHON, measure, record

import ppmpy as ppm

FREE, FREE_DT, CONFINED, CONFINED_DT = 1_000_000, 1e-6, 20_000, 1.3e-6
BOXES = (40, 20)  # nm, for Smoldyn's partition; each halving makes its set-up eight times as long


def smoldyn(lines, steps, dt):
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.txt"
        head = ["dim 3", "species a", "random_seed 1", "time_start 0", "time_stop 1", f"time_step {dt}"]
        model.write_text("\n".join([*head, *lines, "end_file", ""]))
        return measure(HERE / "peers" / "smoldyn_molecules.py", model, steps, ranks=None, python=PEER_PYTHON)


def free():
    model = ppm.methods.Brownian(ppm.Box((0, 0, 0), (1, 1, 1), periodic=True), {"a": 1.0}, dt=FREE_DT)
    model.scatter("a", FREE)
    model.run(FREE_DT)
    began = time.process_time()
    model.run(101 * FREE_DT)
    ours = 1e9 * (time.process_time() - began) / 100 / FREE
    libraries = {"LD_LIBRARY_PATH": str(PEER_PYTHON.parents[1] / "lib")}
    lammps = measure(
        HERE / "peers" / "lammps_molecules.py", FREE, 20, FREE_DT, python=PEER_PYTHON, env=libraries
    )
    assert abs(lammps["msd"] / (6 * 20 * FREE_DT) - 1) < 0.01
    assert abs(model.mean_squared_displacement() / (6 * model.time) - 1) < 0.01
    # Smoldyn's default partition, and a single box, which is all that free molecules need.
    lines = [*(f"boundaries {axis} 0 1 p" for axis in range(3)), "difc a 1", f"mol {FREE} a u u u"]
    default, one_box = (smoldyn([*lines, *boxes], 8, FREE_DT)["ns"] for boxes in ([], ["boxsize 1"]))
    peers = {"lammps": lammps["ns"], "smoldyn": default, "smoldyn_one_box": one_box}
    ratios = {name: ns / ours for name, ns in peers.items()}
    record("brownian", {"free": {"ns_per_molecule_step": {"ppmpy": ours, **peers}, "times_as_fast": ratios}})


def er():
    if not ER.exists():
        print(f"no {ER}; set PPMPY_DATA")
        return
    case = {
        "compartments": {"er": {"file": str(ER), "unit": "um"}},
        "species": {"a": {"diffusivity": 10}},
        "time": {"end": 1.0},
        "solver": {"spacing": "4 nm", "method": "brownian", "molecules": CONFINED, "step": CONFINED_DT},
    }
    solver = ppm.prepare(ppm.load_case(case)).solver
    surface = solver.model.compartments["er"].geometry
    solver.run(CONFINED_DT)
    began = time.process_time()
    solver.run(501 * CONFINED_DT)
    ours = 1e9 * (time.process_time() - began) / 500 / CONFINED

    lines = [
        f"boundaries {axis} {low - 0.01} {high + 0.01}" for axis, (low, high) in enumerate(surface.bounds.T)
    ]
    lines += ["difc a 10", "start_surface er", "action both all reflect"]
    triangles = surface.vertices[surface.faces].reshape(-1, 9).tolist()
    lines += [f"panel tri {' '.join(map(repr, corners))}" for corners in triangles]
    lines += [
        "end_surface",
        *(f"mol 1 a {x!r} {y!r} {z!r}" for x, y, z in solver.particle_sets()["a"].x.tolist()),
    ]
    peers = {
        f"smoldyn_{nm}_nm_boxes": smoldyn([*lines, f"boxsize {nm / 1e3}"], 20, CONFINED_DT)["ns"]
        for nm in BOXES
    }
    figures = {"ns_per_molecule_step": {"ppmpy": ours, **peers}, "times_as_fast": min(peers.values()) / ours}
    record("brownian", {"er": figures})


def hybrid():
    sys.path.insert(0, str(HERE.parent / "examples"))
    from hybrid_diffusion import profile

    def runs(count):
        began = time.perf_counter()
        ppm.methods.ensemble(lambda seed, comm: profile(seed, comm, 0.1), count)
        return time.perf_counter() - began

    runs(1)
    record("brownian", {"seconds_for_1000_hybrid_runs": runs(1000)})


if __name__ == "__main__":
    for part in (free, hybrid, er):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
