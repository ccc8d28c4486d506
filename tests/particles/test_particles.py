import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.operators import PSE
from ppmpy.runtime.timers import timers
from tests.particles.scenes import DECOMPOSITIONS, distribute, everywhere, unit_box


def test_bisection_balances_a_cloud_and_particles_reach_their_owners(comm):
    x = np.random.default_rng(1).random((4000, 3)) ** 3
    share = slice(comm.rank, None, comm.size)
    topology = ppm.Topology.bisection(ppm.Box((0, 0, 0), (1, 1, 1), periodic=True), x[share], comm=comm)
    particles = ppm.Particles(topology)
    particles.add(x[share], ids=np.arange(4000)[share], charge=x[share, 0])
    assert abs(len(particles) - 4000 / comm.size) <= 2
    assert ((particles.x >= topology.lower[comm.rank]) & (particles.x < topology.upper[comm.rank])).all()
    charges = particles.gather("charge")
    assert comm.rank > 0 or np.array_equal(charges, x[:, 0])


@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
def test_moves_births_and_deaths_never_lose_or_double_an_id(comm):
    for dimension, decomposition in zip((1, 2, 3, 3, 2), DECOMPOSITIONS, strict=True):
        rng, box = np.random.default_rng(dimension), unit_box(dimension)
        x, ids = rng.random((200, dimension)), np.arange(200)
        particles = distribute(comm, box, x, decomposition, tag=np.c_[ids, -ids])
        for reach in (0.01, 3.5, 0.2):
            jumps = rng.choice([-reach, 0, reach], (ids.max() + 1, dimension))
            particles.x += jumps[particles.ids]
            particles.migrate()
            dead = rng.choice(ids, 60)
            particles.remove(np.isin(particles.ids, dead))
            born, fresh = ids.max() + 1 + np.arange(40), rng.random((40, dimension))
            share = slice(None) if comm.rank == comm.size - 1 else slice(0)
            particles.add(fresh[share], ids=born[share], tag=np.c_[born, -born][share])
            alive = ~np.isin(ids, dead)
            x, ids = np.r_[((x + jumps[ids]) % 1)[alive], fresh], np.r_[ids[alive], born]
            assert np.array_equal(everywhere(particles, "ids"), ids)
            assert np.allclose(everywhere(particles, "x"), x)
            assert np.array_equal(particles["tag"], np.c_[particles.ids, -particles.ids])
            assert (particles.topology.owner(particles.x) == comm.rank).all()


@pytest.mark.ranks(4)
def test_a_short_move_sends_only_the_particle_that_leaves(comm):
    particles = distribute(comm, unit_box(1), (np.arange(400) + 0.5) / 400, "slab")
    particles.x[particles.ids == 99] += 0.004
    before, revision = timers.local_bytes_sent, particles.revision
    particles.migrate()
    assert timers.local_bytes_sent - before == (16 if comm.rank == 0 else 0)
    assert (particles.revision != revision) == (comm.rank < 2)


def test_ranks_with_nothing_to_add_need_not_know_the_properties(comm):
    particles = ppm.Particles(ppm.Topology(unit_box(2), comm=comm))
    if comm.rank == 0:
        particles.add([[0.1, 0.1], [0.9, 0.9]], kind=[1, 2], velocity=[[1.0, 0], [0, 1]], mass=2.5)
    else:
        particles.add([], kind=[])
    particles.add([0.5, 0.5] if comm.rank == 0 else [], velocity=(3, 4))
    assert particles.properties == ("kind", "mass", "velocity")
    assert particles["kind"].dtype == np.int64
    assert everywhere(particles, "ids").tolist() == [0, 1, 2]
    assert everywhere(particles, "mass").tolist() == [2.5, 2.5, 0]
    assert particles.sum("velocity").tolist() == [4, 5]


@pytest.mark.ranks(1)
def test_reordering_brings_neighbours_together_and_keeps_rows_whole(comm):
    x = np.random.default_rng(0).random((4096, 3))
    particles = distribute(comm, unit_box(3), x)
    particles.reorder()
    assert np.linalg.norm(np.diff(particles.x, axis=0), axis=1).mean() < 1.3 / 16
    assert np.array_equal(particles.x, x[particles.ids])


def test_bad_particles_are_named_on_all_ranks_and_change_nothing(comm):
    particles = distribute(comm, unit_box(2, [True, False]), [[0.2, 0.2], [0.7, 0.7]], kind=np.arange(2))
    for x, options, message in [
        ([[0.5, 1.25]], {"ids": [9]}, r"particle 9 is at \[0.5, 1.25\], outside"),
        ([[np.inf, 0.5]], {}, r"particle 2 is at \[inf, 0.5\], which is not finite"),
        ([[0.5, 0.5, 0.5]], {}, r"shape \(n, 2\), not \(1, 3\)"),
        ([[0.5, 0.5]], {"ids": [1]}, "id 1 is given to two"),
        ([[0.5, 0.5]], {"ids": [-4]}, "-4"),
        ([[0.5, 0.5]], {"kind": 0.5}, "cannot hold 0.5"),
        ([[0.5, 0.5]], {"charge": [1, 2]}, "'charge' needs values of shape"),
        ([[0.5, 0.5]], {"name": ["a"]}, "must hold numbers"),
    ]:
        last = comm.rank == comm.size - 1
        with pytest.raises(ppm.InputError, match=message):
            particles.add(x if last else [], **options if last else {})
        assert (particles.count(), particles.properties) == (2, ("kind",))
    with pytest.raises(ppm.InputError, match="no property 'kinds'; did you mean 'kind'"):
        particles.gather("kinds")
    with pytest.raises(ppm.InputError, match="true or false"):
        particles.remove([0, 1, 2])
    particles.x[particles.ids == 1, 1] = -0.5
    with pytest.raises(ppm.InputError, match=r"particle 1 is at \[0.7, -0.5\]"):
        particles.migrate()


@pytest.mark.parametrize("count", [200, 300])
def test_neighbours_and_operators_follow_a_set_that_takes_over_another(comm, count):
    box, random = ppm.Box((0, 0), (1, 1), periodic=True), np.random.default_rng(0)

    def cloud(axis, count, *names):
        particles = ppm.Particles(ppm.Topology.slab(box, axis=axis, comm=comm))
        x = random.random((count, 2))[comm.rank :: comm.size]
        particles.add(x, **{name: np.sin(7 * x[:, 0]) for name in names})
        return particles

    particles, other = cloud(0, 200, "u", "old"), cloud(1, count, "u", "new")
    neighbours, pse = ppm.Neighbours(particles, 0.1, automatic=False), PSE(particles, spacing=0.07)
    particles.take_over(other)
    assert particles.topology is other.topology
    assert particles.properties == ("new", "u")
    i, j, dx = neighbours.pairs()
    ids = neighbours.get("ids")
    assert all(map(np.array_equal, (ids[i], ids[j], dx), other.pairs(0.1)))
    assert np.array_equal(pse("u"), PSE(other, spacing=0.07)("u"))
    assert not np.shares_memory(particles["u"], other["u"])
    with pytest.raises(ppm.InputError, match="same box"):
        particles.take_over(ppm.Particles(ppm.Topology(ppm.Box((0, 0), (2, 1)), comm=comm)))
