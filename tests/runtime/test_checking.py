"""The checking mode. ``make test-checked`` runs the framework's other tests in it too."""

import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.test_slips import cloud
from tests.support import launch


@pytest.fixture(autouse=True)
def _checking(monkeypatch):
    monkeypatch.setattr("ppmpy.runtime.checking.ENABLED", True)


@ppm.pair_kernel(reads="c", adds="f")
def push(p, q, dx, r2, sign):
    p.f -= dx / (p.c * q.c) ** 0.5
    q.f += sign * dx / (p.c * q.c) ** 0.5


@pytest.mark.ranks(1, 3)
def test_a_wrong_sign_and_the_first_nan_are_found_on_all_ranks(comm):
    particles = cloud(comm)
    neighbours = ppm.Neighbours(particles, 0.2)
    neighbours.apply(push, sign=1.0)
    before = particles["f"].copy()
    with pytest.raises(ppm.InputError, match=r"push is not symmetric: 'f' of particle \d+"):
        neighbours.apply(push, sign=-1.0)
    particles["c"][particles.ids == 7] = -1
    with pytest.raises(
        ppm.InputError, match=r"what the pair kernel push gives to 'f' is NaN for particle \d+"
    ):
        neighbours.apply(push, sign=1.0)
    particles["c"][particles.ids == 7] = np.nan
    with pytest.raises(ppm.InputError, match="'c', which the pair kernel push reads, is NaN for particle 7"):
        neighbours.apply(push, sign=1.0)
    assert np.array_equal(particles["f"], before)


def test_stale_views_and_rows_fail_on_one_rank_too():
    particles = cloud()
    c, column = particles["c"], particles.x[:, 0]
    particles.migrate()
    with pytest.raises(ValueError, match="read-only"):
        c[:] = 5.0
    with pytest.raises(ppm.InputError, match=r"'c' is NaN for particle 0.*kept over a migration"):
        particles["c"] = column
    with pytest.raises(ppm.InputError, match="after the step from t = 2 is NaN"):
        ppm.stepping.rk2(lambda t, u: column, 2.0, np.zeros(len(column)), 0.1)
    neighbours = ppm.Neighbours(particles, 0.2)
    i = neighbours.pairs()[0]
    neighbours.rebuild()
    with pytest.raises(IndexError):
        neighbours.get("kind")[i]


@pytest.mark.ranks(3)
def test_ranks_in_different_calls_are_told_where(comm):
    particles = cloud(comm)
    with pytest.raises(
        ppm.InputError, match=r"rank 0 in Particles.count .* test_checking.py, line \d+, and rank 1 in"
    ):
        particles.migrate() if comm.rank else particles.count()


SCRIPT = """
import numba
import numpy as np
import ppmpy as ppm

particles = ppm.Particles(ppm.Topology(ppm.Box((0,), (1,))))
try:
    numba.njit(lambda values: values[5])(np.zeros(2))
except IndexError:
    if particles.comm.rank == 0:
        particles.count()
"""


def test_the_variable_checks_the_indices_of_helpers_and_ends_a_job_that_would_hang(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = launch(tmp_path / "script.py", ranks=2, status=2, env={"PPMPY_CHECK": "1"}, timeout=60)
    assert "script.py, line 11, and rank 1 in the end of the program" in done.stderr
