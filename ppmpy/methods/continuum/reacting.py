"""Reaction and diffusion with error control: by stabilised steps, by implicit ones, or by whichever are cheaper."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ppmpy.methods.continuum.control import ErrorControl
from ppmpy.methods.continuum.stabilised import StabilisedStepper
from ppmpy.methods.continuum.stepper import Stepper
from ppmpy.methods.continuum.switching import Prices, implicit_memory
from ppmpy.methods.continuum.system import System
from ppmpy.runtime.memory import available_bytes
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.sampled.storage import Arrays
from ppmpy.simulation.timeline import Curves

if TYPE_CHECKING:
    from ppmpy.methods.continuum.stiff import StiffStepper


class ReactingSolver(ModelSolver):
    """In each step, each species' root-mean-square error is at most ``tolerance`` times its own size. Collective.

    It begins with the ``stepper`` "stabilised" or "implicit", and ``method_name`` is always the one in use.

    Attributes:
        prices: What its work is taken to cost. A forecast puts those of a finer spacing here.
        may_change: Whether it takes the other stepper where that is cheaper.
        spent: What the steps of each stepper have cost at those prices, since the solver was made.
    """

    def __init__(self, model: SampledModel, stepper: str) -> None:
        super().__init__(model, stepper)
        system = System(model)
        self._system, self._control = system, ErrorControl(model, system)
        self._shared = (
            model,
            system,
            self._control,
            self.guard_pulses(is_fixed=False),
            self.balance.local_extents,
        )
        self._stiff: StiffStepper | None = None
        self._stepper = self._stepper_named(stepper)
        self.prices, self.spent = Prices.of(model), defaultdict[str, float](float)
        self.may_change = model.description.solver.stepper == "auto"
        #: What the stepper in use has cost more than the other one would have.
        self._loss = 0.0
        #: For each stepper, how many steps it has taken, and the time that they cover.
        self._used: dict[str, dict[str, float]] = {}

    @property
    def dt(self) -> float:  # type: ignore[override]
        return self._stepper.dt

    def read_model(self) -> None:
        self._stepper.read_model(self.time)

    def write_model(self) -> None:
        self._stepper.write_model(self.time)

    def step_through(self, until: float, curves: Curves | None, need_state: bool) -> Iterator[float]:
        start, due = self.time, self.records_ahead(until, curves)[::-1]
        self._add_rows(due, curves)
        while self.time < until:
            before, stepper, work = self.time, self._stepper, self.newton_work()
            step = stepper.try_step(before, due[-1] if due and not stepper.interpolates else until)
            try:
                while True:
                    next(step)
                    if before > start:  # so that a run that is stopped at once still gains a step
                        yield (before - start) / (until - start)
            except StopIteration as done:
                self.time = done.value
            used = self._used.setdefault(stepper.name, {"steps": 0, "simulated_s": 0.0})
            used["steps"] += self.time > before
            used["simulated_s"] += self.time - before
            rows = self._add_rows(due, curves)
            self._pay_for_step(self.time - before, rows, self.newton_work() - work)
            if self.time > start:
                yield (self.time - start) / (until - start)
        self.synchronise()

    def work_ahead(self) -> float:
        """Until a run has cost as much as a usual one, it is taken to be one."""
        costs, spent = self._usual_costs, sum(self.spent.values())
        usual = min(costs.values()) if self.may_change else costs[self.method_name]
        share_left = 1 - self.time / self.model.description.time.end
        return usual * share_left / spent if 0 < spent < usual else np.inf

    def newton_work(self) -> Counter[str]:
        """As ``Newton.work``, so far."""
        return self._stiff.newton.work.copy() if self._stiff else Counter()

    def summary_entries(self) -> dict[str, Any]:
        longest = max(self._used, key=lambda name: self._used[name]["simulated_s"], default=self.method_name)
        return {"stepper": longest, "steppers": self._used} | super().summary_entries()

    def get_state(self) -> dict[str, Any]:
        control = self._control
        own = {"peaks": control.peaks, "first": control.first, "loss": self._loss, "used": self._used}
        return super().get_state() | self._stepper.get_state() | own | {"has_levels": self._stiff is not None}

    def set_state(self, state: dict[str, Any]) -> None:
        """A checkpoint of the first release has only the time, the step and the peaks."""
        super().set_state(state)
        self._stepper.set_state(state)
        self._control.peaks, self._control.first = state["peaks"], state.get("first", self._control.first)
        self._loss, self._used = state.get("loss", 0.0), state.get("used", {})
        if state.get("has_levels"):
            self._stepper_named("implicit")

    def work_arrays(self) -> Arrays:
        return self._stepper.work_arrays()

    def _stepper_named(self, name: str) -> Stepper:
        if name == "stabilised":
            return StabilisedStepper(*self._shared)
        from ppmpy.methods.continuum.stiff import StiffStepper

        self._stiff = self._stiff or StiffStepper(*self._shared)
        return self._stiff

    def _add_rows(self, due: list[float], curves: Curves | None) -> int:
        """Take from the end of ``due`` the times that have been reached. Returns how many."""
        count = len(due)
        while curves and due and due[-1] <= self.time:
            self._stepper.write_model(time := due.pop())
            curves.add(time, self.observe())
        if self.time >= self.model.description.time.end:
            for name in self._control.faint_species():
                self.warn(
                    f"species.{name}: it stays below 1e-12 uM, which the control of errors takes for nothing; if its "
                    "curve matters, give it a small initial value"
                )
        return count - len(due)

    @cached_property
    def _usual_costs(self) -> dict[str, float]:
        """Of the whole run by each stepper, if the solution holds no surprises."""
        gaps = np.diff([0.0, *self.model.description.time.records()])
        return {
            "stabilised": self.prices.usual_stabilised_run(gaps, self._control.tolerance),
            "implicit": self.prices.usual_implicit_run(),
        }

    def _pay_for_step(self, dt: float, rows: int, work: Counter[str]) -> None:
        """Add its cost to ``spent``, and change steppers if the other would have saved enough by now."""
        prices, stepper = self.prices, self._stepper
        if isinstance(stepper, StabilisedStepper):
            cost, other = prices.stage * stepper.last_stages(prices.bound), "implicit"
            instead = prices.instead_of_stabilised()
        else:
            assert self._stiff
            cost, other = prices.implicit(work), "stabilised"
            kinetics = self._stiff.stiffness(self.time) if self.may_change else 0.0
            instead = prices.instead_of_implicit(dt, kinetics, rows)
        self.spent[stepper.name] += cost
        if self.may_change:
            self._loss = max(self._loss + cost - instead, 0.0)
            if self._loss >= prices.change(is_first=self._stiff is None):
                self._change_to(other)

    def _change_to(self, name: str) -> None:
        if not self._stiff and not self._has_room():
            self.may_change = False
            return
        self.write_model()
        self._stepper, self.method_name, self._loss = self._stepper_named(name), name, 0.0
        self._stepper.read_model(self.time)

    def _has_room(self) -> bool:
        needed, free = implicit_memory(self.model), available_bytes(self.comm)
        if needed > free:
            self.warn(
                f"solver.stepper: implicit steps would be faster, but need {needed / 1e9:.2g} GB of memory where "
                f"{free / 1e9:.2g} GB are free"
            )
        return needed <= free
