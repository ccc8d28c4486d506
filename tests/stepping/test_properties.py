import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.stepping import euler, rk2, rk4, runge_kutta
from tests.particles.scenes import distribute, everywhere, unit_box


@pytest.mark.parametrize("stepper", [rk2, rk4])
def test_a_stage_may_be_stored_in_the_array_that_is_stepped(stepper):
    u = np.ones(3)

    def decay(t, stage):
        u[:] = stage
        return -u

    assert np.array_equal(stepper(decay, 0.0, u, 0.1), stepper(lambda t, v: -v, 0.0, np.ones(3), 0.1))
    assert u.tolist() == [1, 1, 1]


@pytest.mark.ranks(1, 3)
def test_positions_and_properties_advance_together_at_the_steppers_order(comm):
    def error(stepper, steps):
        x = np.array([[0.3, 0.5], [0.6, 0.9]])
        particles = distribute(comm, unit_box(2), x, v=0 * x, heat=np.zeros(2))

        def rates(t):
            return {"x": "v", "v": 0.5 - particles.x, "heat": np.cos(t)}

        for step in range(steps):
            runge_kutta(particles, rates, 2 * step / steps, 2 / steps, stepper=stepper)
            particles.migrate()
        found = np.c_[everywhere(particles, "x"), everywhere(particles, "heat")]
        return np.abs(found - np.c_[0.5 + (x - 0.5) * np.cos(2), np.full(2, np.sin(2))]).max()

    for stepper, order in ((euler, 1), (rk2, 2), (rk4, 4)):
        assert np.log2(error(stepper, 8) / error(stepper, 16)) == pytest.approx(order, abs=0.15)


@pytest.mark.ranks(1, 3)
def test_a_migration_within_a_step_and_bad_rates_are_refused(comm):
    particles = distribute(comm, unit_box(1), [0.1, 0.9], n=np.arange(2))
    for rates, message in [
        (lambda t: {"n": 1.0}, "must hold floats"),
        (lambda t: {"x": 1.0} if t == 0 else {}, "same keys"),
        (lambda t: particles.migrate() or {"x": 1.0}, "between steps"),
    ]:
        assert everywhere(particles, "x").ravel().tolist() == [0.1, 0.9]
        with pytest.raises(ppm.InputError, match=message):
            runge_kutta(particles, rates, 0.0, 0.5)
