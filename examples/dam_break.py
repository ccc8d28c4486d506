"""A dam breaks: weakly compressible SPH in 2D, beside Ritter's solution of the shallow-water equations.

    mpirun -n 2 python examples/dam_break.py --out dam

The depth, gravity and the density at rest are 1. Mirror images make the walls, along which the water slips.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import ppmpy as ppm

SOUND, VISCOSITY, LENGTH, END = 15.0, 0.02, 7, 5.0


@ppm.pair_kernel(reads=["velocity", "density"], adds=["acceleration", "compression"])
def fluid(p, q, dx, r2, h, mass):
    slope = mass * 35 / (4 * math.pi * h**4) * (1 - math.sqrt(r2) / (2 * h)) ** 3  # -m W'(r) / r, Wendland's
    closing = (p.velocity - q.velocity) @ dx
    pressure = SOUND**2 * (max(p.density - 1, 0) + max(q.density - 1, 0)) / (p.density * q.density)
    damping = VISCOSITY * SOUND * h * closing / (r2 + 0.01 * h * h)
    p.acceleration -= (pressure + damping) * slope * dx
    q.acceleration += (pressure + damping) * slope * dx
    smoothing = 0.05 * h * SOUND * (q.density - p.density)
    p.compression += (closing + smoothing) * slope
    q.compression += (closing - smoothing) * slope


@ppm.particle_kernel(writes=["x", "velocity", "density"])
def confine(p):
    """Bounce off the floor and the back wall, and let no water be stretched."""
    p.velocity *= ppm.vector(math.copysign(1, p.x[0]), math.copysign(1, p.x[1]))
    p.x, p.density = abs(p.x), max(p.density, 1.0)


def collapse(rows):
    """The water at the time END, from a reservoir that is ``rows`` particles deep."""
    water = ppm.Particles(ppm.Topology(ppm.Box((0, 0), (LENGTH + 3 * END, 3))))
    ids = np.arange(water.comm.rank, LENGTH * rows * rows, water.comm.size)
    x, h = (np.c_[ids // rows, ids % rows] + 0.5) / rows, 1.5 / rows
    water.add(
        x, ids=ids, velocity=0 * x, acceleration=0 * x, density=1 + (1 - x[:, 1]) / SOUND**2, compression=0.0
    )
    water.migrate(ppm.Topology.bisection(water.topology.box, water.x))
    neighbours = ppm.Neighbours(water, 2 * h, skin=h, mirrors=True, reflects="velocity")

    def rates(t):
        water.apply(confine)
        water["acceleration"], water["compression"] = (0, -1), 0
        neighbours.apply(fluid, h=h, mass=1 / rows**2)
        return {"x": "velocity", "velocity": "acceleration", "density": "compression"}

    steps = math.ceil(END * SOUND / h)
    for step in range(steps):
        ppm.stepping.runge_kutta(water, rates, step * END / steps, END / steps)
        water.apply(confine)
        neighbours.update()
    return water


def ritter(x):
    """The depth at a distance x past the dam."""
    return (2 - np.clip(x / END, -1, 2)) ** 2 / 9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=24, help="particles over the depth")
    parser.add_argument("--out", type=Path, default=Path("dam_break"))
    options = parser.parse_args()
    water = collapse(options.rows)
    x, velocity = water.gather("x"), water.gather("velocity")
    if x is not None:
        from matplotlib.figure import Figure

        along, line = x[:, 0] - LENGTH, np.linspace(-LENGTH, 2 * END, 200)
        figure = Figure(figsize=(10, 3.2), layout="constrained")
        axes = figure.subplots(
            subplot_kw={"xlabel": "distance past the dam (depths)", "ylabel": "height (depths)"}
        )
        figure.colorbar(axes.scatter(along, x[:, 1], 3, velocity[:, 0]), label="velocity along the floor")
        axes.plot(line, ritter(line), "r", label=f"Ritter's surface at t = {END:g}")
        axes.legend()
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / "dam_break.png", dpi=120)
        np.savetxt(options.out / "water.csv", np.c_[along, x[:, 1]], delimiter=",", header="x,y", comments="")
        print(f"water past the dam: {(along > 0).sum() / options.rows**2:.4f}; Ritter: {8 / 27 * END:.4f}")
