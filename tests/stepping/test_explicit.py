import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from ppmpy.stepping import euler, rk2, rk4, velocity_verlet
from ppmpy.stepping.explicit import STABILITY_LIMIT, longest_step
from tests.particles.scenes import distribute


@pytest.mark.parametrize(("stepper", "order"), [(euler, 1), (rk2, 2), (rk4, 4)])
def test_order_and_stability_limit(stepper, order):
    errors, buffer = [], np.empty(1)
    for steps in (40, 80):
        u = np.ones(1)
        for step in range(steps):
            u = stepper(lambda t, u: np.multiply(-2 * t, u**2, out=buffer), 2 * step / steps, u, 2 / steps)
        errors.append(abs(u[0] - 1 / 5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    growth = np.abs(stepper(lambda t, u: -u * [1, 1.001], 0, np.ones(2), STABILITY_LIMIT[stepper]))
    assert growth[0] <= 1 < growth[1]


def test_velocity_verlet_follows_oscillators_of_two_masses_at_second_order():
    errors, mass = [], np.array([1.0, 4.0])
    for steps in (50, 100):
        particles = distribute(
            MPI.COMM_SELF, ppm.Box(-2, 2), [1.0, 1.0], mass=mass, velocity=np.zeros((2, 1))
        )

        def forces(particles=particles):
            particles["force"] = -particles.x

        forces()
        for _ in range(steps):
            velocity_verlet(particles, forces, 2 / steps, mass="mass")
        errors.append(particles.x[:, 0] - np.cos(2 / np.sqrt(mass)))
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.01)


def test_the_longest_step():
    assert longest_step(rk4, 10.0) == STABILITY_LIMIT[rk4] / 10
    assert longest_step(lambda f, t, u, dt: u, 10.0) == longest_step(euler, 10.0)
    assert longest_step(rk2, 0.0) == np.inf
