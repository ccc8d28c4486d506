"""An excited region spreads by Nagumo's equation, u_t = laplace(u) + u (1 - u) (u - 1/4), without a grid.

These are Examples 1 to 3 of Sherman and Mascagni, "A gradient random walk method for two-dimensional
reaction-diffusion equations": a circle, a square that turns round, and a circle that meets a no-flux wall.

    python examples/nagumo_front.py --seed 1 --out nagumo

It writes front.csv, with the mean radius of u = 0.5 at five times, and front.png. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm
from ppmpy.methods import GradientWalk, InitialGradient

TIMES = [5, 10, 15, 20, 25]
RADII = np.linspace(0, 24, 193)
ANGLES = np.linspace(-np.pi, np.pi, 128, endpoint=False)
AXIS = np.linspace(-22, 22, 133)


def nagumo(u: np.ndarray) -> np.ndarray:
    return u * (1 - u) * (u - 0.25)


def sample(walk: GradientWalk, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """u at the points (x, y), of which each rank evaluates a share."""
    points = np.array_split(np.column_stack([x.ravel(), y.ravel()]), walk.comm.size)[walk.comm.rank]
    return np.concatenate(walk.comm.allgather(walk.at(points))).reshape(x.shape)


def mean_radius(rays: np.ndarray) -> float:
    """The mean length over which u exceeds 0.5 along the rays, with u linear between the samples."""
    high, low = np.maximum(rays[:, 1:], rays[:, :-1]), np.minimum(rays[:, 1:], rays[:, :-1])
    above = ((high - 0.5) / np.maximum(high - low, 1e-300)).clip(0, 1)
    return float((above @ np.diff(RADII)).mean())


def plot(path: Path, fields: list, profiles: list, x: np.ndarray, wall: float | None) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    plane, cut = figure.subplots(1, 2)
    plane.plot(*x.T, ".", color="0.75", markersize=1, zorder=0)
    for k, (time, field, profile) in enumerate(zip(TIMES, fields, profiles, strict=True)):
        plane.contour(AXIS, AXIS, field, [0.5], colors=f"C{k}", linewidths=1.2)
        cut.plot(RADII, profile, label=f"t = {time}")
    if wall is not None:
        plane.axvspan(AXIS[0], wall, color="0.4", zorder=3)
    plane.set(xlim=AXIS[[0, -1]], ylim=AXIS[[0, -1]], aspect=1, xlabel="x", ylabel="y")
    plane.set_title(f"u = 0.5, and the particles at t = {TIMES[-1]}")
    cut.set(xlabel="distance from the centre", ylabel="u", title="Mean over the rays")
    cut.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shape", choices=["circle", "square", "wall"], default="circle")
    parser.add_argument("--particles", type=int, default=10_000, help="at the start")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("nagumo_front"))
    parser.add_argument(
        "--small", action="store_true", help="a quick, rough run: 3,000 particles, long steps"
    )
    options = parser.parse_args()
    count, dt = (3000, 0.5) if options.small else (options.particles, 0.1)

    wall = -13.0 if options.shape == "wall" else None
    angles = ANGLES if wall is None else ANGLES[np.cos(ANGLES) > 0]  # only rays that lead away from the wall
    try:
        if options.shape == "square":
            initial = InitialGradient.contours([[(-10, -10), (10, -10), (10, 10), (-10, 10)]], count=count)
        else:
            initial = InitialGradient.ball((0, 0), 10, count=count)
        walk = GradientWalk(initial, dt=dt, reaction=nagumo, smoothing=0.3, wall=wall, seed=options.seed)
        options.out.mkdir(parents=True, exist_ok=True)
    except (ppm.InputError, OSError) as error:
        parser.error(str(error))

    lines, fields, profiles = ["time,radius"], [], []
    for time in TIMES:
        walk.run(time)
        rays = sample(walk, np.outer(np.cos(angles), RADII), np.outer(np.sin(angles), RADII))
        fields.append(sample(walk, *np.meshgrid(AXIS, AXIS)))
        profiles.append(rays.mean(axis=0))
        radius, particles = mean_radius(rays), walk.particles.count()
        lines.append(f"{time},{radius!r}")
        if walk.comm.rank == 0:
            print(f"t = {time:2}: radius {radius:.3f}, {particles:,} particles", flush=True)

    x = walk.particles.gather("x")
    if walk.comm.rank == 0:
        (options.out / "front.csv").write_text("\n".join(lines) + "\n")
        plot(options.out / "front.png", fields, profiles, x, wall)


if __name__ == "__main__":
    main()
