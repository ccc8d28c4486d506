import numpy as np
import pytest

from ppmpy import InputError
from ppmpy.geometry import Ball, Cuboid, Membrane, sample
from ppmpy.operators import Diffusion
from ppmpy.runtime.mpi import MPI

BAR = Cuboid((0, 0, 0), (1, 0.25, 0.25))


@pytest.mark.parametrize(
    ("diffusivity", "operator"),
    [(2.0, "compact"), (2.0, "pse"), ([2.0, 5.0, 7.0], "compact"), ("D", "compact")],
    ids=["number", "kernel", "diagonal", "property"],
)
def test_the_modes_of_a_bar_decay_at_their_rates(comm, diffusivity, operator):
    particles = (bar := sample(BAR, spacing=1 / 32, comm=comm)).particles
    modes = np.cos(np.pi * particles.x[:, :1] * [1, 2])
    particles["u"], particles["D"] = 3 + modes, 2.0
    diffusion, rates = Diffusion(bar, diffusivity, operator=operator), 2 * (np.pi * np.array([1, 2])) ** 2
    np.testing.assert_allclose(diffusion("u"), -rates * modes, rtol=0.01)
    diffusion.advance("u", 0.01)
    np.testing.assert_allclose(particles["u"], 3 + modes * np.exp(-0.01 * rates), atol=3e-3)


def test_a_spherical_harmonic_decays_alike_on_any_rank_count(comm):
    def decayed(on):
        membrane = Membrane(sample(Ball((0.01, 0.02, 0), 1), spacing=0.125, comm=on))
        membrane.particles["u"] = membrane.particles.x[:, 2]
        Diffusion(membrane, 0.5).advance("u", 1.0, tolerance=1e-9)
        return membrane.particles.gather("u"), membrane.particles.gather("x")

    (u, x), (alone, _) = decayed(comm), decayed(MPI.COMM_SELF)
    if comm.rank == 0:
        np.testing.assert_allclose(u, alone, atol=1e-10)
        np.testing.assert_allclose(u, np.exp(-1) * x[:, 2], atol=0.02)


def test_euler_steps_are_stable_up_to_the_longest_step_only():
    from ppmpy.stepping import euler

    bar = sample(BAR, spacing=1 / 32)
    diffusion, start = Diffusion(bar, 3.0), np.random.default_rng(1).normal(size=len(bar.particles))
    for factor in (1.0, 1.1):
        u = start
        for _ in range(100):
            u = euler(lambda t, u: diffusion(u), 0.0, u, factor * diffusion.max_step(stepper=euler))
        assert (u @ u > start @ start) == (factor > 1)


def test_what_cannot_diffuse_is_refused():
    bar = sample(BAR, spacing=0.1)
    with pytest.raises(InputError, match="what sample"):
        Diffusion(BAR)
    with pytest.raises(InputError, match="one number"):
        Diffusion(bar, [1, 2, 3], operator="pse")
    diffusion = Diffusion(bar)
    bar.particles.reorder()
    with pytest.raises(InputError, match="keep their ranks and order"):
        diffusion("volume")
