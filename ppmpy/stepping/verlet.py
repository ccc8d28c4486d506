"""The velocity Verlet step for Newton's equations."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError

T = TypeVar("T")


def velocity_verlet(
    particles: Particles,
    forces: Callable[[], T],
    dt: float,
    *,
    mass: float | str = 1.0,
    velocity: str = "velocity",
    force: str = "force",
) -> T:
    """Half a kick, a drift, new forces, half a kick: symplectic, and of order 2.

    ``forces()`` sets the property ``force`` from the positions, and may migrate; its result is returned.
    Call it once before the first step. ``mass`` is a number, or the name of a property.
    """
    for name in (velocity, force):
        if particles[name].shape != particles.x.shape or particles[name].dtype.kind != "f":
            raise InputError(
                f"{name!r} must be a vector of floats; create it from np.zeros_like(particles.x)"
            )

    def kick() -> None:
        inertia: np.ndarray | float = particles[mass][:, None] if isinstance(mass, str) else mass
        particles[velocity] += dt / 2 / inertia * particles[force]

    kick()
    particles.x += dt * particles[velocity]
    result = forces()
    kick()
    return result
