"""A blob is stirred and diffuses: move, migrate, remesh when distorted, and exchange strength.

The flow is linear, with elliptic streamlines, so the blob stays a Gaussian whose centre and covariance are
known. Particles follow the flow, so a step may carry them across many cells: here the CFL number is about 20.

    python examples/convection_diffusion.py --out blob

It writes history.csv, blob.png and the final field, blob.vtkhdf. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import ppmpy as ppm

FLOW = np.array([[0.0, -1.25], [0.8, 0.0]])  # velocity = FLOW @ x; one turn takes 2 pi
CENTRE, WIDTH, DIFFUSIVITY = np.array([1.0, 0.0]), 0.1, 5e-4
STEPS, DT = 32, np.pi / 16


def exact(x: np.ndarray, y: np.ndarray, time: float) -> np.ndarray:
    """The Gaussian, with its covariance by Van Loan's block exponential."""
    blocks = expm(time * np.block([[-FLOW, 2 * DIFFUSIVITY * np.eye(2)], [np.zeros((2, 2)), FLOW.T]]))
    carry = blocks[2:, 2:].T
    covariance = carry @ (WIDTH**2 * carry.T + blocks[:2, 2:])
    (a, b), (_, c) = np.linalg.inv(covariance)
    dx, dy = x - (carry @ CENTRE)[0], y - (carry @ CENTRE)[1]
    return np.exp(-(a * dx**2 + 2 * b * dx * dy + c * dy**2) / 2) * np.sqrt(a * c - b * b) / (2 * np.pi)


def solve(mesh: ppm.Mesh) -> tuple[list[tuple[float, ...]], list[ppm.Field]]:
    """A row of history per step, and the field at every quarter turn."""
    x = np.stack(np.broadcast_arrays(*mesh.coordinates()), axis=-1).reshape(-1, 2)
    blob = ppm.Particles(ppm.Topology(mesh.box))
    blob.add(x, mass=exact(*x.T, 0) * mesh.cell_volume)
    history, fields = [], []
    for step in range(STEPS):
        if step == 0 or mesh.distortion(blob, "mass") > 0.002:
            # The margin of empty particles gives diffusion somewhere to go.
            blob = mesh.remesh(blob, "mass", threshold=1e-5, margin=2)
        ppm.operators.PSE(blob, DIFFUSIVITY, spacing=mesh.spacing).advance("mass", DT / 2)
        before = blob.x.copy()
        blob.x[:] = ppm.stepping.rk4(lambda t, x: x @ FLOW.T, 0, blob.x, DT)
        cfl = mesh.comm.allreduce(abs((blob.x - before) / mesh.spacing).max(initial=0), op=max)
        blob.migrate()
        ppm.operators.PSE(blob, DIFFUSIVITY, spacing=mesh.spacing).advance("mass", DT / 2)

        field, time = mesh.deposit(blob, "mass"), (step + 1) * DT
        wanted = exact(*mesh.coordinates(), time)
        error = np.sqrt(
            mesh.field((field.values - wanted) ** 2).integral() / mesh.field(wanted**2).integral()
        )
        history.append((time, blob.count(), cfl, mesh.distortion(blob, "mass"), field.integral(), error))
        fields += [field] if step % 8 == 7 else []
    return history, fields


def plot(path: Path, mesh: ppm.Mesh, fields: list[np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.6), layout="constrained")
    axes = figure.subplots()
    x, y = (mesh.box.lower[a] + (np.arange(n) + 0.5) * mesh.spacing[a] for a, n in enumerate(mesh.shape))
    shown = axes.pcolormesh(x, y, sum(fields).T, cmap="Blues")
    for quarter, field in enumerate(fields, 1):
        wanted = exact(x[:, None], y, quarter * np.pi / 2)
        axes.contour(x, y, field.T, [1, 5], colors="C1", linewidths=2.5)
        axes.contour(x, y, wanted.T, [1, 5], colors="k", linewidths=0.8, linestyles="dashed")
    axes.set(
        aspect="equal", xlabel="x", ylabel="y", title="Each quarter turn: particles (orange), exact (dashed)"
    )
    figure.colorbar(shown, label="concentration", shrink=0.8)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("convection_diffusion"))
    parser.add_argument("--small", action="store_true", help="half the resolution")
    options = parser.parse_args()
    mesh = ppm.Mesh(ppm.Box((-2, -1.75), (2, 1.75)), (160, 140) if options.small else (320, 280))
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    history, fields = solve(mesh)
    ppm.io.write_fields(options.out / "blob.vtkhdf", {"concentration": fields[-1]}, time=STEPS * DT)
    whole = [field.gather() for field in fields]
    if mesh.comm.rank == 0:
        header = "time,particles,cfl,distortion,mass,error"
        np.savetxt(options.out / "history.csv", history, "%.15g", ",", header=header, comments="")
        plot(options.out / "blob.png", mesh, whole)
        print(
            f"After one turn at a CFL number of {history[-1][2]:.0f}, the L2 error is {history[-1][-1]:.2%}."
        )


if __name__ == "__main__":
    main()
