"""Molecules released at x = -0.95 diffuse in (-1, 1): as a field for x < 0, and one by one for x > 0.

These are Figs. 3.3, 3.5, 4.2 and 4.3 of Franz, Flegg, Chapman and Erban, "Multiscale reaction-diffusion
algorithms: PDE-assisted Brownian dynamics". Both algorithms get the means right; the variances need an overlap.

    python examples/hybrid_diffusion.py --out hybrid
    python examples/hybrid_diffusion.py --overlap 0.1 --out hybrid

The first writes profiles.png and spread.png. The second runs that one case, and writes profiles.png and
counts.csv, with a row per run of the ten bin counts on (0, 1) at t = 0.2. Any rank count will do.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.methods import Hybrid, ensemble

START, COUNT, END, CELLS = -0.95, 100, 0.2, 200
EDGES, FACES = np.linspace(0, 1, 11), np.linspace(-1, 1, CELLS + 1)
TIMES, COUNTS = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6], [25, 50, 100, 200]


def start(seed, comm, overlap, count):
    model = Hybrid(
        ppm.Box(-1, 1),
        {"a": 1.0},
        shape=CELLS,
        molecules=ppm.Box(0, 1),
        overlap=overlap,
        dt=1e-3,
        seed=seed,
        comm=comm,
    )
    model.add("a", lambda x: count / 0.02 * (np.abs(x - START) < 0.01))  # the two cells beside the point
    return model


def profile(seed, comm, overlap):
    model = start(seed, comm, overlap, COUNT)
    model.run(END)
    left = model.field("a") + model.histogram("a", FACES) * CELLS / 2
    return {"bins": model.histogram("a", EDGES), "left": left[: CELLS // 2]}


def spread(seed, comm, overlap):
    """The count in (0, 1) at several times, and for several totals."""

    def count(model, time):
        model.run(time)
        return np.count_nonzero(model.x >= 0)

    model = start(seed, comm, overlap, COUNT)
    return {
        "time": [count(model, time) for time in TIMES],
        "total": [count(start(seed, comm, overlap, total), END) for total in COUNTS],
    }


def chances(edges, time):
    """That one molecule lies in each bin, from the cosine series."""
    k = np.arange(1, 100)[:, None] * np.pi / 2
    modes = np.cos(k * (START + 1)) * np.exp(-(k**2) * time) * np.sin(k * (edges + 1)) / k
    return np.diff(edges / 2 + modes.sum(axis=0))


def title(overlap):
    return f"algorithm B, overlap {overlap:g}" if overlap else "algorithm A"


def plot_profiles(path, results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8 * len(results)), layout="constrained")
    middles, p = EDGES[1:] - 0.05, chances(EDGES, END)
    for (overlap, found), (mean, variance) in zip(
        results.items(), figure.subplots(len(results), 2, squeeze=False), strict=True
    ):
        mean.plot(
            FACES[1 : CELLS // 2 + 1] - 1 / CELLS,
            found["left"].mean,
            "k",
            label="field, with the overlap's molecules",
        )
        mean.bar(middles, 10 * found["bins"].mean, 0.1, color="0.7", edgecolor="w", label="molecules")
        mean.plot(FACES[1:] - 1 / CELLS, COUNT * chances(FACES, END) * CELLS / 2, "r--", label="exact")
        mean.set(xlabel="x", ylabel="mean concentration", title=title(overlap))
        variance.bar(middles, found["bins"].variance, 0.1, color="0.7", edgecolor="w", label="measured")
        variance.plot(middles, COUNT * p * (1 - p), "r--", label="exact")
        variance.set(
            xlabel="x", ylabel="variance of a bin's count", title=f"{found['bins'].runs} runs, t = {END}"
        )
        mean.legend()
        variance.legend()
    figure.savefig(path, dpi=110)


def plot_spread(path, results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.6), layout="constrained")
    right = np.array([chances(EDGES, time).sum() for time in TIMES]), chances(EDGES, END).sum()
    for (overlap, found), panels in zip(results.items(), figure.subplots(2, 2), strict=True):
        for panel, name, x, n, p in zip(
            panels, found, (TIMES, COUNTS), (COUNT, np.array(COUNTS)), right, strict=True
        ):
            deviation = np.sqrt(n * p * (1 - p))
            panel.fill_between(
                x, n * p - deviation, n * p + deviation, color="0.85", label="exact ± deviation"
            )
            panel.plot(x, n * p, "r--")
            panel.errorbar(
                x, found[name].mean, found[name].variance ** 0.5, fmt="ko", capsize=4, label="measured"
            )
            panel.set(xlabel=name, ylabel="molecules in (0, 1)", title=title(overlap))
            panel.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--overlap", type=float, help="run only this case; 0 is algorithm A")
    parser.add_argument("--runs", type=int, help="1000 by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("hybrid_diffusion"))
    parser.add_argument("--small", action="store_true", help="20 runs by default")
    options = parser.parse_args()
    runs = (20 if options.small else 1000) if options.runs is None else options.runs
    overlaps = [0.0, 0.1] if options.overlap is None else [options.overlap]

    def repeat(simulate):
        return {
            o: ensemble(partial(simulate, overlap=o), runs, seed=options.seed, keep=True) for o in overlaps
        }

    try:
        options.out.mkdir(parents=True, exist_ok=True)
        profiles, spreads = repeat(profile), repeat(spread) if options.overlap is None else None
    except (OSError, ppm.InputError) as error:
        parser.exit(2, f"{error}\n" if MPI.COMM_WORLD.rank == 0 else None)
    if MPI.COMM_WORLD.rank > 0:
        return
    plot_profiles(options.out / "profiles.png", profiles)
    if spreads:
        plot_spread(options.out / "spread.png", spreads)
    else:
        header = ",".join(f"bin_{k}" for k in range(10))
        counts = profiles[options.overlap]["bins"].samples
        np.savetxt(options.out / "counts.csv", counts, fmt="%d", delimiter=",", header=header, comments="")
    p = chances(EDGES, END).sum()
    print(
        f"The count in (0, 1) should have the mean {COUNT * p:.3f} and the variance {COUNT * p * (1 - p):.3f}."
    )
    for overlap, found in profiles.items():
        totals = found["bins"].samples.sum(axis=1)
        print(f"{title(overlap)}: mean {totals.mean():.3f}, variance {totals.var(ddof=min(runs - 1, 1)):.3f}")


if __name__ == "__main__":
    main()
