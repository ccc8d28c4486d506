"""Choosing the solver that a case asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppmpy.case.schema import Case
from ppmpy.methods.diffusion import ChebyshevSolver
from ppmpy.methods.model import Model
from ppmpy.methods.solver import Solver, SteppedSolver
from ppmpy.runtime.errors import InputError
from ppmpy.stepping.explicit import STABILITY_LIMIT, euler, rk4

#: The methods with a fixed step, and their sweeps per step.
_FIXED = {"euler": (euler, 1), "rk4": (rk4, 4)}


def choose_stepper(case: Case, model: Model) -> str:
    """The stepper that the case names, with "auto" resolved. Collective."""
    return "chebyshev" if case.solver.stepper == "auto" else case.solver.stepper


def make_solver(case: Case, model: Model, stepper: str, stretches: int) -> Solver:
    """``stretches`` is the number of stretches between stops, among which the tolerance is shared. Collective."""
    if stepper in _FIXED:
        return _fixed(case, model, stepper)
    if case.solver.step is not None:
        raise InputError(
            f'solver.step: the stepper "{stepper}" finds its own steps; remove it, or use "euler"'
        )
    return ChebyshevSolver(model, case.solver.tolerance / stretches)


def _fixed(case: Case, model: Model, name: str) -> Solver:
    method, sweeps = _FIXED[name]
    limit = STABILITY_LIMIT[method] / model.bound if model.bound else np.inf
    dt = case.solver.step or min(limit / 2, case.time.end)  # half the limit keeps Euler's values non-negative
    if dt > limit:
        raise InputError(
            f"solver.step: {dt:.4g} s is beyond the stability limit of {name} at this spacing, {limit:.4g} s; "
            'lower it, or use stepper = "auto"'
        )
    return SteppedSolver(model, _FixedStepper(method, model, dt), sweeps_per_step=sweeps)


@dataclass
class _FixedStepper:
    method: Callable[..., np.ndarray]
    model: Model
    dt: float

    def step(self, time: float, state: np.ndarray, limit: float) -> float:
        dt = min(self.dt, limit)
        state[:] = self.method(self.model.rates, time, state, dt)
        return dt
