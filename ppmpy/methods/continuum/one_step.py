"""Solvers that remember nothing but the length of their next step: explicit and implicit ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.stepping.explicit import STABILITY_LIMIT, euler, rk4
from ppmpy.stepping.implicit import Implicit

_LARGEST = 1e100


class ImplicitSolver(ModelSolver):
    """Pure diffusion, by the steps of ``stepping.implicit``. Collective."""

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "implicit")
        parts = [(one.operator, one.diffusivity) for one in model.species]
        self._stepper = Implicit(parts, model.description.solver.tolerance)

    def step_to(self, target: float) -> Iterator[None]:
        while self.time < target:
            self.move_time(self._stepper.step(self.time, self.model.state, target - self.time), target)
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
        rate = 2 * model.bound / STABILITY_LIMIT[method] + 10 * float(f"{stiffness.sum():.3g}")
        self.dt = dt or 1 / max(rate, (1000 if model.reactions else 1) / end)
        self._check(0.0, self.dt, stiffness)

    def step_to(self, target: float) -> Iterator[None]:
        model, state = self.model, self.model.state
        while self.time < target:
            dt = min(self.dt, target - self.time)
            with np.errstate(all="ignore"):
                new = self._method(model.rates, self.time, state, dt)
            if model.reactions:
                if allreduce(model.comm, np.count_nonzero(~(np.abs(new) < _LARGEST))):
                    raise model.blow_up(self.time, state, model.layout)
                self._check(self.time, dt, model.stiffness(self.time, state, model.layout))
            state[:] = new
            self.move_time(dt, target)
            yield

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
