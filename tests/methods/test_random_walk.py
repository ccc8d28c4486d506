import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.methods import random_walk_step
from tests.particles.scenes import distribute, everywhere, unit_box

SELF, COUNT = MPI.COMM_SELF, 40_000


@pytest.mark.parametrize("diffusivity", [0.7, [[1.0, 0.6], [0.6, 0.5]]])
def test_the_covariance_is_2_d_t(diffusivity):
    particles = distribute(SELF, ppm.Box((-50, -50), (50, 50)), np.zeros((COUNT, 2)))
    for step in range(4):
        random_walk_step(particles, diffusivity, 0.25, seed=1, step=step)
    expected = 2 * np.dot(diffusivity, np.eye(2))
    assert np.abs(np.cov(particles.x.T) - expected).max() < 4 * expected.max() * np.sqrt(2 / COUNT)


@pytest.mark.parametrize(
    ("walls", "wavenumber", "mode"),
    [
        ("neumann", 1, np.cos),
        ("dirichlet", 1, np.sin),
        ({"x-": "dirichlet"}, 0.5, np.sin),
        ({"x+": "dirichlet"}, 0.5, np.cos),
    ],
)
def test_modes_decay_at_their_rates_even_when_a_step_spans_the_box(walls, wavenumber, mode):
    k, x = np.pi * wavenumber, (np.arange(COUNT) + 0.5) / COUNT
    particles = distribute(SELF, unit_box(1, False), x, strength=mode(k * x))
    random_walk_step(particles, 1.0, 1 / k**2, seed=2, step=0, walls=walls)
    amplitude = 2 * particles["strength"] * mode(k * particles.x[:, 0])
    assert amplitude.mean() == pytest.approx(np.exp(-1), abs=4 * amplitude.std() / np.sqrt(COUNT))


def test_the_walk_is_the_same_on_any_number_of_ranks(comm):
    ends = []
    for ranks in (comm, SELF):
        particles = distribute(ranks, unit_box(2, [True, False]), np.full((50, 2), 0.5), D=np.arange(50) / 50)
        for step in range(5):
            random_walk_step(particles, "D", 0.1, seed=3, step=step)
        ends.append(everywhere(particles, "x"))
    assert np.array_equal(*ends)
    assert ends[0][0].tolist() == [0.5, 0.5]
    assert ends[0].std() > 0.2
