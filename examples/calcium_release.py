"""Calcium release from a reticulum into a buffered cytosol, by the model in calcium_release.toml.

    python examples/calcium_release.py --out calcium

It writes the results of a run, with the fields and curves in report.png. Any rank count will do.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ppmpy as ppm

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("calcium"), help="the results' folder")
parser.add_argument("--small", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"solver.spacing": "60 nm", "solver.tolerance": 1e-3} if options.small else {}
case = Path(__file__).with_suffix(".toml")
curves = ppm.run(case, options.out, settings=settings, overwrite=True, progress=True).curves
if MPI.COMM_WORLD.rank == 0:
    released = 1 - curves["ca_er.total"][-1] / curves["ca_er.total"][0]
    print(
        f"free calcium peaked at {curves['ca.cluster'].max():.3g} uM; {released:.1%} of the store was released"
    )
