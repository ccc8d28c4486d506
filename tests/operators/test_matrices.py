import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.operators import PSE, Derivative
from tests.particles.scenes import distribute, everywhere, unit_box

LAPLACIAN = {(2, 0): 1, (0, 2): 1}


def jittered(comm, count, periodic=False):
    x = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count
    x += np.random.default_rng(0).uniform(-0.2, 0.2, x.shape) / count
    return distribute(comm, unit_box(2, periodic), x, "curve", volume=np.full(len(x), count**-2.0))


@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
def test_a_matrix_does_what_its_operator_does(comm):
    particles, walls = jittered(comm, 10, [True, False]), {"y-": ppm.Dirichlet(2.0), "y+": "neumann"}
    u = np.sin(particles.ids)
    for operator in (
        PSE(particles, walls=walls),
        Derivative(particles, (1, 0), corrected=False, walls=walls),
    ):
        matrix = operator.matrix()
        given, product = matrix.createVecs()
        given.array = u
        matrix.mult(given, product)
        assert np.allclose(product.array + operator(0 * u), operator(u), rtol=0, atol=1e-10)


@pytest.mark.ranks(1, 3)
def test_poisson_problems_and_implicit_steps(comm):
    particles = jittered(comm, 12)
    x, y = particles.x.T
    laplacian, rim = Derivative(particles, LAPLACIAN), np.abs(particles.x - 0.5).max(axis=1) > 0.4
    cubic = np.c_[x**3 + x * y, y**2]  # which the second order differentiates exactly
    assert np.allclose(
        laplacian.solve(np.c_[6 * x, 2 + 0 * x], fixed=rim, values=cubic), cubic, rtol=0, atol=1e-8
    )
    with pytest.raises(ppm.InputError, match="any constant can be added"):
        laplacian.solve(1.0)
    pse = PSE(particles, walls=ppm.Dirichlet(1.0))
    for dt in (0.1, 0.1, 10.0):
        u = pse.solve(x, identity=1, factor=-dt, guess=1e9 * y)
        assert np.allclose(u - dt * pse(u), x, rtol=0, atol=1e-5)
        particles["volume"] *= 1.1


@pytest.mark.ranks(1, 3)
def test_an_operator_follows_particles_that_grow_or_says_that_it_cannot(comm):
    x = (np.indices((12, 12)).reshape(2, -1).T - 6) / 12
    particles = distribute(comm, ppm.Box((-2, -2), (2, 2)), x, volume=np.full(144, 1 / 144))
    following = PSE(particles, walls="free"), Derivative(particles, LAPLACIAN, corrected=False)
    fixed = PSE(particles, spacing=1 / 12, volume="volume")
    particles.x *= 3.2
    particles["volume"] *= 3.2**2
    for operator in following:
        particles["found"] = operator((particles.x**2).sum(axis=1))
        assert everywhere(particles, "found")[6 * 12 + 6] == pytest.approx(4, abs=1e-9)
    if comm.size == 1:
        with pytest.warns(UserWarning, match="no longer fits the spacing"):
            fixed("volume")
