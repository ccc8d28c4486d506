"""LAMMPS's Lennard-Jones benchmark, beside LAMMPS; and how time and memory grow with ten times the atoms."""

import json
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from harness import HERE, PEER_LIBRARIES, PEER_PYTHON, measure, record

STEPS, REBUILD_EVERY, REPEATS = 100, 20, 7


def example():
    sys.path.insert(0, str(HERE.parent))
    from examples import lennard_jones

    return lennard_jones


def run(cells, steps, trace):
    import ppmpy as ppm
    from ppmpy.runtime.timers import timers

    melt = example()

    def simulate(cells, steps):
        atoms = melt.crystal(cells)
        neighbours = ppm.Neighbours(atoms, melt.CUTOFF, skin=melt.SKIN, automatic=False)

        def forces():
            if step and step % REBUILD_EVERY == 0:
                neighbours.rebuild()
            atoms["force"] = 0.0
            return neighbours.apply(melt.lennard_jones)

        step = 0
        energies = [forces(), melt.kinetic_energy(atoms)]
        timers.reset()
        began = time.perf_counter()
        while step < steps:
            step += 1
            potential = ppm.stepping.velocity_verlet(atoms, forces, melt.DT)
        seconds = time.perf_counter() - began
        return {
            "ms_per_step": 1e3 * seconds / steps,
            "energies": [e / atoms.count() for e in (*energies, potential, melt.kinetic_energy(atoms))],
            "phases_ms": {name: 1e3 * spent / steps for name, spent in timers.local_seconds.items()},
        }, atoms.comm

    simulate(4, REBUILD_EVERY)  # loads the kernels
    figures, comm = simulate(cells, steps)
    if trace:  # a run of its own, since tracing takes time
        tracemalloc.start()
        simulate(cells, REBUILD_EVERY)
        figures["peak_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
    if comm.rank == 0:
        print(json.dumps(figures))


def against_lammps(folder):
    measure(__file__, "start", folder / "start.npz")
    peer = HERE / "peers" / "lammps_melt.py", folder / "start.npz", STEPS
    for ranks in (1, 2):
        runs = {"ppmpy": [], "lammps": [], "lammps_opt": []}
        for _ in range(REPEATS):
            runs["ppmpy"].append(measure(__file__, "run", 20, STEPS, 0, ranks=ranks))
            for name, options in (("lammps", ()), ("lammps_opt", ("-suffix", "opt"))):
                runs[name].append(
                    measure(*peer, *options, ranks=ranks, python=PEER_PYTHON, env=PEER_LIBRARIES)
                )
        best = {name: min(found, key=lambda one: one["ms_per_step"]) for name, found in runs.items()}
        assert best["lammps"]["ranks"] == ranks
        figures = {f"{name}_ms_per_step": one["ms_per_step"] for name, one in best.items()}
        figures["times_as_fast"] = best["lammps_opt"]["ms_per_step"] / best["ppmpy"]["ms_per_step"]
        figures["energy_difference"] = np.abs(
            np.subtract(best["ppmpy"]["energies"], best["lammps"]["energies"])
        ).max()
        record("lennard_jones", {f"ranks_{ranks}": figures | {"phases_ms": best["ppmpy"]["phases_ms"]}})


def growth():
    """From 32,000 atoms to 318,028, scaled to exactly ten times as many."""
    small, large = (measure(__file__, "run", cells, STEPS, 1) for cells in (20, 43))
    scale = 10 / (43 / 20) ** 3
    figures = {key: [small[key], large[key]] for key in ("ms_per_step", "peak_mb")}
    ratios = {f"{key}_ratio": scale * pair[1] / pair[0] for key, pair in figures.items()}
    record("lennard_jones", {"ten_times_the_atoms": figures | ratios})


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["run", *numbers]:
            run(*map(int, numbers))
        case ["start", path]:
            atoms = example().crystal(20)
            np.savez(path, x=atoms.gather("x"), v=atoms.gather("velocity"), side=atoms.topology.box.upper[0])
            print("{}")
        case parts:
            if "lammps" in parts or not parts:
                with tempfile.TemporaryDirectory() as folder:
                    against_lammps(Path(folder))
            if "growth" in parts or not parts:
                growth()
