"""A Lennard-Jones crystal melts: molecular dynamics from one pair kernel, on any number of ranks.

    mpirun -n 2 python examples/lennard_jones.py --out melt

Writes the energies per atom to energies.csv, and draws them beside the radial distribution function.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm
from ppmpy import random

DENSITY, TEMPERATURE, CUTOFF, SKIN, DT = 0.8442, 1.44, 2.5, 0.3, 0.005


@ppm.pair_kernel(adds="force")
def lennard_jones(p, q, dx, r2):
    s2 = 1 / r2
    s6 = s2 * s2 * s2
    push = 24 * s6 * (2 * s6 - 1) * s2 * dx
    p.force -= push
    q.force += push
    return 4 * s6 * (s6 - 1)


def crystal(cells, comm=None):
    """A face-centred cubic crystal of ``cells`` unit cells along each axis, with thermal velocities."""
    side = (4 / DENSITY) ** (1 / 3)
    box = ppm.Box((0, 0, 0), [cells * side] * 3, periodic=True)
    atoms = ppm.Particles(ppm.Topology(box, comm=comm))
    ids = np.arange(atoms.comm.rank, 4 * cells**3, atoms.comm.size)
    basis = np.array([[1, 1, 1], [3, 3, 1], [3, 1, 3], [1, 3, 3]]) / 4
    x = side * (np.transpose(np.unravel_index(ids // 4, [cells] * 3)) + basis[ids % 4])
    atoms.add(x, ids=ids, velocity=random.normals(random.key(1, "velocity"), ids, 3), force=np.zeros_like(x))
    atoms["velocity"] -= atoms.sum("velocity") / atoms.count()
    atoms["velocity"] *= np.sqrt(1.5 * (atoms.count() - 1) * TEMPERATURE / kinetic_energy(atoms))
    return atoms


def kinetic_energy(atoms):
    return atoms.comm.allreduce((atoms["velocity"] ** 2).sum() / 2)


def melt(cells, steps):
    atoms = crystal(cells)
    neighbours = ppm.Neighbours(atoms, CUTOFF, skin=SKIN)

    def forces():
        neighbours.update()
        atoms["force"] = 0.0
        return neighbours.apply(lennard_jones)

    energies = [(forces(), kinetic_energy(atoms))]
    for _ in range(steps):
        energies.append((ppm.stepping.velocity_verlet(atoms, forces, DT), kinetic_energy(atoms)))
    return atoms, np.array(energies) / atoms.count()


def radial_distribution(atoms):
    counts, edges = np.histogram(np.linalg.norm(atoms.pairs(CUTOFF)[2], axis=1), 60, (0.7, CUTOFF))
    even = atoms.count() * DENSITY / 2 * np.diff(4 / 3 * np.pi * edges**3)
    return (edges[1:] + edges[:-1]) / 2, atoms.comm.allreduce(counts) / even


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=20, help="unit cells of 4 atoms along each axis")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path("lennard_jones"))
    options = parser.parse_args()
    atoms, energies = melt(options.cells, options.steps)
    radii, distribution = radial_distribution(atoms)
    if atoms.comm.rank > 0:
        return
    from matplotlib.figure import Figure

    options.out.mkdir(parents=True, exist_ok=True)
    table = np.c_[DT * np.arange(len(energies)), energies, energies.sum(axis=1)]
    np.savetxt(
        options.out / "energies.csv", table, delimiter=",", header="time,potential,kinetic,total", comments=""
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(table[:, 0], table[:, 1:], label=["potential", "kinetic", "total"])
    left.set(xlabel="time (τ)", ylabel="energy per atom (ε)")
    left.legend()
    right.plot(radii, distribution)
    right.set(xlabel="distance (σ)", ylabel="radial distribution at the end")
    figure.savefig(options.out / "lennard_jones.png", dpi=120)
    print(f"total energy per atom: {table[0, 3]:.5f} at first, {table[-1, 3]:.5f} at last; see {options.out}")


if __name__ == "__main__":
    main()
