"""Runge-Kutta steps over the positions and several properties of particles together."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import Particles
from ppmpy.particles.columns import as_column
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import collective
from ppmpy.stepping.explicit import Stepper, rk4

Rates = Callable[[float], Mapping[str, str | ArrayLike]]


def runge_kutta(particles: Particles, rates: Rates, t: float, dt: float, *, stepper: Stepper = rk4) -> None:
    """Advance ``"x"`` and any properties together, from the time ``t`` to ``t + dt``. Collective.

    >>> def rates(t):
    ...     forces()
    ...     return {"x": "velocity", "velocity": particles["force"] / mass}
    >>> runge_kutta(particles, rates, t, dt)

    ``rates(t)`` finds each stage in the particles themselves. It returns, for each property to advance, its rate
    of change: an array, or the name of a property. It must keep the particles in their rows.
    """
    revision, passes = particles.revision, []

    def checked_rates(time: float, names: list[str] | None) -> dict[str, np.ndarray]:
        before = particles.state_passes
        given = rates(time)
        passes.append(particles.state_passes > before)
        with collective(particles.comm):
            if particles.revision != revision:
                raise InputError(
                    "the particles have migrated or changed within a Runge-Kutta step; call update(), migrate(), "
                    "add() and remove() between steps"
                )
            if not (isinstance(given, Mapping) and given and sorted(given) == (names or sorted(given))):
                raise InputError(
                    'rates(t) must return a dict such as {"x": "velocity"}, with the same keys in every stage'
                )
            return {name: _rate(particles, name, given[name]) for name in sorted(given)}

    first = checked_rates(t, None)
    names = list(first)
    ends = np.cumsum([particles[name].size for name in names])

    def scatter(u: np.ndarray) -> None:
        for name, values in zip(names, np.split(u, ends[:-1]), strict=True):
            particles[name] = values.reshape(particles[name].shape)

    def joined(arrays: Mapping[str, np.ndarray] | Particles) -> np.ndarray:
        return np.concatenate([arrays[name].reshape(-1) for name in names])

    start, known = joined(particles), [joined(first)]

    def slope(time: float, u: np.ndarray) -> np.ndarray:
        if known and time == t:  # an explicit stepper begins at the start, whose rates have told the names
            return known.pop()
        scatter(u)
        return joined(checked_rates(time, names))

    try:
        scatter(stepper(slope, t, start, dt))
    except BaseException:
        if particles.revision == revision:
            scatter(start)
        raise
    if sum(passes) > 1:
        warnings.warn(
            "a kernel that keeps the state of pairs has run in several stages of one Runge-Kutta step, and the state "
            "is not put back between them; let it advance the state once, between steps",
            stacklevel=2,
        )


def _rate(particles: Particles, name: str, given: str | ArrayLike) -> np.ndarray:
    values = particles[name]
    if values.dtype.kind not in "fc":
        raise InputError(f"{name!r} must hold floats to be advanced; create it from 0.0")
    rate = as_column(name, particles[given] if isinstance(given, str) else given, len(values), values)
    checking.refuse_nan(f"the rate of {name!r}", rate, particles.ids)
    return rate
