import h5py
import numpy as np
import pytest

from tests.support import ROOT, launch


def run_small(name, folder):
    launch(ROOT / "examples" / f"{name}.py", "--small", "--out", folder, ranks=2)


@pytest.mark.validate
def test_the_fisher_wave_runs_a_little_below_its_limiting_speed(tmp_path):
    run_small("fisher_wave", tmp_path)
    diffusivity, growth, speed = np.loadtxt(tmp_path / "speeds.csv", delimiter=",", skiprows=1)
    assert 0.7 < speed / (2 * np.sqrt(diffusivity * growth)) < 1.05
    assert (tmp_path / "fisher_wave.png").exists()


@pytest.mark.validate
def test_noise_grows_into_a_pattern(tmp_path):
    run_small("gierer_meinhardt", tmp_path)
    with h5py.File(tmp_path / "snapshot_0000.vtkhdf") as file:
        activator = file["VTKHDF/PointData/activator"][:]
    assert np.nanmax(activator) > 20 * np.nanmin(activator) >= 0
    assert (tmp_path / "report.png").exists()


@pytest.mark.validate
def test_calcium_rests_until_the_channels_open_and_is_conserved(tmp_path):
    run_small("calcium_release", tmp_path)
    curves = np.genfromtxt(tmp_path / "curves.csv", delimiter=",", names=True, deletechars="")
    assert curves["ca.cluster"][curves["time_s"] <= 1e-3] == pytest.approx(0.1, rel=1e-3)
    assert curves["ca.cluster"].max() > 1
    total = curves["ca.total"] + curves["ca_er.total"] + curves["bound.total"]
    assert total == pytest.approx(total[0], rel=1e-10)
    assert (tmp_path / "report.png").exists()
