"""Small cases, and running them as a user does."""

import copy
import json
from pathlib import Path

import numpy as np

from tests.support import launch

NETWORK = {
    "compartments": {"er": {"shape": "reticulum", "size": [0.75, 0.5, 0.25], "seed": 3}},
    "species": {"gfp": {"diffusivity": "10 um^2/s"}},
    "regions": {"spot": {"box": {"lower": [0.2, -1, -1], "upper": [0.455, 0.33, 1]}}},
    "bleach": {"region": "spot"},
    "time": {"end": "4 ms", "record": ["0.1 ms", "1 ms", "4 ms"]},
    "solver": {"spacing": "12 nm"},
}

#: The real geometries: the compartment, the bleached box, and the spacing that their references are met at.
REAL = {
    "er_lumen": (
        {"file": "er_astrocyte_d1s15a32b1.stl", "unit": "um"},
        (-0.1, 0, -0.7),
        (0.15, 0.4, 0.2),
        "4 nm",
    ),
    "mito_matrix": (
        {"file": "mito5_inner_membrane.ply", "unit": "um"},
        (1.8, 0.7, 0.5),
        (2.2, 1.1, 0.75),
        "4 nm",
    ),
    "golgi_lumen": (
        {"file": "golgi_cryoet_crop.ome.tif", "labels": [2]},
        (0, 0.3368, 0),
        (1, 0.5052, 1),
        None,
    ),
    "er_cortical": (
        {"file": "er_cortical_cryoet.mrc", "labels": [3], "voxel": "1.368 nm"},
        (0, 0, 0),
        (0.02052, 1, 0.0342),
        None,
    ),
    "nuclei": ({"file": "nuclei_labels.tif", "voxel": [0.26, 0.26, 0.29]}, (0, 0, 0), (33.28, 26, 8.7), None),
}


def changed(case, **tables):
    """A copy with whole tables replaced, or removed by None."""
    return {name: table for name, table in (copy.deepcopy(case) | tables).items() if table is not None}


def real_case(data, name):
    """A case of ``REAL``, and its reference curve."""
    compartment, lower, upper, spacing = REAL[name]
    times, curve = np.loadtxt(data / "reference" / f"{name}.csv", delimiter=",", skiprows=1).T
    walls = {} if spacing else {"walls": "voxel"}
    tables = {
        "compartments": {"it": compartment | walls | {"file": str(data / "geometry" / compartment["file"])}},
        "regions": {"spot": {"box": {"lower": list(lower), "upper": list(upper)}}},
        "time": {"end": float(times[-1]), "record": times.tolist()},
        "solver": {"spacing": spacing} if spacing else {},
    }
    return changed(NETWORK, **tables), curve


def write_case(folder, case):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + " }"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    path = Path(folder) / "case.toml"
    path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in case.items()))
    return path


def ppmpy(*arguments, **options):
    return launch("-m", "ppmpy", *arguments, **options)


def read_curves(folder):
    return np.loadtxt(Path(folder) / "curves.csv", delimiter=",", skiprows=1, ndmin=2)


def table(results):
    return np.transpose(list(results.curves.values()))
