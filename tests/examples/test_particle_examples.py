import re

import numpy as np
import pytest

from tests.support import ROOT, launch


@pytest.mark.validate
def test_lennard_jones_starts_at_the_crystals_energy_and_keeps_it_on_any_rank_count(tmp_path):
    tables = []
    for ranks in (None, 2):
        launch(ROOT / "examples/lennard_jones.py", "--cells=5", "--steps=60", "--out", tmp_path, ranks=ranks)
        tables.append(np.loadtxt(tmp_path / "energies.csv", delimiter=",", skiprows=1))
    assert tables[0][0, 1] == pytest.approx(-6.7733681, abs=1e-7)  # as LAMMPS prints it for this crystal
    assert np.ptp(tables[0][:, 3]) < 0.02 * np.ptp(tables[0][:, 1])
    assert np.allclose(*tables, rtol=0, atol=1e-11)
    assert (tmp_path / "lennard_jones.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("runs", "tolerance"), [(1, 0.2), pytest.param(16, 0.05, marks=pytest.mark.validate)]
)
@pytest.mark.validate
def test_pse_converges_at_orders_2_and_4_and_the_random_walk_at_one_half(tmp_path, runs, tolerance):
    done = launch(ROOT / "examples/pse_vs_random_walk.py", "--runs", runs, "--out", tmp_path, ranks=2)
    walk, second, fourth = map(float, re.findall(r"at order (\S+)", done.stdout))
    assert walk == pytest.approx(0.5, abs=tolerance)
    assert (second, fourth) == pytest.approx((2, 4), abs=0.05)
