import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.scenes import DECOMPOSITIONS, distribute, scenes, separations, unit_box
from tests.support import examples


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_queries_match_brute_force_in_any_norm(comm, dimension):
    for case, (box, x, radius) in enumerate(examples(comm, scenes(dimension), 5)):
        particles = distribute(comm, box, x, list(DECOMPOSITIONS)[case % 5])
        x, norm = comm.bcast(particles.gather("x")), [1, 2, 3.5, np.inf][case % 4]
        free = box.lower + np.random.default_rng(comm.rank).random((20, dimension)) * box.lengths
        points = np.r_[free, x[:5]][: 0 if comm.rank == 1 else None]
        dx = separations(box, points, x)
        distances = np.linalg.norm(dx, norm, axis=2)
        search = ppm.Search(particles)
        found = search.within(points, radius, norm=norm)
        assert sorted(zip(found.rows, found.ids, strict=True)) == list(
            map(tuple, np.argwhere(distances <= radius))
        )
        assert np.allclose(found.dx, dx[found.rows, found.ids])
        for k in (1, min(len(x), 30)):
            ids, nearest = search.nearest(points, k, norm=norm)
            assert np.array_equal(ids, np.argsort(distances, kind="stable")[:, :k])
            assert np.allclose(nearest, np.sort(distances)[:, :k])


def test_the_trees_follow_the_particles_and_bad_queries_are_named(comm):
    particles = distribute(comm, unit_box(1), [0.1, 0.6])
    search = ppm.Search(particles)
    particles.x[particles.ids == 1] = 3.98
    assert search.nearest([0.01])[0].tolist() == [[1]]
    with pytest.raises(ppm.InputError, match="to the 2 particles, not 3"):
        search.nearest([0.5], 3)
    with pytest.raises(ppm.InputError, match="not -1"):
        search.within([0.5], -1 if comm.rank == 0 else 1)
    with pytest.raises(ppm.InputError, match=r"not 0\.5"):
        search.within([0.5], 1, norm=0.5)
    particles.remove(np.ones(len(particles), bool))
    assert len(search.within([0.5], np.inf).ids) == 0
