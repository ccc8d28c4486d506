"""A Poisson problem on particles that are scattered over a disc, by DC-PSE and PETSc, at orders 2 and 4.

    mpirun -n 2 python examples/scattered_poisson.py --out poisson

The solution is sin(3x) cos(2y). The particles on the rim and in a thin band outside it are held at that value.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm
from ppmpy import random


def exact(x):
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1])


def solved(count, order):
    """Particles with the solution "u", from a lattice of ``count`` to the radius, each moved by up to 0.3 spacings."""
    cloud, h, side = ppm.Particles(ppm.Topology(ppm.Box((-2, -2), (2, 2)))), 1 / count, 3 * count
    ids = np.arange(cloud.comm.rank, side * side, cloud.comm.size)
    x = h * (np.c_[ids % side, ids // side] + 0.6 * random.uniforms(random.key(1, "x"), ids, 2)) - 1.5
    kept = np.hypot(*x.T) < 1 + 3 * h
    cloud.add(x[kept], ids=ids[kept])
    laplacian = ppm.operators.Derivative(cloud, {(2, 0): 1, (0, 2): 1}, order=order, spacing=h)
    cloud["u"] = laplacian.solve(-13 * exact(cloud.x), fixed=np.hypot(*cloud.x.T) >= 1, values=exact(cloud.x))
    return cloud.gather("x"), cloud.gather("u")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--counts", type=int, nargs="+", default=[10, 20, 40, 80], help="particles per radius"
    )
    parser.add_argument("--out", type=Path, default=Path("scattered_poisson"))
    options = parser.parse_args()
    runs = {order: [solved(count, order) for count in options.counts] for order in (2, 4)}
    if runs[2][0][0] is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        x, u = runs[2][1]
        figure.colorbar(left.scatter(*x.T, 12, u, cmap="coolwarm"), label="u")
        left.set(xlabel="x", ylabel="y", aspect="equal")
        spacings = 1 / np.array(options.counts)
        for order, found in runs.items():
            errors = [np.abs(u - exact(x)).max() for x, u in found]
            slope = np.polyfit(np.log(spacings), np.log(errors), 1)[0]
            right.loglog(spacings, errors, "o-", label=f"order {order}: slope {slope:.2f}")
            print(f"order {order}: the error falls at order {slope:.2f}, to {errors[-1]:.2e}")
        right.set(xlabel="spacing", ylabel="largest error")
        right.set_xticks(spacings, [f"1/{count}" for count in options.counts])
        right.set_xticks([], minor=True)
        right.legend()
        options.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(options.out / "scattered_poisson.png", dpi=120)
