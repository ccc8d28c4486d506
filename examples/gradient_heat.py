"""A Gaussian spreads by the heat equation, carried by particles on its contours.

This is Example 4 of Sherman and Mascagni, "A gradient random walk method for two-dimensional
reaction-diffusion equations", at several particle counts N: the error falls as N^(-1/2).

    python examples/gradient_heat.py --out heat

It writes errors.csv, with the relative L2 error at t = 4, and heat.png. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ppmpy.methods import GradientWalk, InitialGradient

SIGMA, END = 4.0, 4.0
AXIS = np.linspace(-12, 12, 49)
POINTS = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
CUT = POINTS[:, 1] == 0


def exact(time: float) -> np.ndarray:
    return np.exp(-(POINTS**2).sum(axis=1) / (4 * (SIGMA + time))) / (4 * np.pi * (SIGMA + time))


def solve(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """u at the points, at the start and at the end."""
    levels = round(count**0.5)
    radii = np.sqrt(-4 * SIGMA * np.log((np.arange(levels) + 0.5) / levels))
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    circles = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    initial = InitialGradient.contours(circles, jumps=1 / (4 * np.pi * SIGMA) / levels, count=count)
    walk = GradientWalk(initial, dt=END, smoothing=0.2, tolerance=1e-4, seed=seed)  # one step is exact
    start = walk.at(POINTS)
    walk.run(END)
    return start, walk.at(POINTS)


def plot(path: Path, counts: list[int], errors: np.ndarray, shown: tuple[np.ndarray, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    cut, rate = figure.subplots(1, 2)
    for k, time in enumerate((0, END)):
        cut.plot(AXIS, exact(time)[CUT], color=f"C{k}", label=f"exact, t = {time:g}")
        cut.plot(AXIS, shown[k][CUT], ".", color=f"C{k}", label=f"{counts[1]:,} particles")
    cut.set(xlabel="x", ylabel="u(x, 0)")
    rate.loglog(counts, errors, "o", label="measured")
    rate.loglog(counts, errors[0] * np.sqrt(counts[0] / np.array(counts)), "k--", label="$N^{-1/2}$")
    rate.set(xlabel="particles N", ylabel=f"relative L2 error at t = {END:g}")
    cut.legend()
    rate.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("gradient_heat"))
    parser.add_argument("--small", action="store_true", help="a quick run with up to 16,000 particles")
    options = parser.parse_args()
    counts, repeats = ([1000, 4000, 16_000], 4) if options.small else ([2500, 10_000, 40_000, 160_000], 8)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    runs = np.array([[solve(n, options.seed * repeats + k) for k in range(repeats)] for n in counts])
    errors = np.sqrt(((runs[:, :, 1] - exact(END)) ** 2).mean(axis=(1, 2)) / (exact(END) ** 2).mean())
    if MPI.COMM_WORLD.rank == 0:
        lines = [f"{n},{error!r}\n" for n, error in zip(counts, errors.tolist(), strict=True)]
        (options.out / "errors.csv").write_text("particles,error\n" + "".join(lines))
        plot(options.out / "heat.png", counts, errors, runs[1, 0])
        print(f"The error falls as N^{np.polyfit(np.log(counts), np.log(errors), 1)[0]:.2f}.")


if __name__ == "__main__":
    main()
