"""Steps in which diffusion and all kinetics are implicit: backward differentiation formulas of orders 1 to 5."""

from collections.abc import Generator
from typing import Any

import numpy as np

from ppmpy.methods.continuum.control import LARGEST, MOST_FORCED, SHORTEST, ImplicitStep
from ppmpy.methods.continuum.newton import Newton
from ppmpy.methods.continuum.stepper import Stepper, share_of
from ppmpy.reactions.positivity import keep_signs
from ppmpy.reactions.pulses.course import MARGIN
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.storage import Arrays
from ppmpy.stepping import bdf
from ppmpy.stepping.stabilised import rung

#: Of Newton's method, as a share of the tolerance. Its error is noise, which a high order amplifies.
_PRECISION = 0.05
_ITERATIONS = 6
#: A failure of Newton's method counts 1, and a step takes back a fifth. Beyond this count, short steps are hopeless.
_MOST_FAILURES, _HOPELESS = 100, 1e-5
_KEPT = bdf.HIGHEST_ORDER + 1


class StiffStepper(Stepper):
    """It starts afresh, at order 1, after each jump of a rate and each change of the state from outside.

    The extents at the end of its vectors count from the latest state.
    """

    name, interpolates = "implicit", True

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self.newton = Newton(self._model, self._system, self._control, np.ones(len(self._model.reactions)))
        self._states = np.zeros((_KEPT + 1, self._system.extents.stop))
        #: The rows of ``_states``: a free one, and then those at ``_times``, the latest first.
        self._rows, self._times = np.arange(_KEPT + 1), list[float]()
        self._given = self._system.vector()
        #: The order of the next step and of the last one, and the steps since the order or the history changed.
        self._order = self._last_order = 1
        self._steady_steps, self._failures = 0, 0.0

    def read_model(self, time: float) -> None:
        pairs = list(zip(self._model.species, self._system.parts(self._states[self._rows[1]]), strict=True))
        is_changed = any(not np.array_equal(one.concentration, part) for one, part in pairs)
        if allreduce(self._model.comm, int(is_changed)) or self._times[:1] != [time]:
            for one, part in pairs:
                part[:] = one.concentration
            self._restart(time)

    def write_model(self, time: float) -> None:
        y = self._states[self._rows[1]]
        if time < self._times[0]:
            y, ages = self._states[self._rows[0]], time - np.array(self._times[: self._last_order + 1])
            bdf.combine(self._states, self._rows[1:], bdf.interpolation(ages), y)
            self._control.settle(y)
        for one, part in zip(self._model.species, self._system.parts(y), strict=True):
            one.concentration[:] = part

    def try_step(self, time: float, target: float) -> Generator[None, None, float]:
        yield from ()
        model, system, control = self._model, self._system, self._control
        if len(self._times) > 1 and self._pulses.jumps_at(time):
            self._restart(time)
        shortest = SHORTEST * (time + 1e-12 * (target - time))
        wanted = max(self.dt or self._first_step(time, target), shortest)
        limit = self._pulses.step_end(time, min(target, time + 2.2 * wanted))
        limit = target if limit - time >= (target - time) * (1 - 1e-12) else limit
        dt = share_of(limit - time, wanted)
        end = limit if dt == limit - time else time + dt
        ages, late = end - np.array(self._times), max(end * (1 - MARGIN), time * (1 + MARGIN))
        self._forced = self._forced + 1 if wanted <= shortest else 0
        if self._forced > MOST_FORCED or control.peaks.max() > LARGEST:
            raise model.blow_up(late, self._states[self._rows[1]], system.layout)

        new = self._states[self._rows[0]]
        norms = self._solve(late, ages, new)
        if norms is None:
            if self._forced and not self._failures:  # and so it is the error that has made the steps so short
                raise model.blow_up(late, self._states[self._rows[1]], system.layout)
            self._failures += 1
            if self._forced or (self._failures > _MOST_FAILURES and dt < _HOPELESS * (target - time)):
                what = f"Newton's method fails at t = {round(time, 15):.6g} s even with steps of {dt:.2g} s"
                raise self.newton.failure(late, new, what)
            self.dt, self._order, self._steady_steps = rung(dt / 4), max(self._order - 1, 1), 0
            return time
        errors = self._errors(ages, norms)
        is_accepted = errors[self._order if len(ages) > 1 else 0] <= 1 or bool(self._forced)
        if is_accepted:
            self._accept(end, new, norms)
        self._plan(errors, dt, is_accepted, is_free=dt >= wanted)
        return end if is_accepted else time

    def stiffness(self, time: float) -> float:
        """A bound on the rates at which the reactions relax in the latest state, in 1/s."""
        return float(self._model.stiffness(time, self._states[self._rows[1]], self._system.layout).sum())

    def get_state(self) -> dict[str, Any]:
        extents = self._states[self._rows[1:], self._system.extents]
        return super().get_state() | {
            "times": self._times,
            "order": self._order,
            "steady_steps": self._steady_steps,
            "failures": self._failures,
            "earlier_extents": allreduce(self._model.comm, extents).tolist(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._times, self._order = list(state["times"]), state["order"]
        self._steady_steps, self._failures = state["steady_steps"], state["failures"]
        extents = np.array(state["earlier_extents"]) * (self._model.comm.rank == 0)
        self._states[self._rows[1:], self._system.extents] = extents

    def work_arrays(self) -> Arrays:
        return {
            f"state {age} of {one.name}": (one, part)
            for age, row in enumerate(self._rows[1 : 1 + len(self._times)])
            for one, part in zip(self._model.species, self._system.parts(self._states[row]), strict=True)
        }

    def _restart(self, time: float) -> None:
        self._times, self.dt, self._order, self._steady_steps = [time], 0.0, 1, 0

    def _first_step(self, time: float, target: float) -> float:
        """There is nothing yet to judge its error by, so it may change no species by more than the tolerance."""
        y, slope, control = self._states[self._rows[1]], self._system.vector(), self._control
        self._system.slope(time * (1 + MARGIN) + 1e-300, y, slope)
        speed = (control.norms(slope) / (control.tolerance * control.scales(control.norms(y)))).max()
        return rung(1 / (2 * np.nan_to_num(speed, posinf=0) + 1000 / (target - time)))

    def _solve(self, time: float, ages: np.ndarray, new: np.ndarray) -> np.ndarray | None:
        """Fill in the ``new`` state, and return its species' sizes; or None."""
        states, earlier, extents = self._states, self._rows[1:], self._system.extents
        gamma, weights = bdf.formula(ages[: self._order])
        bdf.combine(states, earlier, weights, self._given)
        bdf.combine(states, earlier, bdf.interpolation(ages[: self._order + 1]), new)
        keep_signs(states[earlier[0]], new)
        precision = _PRECISION * self._control.tolerance
        if (turnover := self.newton.solve(time, new, self._given, gamma, precision, _ITERATIONS)) is None:
            return None
        new[extents] = self._given[extents] + gamma * turnover * (self._model.comm.rank == 0)
        return self._control.settle(new, ImplicitStep(states[earlier[0]], gamma, time, precision))

    def _errors(self, ages: np.ndarray, norms: np.ndarray) -> dict[int, float]:
        """By the present order and those that may follow it, the step's error, where 1 is the tolerance."""
        order, control = self._order, self._control
        orders = [one for one in (order - 1, order) if 0 < one < len(ages)] or [0]
        if order + 1 < len(ages) and order < bdf.HIGHEST_ORDER and self._steady_steps:
            orders.append(order + 1)
        weights = np.array([bdf.error_weights(ages, one) for one in orders])
        squares = [
            bdf.combined_squares(
                self._states, self._rows[: 1 + len(ages)], weights, own.start, one.operator.sizes
            )
            for one, own in zip(self._model.species, self._system.owned, strict=True)
        ]
        errors = control.roots(np.transpose(squares)) / control.allowed(norms, self._times[0], ages[0])
        return dict(zip(orders, errors.max(axis=1).tolist(), strict=True))

    def _accept(self, time: float, new: np.ndarray, norms: np.ndarray) -> None:
        extents = new[self._system.extents].copy()
        self._extents += extents
        self._states[:, self._system.extents] -= extents
        self._rows, self._times = np.roll(self._rows, 1), [time, *self._times][:_KEPT]
        self._control.peaks = np.maximum(self._control.peaks, norms)
        self._last_order, self._failures = self._order, max(self._failures - 0.2, 0.0)

    def _plan(self, errors: dict[int, float], dt: float, is_accepted: bool, *, is_free: bool) -> None:
        """Take the order that allows the longest step; or the most exact, if the error did not set the step."""
        factors = {
            one: bdf.growth(error, one) for one, error in errors.items() if is_accepted or one <= self._order
        }
        order = max(factors, key=lambda one: (factors[one] * (is_free or not is_accepted), -errors[one]))
        self.dt = rung(dt * (factors[order] if is_accepted else min(factors[order], 0.7)))
        self._steady_steps = self._steady_steps + 1 if is_accepted and order == self._order else 0
        self._order = max(order, 1)
