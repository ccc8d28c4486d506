from itertools import product

import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.scenes import (
    DECOMPOSITIONS,
    SCHEMES,
    assert_brute_force_pairs,
    distribute,
    everywhere,
    scenes,
    separations,
    unit_box,
)
from tests.support import examples


def check_scenes(comm, count):
    for dimension in (1, 2, 3):
        drawn = examples(comm, scenes(dimension), count * len(DECOMPOSITIONS) + 1)[1:]
        for k, (box, x, cutoff) in enumerate(drawn):
            particles = distribute(comm, box, x, list(DECOMPOSITIONS)[k % len(DECOMPOSITIONS)])
            for scheme in SCHEMES:
                assert_brute_force_pairs(particles, cutoff, scheme, skin=0.3 * cutoff * (k % 2))


@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
def test_every_scheme_gives_the_brute_force_pairs_on_every_decomposition(comm):
    check_scenes(comm, 6 if comm.size == 1 else 2 if comm.size < 5 else 1)


@pytest.mark.validate
@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
def test_the_same_in_many_more_scenes(comm):
    check_scenes(comm, 20)


def test_a_pair_across_the_periodic_edge_of_each_axis(comm):
    for axis in range(3):
        x = np.full((2, 3), 0.5)
        x[:, axis] = 0.01, 0.98
        found = [p for p in comm.allgather(distribute(comm, unit_box(3), x).pairs(cutoff=0.1)) if len(p[0])]
        ((i, j, dx),) = found
        assert np.allclose(dx * (j - i), [-0.03 * np.eye(3)[axis]])


def test_boxes_of_one_two_and_three_cells_and_cutoffs_wider_than_a_subdomain(comm):
    x = np.random.default_rng(0).random((60, 3))
    for periodic, cutoff, skin in [(False, 2.5, 0), (True, 0.5, 0.4), (True, 0.45, 0), (True, 0.33, 0)]:
        particles = distribute(comm, unit_box(3, periodic), x, "slab")
        for scheme in SCHEMES:
            assert_brute_force_pairs(particles, cutoff, scheme, skin)


def test_particles_on_split_planes_edges_corners_and_the_ends_of_the_box(comm):
    for periodic, ends in [(True, [-1e-17, np.nextafter(1, 0)]), (False, [])]:
        x = np.array(list(product([0, 1 / 3, 0.25, 0.5, 2 / 3, 1, *ends], repeat=2)))
        for decomposition in DECOMPOSITIONS:
            particles = distribute(comm, unit_box(2, periodic), x, decomposition)
            assert np.array_equal(everywhere(particles, "ids"), np.arange(len(x)))
            for scheme in SCHEMES:
                assert_brute_force_pairs(particles, 0.3, scheme)


def test_all_particles_in_one_corner_and_then_none(comm):
    particles = distribute(comm, unit_box(3), np.random.default_rng(1).random((30, 3)) * 0.05)
    lists = {scheme: ppm.Neighbours(particles, 0.03, scheme=scheme) for scheme in SCHEMES}
    for _ in range(2):
        for scheme, neighbours in lists.items():
            assert_brute_force_pairs(particles, 0.03, scheme, neighbours=neighbours)
        particles.remove(np.ones(len(particles), bool))
    assert particles.count() == 0


def test_reversed_and_split_communicators(comm):
    for part in (comm.Split(0, -comm.rank), comm.Split(comm.rank % 2)):
        x = np.random.default_rng(part.bcast(comm.rank)).random((80, 2))
        assert_brute_force_pairs(distribute(part, unit_box(2), x, "bisection"), 0.2, "diagonal")
        part.Free()


@pytest.mark.ranks(1, 3)
def test_a_tiny_cutoff_in_a_huge_box_needs_no_room_for_empty_cells(comm):
    x = np.random.default_rng(2).random((20, 3)) * 1e3
    particles = distribute(comm, ppm.Box([0] * 3, [1e3] * 3), np.concatenate([x, x + 1e-7]))
    assert comm.allreduce(len(particles.pairs(1e-6)[0])) == 20


@pytest.mark.parametrize("migrate", [True, False])
def test_lists_last_until_a_particle_has_moved_half_the_skin(comm, migrate):
    rng = np.random.default_rng(3)
    angle = rng.random(100) * 2 * np.pi
    particles = distribute(comm, unit_box(2), rng.random((100, 2)), v=np.c_[np.cos(angle), np.sin(angle)])
    neighbours = ppm.Neighbours(particles, 0.15, skin=0.1)
    for step in range(1, 10):
        particles.x += 0.02 * particles["v"]
        if migrate:
            assert neighbours.update() == (step % 3 == 0)
        assert_brute_force_pairs(particles, 0.15, "diagonal", neighbours=neighbours)
        assert neighbours.builds == 1 + step // 3


def test_ghost_get_and_put_count_neighbours_and_stale_ghosts_are_refreshed_or_refused(comm):
    box, x = unit_box(2), np.random.default_rng(4).random((90, 2))
    particles = distribute(comm, box, x, "curve", seen=np.zeros(90, np.int32), charge=np.zeros(90))
    neighbours = ppm.Neighbours(particles, 0.2)
    particles["charge"] = particles.ids * 2.0
    assert np.array_equal(neighbours.get("charge"), neighbours.get("ids") * 2.0)
    i, j, _ = neighbours.pairs()
    counts = np.bincount(np.r_[i, j], minlength=len(neighbours.get("ids")))
    neighbours.put("seen", counts)
    expected = ((separations(box, x, x) ** 2).sum(axis=2) < 0.04).sum(axis=1) - 1
    assert np.array_equal(everywhere(particles, "seen"), expected)
    assert (particles.count(), neighbours.builds) == (90, 1)
    with pytest.raises(ppm.InputError, match="shape of get"):
        neighbours.put("seen", counts[: len(counts) - (comm.rank == 0)])
    particles.remove(particles.ids == 7)
    with pytest.raises(ppm.InputError, match="changed since"):
        neighbours.put("seen", counts)
    neighbours.rebuild()
    with pytest.raises(ppm.InputError, match="changed since"):
        neighbours.put("seen", counts)
    assert 7 not in neighbours.get("ids")


@pytest.mark.parametrize(("dimension", "layers"), [(2, (8 * 8, 8 * 7, 7 * 7)), (3, (8**3, 8 * 8 * 7, 7**3))])
@pytest.mark.ranks(1)
def test_ghosts_lie_past_the_faces_that_each_scheme_needs(comm, dimension, layers):
    x = (np.indices([6] * dimension).reshape(dimension, -1).T + 0.5) / 6
    particles = distribute(comm, unit_box(dimension), x)
    ghosts = [ppm.Neighbours(particles, 1 / 6, scheme=scheme).ghosts.sum() for scheme in SCHEMES[::-1]]
    assert ghosts == [count - 6**dimension for count in layers]


def test_bad_input_is_named_on_all_ranks(comm):
    particles = distribute(comm, unit_box(2, [True, False]), np.random.default_rng(5).random((20, 2)))
    for options, message in [
        ({"cutoff": 0.51}, "0.51 is more than half"),
        ({"cutoff": np.nan}, "not nan"),
        ({"cutoff": 0.1, "skin": -1}, "not -1"),
        ({"cutoff": 0.1, "scheme": "diagnal"}, "did you mean 'diagonal'"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            ppm.Neighbours(particles, **options)
    neighbours = ppm.Neighbours(particles, 0.1, automatic=False)
    with pytest.raises(ppm.InputError, match="no property 'mass'"):
        neighbours.get("mass")
    particles.x[particles.ids == 11] = 0.5, 1.001
    with pytest.raises(ppm.InputError, match=r"particle 11 is at \[0.5, 1.001\], outside"):
        neighbours.pairs()
    particles.x[particles.ids == 11] = np.nan
    with pytest.raises(ppm.InputError, match=r"particle 11 is at \[nan, nan\]"):
        neighbours.pairs()
