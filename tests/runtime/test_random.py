import numpy as np
import pytest
from scipy import stats

from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

IDS = np.arange(200_000)


def test_a_stream_is_the_published_splitmix64_sequence():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [random.uniform(1234567, k) for k in range(3)] == [((v >> 12) + 0.5) / 2**52 for v in published]


def test_draws_follow_their_distributions():
    key = random.key(1, "test")
    assert stats.kstest(random.uniforms(key, IDS, 3).ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest([random.exponential(key, k) for k in range(20_000)], "expon").pvalue > 1e-3


def test_normal_draws_are_right_in_the_wedges_and_the_tails():
    draws = random.normals(random.key(2, "test"), IDS, 50).ravel()
    counts, edges = np.histogram(draws.clip(-4.5, 4.5), 180, (-4.5, 4.5))
    expected = np.diff(stats.norm.cdf(np.r_[-np.inf, edges[1:-1], np.inf])) * len(draws)
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert abs(draws.var() - 1) < 4 * np.sqrt(2 / len(draws))


def test_neighbouring_seeds_steps_purposes_ids_and_axes_are_uncorrelated_at_small_lags():
    keys = [(42, "a", 0), (43, "a", 0), (42, "b", 0), (42, "a", 1)]
    tables = [random.normals(random.key(*words), IDS, 3) for words in keys]
    series = [table[lag : lag - 5, axis] for table in tables for axis in range(3) for lag in range(5)]
    correlation = np.corrcoef(series) - np.eye(len(series))
    assert np.abs(correlation).max() < 4.5 / np.sqrt(len(IDS))


def test_numpy_and_kernels_draw_the_same_numbers_in_any_order():
    @jit
    def second_normal(key, number):
        return random.normal(random.stream(key, number), 1)

    key, ids = random.key(7, "walk", 3), np.array([5, 2**40, 0, 2**63 - 1])
    assert [second_normal(key, number) for number in ids] == list(random.normals(key, ids[::-1], 2)[::-1, 1])
    assert random.normals(key, ids[:0], 3).shape == (0, 3)


def test_children_get_distinct_ids_that_no_ordinary_particle_has():
    children = random.child_ids(random.key(1, "divide", 0), IDS, 2).ravel()
    grandchildren = random.child_ids(random.key(1, "divide", 1), children)
    everyone = np.concatenate([children, grandchildren])
    assert len(np.unique(everyone)) == 4 * len(IDS)
    assert everyone.min() >= random.FIRST_CHILD_ID


def test_a_fractional_seed_is_refused():
    with pytest.raises(InputError, match=r"1\.5"):
        random.key(1.5, "walk")
