"""Solvers that remember nothing but the length of their next step: explicit and implicit ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppmpy.reactions.pulses.course import MARGIN
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.stepping.explicit import STABILITY_LIMIT, Derivative, euler, rk4
from ppmpy.stepping.implicit import Implicit

_LARGEST = 1e100
#: What a step may be of the time in which the reactions relax: by default, and for Euler within a brief pulse.
_OF_REACTIONS, _OF_PULSE = 0.1, 0.002
#: Rates that would cut a step into more parts than this are left to the refusal of unstable steps.
_MOST_PARTS = 1e4


class ImplicitSolver(ModelSolver):
    """Pure diffusion, by the steps of ``stepping.implicit``. Collective."""

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "implicit")
        parts = [(one.operator, one.diffusivity) for one in model.species]
        self._stepper = Implicit(parts, model.description.solver.tolerance)

    def step_to(self, target: float) -> Iterator[None]:
        while self.time < target:
            longest = min(target - self.time, self.model.description.solver.max_step or np.inf)
            self.move_time(self._stepper.step(self.time, self.model.state, longest), target)
            yield

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"dt": self._stepper.dt}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._stepper.dt = state["dt"]


class ExplicitSolver(ModelSolver):
    """Fixed steps of "euler" or "rk4", for comparing with other programs and for teaching. Collective.

    By default the step is half the limit of diffusion, which keeps Euler's values non-negative, and is short
    beside the reactions and the whole run. A step beyond the stability limit is refused, with the limit.
    """

    stored = ("time", "dt")

    def __init__(self, model: SampledModel, name: str) -> None:
        super().__init__(model, name)
        self._method = method = {"euler": euler, "rk4": rk4}[name]
        dt, end = model.description.solver.step, model.description.time.end
        stiffness = model.stiffness(0.0, model.state, model.layout)
        rate = 2 * model.bound / STABILITY_LIMIT[method] + _rounded(stiffness) / _OF_REACTIONS
        self.dt = dt or 1 / max(rate, (1000 if model.reactions else 1) / end)
        self.dt = min(self.dt, model.description.solver.max_step or np.inf)
        self._check(0.0, self.dt, stiffness)
        self._pulses = self.guard_pulses(is_fixed=True)

    def step_to(self, target: float) -> Iterator[None]:
        model, state = self.model, self.model.state
        while self.time < target:
            dt = min(self.dt, target - self.time)
            if (end := self._pulses.step_end(self.time, self.time + dt)) < self.time + dt:
                dt = end - self.time
            if self._pulses.timed:
                dt = min(dt, self._step_for_rates(self.time + dt / 2))
            with np.errstate(all="ignore"):
                new = self._method(
                    self._slope_within(dt), self.time, np.r_[state, self.balance.local_extents], dt
                )
            if model.reactions:
                if allreduce(model.comm, np.count_nonzero(~(np.abs(new) < _LARGEST))):
                    raise model.blow_up(self.time, state, model.layout)
                self._check(self.time, dt, model.stiffness(self.time + dt / 2, state, model.layout))
            state[:], self.balance.local_extents[:] = np.split(new, [len(state)])
            self.move_time(dt, target)
            yield

    def _step_for_rates(self, time: float) -> float:
        """A rate constant that is switched on later has had no say in ``dt``. Collective."""
        model, finest = self.model, self._pulses.finest
        rate, is_brief = _rounded(model.stiffness(time, model.state, model.layout)), finest < self.dt
        if not 0 < rate * self.dt < _MOST_PARTS * _OF_REACTIONS or (
            model.description.solver.step and not is_brief
        ):
            return np.inf
        if self._method is euler and is_brief:
            return float(np.clip(finest / 8, _OF_PULSE / rate, _OF_REACTIONS / rate))
        return _OF_REACTIONS / rate

    def _slope_within(self, dt: float) -> Derivative:
        """Of the state, followed by the extents of the reactions. It looks at the rates inside the next step alone."""
        early, late = self.time * (1 + MARGIN) + 1e-300, (self.time + dt) * (1 - MARGIN)
        if self._method is euler and self._pulses.finest < self.dt:
            early = late = self.time + dt / 2  # the rate at a step's start would deliver a pulse only roughly

        def slope(time: float, values: np.ndarray) -> np.ndarray:
            state, turnover = values[: len(self.model.state)], np.zeros(len(self.model.reactions))
            return np.r_[self.model.rates(max(min(time, late), early), state, turnover), turnover]

        return slope

    def _check(self, time: float, dt: float, stiffness: np.ndarray) -> None:
        model, bound = self.model, self.model.bound + stiffness.sum()
        if dt * bound > STABILITY_LIMIT[self._method]:
            cause = "at this spacing"
            if stiffness.sum() > model.bound:
                cause = f"for {model.reactions[stiffness.argmax()].place} at t = {time:.4g} s"
            raise InputError(
                f"solver.step: {dt:.4g} s is beyond the stability limit of {self._method.__name__} {cause}, "
                f'{STABILITY_LIMIT[self._method] / bound:.4g} s; lower it, or use stepper = "auto"'
            )


def _rounded(stiffness: np.ndarray) -> float:
    """Its sum, to so few digits that they are the same on any rank count."""
    return float(f"{stiffness.sum():.3g}")
