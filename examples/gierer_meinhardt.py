"""Turing patterns on a curved surface, by the model in gierer_meinhardt.toml.

    python examples/gierer_meinhardt.py --out pattern

It writes the results of a run, with the pattern in report.png. Any rank count will do.
"""

import argparse
from pathlib import Path

import ppmpy as ppm

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("pattern"), help="the results' folder")
parser.add_argument("--saturation", type=float, default=0.02, help="what limits the activator")
parser.add_argument("--small", action="store_true", help="a coarse run")
options = parser.parse_args()

settings = {"parameters.saturation": options.saturation}
if options.small:
    settings |= {"solver.spacing": "70 nm", "solver.tolerance": 1e-3}
ppm.run(Path(__file__).with_suffix(".toml"), options.out, settings=settings, overwrite=True, progress=True)
