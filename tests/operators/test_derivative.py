import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.domain.boundaries import Dirichlet
from ppmpy.operators import Derivative
from tests.operators.lattices import largest, lattice
from tests.particles.scenes import distribute, unit_box

SELF = MPI.COMM_SELF
LAPLACIAN = {(2, 0): 1, (0, 2): 1}


def observed_order(terms, jitter, periodic, **options):
    """On a plane wave, from the root mean square error at 32² and at 96² particles."""
    k, errors = 2 * np.pi * np.array([1, -1]), []
    for count in (32, 96):
        particles = lattice(SELF, unit_box(2, periodic), count, jitter)
        wave = np.exp(1j * particles.x @ k)
        exact = sum(factor * np.prod((1j * k) ** beta) for beta, factor in terms.items()) * wave
        errors.append(np.std(Derivative(particles, terms, **options)(wave.real) - exact.real))
    return np.log(errors[0] / errors[1]) / np.log(3)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("terms", [{(1, 0): 1}, LAPLACIAN, {(1, 2): 1}], ids=["x", "laplacian", "xyy"])
def test_the_order_holds_on_a_lattice_and_when_corrected_on_jittered_particles_up_to_the_walls(terms, order):
    assert observed_order(terms, 0.0, True, order=order, corrected=False) == pytest.approx(order, abs=0.2)
    assert observed_order(terms, 0.4, False, order=order) > order - 0.2


def test_without_the_correction_jitter_spoils_convergence_but_not_conservation():
    assert observed_order(LAPLACIAN, 0.4, True, corrected=False) < 0
    particles = lattice(SELF, unit_box(2), 20, 0.4)
    slopes = Derivative(particles, (0, 1), corrected=False)(particles.x[:, 1] ** 2)
    assert abs(slopes.sum()) < 1e-13 * np.abs(slopes).sum()


def test_corrected_derivatives_of_polynomials_are_exact_in_3d(comm):
    particles = lattice(comm, unit_box(3, False), 8, 0.3, "bisection")
    x, y, z = particles.x.T
    assert largest(comm, Derivative(particles, (1, 0, 1))(x * x * z + y * z * x + y) - 2 * x - y) < 1e-9


def test_mirror_images_serve_as_neighbours(comm):
    particles = lattice(comm, unit_box(1, False), 40, 0.3)
    x = particles.x[:, 0]
    slope = Derivative(particles, 1, order=4, walls={"x-": Dirichlet(2.0), "x+": "neumann"})(
        2 + np.sin(np.pi * x / 2)
    )
    assert largest(comm, slope - np.pi / 2 * np.cos(np.pi * x / 2)) < 1e-5


def test_too_few_neighbours_are_refused_with_the_particle(comm):
    particles = distribute(comm, unit_box(1, False), [*np.arange(10) / 50, 0.9])
    with pytest.raises(ppm.InputError, match="0 neighbours of particle 10"):
        Derivative(particles, (1,), spacing=0.02)
    with pytest.raises(ppm.InputError, match=r"not \(1, 0\)"):
        Derivative(particles, (1, 0), spacing=0.02)
