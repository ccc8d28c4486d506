"""Warnings that a time step is too long for something in a model."""

import math
import warnings

from ppmpy.runtime.mpi import Comm

#: The chance of reacting in one step, above which two reactions in a step are no longer rare.
_MOST_CHANCE = 0.1


class StepWarning(UserWarning):
    """The time step does not resolve something in the model. The message gives a step that would."""


def rounded_down(value: float) -> float:
    """To two digits, so that a step that is copied from the message gives no warning."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.floor(value / digit * (1 + 1e-12)) * digit


def check_step(comm: Comm, dt: float, limit: float, what: str) -> None:
    """Warn, on rank 0, if ``dt`` is above ``limit``."""
    if dt > limit * (1 + 1e-9) and comm.rank == 0:
        message = f"a step of {dt:g} is too long for {what}; dt = {rounded_down(limit):.2g} would do"
        warnings.warn(message, StepWarning, stacklevel=3)


def check_range(comm: Comm, dt: float, diffusivity: float, length: float, what: str) -> None:
    """A pair whose diffusivities sum to ``diffusivity`` should move less than ``length`` in a step."""
    if diffusivity > 0:
        check_step(comm, dt, length**2 / (2 * diffusivity), f"{what} {length:g}")


def check_rate(comm: Comm, dt: float, rate: float, what: str) -> bool:
    """Return whether it warned."""
    if rate * dt > _MOST_CHANCE:
        check_step(comm, dt, _MOST_CHANCE / rate, f"the rate {rate:.4g} of {what}")
    return rate * dt > _MOST_CHANCE
