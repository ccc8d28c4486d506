"""Particle strength exchange against the random walk, on a problem with a closed form.

    python examples/pse_vs_random_walk.py --out comparison

After Figs. 8 and 9 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology": u = x exp(-x²) diffuses
on x > 0 and is held at 0 at x = 0. Writes errors.csv and a picture, and prints the orders of convergence.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm

D, END, STEPS, LENGTH = 1e-4, 10.0, 100, 6.0
WALLS = {"x-": "dirichlet", "x+": "neumann"}
BINS = np.linspace(0, LENGTH, 31)


def exact(x, t):
    return x / (1 + 4 * D * t) ** 1.5 * np.exp(-(x**2) / (1 + 4 * D * t))


def exact_in_bins(t):
    return -np.diff(np.exp(-(BINS**2) / (1 + 4 * D * t))) / (2 * np.sqrt(1 + 4 * D * t)) / np.diff(BINS)


def line(count):
    particles = ppm.Particles(ppm.Topology(ppm.Box(0, LENGTH)))
    ids = np.arange(particles.comm.rank, count, particles.comm.size)
    x = (ids + 0.5) * LENGTH / count
    particles.add(x, ids=ids, u=exact(x, 0), strength=exact(x, 0) * LENGTH / count)
    return particles


def exchange(count, order):
    """The particles at the end, and the root mean square of their errors."""
    particles = line(count)
    pse = ppm.operators.PSE(particles, D, spacing=LENGTH / count, order=order, walls=WALLS)
    pse.advance("u", END, dt=END / STEPS, stepper=ppm.stepping.rk4)
    particles["error"] = (particles["u"] - exact(particles.x[:, 0], END)) ** 2
    return particles, np.sqrt(particles.sum("error") / count)


def walk(count, seed):
    """The mean concentration in each bin at the end, and the root mean square of its errors."""
    particles = line(count)
    for step in range(STEPS):
        ppm.methods.random_walk_step(particles, D, END / STEPS, seed=seed, step=step, walls=WALLS)
    amounts = np.histogram(particles.x[:, 0], BINS, weights=particles["strength"])[0]
    u = particles.comm.allreduce(amounts) / np.diff(BINS)
    return u, np.sqrt(np.mean((u - exact_in_bins(END)) ** 2))


def draw(path, sampled, exchanged, errors):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels, x = figure.subplots(1, 3), np.linspace(0, 4, 200)
    for panel, title, points in zip(panels, ["Random walk", "PSE"], [sampled, exchanged], strict=False):
        panel.plot(x, exact(x, END), "k", linewidth=1, label="exact")
        panel.plot(*points, "o", markerfacecolor="none", label="60 particles")
        panel.set(title=title, xlabel="x", ylabel=f"u at t = {END:g}", xlim=(0, 4))
        panel.legend()
    for (method, found), marker in zip(errors.items(), "^os", strict=True):
        panels[2].loglog(
            list(found), list(found.values()), marker + "-", label=f"{method}: slope {slope(found):.2f}"
        )
    panels[2].set(title="Convergence", xlabel="particles", ylabel="root mean square error")
    panels[2].legend(loc="lower right", fontsize="small")
    panels[2].set_xlim(right=3e5)
    panels[1].set_ylim(panels[0].get_ylim())
    figure.savefig(path, dpi=120)


def slope(errors):
    return np.polyfit(np.log(list(errors)), np.log(list(errors.values())), 1)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=16, help="random walks to average the error over")
    parser.add_argument("--out", type=Path, default=Path("pse_vs_random_walk"))
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    errors = {
        "random walk": {
            n: np.sqrt(np.mean([walk(n, seed)[1] ** 2 for seed in range(options.runs)]))
            for n in (240, 960, 3840, 15360, 61440)
        },
        **{f"PSE of order {r}": {n: exchange(n, r)[1] for n in (60, 120, 240, 480, 960)} for r in (2, 4)},
    }
    particles = exchange(60, 2)[0]
    sampled, exchanged = (
        ((BINS[1:] + BINS[:-1]) / 2, walk(60, 0)[0]),
        (particles.gather("x"), particles.gather("u")),
    )
    if particles.comm.rank > 0:
        return
    options.out.mkdir(parents=True, exist_ok=True)
    rows = [f"{method},{n},{error}\n" for method, found in errors.items() for n, error in found.items()]
    (options.out / "errors.csv").write_text("method,particles,error\n" + "".join(rows))
    draw(options.out / "pse_vs_random_walk.png", sampled, exchanged, errors)
    for method, found in errors.items():
        print(f"{method} converges at order {-slope(found):.2f}")


if __name__ == "__main__":
    main()
