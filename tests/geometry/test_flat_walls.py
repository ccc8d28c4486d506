"""Cells beside an oblique flat wall that runs along the rays are measured exactly."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from ppmpy.geometry import Cylinder, LevelSet, Surface, sample
from ppmpy.geometry.edition import using_edition
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import by_id


def direction(normal):
    return np.array(normal) / np.linalg.norm(normal)


def disc(axis, start, end, radius=8.0):
    return Cylinder(start * axis, end * axis, radius)


def slab(kind, axis, start, end):
    if kind == "surface":
        corners = list(product((-7, 7), (-7, 7), (start, end))) @ np.array(
            [[1, 0, 0], np.cross(axis, [1, 0, 0]), axis]
        )
        return Surface(corners, ConvexHull(corners).simplices)
    shape = disc(axis, start, end)
    return shape if kind == "shape" else LevelSet(lambda x: 3 * shape.distance(x), *shape.bounds)


def share_beyond(centres, axis, start):
    """Of each unit cell, by the midpoint rule along z."""
    z = centres[:, 2:] + (np.arange(2000) + 0.5) / 2000 - 0.5
    return (centres[:, 1:2] + 0.5 - (start - axis[2] * z) / axis[1]).clip(0, 1).mean(axis=1)


@pytest.mark.parametrize("kind", ["shape", "surface", "level set"])
@pytest.mark.parametrize(("normal", "start"), [((0, 1, 1), -0.07), ((0, 1, -2), 0.21), ((0, 1, 0.3), 0.4)])
def test_each_cell_has_its_true_volume(kind, normal, start):
    axis = direction(normal)
    body = sample(slab(kind, axis, start, start + 5), spacing=1.0)
    centres = np.indices((4, 4, 4)).reshape(3, -1).T - 1.5
    volumes = np.append(body.particles["volume"], 0)[body.rows_at(centres)]
    np.testing.assert_allclose(volumes, share_beyond(centres, axis, start), atol=2e-5)
    assert body.components == 1


@pytest.mark.parametrize("start", [-0.07, 0.03, 0.3])
def test_a_hole_in_the_same_plane_leaves_no_film(start):
    axis = direction((0, 1, 1))
    shapes = [disc(axis, start, 8, 9), disc(axis, start, 4, 6)]
    cup, _ = sample_together(shapes, 1.0, MPI.COMM_SELF, exclude={0: [1]})
    depth = cup.particles.x @ axis
    assert depth[np.linalg.norm(cup.particles.x - depth[:, None] * axis, axis=1) < 5].min() > 3


def test_a_slit_through_such_a_wall_stays_closed():
    axis = direction((0, 1, 1))
    for across in ((1, 0, 0), (1, 0.4, 0.1), (0.2, 1, -0.7)):
        body = disc(axis, -0.07, 5) - disc(direction(across), 0.31, 0.41, 12)
        assert sample(body, spacing=1.0).components == 2


def test_a_stored_run_keeps_the_measures_of_its_rays():
    with using_edition(1) as kept:
        body = sample(disc(direction((0, 1, 2)), 0.21, 5), spacing=1.0)
    rays = 40 * body.particles["volume"][np.linalg.norm(body.particles.x, axis=1) < 4]
    np.testing.assert_allclose(rays, rays.round(), atol=1e-5)
    assert ["oblique flat walls" in fault for fault in kept] == [True]


@pytest.mark.ranks(2, 3, 4, 5)
def test_the_cells_are_the_same_on_any_ranks(comm):
    def cells(comm):
        body = sample(disc(direction((0, 1, 1)), -0.07, 5, 12), spacing=1.0, comm=comm)
        own = body.particles
        return by_id(comm, own.ids, np.c_[own.ids, own["volume"], body.faces.open[: len(own)]])

    np.testing.assert_array_equal(cells(comm), cells(MPI.COMM_SELF))
