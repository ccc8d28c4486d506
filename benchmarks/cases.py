"""The cases that the benchmarks of the main job share."""

import os
from pathlib import Path

DATA = Path(os.environ.get("PPMPY_DATA", Path(__file__).parents[2] / "shared" / "data"))
ER = DATA / "geometry" / "er_astrocyte_d1s15a32b1.stl"
ER_SPOT = {"lower": [-0.1, 0.0, -0.7], "upper": [0.15, 0.4, 0.2]}

_PARTICLES_PER_UM3 = 108_000  # of the default reticulum at 10 nm, where a tubule's radius is 3 spacings


def frap(compartment, box, end, spacing):
    return {
        "compartments": {"er": compartment},
        "species": {"gfp": {"diffusivity": 10}},
        "regions": {"spot": {"box": box}},
        "bleach": {"region": "spot"},
        "time": {"end": end},
        "solver": {"spacing": spacing, "stepper": "chebyshev"},
    }


def reticulum(particles, end):
    """FRAP in a cube of reticulum with about this many particles."""
    size = (particles / _PARTICLES_PER_UM3) ** (1 / 3)
    box = {"lower": [0.35 * size] * 3, "upper": [0.65 * size] * 3}
    return frap({"shape": "reticulum", "size": size}, box, end, 0.01)


def real_er(spacing, end=0.1):
    return frap({"file": str(ER), "unit": "um"}, ER_SPOT, end, spacing)
