import json

import numpy as np
import pytest
import trimesh

import ppmpy as ppm
from ppmpy.runtime.mpi import MPI
from tests.cases import NETWORK, REAL, changed, read_curves, real_case, table
from tests.support import read_vtk

TWO_SPECIES = changed(
    NETWORK,
    species={"gfp": {"diffusivity": 10}, "slow": {"diffusivity": 1, "initial": "1 + sin(9 * x) * y"}},
    regions=NETWORK["regions"] | {"far": {"ball": {"center": [0.7, 0.3, 0.1], "radius": 0.2}}},
    output={"snapshots": [0, "1 ms"]},
)
EXACT = {"er_lumen": (0.00868238, 0.850654, 2), "mito_matrix": (0.00431752, 0.390677, 1)}
VOXELS = {"golgi_lumen": (1_650_401, 168), "nuclei": (684_943, 12)}


@pytest.mark.ranks(1, 2, 3, 4, 5)
@pytest.mark.parametrize("case", [NETWORK, TWO_SPECIES], ids=["one", "two"])
def test_curves_do_not_depend_on_the_rank_count(comm, shared_path, case):
    results = ppm.run(case, shared_path / "shared", comm=comm)
    assert results.summary["ranks"] == len(results.summary["particles_per_rank"]) == comm.size
    if comm.rank == 0:
        alone = ppm.run(case, shared_path / "alone", comm=MPI.COMM_SELF) if comm.size > 1 else results
        assert np.array_equal(read_curves(shared_path / "shared"), table(results))
        assert np.abs(table(results) - table(alone)).max() < 1e-10
        assert np.ptp(results.curves["gfp.total"]) < 1e-12 * results.curves["gfp.total"][0]


@pytest.mark.parametrize("name", list(REAL))
def test_real_organelles_match_their_references(data, tmp_path, name):
    case, reference = real_case(data, name)
    results = ppm.run(case, tmp_path)
    error, totals = np.abs(results.curves["gfp.spot"][1:] - reference).max(), results.curves["gfp.total"]
    found = results.summary["compartments"]["it"]
    print(f"{name}: error {error:.1e}, drift of the total {np.ptp(totals) / totals[0]:.1e}, {found}")
    assert error < (1e-3 if name in EXACT else 1e-4)
    assert np.ptp(totals) < 1e-12 * totals[0]
    if name in EXACT:
        assert list(found.values()) == pytest.approx(EXACT[name], rel=1e-3)
        assert results.summary["warnings"] == []
    if name in VOXELS:
        assert (results.summary["particles"], found["components"]) == VOXELS[name]


@pytest.mark.ranks(2, 3, 5, 7)
def test_the_real_er_is_balanced(comm, data):
    surface = ppm.geometry.Surface.read(data / "geometry" / REAL["er_lumen"][0]["file"], unit=1)
    particles = ppm.geometry.sample(surface, spacing=0.004, comm=comm).particles
    assert len(particles) == pytest.approx(particles.count() / comm.size, rel=0.05)


@pytest.mark.parametrize("stepper", ["chebyshev", "euler", "rk4"])
def test_a_cosine_decays_at_its_rate(tmp_path, stepper):
    case = {
        "compartments": {"bar": {"shape": "box", "lower": [0, 0, 0], "upper": [1, 0.05, 0.05]}},
        "species": {"u": {"diffusivity": 2, "initial": "1 + cos(pi * x)"}},
        "regions": {"left": {"box": {"lower": [0, 0, 0], "upper": [0.5, 1, 1]}}},
        "time": {"end": 0.05},
        "solver": {"spacing": 0.025, "stepper": stepper},
    }
    curves = ppm.run(case, tmp_path).curves
    assert curves["u.left"] == pytest.approx(
        1 + 2 / np.pi * np.exp(-2 * np.pi**2 * curves["time_s"]), abs=3e-4
    )


def test_snapshots_hold_the_state_that_the_curves_describe(tmp_path):
    results = ppm.run(TWO_SPECIES, tmp_path)
    time, cells, arrays = read_vtk(tmp_path / "snapshot_0001.vtkhdf")
    assert (time, cells) == (1e-3, results.summary["particles"])
    assert arrays["slow"] @ arrays["volume_um3"] == pytest.approx(results.curves["slow.total"][2], rel=1e-12)
    assert 0 < arrays["gfp"].min() < arrays["gfp"].max() < 1
    assert read_vtk(tmp_path / "snapshot_0000.vtkhdf")[2]["gfp"].min() == 0
    assert list(results.curves) == [
        "time_s",
        *(f"{s}.{r}" for s in ("gfp", "slow") for r in ("spot", "far", "total")),
    ]
    assert json.loads((tmp_path / "summary.json").read_text()) == results.summary


def test_one_problem_in_any_unit_has_one_answer(tmp_path):
    def solve(unit, per_um):
        (folder := tmp_path / unit).mkdir()
        trimesh.creation.icosphere(2, 0.5 * per_um).export(folder / "ball.off", digits=17)
        case = changed(
            NETWORK,
            compartments={"ball": {"file": str(folder / "ball.off"), "unit": unit}},
            species={"gfp": {"diffusivity": f"{per_um**2 / 100} {unit}^2/ms"}},
            regions={"spot": {"ball": {"radius": f"{0.3 * per_um} {unit}"}}},
            solver={"spacing": f"{0.1 * per_um} {unit}"},
        )
        return table(ppm.run(case, folder))

    usual = solve("um", 1)
    assert solve("m", 1e-6) == pytest.approx(usual, rel=1e-7)
    assert solve("nm", 1e3) == pytest.approx(usual, rel=1e-7)


def pair(folder, *parts):
    trimesh.util.concatenate([trimesh.creation.box(bounds=part) for part in parts]).export(folder / "it.stl")
    regions = {"spot": {"box": {"lower": [-1, -1, -1], "upper": [0.6, 2, 2]}}}
    compartments = {"it": {"file": str(folder / "it.stl"), "unit": "um"}}
    return changed(NETWORK, compartments=compartments, regions=regions, time={"end": 1})


def test_separate_bodies_that_share_cells_exchange_nothing(tmp_path):
    case = pair(tmp_path, [(0, 0, 0), (0.52, 0.5, 0.5)], [(0.68, 0, 0), (1, 0.5, 0.5)])
    results = ppm.run(case, tmp_path / "b", settings={"solver.spacing": 0.25, "time.end": 2})
    assert results.summary["warnings"] == []
    assert results.summary["compartments"]["it"]["components"] == 2
    assert np.abs(results.curves["gfp.spot"]).max() < 1e-12


def test_a_neck_that_the_spacing_breaks_is_reported(tmp_path):
    profile = [(0, 0), (0.3, 0), (0.3, 0.4), (0.004, 0.4), (0.004, 1.4), (0.3, 1.4), (0.3, 1.8), (0, 1.8)]
    case = pair(tmp_path, [(0, 0, 0), (1, 1, 1)])
    trimesh.creation.revolve(profile).apply_translation((0.03, 0.06, 0)).export(tmp_path / "it.stl")
    (warning,) = ppm.run(case, tmp_path / "a", settings={"solver.spacing": 0.2}).summary["warnings"]
    assert "breaks" in warning
    assert "try spacing" in warning


def test_a_region_just_outside_the_wall_is_reported(tmp_path):
    regions = {"spot": {"box": {"lower": [0.95, 0.41, 0], "upper": [0.99, 0.59, 0.1]}}}
    ball = {"it": {"shape": "ball", "radius": 1}}
    case = changed(NETWORK, compartments=ball, regions=regions, solver={"spacing": 0.2})
    with pytest.raises(ppm.InputError, match="it misses the compartment"):
        ppm.run(case, tmp_path)
    case["regions"] = {"spot": {"ball": {"center": [1.78, 1.1, 0], "radius": 1}}}
    (warning,) = ppm.run(case, tmp_path).summary["warnings"]
    assert "may miss the compartment" in warning
