"""Reaction and diffusion by stabilised steps with error control, in which fast kinetics turn implicit."""

import math
from collections.abc import Generator
from functools import cached_property
from typing import Any

import numpy as np

from ppmpy.methods.continuum.control import LARGEST, MOST_FORCED, SHORTEST
from ppmpy.methods.continuum.stepper import Stepper, share_of
from ppmpy.reactions.pulses.course import MARGIN
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.stepping.stabilised import (
    THIRD_ORDER_REACH,
    Stage,
    error_factors,
    growth,
    most_stages,
    rung,
    stable_reach,
    stages,
    stages_across,
    stages_for,
    third_order_stages,
)

_IMPLICIT_COST = 4  # of a stage with Newton's method, in explicit ones
#: A step of up to this many times the reach of third-order ones is cut to that, since it then errs far less.
_STRETCH = 1.4


class StabilisedStepper(Stepper):
    """Runge-Kutta-Chebyshev steps."""

    name = "stabilised"

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self._most = most_stages(self._control.tolerance)
        self._y, self._slope, *self._spare = (self._system.vector() for _ in range(4))
        self._slope_is_known = False
        #: The stiffness of each reaction in the last step, and its length.
        self._last_step = (np.zeros(0), 0.0)
        self._has_third_order = True

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"has_third_order": self._has_third_order}

    def set_state(self, state: dict[str, Any]) -> None:
        """A run of the first release goes on with the steps that it would have taken."""
        super().set_state(state)
        self._has_third_order = state.get("has_third_order", False)

    def read_model(self, time: float) -> None:
        for one, part in zip(self._model.species, self._system.parts(self._y), strict=True):
            part[:] = one.concentration
        self._slope_is_known = False

    def write_model(self, time: float) -> None:
        for one, part in zip(self._model.species, self._system.parts(self._y), strict=True):
            one.concentration[:] = part

    def try_step(self, time: float, target: float) -> Generator[None, None, float]:
        """It yields between stages, and a run that stops there repeats the step."""
        model, system, control, left = self._model, self._system, self._control, target - time
        early = time * (1 + MARGIN) + 1e-300
        if system.timed or not self._slope_is_known:
            system.slope(early, self._y, self._slope)
            self._slope_is_known = True
        stiffness = model.stiffness(early, self._y, system.layout)
        shortest = SHORTEST * (time + 1e-6 * left)
        wanted = max(self.dt or rung(1 / (model.bound + stiffness.sum() + 100 / left)), shortest)
        dt = share_of(left, wanted)
        if (switch := self._pulses.step_end(time, time + dt)) < time + dt:
            dt = switch - time
        if system.timed:
            stiffness = np.maximum(
                stiffness, model.stiffness((time + dt) * (1 - MARGIN), self._y, system.layout)
            )
        fast, bound = self._split(stiffness, dt, model.bound)
        reach = stable_reach(self._most)
        if self._has_third_order and not fast.any() and dt * bound < _STRETCH * THIRD_ORDER_REACH:
            reach = THIRD_ORDER_REACH
        if dt * bound > reach:
            dt = wanted = max(rung(reach / bound), shortest)
        if reach == THIRD_ORDER_REACH:
            table = third_order_stages(dt * bound)
        else:
            count = stages_for(min(dt * bound, reach), implicit=bool(fast.any()))
            table = stages(count, implicit=bool(fast.any()))
        span = (early, max(early, (time + dt) * (1 - MARGIN)))

        new, new_slope = yield from self._stages(time, dt, span, table, fast)
        error, norms = self._estimate_error(dt, span[1], fast, new, new_slope)
        self._last_step = (stiffness, dt)
        self._forced = self._forced + 1 if wanted <= shortest else 0
        if self._forced > MOST_FORCED or (self._forced and error == np.inf) or control.peaks.max() > LARGEST:
            raise model.blow_up(span[1], self._y, system.layout)
        self.dt = max(rung(dt * growth(error)), wanted if dt < wanted and error < 0.5 else 0.0)
        if error > 1 and not self._forced:
            if error == np.inf:  # sweeps need finite values in the vectors that they overwrite
                self._spare = [system.vector(), system.vector()]
            return time
        self._spare, self._y, self._slope = [self._y, self._slope], new, new_slope
        self._extents += new[system.extents]
        new[system.extents] = 0.0
        control.peaks = np.maximum(control.peaks, norms)
        return target if dt >= left * (1 - 1e-12) else time + dt

    def last_stages(self, diffusion: float) -> float:
        """What the last step costs in explicit stages, where ``diffusion`` bounds the rates of diffusion."""
        stiffness, dt = self._last_step
        fast, bound = self._split(stiffness, dt, diffusion)
        count = stages_across(dt * bound, self._most, implicit=bool(fast.any()))
        return count * (_IMPLICIT_COST if fast.any() else 1)

    def _split(self, stiffness: np.ndarray, dt: float, diffusion: float) -> tuple[np.ndarray, float]:
        """Which reactions are cheaper implicit, and a bound on the decay rates of all the rest."""
        fast = self._system.solvable(stiffness > max(diffusion, 4 / dt))
        slow, whole = diffusion + 1.2 * stiffness[~fast].sum(), diffusion + 1.2 * stiffness.sum()
        if stages_for(dt * whole) > _IMPLICIT_COST * stages_for(dt * slow, implicit=True):
            return fast, slow
        return np.zeros_like(fast), whole

    def _stages(
        self, began: float, dt: float, span: tuple[float, float], table: tuple[Stage, ...], fast: np.ndarray
    ) -> Generator[None, None, tuple[np.ndarray, np.ndarray]]:
        """The recurrence of ``stepping.stabilised``. Returns the new state, and a vector that is free."""
        system, implicit = self._system, bool(fast.any())
        start, (last, before) = self._y, self._spare
        if implicit:
            start, y = self._implicit_vectors
            start[:], y[:] = self._y, self._y
            weights = fast * (table[0].start_slope * dt)
            system.react(span[0], self._y, start, -weights)
            lowest = allreduce(self._model.comm, [u.min(initial=0.0) for u in system.parts(y)], MPI.MIN)
            floors, scales = np.where(lowest < 0, -np.inf, 0.0), self._control.scales(self._control.peaks * 0)
            precision = float(np.clip(0.1 * self._control.tolerance, 1e-11, 1e-6))
        system.blend(last, 0.0, 1.0, start, table[0].start_slope * dt, self._slope)
        for number, stage in enumerate(table):
            time = min(max(began + stage.time * dt, span[0]), span[1])
            if implicit:
                system.solve(time, weights, last, y, floors, precision, scales)
            else:
                y = last
            if number + 1 == len(table):
                break
            step = table[number + 1]
            kept, returned = (step.before, step.start) if number else (0.0, step.start + step.before)
            factors = (step.slope * dt, step.last, kept, returned, step.start_slope * dt)
            system.stage(time, (y, before, start, self._slope), factors, ~fast)
            last, before = before, last
            yield
        if implicit:
            system.blend(last, -1.0, 1.0, y, 1.0, start)
            system.blend(last, 1.0, -1.0, self._y, 0.0, y)
            system.damp(time, 2 * weights, y, last)
            system.blend(last, -1.0, 1.0, y, 0.0, y)
        return last, before

    def _estimate_error(
        self, dt: float, time: float, fast: np.ndarray, new: np.ndarray, new_slope: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Remove the slight negatives of ``new``, and fill in its slope. Returns its error and its species' norms.

        An error of 1 is the tolerance.
        """
        system, control = self._system, self._control
        if (norms := control.settle(new)) is None:
            return np.inf, control.peaks
        b, c, d, e = factors = error_factors(float(dt))
        if fast.any():
            system.slope(time, new, new_slope)
            estimate = self._implicit_vectors[0]
            system.blend(estimate, 0.0, d, self._y, b, new)
            system.blend(estimate, 1.0, e, self._slope, c, new_slope)
            system.damp(time, fast * dt, new, estimate)
            errors = control.norms(estimate)
        else:
            errors = control.roots(
                system.slope_and_squares(time, (new, new_slope, self._y, self._slope), factors)
            )
        error = float((errors / control.allowed(norms, time, dt)).max())
        return error if math.isfinite(error) else np.inf, norms

    @cached_property
    def _implicit_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._system.vector(), self._system.vector()
