"""LAMMPS's chain and chute benchmarks, from its own starting states and with the examples' kernels, beside LAMMPS.

Arguments choose among the parts chain and chute.
"""

import json
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import HERE, PEER_LIBRARIES, PEER_PYTHON, measure, record

STEPS, REPEATS = 100, 7


def particles_from(start, box, **properties):
    import ppmpy as ppm

    particles = ppm.Particles(ppm.Topology(box))
    share = slice(particles.comm.rank, None, particles.comm.size)
    given = {"ids": start["id"], "velocity": start["v"], "force": 0 * start["v"], **properties}
    particles.add(start["x"][share], **{name: values[share] for name, values in given.items()})
    particles.reorder()  # LAMMPS sorts its atoms in space too
    return particles, share


def chain(start):
    """The melt, and a function that takes its steps. LAMMPS counts the repulsion of bonded beads with the bond."""
    import ppmpy as ppm
    from examples import polymer

    beads, share = particles_from(start, ppm.Box(*start["corners"], periodic=True))
    neighbours, bonds = ppm.Neighbours(beads, 1.12, skin=0.4), ppm.Bonds(beads)
    bonds.add(start["bonds"][share])
    keys = (ppm.random.key(1, "bath", step) for step in range(10**9))

    def forces():
        neighbours.update()
        beads.apply(polymer.bath, key=next(keys), friction=0.1, dt=0.012)
        neighbours.apply(polymer.repulsion)
        bonds.apply(polymer.fene)

    def advance(steps):
        for _ in range(steps):
            ppm.stepping.velocity_verlet(beads, forces, 0.012)

    forces()
    return beads, advance, 1.0


def chute(start):
    import ppmpy as ppm
    from examples import granular_flow

    lower, upper = start["corners"] + np.array([[0, 0, -1], [0, 0, 1]])
    box = ppm.Box(lower, upper, periodic=(True, True, False))
    mobility = (start["type"] == 1) / start["rmass"]
    grains, _ = particles_from(start, box, spin=start["omega"], torque=0 * start["v"], mobility=mobility)
    neighbours = ppm.Neighbours(grains, 1.0, skin=0.1, state={"shear": (0.0, 0.0, 0.0)})
    dt, material, slope = 1e-4, {"stiffness": 2e5, "damping": 50.0}, math.radians(26)

    def advance(steps):
        """Velocity Verlet, with the two half kicks between steps taken as one."""
        for step in range(steps):
            grains.apply(granular_flow.leapfrog, kick=dt if step else dt / 2, drift=dt, slope=slope)
            neighbours.update()
            neighbours.apply(granular_flow.contact, dt=dt, **material)
        grains.apply(granular_flow.leapfrog, kick=dt / 2, drift=0.0, slope=slope)

    neighbours.apply(granular_flow.contact, dt=0.0, **material)
    return grains, advance, start["rmass"][0]


def run(name, path):
    sys.path.insert(0, str(HERE.parent))
    from ppmpy.runtime.timers import timers

    start, prepare = dict(np.load(path)), {"chain": chain, "chute": chute}[name]
    prepare(start)[1](STEPS // 2)  # loads the kernels
    particles, advance, mass = prepare(start)
    timers.reset()
    began = time.perf_counter()
    advance(STEPS)
    seconds = time.perf_counter() - began
    phases = {phase: 1e3 * spent / STEPS for phase, spent in timers.local_seconds.items()}
    particles["kinetic"] = mass / 2 * (particles["velocity"] ** 2).sum(axis=1)
    kinetic = particles.sum("kinetic") / particles.count()
    if particles.comm.rank == 0:
        print(json.dumps({"ms_per_step": 1e3 * seconds / STEPS, "kinetic": kinetic, "phases_ms": phases}))


def against_lammps(name, path):
    peer = HERE / "peers" / "lammps_bench.py", name, STEPS, path, "-suffix", "opt"
    for ranks in (1, 2):
        theirs, ours = [], []
        for _ in range(REPEATS):
            theirs.append(measure(*peer, ranks=ranks, python=PEER_PYTHON, env=PEER_LIBRARIES))
            ours.append(measure(__file__, "run", name, path, ranks=ranks))
        lammps, ppmpy = (min(runs, key=lambda one: one["ms_per_step"]) for runs in (theirs, ours))
        assert lammps["ranks"] == ranks
        figures = {
            "ppmpy_ms_per_step": ppmpy["ms_per_step"],
            "lammps_opt_ms_per_step": lammps["ms_per_step"],
            "times_as_fast": lammps["ms_per_step"] / ppmpy["ms_per_step"],
            "kinetic_energy_relative_difference": abs(ppmpy["kinetic"] / lammps["kinetic"] - 1),
            "phases_ms": ppmpy["phases_ms"],
        }
        record("chain_and_chute", {f"{name}_ranks_{ranks}": figures})


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["run", name, path]:
            run(name, path)
        case parts:
            with tempfile.TemporaryDirectory() as folder:
                for name in parts or ("chain", "chute"):
                    against_lammps(name, Path(folder) / "start.npz")
