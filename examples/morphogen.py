"""Two gradients of a morphogen that decays in (-1, 1): a field for x < 0, and single molecules for x > -0.1.

These are Figs. 5.1 and 5.2 of Franz, Flegg, Chapman and Erban, "Multiscale reaction-diffusion algorithms:
PDE-assisted Brownian dynamics". In the first it flows in at x = -1; in the second it is made for x > 0.5.

    python examples/morphogen.py --out morphogen

It writes profiles.csv, with mean concentrations in 20 bins, and morphogen.png. Any rank count will do.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.methods import Hybrid, Influx, Reaction, ensemble

INFLUX, PRODUCTION, DECAY, SOURCE = 1000.0, 2000.0, 1.0, 0.5
CELLS, EDGES = 100, np.linspace(-1, 1, 21)
MODELS = {
    "influx": {"walls": {"x-": Influx(INFLUX)}, "reactions": [Reaction("a", [], rate=DECAY)]},
    "production": {
        "reactions": [
            Reaction("a", [], rate=DECAY),
            Reaction([], "a", rate=PRODUCTION, region=ppm.Box(SOURCE, 1)),
        ]
    },
}


def simulate(seed, comm, name, end):
    regions = {"shape": CELLS, "molecules": ppm.Box(0, 1), "overlap": 0.1}
    model = Hybrid(ppm.Box(-1, 1), {"a": 1.0}, dt=1e-3, seed=seed, comm=comm, **regions, **MODELS[name])
    model.run(end)
    field = model.field("a")
    return {"field": field, "bins": field.reshape(20, -1).mean(axis=1) + 10 * model.histogram("a", EDGES)}


def exact(name, edges, time):
    """The mean concentration in each bin, from the cosine series."""
    n = np.arange(2000)[:, None]
    k = n * np.pi / 2

    def integral(x):
        return (x + 1) * np.sinc(n * (x + 1) / 2)

    fed = INFLUX if name == "influx" else PRODUCTION * (integral(1) - integral(SOURCE))
    amplitudes = fed / (1 + (n == 0)) * -np.expm1(-(k**2 + DECAY) * time) / (k**2 + DECAY)
    return np.diff((amplitudes * integral(edges)).sum(axis=0)) / np.diff(edges)


def plot(path, results, end):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.6), layout="constrained")
    faces = np.linspace(-1, 1, CELLS + 1)
    x = faces[1:] - 1 / CELLS
    for (name, found), panels in zip(results.items(), figure.subplots(2, 2, sharey="row"), strict=True):
        field, bins = found["field"], found["bins"]
        shown = {
            "one run": (field.samples[0], bins.samples[0]),
            f"mean of {bins.runs} runs": (field.mean, bins.mean),
        }
        for panel, (label, (line, bars)) in zip(panels, shown.items(), strict=True):
            panel.plot(x[x < -0.1], line[x < -0.1], "k", label="field")
            panel.bar(-0.05, bars[9], 0.1, color="C2", edgecolor="w", label="overlap: both")
            panel.bar(EDGES[11:] - 0.05, bars[10:], 0.1, color="0.7", edgecolor="w", label="molecules")
            panel.plot(x, exact(name, faces, end), "r--", label="exact")
            panel.set(xlabel="x", ylabel="concentration", title=f"{name}, t = {end:g}: {label}")
            panel.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, help="100 by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("morphogen"))
    parser.add_argument("--small", action="store_true", help="16 runs by default, to t = 1")
    options = parser.parse_args()
    runs, end = (16, 1.0) if options.small else (100, 10.0)  # by 10 it is steady to 5e-5
    runs = runs if options.runs is None else options.runs
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        results = {
            name: ensemble(partial(simulate, name=name, end=end), runs, seed=options.seed, keep=True)
            for name in MODELS
        }
    except (OSError, ppm.InputError) as error:
        parser.exit(2, f"{error}\n" if MPI.COMM_WORLD.rank == 0 else None)
    if MPI.COMM_WORLD.rank > 0:
        return
    columns = {"x": EDGES[1:] - 0.05}
    for name, found in results.items():
        bins, expected = found["bins"], exact(name, EDGES, end)
        columns |= {name: bins.mean, f"{name}_error": bins.error, f"{name}_exact": expected}
        print(
            f"{name}: the mean is within {np.abs(bins.mean - expected).max() / expected.max():.1%} of the peak value"
        )
    table = np.transpose(list(columns.values()))
    np.savetxt(
        options.out / "profiles.csv", table, fmt="%.10g", delimiter=",", header=",".join(columns), comments=""
    )
    plot(options.out / "morphogen.png", results, end)


if __name__ == "__main__":
    main()
