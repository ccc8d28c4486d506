import json

import numpy as np
import pytest

from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.fit import fit
from ppmpy.analysis.frap.recovery import Recording, normalise
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.case.reader import read_case
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.support import ROOT, launch

ROD = """
[compartments.rod]
file = "rod.npy"
voxel = "10 nm"
walls = "voxel"
[species.gfp]
diffusivity = 100
[regions.spot]
box = { lower = [-1, -1, -1], upper = [0.253, 1, 1] }
[bleach]
region = "spot"
[time]
end = "1 us"
"""
TIMES = 0.02 * np.arange(-5, 80)


def rod_recovery(diffusivity):
    """The closed form for a rod of length 1, of which 80 % is mobile and 70 % was bleached."""
    modes = np.pi * np.arange(1, 400)
    decay = np.exp(-np.outer(diffusivity * TIMES[6:], modes**2))
    dark = 0.253 + decay @ (2 * np.sin(modes * 0.253) ** 2 / modes**2) / 0.253
    return np.r_[np.ones(5), 0.3, 1 - 0.7 * (0.8 * dark + 0.2)]


@pytest.fixture
def rod(tmp_path):
    np.save(tmp_path / "rod.npy", np.ones((2, 2, 100), np.uint8))
    (tmp_path / "case.toml").write_text(ROD)
    return tmp_path / "case.toml"


def fitted(case, recoveries, comm=MPI.COMM_SELF):
    simulator = Simulator(find_experiment(case), comm)

    def work():
        response = simulator.response
        return [fit(recovery, response, "spot") for recovery in recoveries]

    return simulator.serve(work)


def test_two_tables_from_the_command_line(rod):
    folder = rod.parent
    for name, brightness in (("a $x^$.csv", 900), ("b.csv", 400)):
        fading = 0.997 ** np.arange(len(TIMES))
        columns = [
            1e3 * TIMES + 500,
            50 + brightness * rod_recovery(0.2) * fading,
            50 + 700 * fading,
            50 + 0 * TIMES,
        ]
        np.savetxt(folder / name, np.transpose(columns), "%.4f", ",", header="Time [ms],A,B,C", comments="")
    arguments = ("-m", "ppmpy", "fit", rod, "a $x^$.csv", "b.csv")
    said = launch(*arguments, ranks=2, cwd=folder).stdout
    assert said.count("pooled: D = 0.2") == 1
    assert "background: column 4 'C'" in said
    written = (folder / "results" / "fit.json").read_text()
    result = json.loads(written)
    for found in (result, *result["fits"]):
        assert found["diffusivity_um2_s"] == pytest.approx(0.2, rel=0.005)
        assert found["interval_um2_s"][0] < found["diffusivity_um2_s"] < found["interval_um2_s"][1]
        assert found["mobile_fraction"] == pytest.approx(0.8, abs=0.002)
        assert (found["frames_before"], found["frames_after"]) == (5, 80)
        assert all("the border of the image cuts it" in warning for warning in found["warnings"])
    assert len(result["warnings"]) == 1  # the rod fills its image
    assert (folder / "results" / "fit.png").read_bytes().startswith(b"\x89PNG")

    assert "--overwrite" in launch(*arguments, cwd=folder, status=2).stderr
    complaint = launch(*arguments, "lost.csv", "--overwrite", ranks=2, cwd=folder, status=2).stderr
    assert complaint.strip() == "ppmpy: error: lost.csv does not exist"
    assert (folder / "results" / "fit.json").read_text() == written


def test_any_rank_count_gives_the_serial_fit(comm, rod):
    case, recoveries = read_case(rod), [normalise(Recording("rod", TIMES, rod_recovery(0.2)))]
    found = fitted(case, recoveries, comm)
    if comm.rank == 0:
        assert found[0].diffusivity == pytest.approx(fitted(case, recoveries)[0].diffusivity, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bleach": None}, "needs the bleached region"),
        ({"species.gfp.initial": "1 + x"}, "initial is not one number"),
        ({"species.gfp.diffusivity": "1 + x"}, "diffusivity is not one number"),
        ({"reactions": [{"equation": "gfp ->", "rate": "1 / s"}]}, "a rate of its own"),
        ({"events": [{"kind": "bleach", "region": "spot"}]}, "acts beside the bleach"),
        ({"species.rfp.diffusivity": 1}, "--species"),
        ({"regions.spot.box.upper": [2, 1, 1]}, "nothing can recover"),
    ],
)
def test_cases_that_cannot_be_fitted(rod, settings, message):
    with pytest.raises(InputError, match=message):
        fitted(read_case(rod, settings), [])


def test_a_membrane_species(rod):
    """The wall of a thin rod recovers like the rod, but for its two ends: 1 % of its area."""
    tube = {"shape": "cylinder", "start": [0, 0, 0], "end": [1, 0, 0], "radius": 0.01}
    case = read_case(rod, {"compartments.rod": tube, "species.gfp.on": "rod", "solver.spacing": "5 nm"})
    (found,) = fitted(case, [normalise(Recording("rod", TIMES, rod_recovery(0.2)))])
    assert found.diffusivity.value == pytest.approx(0.2 * (0.258 / 0.253) ** 2, rel=0.02)  # an end adds r / 2


def test_the_tutorial_finds_the_diffusivity_of_its_tables(tmp_path):
    launch(ROOT / "examples" / "frap_tutorial.py", ranks=2, cwd=tmp_path)
    tables = [f"cell{n}.csv" for n in (1, 2, 3)]
    launch("-m", "ppmpy", "fit", "case.toml", *tables, cwd=tmp_path / "tutorial")
    result = json.loads((tmp_path / "tutorial" / "results" / "fit.json").read_text())
    assert 1.3 < result["interval_um2_s"][0] < 1.5 < result["interval_um2_s"][1] < 1.7
    assert not result["warnings"]


ER = ("er_astrocyte_d1s15a32b1.stl", (-0.1, 0, -0.7), (0.15, 0.4, 0.2))
MITOCHONDRION = ("mito5_inner_membrane.ply", (1.8, 0.7, 0.5), (2.2, 1.1, 0.75))


@pytest.mark.validate
@pytest.mark.parametrize(
    ("reference", "place", "organelle"),
    [
        ("er_lumen", "in", ER),
        ("mito_matrix", "in", MITOCHONDRION),
        ("er_membrane", "on", ER),
        ("mito_inner_membrane", "on", MITOCHONDRION),
    ],
)
def test_reference_curves_rescaled_to_another_diffusivity(data, reference, place, organelle):
    name, lower, upper = organelle
    tables = {
        "compartments": {"a": {"file": data / "geometry" / name, "unit": "um"}},
        "species": {"gfp": {place: "a", "diffusivity": 10}},
        "regions": {"spot": {"box": {"lower": lower, "upper": upper}}},
        "bleach": {"region": "spot"},
        "time": {"end": "1 ms"},
        "solver": {"spacing": "4 nm"},
    }
    times, values = np.loadtxt(data / "reference" / f"{reference}.csv", delimiter=",", skiprows=1).T
    times = np.r_[np.arange(-10, 1) * times[0], times] * 10 / 0.37
    values = np.r_[np.ones(10), 0, values]
    noises = [0, *(0.02 * np.random.default_rng(seed).normal(size=len(times)) for seed in range(200))]
    exact, *noisy = fitted(read_case(tables), [normalise(Recording("a", times, values + n)) for n in noises])
    covered = np.mean([found.diffusivity.lower < 0.37 < found.diffusivity.upper for found in noisy])
    print(
        f"{reference}: D is {exact.diffusivity.value / 0.37 - 1:+.2%} off; intervals cover it in {covered:.1%}"
    )
    assert exact.diffusivity.value == pytest.approx(0.37, rel=0.01)
    assert 0.90 <= covered <= 0.99
