"""Cells of type alpha secrete a chemical and turn into type beta, which takes it up and climbs its gradient.

These are Figs. 1 to 3 of Bruna, Maini and Robinson, "Particle-based simulations of reaction-diffusion processes
with Aboria". The paper leaves three numbers open: here the box has side 1, the sensitivity is 5 and the decay
0.5. The cells' range is the 0.02 of its Fig. 1. The step is 4.5 times the paper's, and moves a pair by half that.

    python examples/chemotaxis.py --out chemotaxis

It writes populations.csv, with the mean numbers of cells, densities.png and curves.png. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import ppmpy as ppm
from ppmpy import random
from ppmpy.methods import Brownian, Chemotaxis, MeshChemical, Potential, Reaction, ensemble

BOX, RANGE, SENSITIVITY, CHANGE, DRIFT = ppm.Box((-0.5, -0.5), (0.5, 0.5)), 0.02, 5.0, 10.0, 1.0
TIMES, LONG_TIMES, EDGES = np.linspace(0, 0.05, 31), np.linspace(0, 10, 21), np.linspace(-0.5, 0.5, 21)
MIXES = {"alpha alone": (100, 0, 0.0), "beta alone": (0, 100, 0.0), "both, alpha → beta": (50, 50, 0.2)}


def colony(seed, comm, steps):
    cells = Brownian(
        BOX,
        {"alpha": 0.1, "beta": 1.0},
        dt=TIMES[-1] / steps,
        potential=Potential.exponential(RANGE),
        reactions=[Reaction("alpha", "beta", rate=CHANGE)],
        seed=seed,
        comm=comm,
    )
    cells.add("alpha", (0.1 * random.normals(random.key(seed, "start"), range(100), 2)).clip(-0.5, 0.5))
    cells.scatter("beta", 100)
    chemical = MeshChemical(ppm.Mesh(BOX, 52, comm=comm).field(), 1.0, decay=0.5, bandwidth=RANGE)
    model = Chemotaxis(
        cells,
        chemical,
        sensitivity={"beta": SENSITIVITY},
        secretion={"alpha": 0.1},
        uptake={"beta": 0.03},
        every=10,
    )
    found = {"counts": [], "alpha": [], "beta": [], "chemical": []}
    for k, time in enumerate(TIMES):
        model.run(time)
        found["counts"].append(list(cells.counts().values()))
        if k % 10 == 0:
            found["chemical"].append(chemical.field.gather())
            for number, name in enumerate(cells.species):
                x = cells.particles.x[cells.particles["species"] == number]
                found[name].append(np.histogram2d(*x.T, EDGES, density=True)[0])
    return found


def displacements(seed, comm):
    """Point cells with D = 1 in a periodic box, where c = x and a sensitivity of 1 give type beta a constant drift."""
    found = {}
    for name, (alpha, beta, rate) in MIXES.items():
        cells = Brownian(
            ppm.Box(BOX.lower, BOX.upper, periodic=True),
            {"alpha": 1.0, "beta": 1.0},
            dt=0.1,
            drift={"beta": (DRIFT, 0)},
            reactions=[Reaction("alpha", "beta", rate=rate)],
            seed=seed,
            comm=comm,
        )
        cells.scatter("alpha", alpha)
        cells.scatter("beta", beta)
        found[name] = []
        for time in LONG_TIMES:
            cells.run(time)
            found[name].append(cells.mean_squared_displacement())
    return found


def plot(folder, colonies, squares):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), layout="constrained")
    for name, panels in zip(
        ("alpha", "beta", "chemical"), figure.subplots(3, 4, sharex=True, sharey=True), strict=True
    ):
        maps = colonies[name].mean
        for panel, values, time in zip(panels, maps, TIMES[::10], strict=True):
            image = panel.imshow(values.T, origin="lower", extent=(-0.5, 0.5) * 2, vmin=0, vmax=maps.max())
            panel.set_title(f"{name}, t = {time:.3g}")
        figure.colorbar(image, ax=panels, label="concentration" if name == "chemical" else "density per cell")
    figure.savefig(folder / "densities.png", dpi=100)

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    numbers, moved = figure.subplots(1, 2)
    counts = colonies["counts"].mean
    numbers.plot(TIMES, np.c_[counts, counts.sum(axis=1)], ".", label=["alpha", "beta", "total"])
    numbers.plot(TIMES, 100 * np.exp(-CHANGE * TIMES), "k--", label="100 exp(-10 t)")
    numbers.set(xlabel="time", ylabel="cells", title=f"mean of {colonies['counts'].runs} runs")
    for name, found in squares.items():
        moved.plot(LONG_TIMES, found.mean, "o", label=name)
    moved.plot(LONG_TIMES, 4 * LONG_TIMES, "k:", label="4 D t")
    moved.plot(LONG_TIMES, 4 * LONG_TIMES + (DRIFT * LONG_TIMES) ** 2, "k--", label="4 D t + (v t)²")
    moved.set(xlabel="time", ylabel="mean squared displacement")
    numbers.legend(loc="upper left", bbox_to_anchor=(0, 0.9))
    moved.legend()
    figure.savefig(folder / "curves.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, help="100 by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("chemotaxis"))
    parser.add_argument("--small", action="store_true", help="4 runs by default, with longer steps")
    options = parser.parse_args()
    runs, steps = (4, 600) if options.small else (100, 2100)
    runs = runs if options.runs is None else options.runs
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        colonies = ensemble(lambda seed, comm: colony(seed, comm, steps), runs, seed=options.seed)
    except (OSError, ppm.InputError) as error:
        parser.exit(2, f"{error}\n" if MPI.COMM_WORLD.rank == 0 else None)
    squares = ensemble(displacements, runs, seed=options.seed)
    if MPI.COMM_WORLD.rank == 0:
        counts = colonies["counts"]
        table, path = np.c_[TIMES, counts.mean], options.out / "populations.csv"
        np.savetxt(path, table, fmt="%.15g", delimiter=",", header="time,alpha,beta", comments="")
        plot(options.out, colonies, squares)
        expected = 100 * np.exp(-CHANGE * TIMES[-1])
        print(
            f"{counts.mean[-1, 0]:.2f} ± {counts.error[-1, 0]:.2f} alpha cells are left, of {expected:.2f} expected."
        )


if __name__ == "__main__":
    main()
