import numpy as np
import pytest

import ppmpy as ppm
from tests.mesh.cases import SELF, scattered

BOX = ppm.Box((0, 0), (1, 1), (True, False))


def cloud(comm):
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 0.06, (300, 2))
    return scattered(comm, BOX, x, q=rng.random(300), spin=rng.normal(size=(300, 2)))


def moment(particles, power):
    return particles.comm.allreduce((particles.x - 0.4).T ** power @ particles["spin"])


def test_new_particles_keep_the_moments_and_do_not_depend_on_the_rank_count(comm):
    old = cloud(comm)
    new = ppm.Mesh(BOX, 32, comm=comm).remesh(old, ["q", "spin"])
    for power in range(3):
        np.testing.assert_allclose(moment(new, power), moment(old, power), atol=1e-11)
    assert new.topology is old.topology
    assert new.count() < 32 * 32 / 3
    serial = ppm.Mesh(BOX, 32, comm=SELF).remesh(cloud(SELF), ["q", "spin"])
    for name in ("ids", "x", "q", "spin"):
        found = new.gather(name)
        if comm.rank == 0:
            np.testing.assert_allclose(found, serial.gather(name), atol=1e-13)


def test_what_a_threshold_drops_is_reported_and_restored(comm):
    old, mesh = cloud(comm), ppm.Mesh(BOX, 32, comm=comm)
    total = comm.allreduce(old["q"].sum())
    lossy = mesh.remesh(old, "q", threshold=0.2, restore=False)
    assert mesh.dropped["q"] > 0.05 * total
    assert comm.allreduce(lossy["q"].sum()) + mesh.dropped["q"] == pytest.approx(total, rel=1e-13)
    whole = mesh.remesh(old, "q", threshold=0.2)
    assert comm.allreduce(whole["q"].sum()) == pytest.approx(total, rel=1e-13)
    assert whole.count() == lossy.count()


def test_a_margin_grows_across_the_periodic_edge_and_not_through_a_wall(comm):
    mesh = ppm.Mesh(BOX, 8, comm=comm)
    one = scattered(comm, BOX, np.full((1, 2), 1 / 16), q=np.ones(1))
    assert [mesh.remesh(one, "q", margin=margin).count() for margin in range(3)] == [1, 4, 9]
    one["q"] = 0.0
    none = mesh.remesh(one, "q")
    assert none.count() == mesh.remesh(none, "q").count() == mesh.distortion(none) == 0


def test_distortion_is_zero_on_a_moved_lattice_and_measures_compression(comm):
    mesh = ppm.Mesh(BOX, 40, comm=comm)
    x = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40
    particles = scattered(comm, BOX, x, q=np.exp(-((x - 0.5) ** 2).sum(axis=1) / 0.01))
    particles.x[:, 0] += 0.013
    assert mesh.distortion(particles, "q") < 1e-12
    particles.x[:, 1] *= 0.9
    assert mesh.distortion(particles, "q") == pytest.approx(1 / 0.9 - 1, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"names": []}, "one or more"), ({"threshold": 2}, "fraction"), ({"margin": 0.5}, "whole number")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ppm.InputError, match=message):
        ppm.Mesh(BOX, 8).remesh(cloud(SELF), **{"names": "q"} | options)
