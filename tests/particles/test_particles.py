import numpy as np

import ppmpy as ppm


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
