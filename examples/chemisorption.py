"""Polymers diffuse to a virus, and bind to free sites unless they are hydrolysed first. Lengths are in mm.

These are Figs. 5.3 and 5.4 of Franz, Flegg, Chapman and Erban, "Multiscale reaction-diffusion algorithms:
PDE-assisted Brownian dynamics", set against pure Brownian dynamics. The paper does not state how readily a free
site binds, so that is an option. Binding is exact at any step here, which allows one of 1 s for its 0.01 s.

    python examples/chemisorption.py --out chemisorption

It writes bound.csv, with the mean number bound and its error, and chemisorption.png. Any rank count will do.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.methods import Adsorbing, Brownian, Hybrid, Reaction, Reservoir, ensemble

SPECIES, HYDROLYSIS, BULK, DT = {"polymer": 5e-5}, 1.3e-4, 1.2e4, 1.0
EDGES = np.linspace(0, 1, 21)


def hybrid(surface, **shared):
    walls = {"x-": surface, "x+": Reservoir(lambda time: BULK * np.exp(-HYDROLYSIS * time))}
    model = Hybrid(
        ppm.Box(0, 2), SPECIES, shape=400, molecules=ppm.Box(0, 1), overlap=0.1, walls=walls, **shared
    )
    model.add("polymer", BULK)
    return model, lambda: model.x


def brownian(surface, **shared):
    model = Brownian(
        ppm.Box(0, 3), SPECIES, walls={"x-": surface}, **shared
    )  # deep enough to need no reservoir
    model.scatter("polymer", round(3 * BULK))
    return model, lambda: model.particles.x


def simulate(seed, comm, method, reactivity, minutes):
    surface, decay = Adsorbing(reactivity, sites=(100, 100)), Reaction("polymer", [], rate=HYDROLYSIS)
    model, positions = method(surface, dt=DT, reactions=[decay], seed=seed, comm=comm)
    bound, profiles = [], []
    for minute in range(minutes + 1):
        model.run(60 * minute)
        bound.append(surface.bound.sum())
        profiles.append(np.histogram(positions(), EDGES)[0] / np.diff(EDGES))
    return {"bound": bound, "profiles": profiles}


def plot(path, ours, pure, minutes):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    *panels, bound = figure.subplots(1, 3)
    middles, label = EDGES[1:] - 0.025, f"pure Brownian, mean of {pure['bound'].runs}"
    for panel, minute in zip(panels, (minutes // 4, minutes), strict=True):
        panel.bar(
            middles,
            ours["profiles"].samples[0, minute],
            0.05,
            color="0.7",
            edgecolor="w",
            label="hybrid, one run",
        )
        panel.plot(middles, pure["profiles"].mean[minute], "k", label=label)
        panel.set(
            xlabel="distance (mm)",
            ylabel="molecules per mm",
            title=f"after {minute} min",
            ylim=(0, 1.3 * BULK),
        )
        panel.legend(loc="upper left")
    bound.plot(ours["bound"].samples[:6].T, color="C2", linewidth=0.8)[0].set_label("hybrid, single runs")
    bound.plot(pure["bound"].mean, "k--", label=label)
    bound.set(xlabel="time (min)", ylabel="molecules bound")
    bound.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reactivity", type=float, default=5e-4, help="of a free site, in mm/s")
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("chemisorption"))
    parser.add_argument("--small", action="store_true", help="4 minutes in place of 80")
    options = parser.parse_args()
    minutes = 4 if options.small else 80
    run = partial(simulate, reactivity=options.reactivity, minutes=minutes)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        ours, pure = (
            ensemble(partial(run, method=method), options.runs, seed=options.seed, keep=True)
            for method in (hybrid, brownian)
        )
    except (OSError, ppm.InputError) as error:
        parser.exit(2, f"{error}\n" if MPI.COMM_WORLD.rank == 0 else None)
    if MPI.COMM_WORLD.rank > 0:
        return
    a, b = ours["bound"], pure["bound"]
    table, header = (
        np.c_[np.arange(minutes + 1), a.mean, a.error, b.mean, b.error],
        "minutes,hybrid,hybrid_error,brownian,brownian_error",
    )
    np.savetxt(options.out / "bound.csv", table, fmt="%.10g", delimiter=",", header=header, comments="")
    plot(options.out / "chemisorption.png", ours, pure, minutes)
    print(f"Bound after {minutes} min, hybrid: {a.mean[-1]:.0f} ± {a.error[-1]:.0f}")
    print(f"By pure Brownian dynamics: {b.mean[-1]:.0f} ± {b.error[-1]:.0f}")


if __name__ == "__main__":
    main()
