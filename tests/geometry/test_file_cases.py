"""Each kind of surface file in a whole case."""

import numpy as np
import pytest
import trimesh

import ppmpy as ppm
from ppmpy.case.reader import read_case
from tests.cases import table
from tests.geometry.models import FORK, MODEL, gmsh


def open_overlapping_cubes():
    one, other = (
        trimesh.creation.box(bounds=[[x, x / 2, x / 2], [x + 1, 1 + x / 2, 1 + x / 2]]) for x in (0, 0.5)
    )
    return trimesh.Trimesh(**trimesh.triangles.to_kwargs(np.r_[one.triangles[1:], other.triangles])).export(
        file_type="stl"
    )


KINDS = {
    "a.msh": (gmsh("4.1", "<"), {"unit": "um", "labels": ["left cube", 2]}),
    "a.mod": (MODEL, {"labels": "cell"}),
    "a.swc": (FORK, {}),
    "a.stl": (open_overlapping_cubes(), {"unit": "um", "holes": "fill"}),
}
FIRST = {}


@pytest.mark.parametrize("name", KINDS)
def test_lumen_membrane_exclusion_and_molecules_on_any_ranks(comm, shared_path, name):
    data, keys = KINDS[name]
    if comm.rank == 0:
        (shared_path / name).write_bytes(data)
    comm.Barrier()
    case = {
        "compartments": {
            "it": {"file": str(shared_path / name)} | keys,
            "rest": {"shape": "box", "lower": [-0.75] * 3, "upper": [2.25, 1.5, 1.5], "exclude": "it"},
        },
        "species": {"a": {"in": "it", "diffusivity": 1}, "b": {"in": "rest", "diffusivity": 1}},
        "regions": {"spot": {"box": {"lower": [-1] * 3, "upper": [0.75, 2, 2]}}},
        "bleach": {"region": "spot"},
        "time": {"end": 0.05, "record": [0.05]},
        "solver": {"spacing": 0.125},
    }
    fields = case | {"species": case["species"] | {"m": {"on": "it", "diffusivity": 1}}}
    molecules = case | {"solver": {"spacing": 0.125, "method": "brownian", "molecules": 2000}}
    ends = []
    for one in fields, molecules:
        results = ppm.prepare(read_case(one), comm=comm).run()
        # The rank counts come in turn, and each is compared with the first.
        first = FIRST.setdefault((name, one is fields), table(results))
        assert table(results) == pytest.approx(first, rel=1e-6, abs=1e-9)
        ends.append({key: column[-1] for key, column in results.curves.items()})
    assert ends[0]["m.spot"] > 0.01
    for column in "a.spot", "b.spot":
        assert ends[1][column] == pytest.approx(ends[0][column], abs=0.05)


def test_filling_is_a_warning_of_the_run_and_an_overlap_is_none(tmp_path):
    (tmp_path / "a.stl").write_bytes(KINDS["a.stl"][0])
    case = {
        "compartments": {"it": {"file": str(tmp_path / "a.stl")} | KINDS["a.stl"][1]},
        "species": {"m": {"on": "it", "diffusivity": 1}},
        "time": {"end": 0.001},
        "solver": {"spacing": 0.125},
    }
    simulation = ppm.prepare(read_case(case))
    assert simulation.solver.warnings == ["it: filling 1 hole in a.stl added 0.5 um^2, or 4.35 % of its area"]
    assert simulation.run().curves["m.total"] == pytest.approx(9.375)


@pytest.mark.parametrize("keys", [{}, {"unit": "um"}, {"holes": "fill"}])
def test_an_unknown_format_is_named_whatever_the_keys(tmp_path, keys):
    (tmp_path / "a.step").write_text("ISO-10303-21;")
    case = {
        "compartments": {"it": {"file": str(tmp_path / "a.step")} | keys},
        "species": {"a": {"diffusivity": 1}},
        "time": {"end": 1},
    }
    with pytest.raises(ppm.InputError, match="no known format"):
        ppm.prepare(read_case(case))
