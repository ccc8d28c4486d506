"""Grains with friction flow down a rough slope, by the discrete element method, and take on Bagnold's profile.

    mpirun -n 2 python examples/granular_flow.py --out chute

A contact is a damped spring along its normal, and across it a spring that slips at Coulomb's limit.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import ppmpy as ppm
from ppmpy import random

SIDE, LAYERS, SLOPE, FRICTION, DT = 6, 36, math.radians(26), 0.5, 1e-3  # diameter, mass and gravity are 1


@ppm.pair_kernel(reads=["velocity", "spin", "mobility"], adds=["force", "torque"], keeps="shear")
def contact(p, q, dx, r2, pair, dt, stiffness=2e4, damping=16.0):
    """``mobility`` is the inverse of the mass, and 0 for the grains of the base."""
    r, mobility = math.sqrt(r2), p.mobility + q.mobility
    normal, relative = dx / r, p.velocity - q.velocity
    push = stiffness * (1 - r) + (damping * (relative @ normal) / mobility if mobility else 0.0)
    shear = pair.shear + dt * (
        relative - (relative @ normal) * normal + np.cross(p.spin + q.spin, normal) / 2
    )
    shear -= (shear @ normal) * normal
    pair.shear = shear * min(1.0, FRICTION * abs(push) / (2 / 7 * stiffness * np.linalg.norm(shear) + 1e-300))
    friction = -2 / 7 * stiffness * pair.shear
    p.force += friction - push * normal
    q.force -= friction - push * normal
    p.torque += np.cross(normal, friction) / 2
    q.torque += np.cross(normal, friction) / 2


@ppm.particle_kernel(reads="mobility", writes=["x", "velocity", "spin", "force", "torque"])
def leapfrog(p, kick, drift, slope):
    if p.mobility:
        p.velocity += kick * (p.mobility * p.force + ppm.vector(math.sin(slope), 0, -math.cos(slope)))
        p.spin += kick * 10 * p.mobility * p.torque
        p.x += drift * p.velocity
    p.force = p.torque = 0.0


def flow(duration):
    """Heights and speeds down the slope, sampled over the last quarter of the run; and the grains at its end."""
    box = ppm.Box((0, 0, -1), (SIDE, SIDE, 2 * LAYERS), periodic=(True, True, False))
    grains = ppm.Particles(ppm.Topology.slab(box, axis=0))
    ids = np.arange(grains.comm.rank, 25 * (LAYERS + 1), grains.comm.size)
    jitter = random.uniforms(random.key(1, "start"), ids, 3) * np.where(
        ids[:, None] < 25, [0.3, 0.3, 0.6], 0.2
    )
    x = 1.2 * np.c_[ids % 5, ids // 5 % 5, ids // 25 + 0.5 * (ids >= 25)] + jitter
    zeros = dict.fromkeys(["spin", "force", "torque"], 0 * x)
    grains.add(
        x,
        ids=ids,
        mobility=1.0 * (ids >= 25),
        velocity=(ids >= 25)[:, None] * x[:, 2:] * [0.3, 0, 0],
        **zeros,
    )
    neighbours = ppm.Neighbours(grains, 1.0, skin=0.4, state={"shear": (0.0, 0.0, 0.0)})
    steps, samples = round(duration / DT), []
    for step in range(steps):
        neighbours.update()
        neighbours.apply(contact, dt=DT)
        grains.apply(leapfrog, kick=DT, drift=DT, slope=SLOPE)
        if step >= 0.75 * steps and step % 100 == 0:
            samples.append((grains.gather("x"), grains.gather("velocity")))
    return samples


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--duration", type=float, default=150.0)
    parser.add_argument("--out", type=Path, default=Path("granular_flow"))
    options = parser.parse_args()
    samples = flow(options.duration)
    if samples[0][0] is not None:
        from matplotlib.figure import Figure

        x, velocity = np.array(samples).swapaxes(0, 1)[:, :, 25:]
        order = np.argsort(x[..., 2], axis=None).reshape(20, -1)  # twenty layers with equal numbers of grains
        heights, speeds = x[..., 2].flat[order].mean(axis=1), velocity[..., 0].flat[order].mean(axis=1)
        shape = 1 - (1 - (np.arange(20) + 0.5) / 20) ** 1.5  # Bagnold's, from the share of the weight above
        bagnold = np.polyval(np.polyfit(shape, speeds, 1), shape)
        figure = Figure(figsize=(7, 5), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True, width_ratios=(1, 3))
        left.scatter(x[-1, :, 0], x[-1, :, 2], 60, velocity[-1, :, 0], edgecolors="k", linewidths=0.3)
        left.set(xlabel="down the slope", ylabel="height (diameters)", aspect="equal")
        right.plot(speeds, heights, "o", bagnold, heights, "-")
        right.set(xlabel="mean speed")
        right.legend(["grains", "Bagnold's profile, fitted"])
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / "granular_flow.png", dpi=120)
        print(f"speed at the top: {speeds[-1]:.3f}; off Bagnold's profile by {np.std(speeds - bagnold):.3f}")
