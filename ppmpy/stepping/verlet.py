"""The velocity Verlet step for Newton's equations."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ppmpy.particles import Particles
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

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

    _advance(particles, velocity, force, mass, dt / 2, dt)
    result = forces()
    _advance(particles, velocity, force, mass, dt / 2, 0.0)
    return result


def _advance(
    particles: Particles, velocity: str, force: str, mass: float | str, kick: float, drift: float
) -> None:
    x, v, f = particles.x, particles[velocity], particles[force]
    inertia = particles[mass] if isinstance(mass, str) else np.asarray(mass, float)
    if isinstance(mass, str) and inertia.ndim != 1:
        raise InputError(f"the mass {mass!r} must be one number for each particle")
    plain = all(one.dtype == np.float64 and one.flags.carray for one in (x, v, f))
    if plain and (isinstance(mass, str) or inertia.ndim == 0):  # one pass, and no temporary arrays
        masses = np.require(inertia, float, ["C", "W"]).reshape(-1)
        _kick_and_drift(x.reshape(-1), v.reshape(-1), f.reshape(-1), masses, kick, drift, (0,) * x.shape[1])
    else:
        v += kick / (inertia[:, None] if isinstance(mass, str) else inertia) * f
        x += drift * v
    checking.refuse_nan(f"{velocity!r} after a kick by {force!r}", v, particles.ids)


@jit
def _kick_and_drift(
    x: np.ndarray,
    v: np.ndarray,
    f: np.ndarray,
    masses: np.ndarray,
    kick: float,
    drift: float,
    axes: tuple[int, ...],
) -> None:
    if len(masses) == 1:
        rate = kick / masses[0]
        for k in range(len(v)):
            v[k] += rate * f[k]
    else:
        for p in range(len(masses)):
            rate = kick / masses[p]
            for axis in range(len(axes)):
                v[p * len(axes) + axis] += rate * f[p * len(axes) + axis]
    for k in range(len(v) if drift else 0):
        x[k] += drift * v[k]
