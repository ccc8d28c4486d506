import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.scenes import distribute, everywhere, unit_box


def test_properties_travel_between_two_topologies_and_a_stale_plan_is_refused(comm):
    box, x = unit_box(3), np.random.default_rng(0).random((200, 3)) ** 2
    particles = distribute(comm, box, x, "curve", charge=np.arange(200.0))
    slabs = ppm.Topology.slab(box, comm=comm)
    mapping = ppm.Mapping(particles, slabs)
    copy = mapping.particles
    mapping.forward("charge")
    copy["answer"] = np.c_[copy["charge"], np.full(len(copy), comm.rank)]
    mapping.back("answer")
    assert np.array_equal(everywhere(particles, "answer"), np.c_[np.arange(200), x[:, 2] * comm.size // 1])
    particles.migrate(slabs)
    assert sorted(particles.ids) == sorted(copy.ids)
    with pytest.raises(ppm.InputError, match="changed since"):
        mapping.back("answer")
    with pytest.raises(ppm.InputError, match="same box"):
        particles.migrate(ppm.Topology(unit_box(3, False), comm=comm))
