"""Stiff bead-spring polymers in a heat bath: Kremer and Grest's model with a bending energy, from bonds and angles.

    mpirun -n 2 python examples/polymer.py --out polymer

The direction of such a chain is forgotten by the factor coth(k) - 1/k at each bead, where k is the stiffness in kT.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import ppmpy as ppm
from ppmpy import random

CHAINS, BEADS, STIFFNESS, SIDE, DT = 64, 20, 5.0, 48.0, 0.01


@ppm.pair_kernel(adds="force")
def repulsion(p, q, dx, r2):
    s6 = 1 / r2**3
    push = 24 * s6 * (2 * s6 - 1) / r2 * dx
    p.force -= push
    q.force += push


@ppm.pair_kernel(adds="force")
def fene(p, q, dx, r2, spring=30.0, longest=1.5):
    if r2 >= longest**2:
        raise ValueError("a bond is overstretched; shorten the step")
    pull = spring / (1 - r2 / longest**2) * dx
    p.force += pull
    q.force -= pull


@ppm.angle_kernel(adds="force")
def bending(p, q, r, a, b):
    """The energy is STIFFNESS (1 + cos), with the cosine between the two arms."""
    factor = STIFFNESS / math.sqrt((a @ a) * (b @ b))
    on_p, on_r = factor * (a @ b / (a @ a) * a - b), factor * (a @ b / (b @ b) * b - a)
    p.force += on_p
    q.force -= on_p + on_r
    r.force += on_r


@ppm.particle_kernel(reads=["ids", "velocity"], writes="force")
def bath(p, key, friction, dt):
    own = random.stream(key, p.ids)
    noise = ppm.vector(random.uniform(own, 0), random.uniform(own, 1), random.uniform(own, 2)) - 0.5
    p.force = math.sqrt(24 * friction / dt) * noise - friction * p.velocity


def simulate(steps):
    beads = ppm.Particles(ppm.Topology(ppm.Box([0] * 3, [SIDE] * 3, periodic=True)))
    ids = np.arange(beads.comm.rank, CHAINS * BEADS, beads.comm.size)
    chain, place = np.divmod(ids, BEADS)
    x = np.c_[0.97 * place + 7 * chain, SIDE / 8 * (chain % 8), SIDE / 8 * (chain // 8)]
    beads.add(x, ids=ids, velocity=0 * x, force=0 * x)
    neighbours = ppm.Neighbours(beads, 2 ** (1 / 6), skin=1.0)
    bonds, angles = ppm.Bonds(beads), ppm.Angles(beads)
    bonds.add(ids[place < BEADS - 1, None] + [0, 1])
    angles.add(ids[place < BEADS - 2, None] + [0, 1, 2])

    def forces():
        neighbours.update()
        beads.apply(bath, key=random.key(1, "bath", step), friction=0.5, dt=DT)
        return neighbours.apply(repulsion) + bonds.apply(fene) + angles.apply(bending)

    for step in range(steps):
        ppm.stepping.velocity_verlet(beads, forces, DT)
        if step >= steps // 2 and step % 50 == 0:
            yield beads.gather("x")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--out", type=Path, default=Path("polymer"))
    options = parser.parse_args()
    if (frames := list(simulate(options.steps)))[0] is not None:
        from matplotlib.figure import Figure

        links = (np.diff(np.reshape(frames, (-1, BEADS, 3)), axis=1) + SIDE / 2) % SIDE - SIDE / 2
        lengths, apart = np.linalg.norm(links, axis=2, keepdims=True), np.arange(1, 11)
        units = links / lengths
        memory = [(units[:, s:] * units[:, :-s]).sum(axis=2).mean() for s in apart]
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(*links[-8:].cumsum(axis=1).T[1:], ".-")
        left.set(xlabel="y (σ)", ylabel="z (σ)", title="eight chains, from a common origin", aspect="equal")
        right.plot(apart, memory, "o", apart, (1 / math.tanh(STIFFNESS) - 1 / STIFFNESS) ** apart, "-")
        right.set(xlabel="bonds apart", ylabel="mean cosine between bonds")
        right.legend(["simulated", "a chain that may cross itself"])
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / "polymer.png", dpi=120)
        print(f"mean bond length: {lengths.mean():.4f}; mean cosine between bonds: {memory[0]:.4f}")
