"""Reaction and diffusion by stabilised steps with error control, in which fast kinetics turn implicit."""

import math
from collections.abc import Generator, Iterator
from functools import cached_property

import numpy as np

from ppmpy.methods.continuum.system import System
from ppmpy.reactions.breakpoints import MARGIN, Breakpoints
from ppmpy.reactions.positivity import local_sums, remove_negatives
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.stepping.stabilised import error_factors, growth, rung, stable_reach, stages, stages_for

_MOST_STAGES = 498  # rounding errors grow with the square of their number
_IMPLICIT_COST = 4  # of a stage with Newton's method, in explicit ones
_SHORTEST = 1e-13  # of a step, beside the time
_MOST_FORCED = 200
_LARGEST = 1e30
_SLIGHT = 10  # tolerances: negative values up to this are a step's error, and beyond it the model's own


class StabilisedSolver(ModelSolver):
    """In each step, each species' root-mean-square error is at most ``tolerance`` times its own. Collective.

    A species counts as at least 1e-3 of its own peak so far, and 1e-6 of the highest peak.
    """

    stored = ("time", "dt", "peaks")

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "stabilised")
        tolerance = model.description.solver.tolerance
        self._tolerance, self._system = tolerance, System(model)
        self._breakpoints = Breakpoints(reaction.net() for reaction in model.reactions)
        self._most = int(np.clip(math.sqrt(tolerance / 2e-15), 10, _MOST_STAGES))
        self._sizes = allreduce(model.comm, [one.operator.sizes.sum() for one in model.species])
        self._y, self._slope, *self._spare = (self._system.vector() for _ in range(4))
        self.dt, self.peaks, self._forced = 0.0, np.zeros(len(model.species)), 0
        self._slope_is_known = False
        if model.description.solver.stepper == "implicit":
            self.warnings.append(
                'solver.stepper: with reactions, "implicit" takes stabilised steps, in which fast kinetics are '
                "implicit and diffusion is not"
            )

    def read_model(self) -> None:
        for one, part in zip(self.model.species, self._system.parts(self._y), strict=True):
            part[:] = one.concentration
        self._slope_is_known = False

    def write_model(self) -> None:
        for one, part in zip(self.model.species, self._system.parts(self._y), strict=True):
            one.concentration[:] = part

    def step_to(self, target: float) -> Iterator[None]:
        while self.time < target:
            yield from self._try_step(target)

    def _try_step(self, target: float) -> Iterator[None]:
        """It also yields between stages. Nothing has changed by then, so a run that stops there repeats the step."""
        system, left = self._system, target - self.time
        early = self.time * (1 + MARGIN) + 1e-300
        if system.timed or not self._slope_is_known:
            system.slope(early, self._y, self._slope)
            self._slope_is_known = True
        stiffness = self.model.stiffness(early, self._y, system.layout)
        shortest = _SHORTEST * (self.time + 1e-6 * left)
        wanted = max(self.dt or rung(1 / (self.model.bound + stiffness.sum() + 100 / left)), shortest)
        dt = wanted if left > 2 * wanted else left / 2 if left > 1.1 * wanted else left
        if (switch := self._breakpoints.first_between(self.time, self.time + dt)) < self.time + dt:
            dt = switch - self.time
        if system.timed:
            late = (self.time + dt) * (1 - MARGIN)
            stiffness = np.maximum(stiffness, self.model.stiffness(late, self._y, system.layout))
        fast, bound = self._split(stiffness, dt)
        if dt * bound > stable_reach(self._most):
            dt = wanted = max(rung(stable_reach(self._most) / bound), shortest)
        count = stages_for(min(dt * bound, stable_reach(self._most)), implicit=bool(fast.any()))
        span = (early, max(early, (self.time + dt) * (1 - MARGIN)))

        new, new_slope = yield from self._stages(dt, span, count, fast)
        error, norms = self._estimate_error(dt, span[1], fast, new, new_slope)
        # A jump in a rate can defeat the estimate, and is crossed by the shortest step.
        self._forced = self._forced + 1 if wanted <= shortest else 0
        if self._forced > _MOST_FORCED or (self._forced and error == np.inf) or self.peaks.max() > _LARGEST:
            raise self.model.blow_up(span[1], self._y, system.layout)
        accepted = error <= 1 or self._forced
        self.dt = max(rung(dt * growth(error)), wanted if dt < wanted and error < 0.5 else 0.0)
        if accepted:
            self._spare, self._y, self._slope = [self._y, self._slope], new, new_slope
            self.peaks = np.maximum(self.peaks, norms)
            self.move_time(dt, target)
        elif error == np.inf:  # sweeps need finite values in the vectors that they overwrite
            self._spare = [system.vector(), system.vector()]
        yield

    def _split(self, stiffness: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
        """Which reactions are cheaper implicit, and a bound on the decay rates of all the rest."""
        diffusion = self.model.bound
        fast = self._system.solvable(stiffness > max(diffusion, 4 / dt))
        slow, whole = diffusion + 1.2 * stiffness[~fast].sum(), diffusion + 1.2 * stiffness.sum()
        if stages_for(dt * whole) > _IMPLICIT_COST * stages_for(dt * slow, implicit=True):
            return fast, slow
        return np.zeros_like(fast), whole

    def _stages(
        self, dt: float, span: tuple[float, float], count: int, fast: np.ndarray
    ) -> Generator[None, None, tuple[np.ndarray, np.ndarray]]:
        """The recurrence of ``stepping.stabilised``. Returns the new state, and a vector that is free."""
        system, implicit = self._system, bool(fast.any())
        table = stages(count, implicit=implicit)
        start, (last, before) = self._y, self._spare
        if implicit:
            start, y = self._implicit_vectors
            start[:], y[:] = self._y, self._y
            weights = fast * (table[0].start_slope * dt)
            system.react(span[0], self._y, start, -weights)
            lowest = allreduce(self.model.comm, [u.min(initial=0.0) for u in system.parts(y)], MPI.MIN)
            floors, scales = np.where(lowest < 0, -np.inf, 0.0), self._scales(np.zeros_like(self.peaks))
            precision = float(np.clip(0.1 * self._tolerance, 1e-11, 1e-6))
        system.blend(last, 0.0, 1.0, start, table[0].start_slope * dt, self._slope)
        for number, stage in enumerate(table):
            time = min(max(self.time + stage.time * dt, span[0]), span[1])
            if implicit:
                system.solve(time, weights, last, y, floors, precision, scales)
            else:
                y = last
            if number + 1 == count:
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
        system, comm = self._system, self.model.comm
        sizes = [one.operator.sizes for one in self.model.species]
        sums = allreduce(comm, list(map(local_sums, sizes, system.parts(new))))
        if not np.isfinite(sums).all():
            return np.inf, self.peaks
        gains, deficits, deficit_squares, squares = sums.T
        norms = np.sqrt(squares / self._sizes)
        allowed = self._tolerance * self._scales(norms)
        if deficits.any():
            slight = np.sqrt(deficit_squares / self._sizes) <= _SLIGHT * allowed
            remove_negatives(system.parts(new), gains, deficits, slight, system.changes)
        b, c, d, e = factors = error_factors(float(dt))
        if fast.any():
            system.slope(time, new, new_slope)
            estimate = self._implicit_vectors[0]
            system.blend(estimate, 0.0, d, self._y, b, new)
            system.blend(estimate, 1.0, e, self._slope, c, new_slope)
            system.damp(time, fast * dt, new, estimate)
            local = [local_sums(*pair)[3] for pair in zip(sizes, system.parts(estimate), strict=True)]
        else:
            local = system.slope_and_squares(time, (new, new_slope, self._y, self._slope), factors).tolist()
        error = float((np.sqrt(allreduce(comm, local) / self._sizes) / allowed).max())
        return error if math.isfinite(error) else np.inf, norms

    def _scales(self, norms: np.ndarray) -> np.ndarray:
        peaks = np.maximum(self.peaks, norms)
        return np.maximum(norms, np.maximum(1e-3 * peaks, 1e-6 * peaks.max() + 1e-15))

    @cached_property
    def _implicit_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._system.vector(), self._system.vector()
