"""The time to set up a case on each kind of geometry, on one rank, beside the first release."""

import json
import sys
import tempfile

from cases import DATA, ER, frap, real_er
from harness import first_release, measure, record

HALF = {"lower": [-99, -99, -99], "upper": [0.3, 99, 99]}
BALL = {"shape": "ball", "radius": 1}
GYROID = {
    "shape": "levelset",
    "function": "sin(6*x) * cos(6*y) + sin(6*y) * cos(6*z) + sin(6*z) * cos(6*x)",
    "lower": [-1, -1, -1],
    "upper": [1, 1, 1],
}
SHELL = GYROID | {"function": "abs(sqrt(x^2 + y^2 + z^2) - 0.9) - 0.01"}


def image(name, spacing, **keys):
    return frap(
        {"file": str(DATA / "geometry" / name)} | keys, HALF | {"upper": [99, 99, 40 * spacing]}, 1, spacing
    )


def with_uptake(case):
    return case | {
        "boundaries": [{"species": "gfp", "flux": "5 * (1 - gfp)"}],
        "solver": {"spacing": case["solver"]["spacing"]},
    }


CASES = {
    "surface": real_er(0.004),
    "coarse surface": real_er(0.016),
    "membrane": real_er(0.008) | {"species": {"gfp": {"on": "er", "diffusivity": 1}}},
    "surface with a wall law": with_uptake(real_er(0.008)),
    "image": image("nuclei_labels.tif", 0.26, voxel=[0.26, 0.26, 0.29]),
    "coarse image": image("nuclei_labels.tif", 0.78, voxel=[0.26, 0.26, 0.29]),
    "ball": frap(BALL, HALF, 1, 0.015),
    "ball with a wall law": with_uptake(frap(BALL, HALF, 1, 0.03)),
    "combined shapes": frap(
        {"shape": "difference", "parts": [BALL, BALL | {"center": [1, 0, 0]}]}, HALF, 1, 0.03
    ),
    "shell of 1.3 spacings": frap(
        {"shape": "difference", "parts": [BALL, BALL | {"radius": 0.96}]}, HALF, 1, 0.03
    ),
    "level set with sharp rims": frap(GYROID, HALF, 1, 0.04),
    "level set of half a spacing": frap(SHELL, HALF, 1, 0.04),
    "reticulum": frap({"shape": "reticulum", "size": [4, 4, 1]}, HALF, 1, 0.01),
    "coarse reticulum": frap({"shape": "reticulum", "size": [4, 4, 1]}, HALF, 1, 0.03),
}


def seconds(name):
    """The best of three, of which the first loads the kernels."""
    import ppmpy as ppm

    case = CASES[name] | {"time": {"end": 1e-9}}
    with tempfile.TemporaryDirectory() as folder:
        return min(ppm.run(case, folder, overwrite=True).summary["seconds"]["setup"] for _ in range(3))


if sys.argv[1:2] == ["--job"]:
    print(json.dumps({name: seconds(name) for name in sys.argv[2:] or CASES}))
elif not ER.exists():
    print(f"skipped: the validation data is not at {DATA}")
else:
    with first_release() as old:
        before, now = (measure(__file__, "--job", *sys.argv[1:], env=env) for env in (old, None))
    figures = {
        name: {"first_release_s": before[name], "now_s": now[name], "ratio": now[name] / before[name]}
        for name in now
    }
    record("setting_up", figures)
