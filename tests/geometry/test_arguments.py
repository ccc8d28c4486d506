"""What a user can get wrong when making geometries from Python."""

import numpy as np
import pytest

from ppmpy import InputError
from ppmpy.geometry import Ball, LevelSet, Membrane, NarrowBand, Reticulum, Surface, sample
from tests.geometry.walls import image

BALL = Ball((0, 0, 0), 1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sample(BALL, spacing=-0.1), "positive"),
        (lambda: sample(BALL, spacing="4 nm"), "in um"),
        (lambda: sample("er.stl", spacing=0.1), "Surface.read"),
        (lambda: sample(Ball((0.31, 0.32, 0.33), 1e-4), spacing=1), "check its unit"),
        (lambda: Ball((0, 0, 0), "1 um"), "'1 um'"),
        (lambda: Ball("middle", 1), "real numbers"),
        (lambda: Reticulum(1, seed=None), "seed"),
        (lambda: Reticulum(1, sheets=10), "from 0 to 1"),
        (lambda: Surface(np.eye(4, 3), [[0, 1, 2, 3]] * 3), r"shape \(m, 3\)"),
        (lambda: Surface(np.zeros((3, 3)), [[0, 1, 2]]), "no volume"),
        (lambda: LevelSet("x - 1", (0, 0, 0), (1, 1, 1)), "needs a function"),
        (lambda: LevelSet.of(BALL) | 3, "not of 3"),
        (lambda: Membrane(BALL), "what sample"),
    ],
)
def test_the_mistake_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_an_image_that_one_rank_has_looked_at_is_sampled_by_all(comm, shared_path):
    (shared_path / str(comm.rank)).mkdir()
    geometry = image(shared_path / str(comm.rank), np.ones((4, 5, 6), bool), 1.0, labels=1, walls="voxel")
    if comm.rank == 0:
        LevelSet.of(geometry)
    assert sample(geometry, comm=comm).volume == 120


def test_a_band_follows_a_wall_where_its_bounds_cut_it():
    rod = LevelSet(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 - 4, (-3, -3, 0), (3, 3, 4))
    particles = NarrowBand(rod, spacing=0.25, layers=2).particles
    x = particles.x
    cap = (np.hypot(x[:, 0], x[:, 1]) < 1) & (x[:, 2] > 2)
    assert cap.sum() > 100
    np.testing.assert_allclose(particles["distance"][cap], x[cap, 2] - 4, atol=1e-9)
