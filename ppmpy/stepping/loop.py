"""The time loop of every method that takes steps of one length."""

import math
from abc import ABC, abstractmethod

from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError


class FixedSteps(ABC):
    """A model that has taken ``steps`` steps of ``dt``."""

    def __init__(self, dt: float) -> None:
        self.dt, self.steps = positive("dt", dt), 0

    @property
    def time(self) -> float:
        return self.steps * self.dt

    def run(self, until: float) -> None:
        """Step to the time ``until``, which must lie a whole number of steps ahead. Collective."""
        for _ in range(self._steps_to(until)):
            self.step()
        self._pause()

    def step(self) -> None:
        """Take one step. Collective."""
        self._step()
        self.steps += 1

    @abstractmethod
    def _step(self) -> None:
        """Take step number ``steps``."""

    def _pause(self) -> None:  # noqa: B027
        """Make the state ready to be looked at."""

    def _steps_to(self, until: float) -> int:
        time, dt = self.time, self.dt
        steps = (not_negative("the time to run until", until) - time) / dt
        if steps < -1e-6:
            raise InputError(f"cannot run until {until:g}, since the time is {time:g} already")
        if abs(steps - round(steps)) > 1e-6 + 1e-12 * until / dt:
            nearest = " and ".join(f"{time + n * dt:.12g}" for n in (math.floor(steps), math.ceil(steps)))
            raise InputError(f"steps of {dt:g} do not land on {until:g}; the nearest times are {nearest}")
        return round(steps)
