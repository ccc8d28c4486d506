import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.operators import PSE
from tests.operators.lattices import largest, lattice, total
from tests.particles.scenes import everywhere, unit_box

SELF = MPI.COMM_SELF


@pytest.mark.parametrize(("kernel", "order"), [("gaussian", 2), ("gaussian", 4), ("algebraic", 2)])
def test_convergence_to_the_closed_form_at_a_dirichlet_wall(kernel, order):
    def exact(x, t):
        return x / (1 + 4e-4 * t) ** 1.5 * np.exp(-(x**2) / (1 + 4e-4 * t))

    errors = []
    for count in (200, 400, 800):
        particles = lattice(SELF, ppm.Box(0, 6), count)
        particles["u"] = exact(particles.x[:, 0], 0)
        pse = PSE(particles, 1e-4, kernel=kernel, order=order, walls="dirichlet")
        pse.advance("u", 10, dt=0.1, stepper=ppm.stepping.rk4)
        errors.append(np.std(particles["u"] - exact(particles.x[:, 0], 10)))
    assert -np.diff(np.log2(errors)) == pytest.approx(order, abs=0.03)


@pytest.mark.parametrize(("kernel", "order"), [("gaussian", 2), ("gaussian", 4), ("algebraic", 2)])
def test_order_in_3d_with_a_periodic_a_neumann_and_a_dirichlet_axis(kernel, order):
    errors = []
    for count in (12, 18):
        particles = lattice(SELF, unit_box(3, [True, False, False]), count)
        x, y, z = np.pi * particles.x.T
        u = np.sin(2 * x) * np.cos(y) * np.sin(z)
        pse = PSE(particles, kernel=kernel, order=order, walls={"z": "dirichlet"})
        errors.append(np.linalg.norm(pse(u) + 6 * np.pi**2 * u) / np.linalg.norm(u))
    assert np.log(errors[0] / errors[1]) / np.log(1.5) == pytest.approx(order, abs=0.12)


@pytest.mark.parametrize("order", [2, 4])
def test_variable_diffusivity_keeps_the_order_on_an_oblong_lattice(order):
    errors = []
    for count in (32, 64):
        particles = lattice(SELF, ppm.Box((0, 0), (2 * np.pi, 4), periodic=True), count)
        x = particles.x[:, 0]
        particles["D"] = 2 + np.cos(x)
        pse = PSE(particles, "D", spacing=particles.topology.box.lengths / count, order=order)
        errors.append(largest(SELF, pse(np.sin(x)) + 2 * np.sin(x) + np.sin(2 * x)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def disordered(comm):
    particles = lattice(comm, unit_box(2, [False, False]), 20, jitter=0.4, decomposition="curve")
    x, y = particles.x.T
    particles["volume"] *= 1 + 0.3 * np.sin(40 * x)
    particles["u"] = np.c_[np.exp(-20 * (x**2 + y**2)), x]
    particles["D"] = np.array([[1 + x, 0.4 * y], [0.4 * y, 1 + 0 * x]]).transpose(2, 0, 1)
    return particles, PSE(particles, "D", width=0.06)


def test_mass_is_conserved_on_disordered_particles_and_ranks_agree(comm):
    results = []
    for particles, pse in map(disordered, (comm, SELF)):
        before = total(particles.comm, particles["volume"][:, None] * particles["u"])
        pse.advance("u", 0.01)
        after = total(particles.comm, particles["volume"][:, None] * particles["u"])
        assert after == pytest.approx(before, rel=1e-14, abs=0)
        results.append(everywhere(particles, "u"))
    assert results[0][:, 0].max() < 0.7
    assert np.allclose(*results, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dimension", "order"), [(2, 2), (2, 4), (3, 2)])
def test_a_gaussians_covariance_grows_by_2_d_t(dimension, order):
    tensor = np.array([[1.0, 0.6, -0.2], [0.6, 0.5, 0.0], [-0.2, 0.0, 0.8]])[:dimension, :dimension]
    particles = lattice(SELF, ppm.Box([-12] * dimension, [12] * dimension), 28)
    x = particles.x
    particles["u"] = np.exp(-(x**2).sum(axis=1) / 2)
    before = (x.T * particles["u"]) @ x / particles.sum("u")
    PSE(particles, tensor, order=order).advance("u", 0.5)
    after = (x.T * particles["u"]) @ x / particles.sum("u")
    assert np.abs(after - before - 2 * tensor * 0.5).max() < 1e-6


@pytest.mark.parametrize("order", [2, 4])
def test_no_mode_grows_even_with_diffusion_along_one_oblique_line_only(order):
    particles = lattice(SELF, unit_box(2), 12)
    pse = PSE(particles, np.outer([0.8, 0.6], [0.8, 0.6]), order=order)
    rates = np.linalg.eigvalsh(pse(np.eye(144)))
    assert rates.max() < 1e-10
    assert -rates.min() * pse.max_step(stepper=ppm.stepping.euler) <= 2


def test_fixed_values_are_on_the_walls(comm):
    particles = lattice(comm, unit_box(2, False), 8)
    particles["u"] = 0.0
    PSE(particles, walls={"x-": ppm.Dirichlet(1.0), "x+": ppm.Dirichlet(3.0)}).advance("u", 2.0)
    assert largest(comm, particles["u"] - 1 - 2 * particles.x[:, 0]) < 1e-7


def test_weights_follow_the_particles_and_their_properties(comm):
    particles, pse = disordered(comm)
    particles["D"] *= 2
    assert np.allclose(pse("u"), PSE(particles, "D", width=0.06)("u"), atol=1e-10)
    particles.x[:, 0] = 1 - particles.x[:, 0]
    assert np.allclose(pse("u"), PSE(particles, "D", width=0.06)("u"), atol=1e-10)


def test_one_problem_in_metres_and_in_nanometres_has_one_answer():
    answers = []
    for unit in (1e-6, 1e3):
        particles = lattice(SELF, ppm.Box([0, 0], [unit, unit]), 10)
        particles["u"] = (particles.x[:, 0] / unit) ** 2
        PSE(particles, unit**2, order=4).advance("u", 0.02, dt=1e-3)
        answers.append(particles["u"])
    assert np.allclose(*answers, rtol=0, atol=1e-12)


@pytest.mark.ranks(1, 3)
def test_bad_input_is_named_on_all_ranks(comm):
    particles = lattice(comm, unit_box(2, False), 8)
    particles["u"], particles["D"] = 0.0, np.where(particles.ids == 5, -1.0, 1.0)
    for options, message in [
        ({"diffusivity": "D"}, r"-1.0 at \[.*\] is negative"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"diffusivity": [1, 2, 3]}, r"shape \(3,\)"),
        ({"volume": "D", "spacing": 0.125}, "particle 5 needs a positive volume"),
        ({"volume": "size"}, "no property 'size'"),
        ({"kernel": "gauss"}, "did you mean 'gaussian'"),
        ({"kernel": "algebraic", "order": 4}, "not 4"),
        ({"cutoff": 0.1}, "too few particles"),
        ({"walls": "sticky"}, "no wall condition 'sticky'"),
        ({"walls": ppm.Neumann(1.0)}, r"Neumann\(0\), but not"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            PSE(particles, **options)
    pse = PSE(particles)
    with pytest.raises(ppm.InputError, match=f"limit for these particles is {pse.max_step():.6g}"):
        pse.advance("u", 1.0, dt=0.1)
