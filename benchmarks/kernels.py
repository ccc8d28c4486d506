"""What the checks that are always made cost, and what cutoffs that differ tenfold cost. Both in CPU time."""

import sys
import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from harness import HERE, record

import ppmpy as ppm
from ppmpy.runtime import kernel

sys.path.insert(0, str(HERE.parent))
from examples import lennard_jones as melt

ROUNDS = 60


def alternating(works, rounds):
    """The CPU seconds of each piece of work, a row for each round."""
    times = np.empty((rounds + 1, len(works)))
    for row in times:
        for k, work in enumerate(works):
            began = time.process_time()
            work()
            row[k] = time.process_time() - began
    return times[1:]  # the first round compiles


def without_checks():
    stack, jit = ExitStack(), kernel.jit
    for name, stand_in in {
        "runtime.kernel.jit": lambda **options: jit(**options | {"boundscheck": False}),
        "runtime.kernel._as_table": lambda value: value,
        "runtime.checking.refuse_nan": lambda *_: None,
        "particles.kernels.PairKernel.refuse_one_sidedness": lambda *_: None,
        "particles.particles.Particles._check_tuple": lambda *_: None,
        "runtime.kernel.Kernel._warn_of_changed_globals": lambda *_: None,
    }.items():
        stack.enter_context(patch(f"ppmpy.{name}", stand_in))
    return stack


def mixture(p, q, dx, r2, depths):
    s2 = 1 / r2
    s6 = s2 * s2 * s2
    push = 24 * depths[p.kind, q.kind] * s6 * (2 * s6 - 1) * s2 * dx
    p.force -= push
    q.force += push


def checks():
    """A Lennard-Jones step, plain and with a table by kind, against the same step with the checks taken out."""
    atoms = melt.crystal(20)
    atoms["kind"] = atoms.ids % 2
    neighbours = ppm.Neighbours(atoms, melt.CUTOFF, skin=melt.SKIN)

    def stepper(function, reads, parameters):
        compiled = ppm.pair_kernel(reads=reads, adds="force")(function)

        def forces():
            atoms["force"] = 0.0
            neighbours.apply(compiled, **parameters)

        return lambda: ppm.stepping.velocity_verlet(atoms, forces, 1e-9)

    cases = {
        "plain": (melt.lennard_jones.function, (), {}),
        "with_a_table": (mixture, "kind", {"depths": np.ones((2, 2))}),
    }
    for name, case in cases.items():
        with without_checks():
            bare = stepper(*case)
        checked, ratios = stepper(*case), []
        for _ in range(ROUNDS):
            ours = alternating([checked], 2).min()
            with without_checks():
                ratios.append(ours / alternating([bare], 2).min())
        record(
            "kernels",
            {f"checks_{name}": {"ms_per_step": 1e3 * ours, "percent": 100 * (np.median(ratios) - 1)}},
        )


def sizes():
    """The time to build lists for 100,000 particles, for each true pair."""
    rng, count = np.random.default_rng(0), 100_000
    particles = ppm.Particles(ppm.Topology(ppm.Box([0] * 3, [1] * 3, periodic=True)))
    few_large = np.where(rng.random(count) < 1e-3, 0.4, 0.04)
    # With as much volume in each factor of size, as in a graded sand.
    graded = 0.03 * (1 - 0.999 * rng.random(count)) ** (-1 / 3)
    particles.add(rng.random((count, 3)), few_large=few_large, graded=graded)
    particles.reorder()
    lists = {
        name: ppm.Neighbours(particles, cutoff)
        for name, cutoff in (("equal", 0.045), *[(n, n) for n in particles.properties])
    }
    seconds = alternating([one.rebuild for one in lists.values()], 3).min(axis=0)
    pairs = np.array([len(one.lists.partners) for one in lists.values()])
    record(
        "kernels",
        {
            "ns_per_pair": dict(zip(lists, 1e9 * seconds / pairs, strict=True)),
            "pairs": dict(zip(lists, pairs.tolist(), strict=True)),
        },
    )


if __name__ == "__main__":
    checks()
    sizes()
