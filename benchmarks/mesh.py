"""Periodic Poisson solves against SciPy's FFT, and the M'4 deposit against numpy.add.at.

Run as ``python benchmarks/mesh.py [poisson | deposit | multigrid]``.
"""

import json
import sys
import time
from itertools import product

import numpy as np
from harness import best_of, measure, record
from scipy import fft

import ppmpy as ppm

PERIODIC = ppm.Box([0] * 3, [1] * 3, periodic=True)
PARTICLES = 10_000_000


def time_poisson(n):
    mesh = ppm.Mesh(PERIODIC, n)
    density = mesh.field(np.random.default_rng(mesh.comm.rank).normal(size=mesh.block))
    solver = ppm.Poisson(mesh, neutralise=True)

    def solve():
        solver.solve(density)
        mesh.comm.Barrier()

    repeats = 4 if n > 128 else 15
    seconds = {"ppmpy": best_of(solve, repeats)}
    if mesh.comm.size == 1:
        seconds["scipy"] = best_of(lambda: fft.irfftn(fft.rfftn(density.values), mesh.shape), repeats)
    return seconds


def add_at(x, q, n):
    """M'4 in numpy at its best: flat indices, and blocks of particles that stay in the cache."""
    nodes = np.zeros(n**3)
    for first in range(0, len(x), 1 << 14):
        cell, t = np.divmod(x[first : first + (1 << 14)].T.copy() * n - 0.5, 1)
        weights = [(2 - s) ** 2 * (1 - s) / 2 for s in (1 + t, 2 - t)]
        weights[1:1] = [1 + s * s * (1.5 * s - 2.5) for s in (t, 1 - t)]
        index = [(cell.astype(int) + k - 1) % n * [[n * n], [n], [1]] for k in range(4)]
        for i, j in product(range(4), repeat=2):
            line, share = (
                index[i][0] + index[j][1],
                q[first : first + (1 << 14)] * weights[i][0] * weights[j][1],
            )
            for k in range(4):
                np.add.at(nodes, line + index[k][2], share * weights[k][2])
    return nodes.reshape(n, n, n) * n**3


def time_deposit(n):
    rng, mesh = np.random.default_rng(0), ppm.Mesh(PERIODIC, n)
    x, q = rng.random((PARTICLES, 3)), rng.normal(size=PARTICLES)
    particles = ppm.Particles(ppm.Topology(PERIODIC))
    particles.add(x, charge=q)
    density = mesh.deposit(particles, "charge")
    seconds = {
        "deposit": best_of(lambda: mesh.deposit(particles, "charge"), 5),
        "interpolate": best_of(lambda: density.at(particles), 2),
    }
    start = time.perf_counter()
    expected = add_at(x, q, n)
    seconds["add_at"] = time.perf_counter() - start
    np.testing.assert_allclose(density.values / n**3, expected / n**3, atol=1e-11)
    return seconds


def time_multigrid(n):
    mesh = ppm.Mesh(ppm.Box([0] * 3, [1] * 3), n, walls={"x": "dirichlet", "y-": "dirichlet"})
    density, start = mesh.field(np.random.default_rng(0).normal(size=mesh.block)), time.perf_counter()
    solver = ppm.Poisson(mesh)
    setup = time.perf_counter() - start
    return {
        "setup_s": setup,
        "solve_s": best_of(lambda: solver.solve(density), 1),
        "iterations": solver.iterations,
    }


def poisson():
    for n in (128, 256):
        # In turns, so that a slow spell of the machine does not fall on one side alone.
        runs = [measure(__file__, "time_poisson", n, ranks=ranks) for ranks in (1, 2, 1, 2)]
        one, two = ({key: min(a[key], b[key]) for key in a} for a, b in (runs[::2], runs[1::2]))
        figures = {
            "scipy_pair_ms": 1e3 * one["scipy"],
            "one_rank_ms": 1e3 * one["ppmpy"],
            "two_ranks_ms": 1e3 * two["ppmpy"],
            "time_over_scipy": one["ppmpy"] / one["scipy"],
            "speedup_on_two_ranks": one["ppmpy"] / two["ppmpy"],
        }
        record("mesh", {f"periodic_poisson_{n}": figures})


def deposit():
    for n in (128, 256):
        seconds = measure(__file__, "time_deposit", n)
        figures = {f"{name}_ns": 1e9 * value / PARTICLES for name, value in seconds.items()}
        record("mesh", {f"m4_{n}": figures | {"speedup": seconds["add_at"] / seconds["deposit"]}})


def multigrid():
    record("mesh", {f"multigrid_{n}": measure(__file__, "time_multigrid", n) for n in (64, 128)})


if __name__ == "__main__":
    timers = {work.__name__: work for work in (time_poisson, time_deposit, time_multigrid)}
    parts = {work.__name__: work for work in (poisson, deposit, multigrid)}
    if len(sys.argv) == 3 and sys.argv[1] in timers:
        result = timers[sys.argv[1]](int(sys.argv[2]))
        if ppm.Topology(PERIODIC).comm.rank == 0:
            print(json.dumps(result))
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
