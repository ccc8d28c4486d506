"""A viscous vortex ring drives itself through open space, by the vortex-in-cell method.

Particles carry vorticity ω. On the mesh, -laplace(ψ) = ω gives the velocity u = curl ψ, and the rate of
change (ω · grad) u + ν laplace(ω). A thin ring of unit radius and circulation, with a Gaussian core of
radius a = sqrt(4 ν t), moves at Saffman's speed, (log(8 / a) - 0.558) / (4 pi).

    python examples/vortex_ring.py --out ring

It writes ring.csv, ring.png and the final fields, ring.vtkhdf. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm

CORE, VISCOSITY, DT = 0.2, 1e-3, 0.1


def saffman_speed(time: np.ndarray) -> np.ndarray:
    return (np.log(8 / np.sqrt(CORE**2 + 4 * VISCOSITY * time)) - 0.558) / (4 * np.pi)


def initial_ring(mesh: ppm.Mesh) -> ppm.Particles:
    points = np.stack(np.broadcast_arrays(*mesh.coordinates()), axis=-1).reshape(-1, 3)
    x, y, z = points.T
    r = np.hypot(x, y)
    size = np.exp(-((r - 1) ** 2 + z**2) / CORE**2) / (np.pi * CORE**2) * mesh.cell_volume
    ring = ppm.Particles(ppm.Topology(mesh.box))
    ring.add(points, strength=np.column_stack([-y, x, 0 * z]) * (size / r)[:, None])
    return ring


def height(ring: ppm.Particles) -> float:
    """The centroid of the impulse."""
    (x, y, z), strength = ring.x.T, ring["strength"]
    impulse = x * strength[:, 1] - y * strength[:, 0]
    return ring.comm.allreduce(impulse @ z) / ring.comm.allreduce(impulse.sum())


def solve(mesh: ppm.Mesh, steps: int) -> tuple[list[float], dict[str, ppm.Field]]:
    """The ring's height at every step, and the fields at the end."""
    poisson = ppm.Poisson(mesh)

    def flow(x: np.ndarray, strength: np.ndarray) -> tuple[ppm.Field, ppm.Field]:
        vorticity = mesh.deposit(x, strength)
        return vorticity, poisson.solve(vorticity).curl(order=4)

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        x = state[:, :3]
        vorticity, velocity = flow(x, state[:, 3:])
        change = np.einsum("...ab,...b->...a", velocity.gradient(order=4).values, vorticity.values)
        change += VISCOSITY * vorticity.laplacian(order=4).values
        return mesh.field(np.concatenate([velocity.values, change * mesh.cell_volume], axis=-1)).at(x)

    ring = initial_ring(mesh)
    heights = [height(ring)]
    for _ in range(steps):
        ring = mesh.remesh(ring, "strength", threshold=1e-4, margin=1)
        state = ppm.stepping.rk2(rates, 0, np.hstack([ring.x, ring["strength"]]), DT)
        ring.x[:], ring["strength"] = state[:, :3], state[:, 3:]
        heights.append(height(ring))
    return heights, dict(zip(("vorticity", "velocity"), flow(ring.x, ring["strength"]), strict=True))


def plot(path: Path, mesh: ppm.Mesh, table: np.ndarray, vorticity: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    cut, speed = figure.subplots(1, 2)
    plane, (lower, upper) = vorticity[:, mesh.shape[1] // 2, :, 1], (mesh.box.lower, mesh.box.upper)
    shown = cut.imshow(
        plane.T, cmap="RdBu_r", origin="lower", extent=(lower[0], upper[0], lower[2], upper[2])
    )
    cut.plot([-1, 1], [0, 0], "k+", label="start")
    cut.set(xlabel="x", ylabel="z", title=f"t = {table[-1, 0]:.3g}")
    figure.colorbar(shown, label="vorticity along y")
    speed.plot(table[:, 0], table[:, 2], ".", label="vortex in cell")
    speed.plot(table[:, 0], table[:, 3], "k-", label="Saffman")
    speed.set(xlabel="time", ylabel="speed of the ring", ylim=(0, 0.3))
    cut.legend()
    speed.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("vortex_ring"))
    parser.add_argument("--small", action="store_true", help="a coarser mesh and a shorter run")
    options = parser.parse_args()
    top, shape, steps = (1.5, (48, 48, 27), 6) if options.small else (2.4, (72, 72, 54), 40)
    mesh = ppm.Mesh(ppm.Box((-2.4, -2.4, -1.2), (2.4, 2.4, top)), shape, walls="free")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    heights, fields = solve(mesh, steps)
    ppm.io.write_fields(options.out / "ring.vtkhdf", fields, time=steps * DT)
    vorticity, times = fields["vorticity"].gather(), DT * np.arange(steps + 1)
    table = np.column_stack([times, heights, np.gradient(heights, DT), saffman_speed(times)])
    if mesh.comm.rank == 0:
        np.savetxt(options.out / "ring.csv", table, "%.15g", ",", header="time,z,speed,saffman", comments="")
        plot(options.out / "ring.png", mesh, table, vorticity)
        print("The ring moves at {:.4f}; Saffman's speed is {:.4f}.".format(*table[:, 2:].mean(axis=0)))


if __name__ == "__main__":
    main()
