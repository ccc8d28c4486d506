"""Explicit steps of a fixed length, for comparing with other programs and for teaching."""

import numpy as np

from ppmpy.methods.model import Model
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce
from ppmpy.stepping.explicit import STABILITY_LIMIT, Stepper

_LARGEST = 1e100


class FixedStepper:
    """Steps of ``dt`` by ``method``. A step beyond the stability limit is refused, with the limit. Collective.

    By default the step is half the limit of diffusion, which keeps Euler's values non-negative, and is short
    beside the reactions and a run to ``end``.
    """

    def __init__(self, method: Stepper, model: Model, dt: float | None, end: float) -> None:
        self._method, self._model = method, model
        stiffness = model.stiffness(0.0, model.state, model.layout)
        rate = 2 * model.bound / STABILITY_LIMIT[method] + 10 * float(f"{stiffness.sum():.3g}")
        self.dt = dt or 1 / max(rate, (1000 if model.reactions else 1) / end)
        self._check(0.0, self.dt, stiffness)

    def step(self, time: float, state: np.ndarray, limit: float) -> float:
        model, dt = self._model, min(self.dt, limit)
        with np.errstate(all="ignore"):
            new = self._method(model.rates, time, state, dt)
        if model.reactions:
            if allreduce(model.comm, np.count_nonzero(~(np.abs(new) < _LARGEST))):
                raise model.blow_up(time, state, model.layout)
            self._check(time, dt, model.stiffness(time, state, model.layout))
        state[:] = new
        return dt

    def _check(self, time: float, dt: float, stiffness: np.ndarray) -> None:
        model, bound = self._model, self._model.bound + stiffness.sum()
        if dt * bound > STABILITY_LIMIT[self._method]:
            cause = "at this spacing"
            if stiffness.sum() > model.bound:
                cause = f"for {model.reactions[stiffness.argmax()].place} at t = {time:.4g} s"
            raise InputError(
                f"solver.step: {dt:.4g} s is beyond the stability limit of {self._method.__name__} {cause}, "
                f'{STABILITY_LIMIT[self._method] / bound:.4g} s; lower it, or use stepper = "auto"'
            )
