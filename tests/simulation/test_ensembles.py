import numpy as np
import pytest

from ppmpy import InputError
from ppmpy.methods import ensemble
from ppmpy.runtime import random
from ppmpy.runtime.mpi import MPI


def draw(seed, comm):
    assert comm.size == 1
    values = random.normals(seed, 0, 3)
    return {"far": 1e9 + values, "sign": values[0] > 0}


@pytest.mark.parametrize("runs", [2, 7, 101])
def test_every_bit_is_the_same_on_any_rank_count(comm, runs):
    found, alone = (ensemble(draw, runs, seed=3, keep=True, comm=ranks) for ranks in (comm, MPI.COMM_SELF))
    for name in ("far", "sign"):
        for part in ("mean", "variance", "error", "samples"):
            np.testing.assert_array_equal(getattr(found[name], part), getattr(alone[name], part))
    offsets = found["far"].samples - 1e9
    np.testing.assert_allclose(found["far"].mean - 1e9, offsets.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(found["far"].error, offsets.std(axis=0, ddof=1) / runs**0.5, rtol=1e-5)


def test_neighbouring_seeds_share_no_run():
    first, second = (ensemble(lambda seed, _: seed, 50, seed=seed, keep=True).samples for seed in (0, 1))
    assert len({*first, *second}) == 100


def test_one_run_has_no_variance():
    found = ensemble(lambda seed, comm: 4, 1)
    assert (found.mean, found.samples) == (4, None)
    assert np.isnan(found.error)


def test_a_failing_run_stops_all_ranks(comm):
    def fail_on_the_last_rank(seed, _):
        return 1 / (comm.size - 1 - comm.rank)

    with pytest.raises(ZeroDivisionError):
        ensemble(fail_on_the_last_rank, 9, comm=comm)


@pytest.mark.parametrize(
    ("simulate", "runs", "words"),
    [
        (lambda seed, comm: 1, 0, "runs must be a whole number of at least 1"),
        (lambda seed, comm: None, 3, "real numbers"),
        (lambda seed, comm: np.zeros(seed % 3), 9, "shape"),
        (lambda seed, comm: {f"n{seed % 2}": 1}, 9, "of the 9 runs"),
    ],
)
def test_results_that_cannot_be_averaged_are_refused(simulate, runs, words):
    with pytest.raises(InputError, match=words):
        ensemble(simulate, runs)
