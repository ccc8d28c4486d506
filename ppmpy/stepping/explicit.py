"""Fixed explicit steps for du/dt = f(t, u), on arrays of any shape.

Each returns the new state and leaves ``u`` as it was. ``f`` may communicate, and may return the same buffer
every time, but must keep the particles in their order. It may store its stage in ``u`` itself, as it must when that
is ``particles.x`` and a pair kernel is to see the stage.
"""

import math
from collections.abc import Callable
from functools import wraps

import numpy as np

from ppmpy.runtime import checking

Derivative = Callable[[float, np.ndarray], np.ndarray]
Stepper = Callable[[Derivative, float, np.ndarray, float], np.ndarray]


def _checked(t: float, u: np.ndarray) -> np.ndarray:
    if checking.ENABLED:
        checking.refuse_nan(f"u after the step from t = {t:g}", u)
    return u


def _from_a_copy(step: Stepper) -> Stepper:
    """Let a step start from a copy of ``u``, and undo whatever ``f`` has stored in ``u``."""

    @wraps(step)
    def guarded(f: Derivative, t: float, u: np.ndarray, dt: float) -> np.ndarray:
        exposed = isinstance(u, np.ndarray)
        start = u.copy() if exposed else u
        result = step(f, t, start, dt)
        if exposed and u.flags.writeable:
            u[...] = start
        return _checked(t, result)

    return guarded


def euler(f: Derivative, t: float, u: np.ndarray, dt: float) -> np.ndarray:
    """u + dt f(t, u), of order 1."""
    return _checked(t, u + dt * f(t, u))


@_from_a_copy
def rk2(f: Derivative, t: float, u: np.ndarray, dt: float) -> np.ndarray:
    """Heun's Runge-Kutta step of order 2, which stays non-negative wherever Euler's does."""
    ahead = u + dt * f(t, u)
    return (u + (ahead + dt * f(t + dt, ahead))) / 2


@_from_a_copy
def rk4(f: Derivative, t: float, u: np.ndarray, dt: float) -> np.ndarray:
    """The classic Runge-Kutta step of order 4."""
    slope = f(t, u)
    change = dt / 6 * slope
    for ahead, weight in ((dt / 2, dt / 3), (dt / 2, dt / 3), (dt, dt / 6)):
        slope = f(t + ahead, u + ahead * slope)
        change += weight * slope
    return u + change


#: A step is stable for du/dt = -λu while λ dt is at most this.
STABILITY_LIMIT: dict[Stepper, float] = {euler: 2.0, rk2: 2.0, rk4: 2.785}


def longest_step(stepper: Stepper, rate: float) -> float:
    """The longest stable step where no mode decays faster than ``rate``. An unknown stepper gets Euler's."""
    return STABILITY_LIMIT.get(stepper, 2.0) / rate if rate else math.inf
