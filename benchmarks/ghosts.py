"""Ghosts of the three cell-list schemes, side by side, for evenly spread particles in a periodic box."""

import json
import sys

import numpy as np
from harness import measure, record

#: Dimensions, cutoffs along the box, and particles.
CASES = [(2, 64, 400_000), (3, 24, 100_000)]


def count():
    import ppmpy as ppm
    from ppmpy.runtime import random
    from ppmpy.runtime.mpi import world

    comm, figures = world(), {}
    for dimension, side, total in CASES:
        box = ppm.Box([0] * dimension, [side] * dimension, periodic=True)
        x = side * random.uniforms(random.key(1, "start"), np.arange(comm.rank, total, comm.size), dimension)
        particles = ppm.Particles(ppm.Topology.bisection(box, x))
        particles.add(x)
        ghosts = {
            scheme: comm.allreduce(int(ppm.Neighbours(particles, 1.0, scheme=scheme).ghosts.sum()))
            for scheme in ("one-sided", "half-shell", "diagonal")
        }
        saving = 1 - ghosts["diagonal"] / ghosts["half-shell"]
        figures[f"{dimension}d_on_{comm.size}_ranks"] = ghosts | {"saving_over_half_shell": saving}
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    if sys.argv[1:] == ["count"]:
        count()
    else:
        for ranks in (1, 5):
            record("ghosts", measure(__file__, "count", ranks=ranks))
