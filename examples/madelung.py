"""The Madelung constant of rock salt, 1.747565, by particle-particle particle-mesh sums.

    python examples/madelung.py --out madelung

It writes madelung.csv: for each tolerance asked of P3M, the constant, and the cutoff and mesh that were
chosen. Any rank count will do.
"""

import argparse
from pathlib import Path

import numpy as np

import ppmpy as ppm

EXACT = 1.747564594633


def rock_salt(edge: int) -> ppm.Particles:
    """``edge`` cubed ions of alternating charge, a unit apart."""
    ions = ppm.Particles(ppm.Topology(ppm.Box([0] * 3, [edge] * 3, periodic=True)))
    sites = np.indices([edge] * 3).reshape(3, -1).T[ions.comm.rank :: ions.comm.size]
    ions.add(sites + np.array([0.1, 0.2, 0.3]), charge=(-1.0) ** sites.sum(axis=1))
    return ions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("madelung"))
    parser.add_argument("--small", action="store_true", help="512 ions in place of 13,824")
    options = parser.parse_args()
    ions = rock_salt(8 if options.small else 24)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    table = "tolerance,madelung,error,cutoff,nodes_per_edge\n"
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        p3m = ppm.methods.P3M(ions, "charge", tolerance=tolerance)
        constant = -8 * np.pi * p3m.evaluate().energy / ions.count()  # each ion has the energy -M / (8 pi)
        table += f"{tolerance:g},{constant:.8f},{constant - EXACT:.1e},{p3m.cutoff:.2f},{p3m.mesh.shape[0]}\n"
    if ions.comm.rank == 0:
        (options.out / "madelung.csv").write_text(table)
        print(table, end="")


if __name__ == "__main__":
    main()
