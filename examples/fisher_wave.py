"""A Fisher wave on a sphere, with Gillespie kinetics.

This is Fig. 10 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology". The model is in
fisher_wave.toml, and is run here for several diffusivities D and growth rates k.

    python examples/fisher_wave.py --out fisher

It writes speeds.csv and fisher_wave.png, and each run's results. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

import ppmpy as ppm

CASE = Path(__file__).with_suffix(".toml")


def front(curves: dict) -> np.ndarray:
    """How far a has come from the equator, along the unit sphere, by the cap that its amount would fill."""
    return np.arcsin(2 * curves["a.total"] / (curves["a.total"] + curves["b.total"]) - 1)


def speed(curves: dict) -> float:
    under_way = (front(curves) > 0.4) & (front(curves) < 1.0)
    return np.polyfit(curves["time_s"][under_way], front(curves)[under_way], 1)[0]


def write(out: Path, runs: dict) -> None:
    from matplotlib.figure import Figure

    table = np.array([(*pair, speed(curves)) for pair, curves in runs.items()])
    header = "diffusivity_um2_s,growth_per_s,speed_um_s"
    np.savetxt(out / "speeds.csv", table, "%.6g", ",", header=header, comments="")
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    course, collapse = figure.subplots(1, 2)
    (diffusivity, growth), curves = list(runs.items())[-1]
    for name in "ab":
        share = curves[f"{name}.total"] / (curves["a.total"] + curves["b.total"])
        course.plot(curves["time_s"], share, label=f"share of {name}")
    course.plot(curves["time_s"], front(curves), "k--", label="front (µm)")
    course.set(xlabel="time (s)", title=f"D = {diffusivity:g} µm²/s, k = {growth:g} /s")
    course.legend()
    for diffusivity in np.unique(table[:, 0]):
        _, growths, speeds = table[table[:, 0] == diffusivity].T
        collapse.loglog(growths / diffusivity, speeds / diffusivity, "o", label=f"D = {diffusivity:g} µm²/s")
    span = np.array([20, 600])
    collapse.loglog(span, 2 * np.sqrt(span), "k", linewidth=1, label="2 √(Dk), the limit for many molecules")
    collapse.set(xlabel="k R² / D", ylabel="speed R / D", title="Speed of the front")
    collapse.tick_params("x", which="minor", labelbottom=False)
    collapse.legend()
    figure.savefig(out / "fisher_wave.png", dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("fisher"), help="the results' folder")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--small", action="store_true", help="one coarse run")
    options = parser.parse_args()
    pairs = (
        [(0.2, 10)] if options.small else [(0.4, 12), (0.4, 50), (0.4, 120), (0.1, 6), (0.1, 40), (0.1, 20)]
    )
    runs = {}
    for diffusivity, growth in pairs:
        settings = {
            "species.a.diffusivity": diffusivity,
            "species.b.diffusivity": diffusivity,
            "parameters.growth": f"{growth} / s",
            "time.end": 0.8 / np.sqrt(diffusivity * growth),
            "solver.seed": options.seed,
            "solver.spacing": 0.14 if options.small else 0.05,
        }
        folder = options.out / f"D{diffusivity}-k{growth}"
        runs[diffusivity, growth] = ppm.run(CASE, folder, settings=settings, overwrite=True).curves
    if MPI.COMM_WORLD.rank == 0:
        write(options.out, runs)


if __name__ == "__main__":
    main()
