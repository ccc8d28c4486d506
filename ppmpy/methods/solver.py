"""Solvers, which take a model through a stretch of time and can be stopped and stored at any pause."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ppmpy.methods.model import Model, Species
from ppmpy.particles import Particles
from ppmpy.runtime.mpi import MPI, allreduce

_VALUES_BETWEEN_PAUSES = 5e6


class Solver(ABC):
    """Advances ``model.state``.

    Attributes:
        time: The time that ``model.state`` belongs to, between calls of ``advance``.
        rows: The observations so far: a time, then ``model.columns``.
        warnings: What the user should know about the choice of steps.
    """

    #: Whether it follows single molecules, so that what it observes is only on average what is expected.
    random = False

    def __init__(self, model: Model) -> None:
        self.model = model
        self.time = 0.0
        self.rows: list[list[float]] = []
        self.warnings: list[str] = []

    @abstractmethod
    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        """Add a row for each time in ``records`` after the last row's, up to ``until``. Collective.

        If ``need_state``, ``time`` ends at ``until``; otherwise it may stay behind. The solver pauses every
        fraction of a second, on all ranks alike, and yields the share of the stretch that is done.
        """

    def observe(self) -> list[float]:
        """The values of ``model.columns`` now. Collective."""
        return self.model.observe()

    def convert(
        self, source: Species, target: Species | None, region: str, share: float, number: int
    ) -> None:
        """Turn ``share`` of a species within a region into another, or into nothing. Collective.

        A particle that is partly inside gives that part. ``number`` is different for each event of a run.
        """
        rows, fraction = source.regions[region]
        if target is not None:
            target.concentration[rows] += source.concentration[rows] * (share * fraction.astype(float))
        source.concentration[rows] *= 1 - share * fraction.astype(float)

    def effort(self, duration: float, need_state: bool) -> float:
        """What a stretch costs, in any unit, to weigh the stretches in the progress shown."""
        return duration

    def memory(self) -> dict[str, Any]:
        """The state beyond ``model.state`` and ``vectors``: numbers, arrays, lists and dicts. Collective."""
        return {"time": self.time, "rows": np.array(self.rows).reshape(-1, 1 + len(self.model.columns))}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a ``memory``. ``model.state`` and ``vectors`` are filled in afterwards. Collective."""
        self.time, self.rows = memory["time"], memory["rows"].tolist()

    def vectors(self) -> dict[str, tuple[Species, np.ndarray]]:
        """The further state per particle, each array with the species on whose particles it lives."""
        return {}

    def particle_sets(self) -> dict[str, Particles]:
        """The particles that are the solver's own, such as molecules, for a checkpoint to store whole."""
        return {}

    def take_particle_sets(self, sets: Mapping[str, Particles]) -> None:
        """Go on with stored ``particle_sets``, after ``recall``. Collective."""
        assert not sets, "a solver that has particle sets must take them back"

    def _pending(self, records: Sequence[float], until: float) -> list[float]:
        last = self.rows[-1][0] if self.rows else -np.inf
        return [time for time in records if max(last, self.time) < time <= until]


class Stepper(Protocol):
    """A one-step method. All that it remembers is ``dt``, the step that it will try next."""

    dt: float

    def step(self, time: float, state: np.ndarray, limit: float) -> float:
        """Advance ``state`` in place by at most ``limit``, and return by how much. Collective."""


class SteppingSolver(Solver):
    """Takes steps, and lands on each time that is recorded. It may work on a state of its own form."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        most = int(allreduce(model.comm, len(model.state), MPI.MAX))
        self._stride = _VALUES_BETWEEN_PAUSES / (most + 2e4)

    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        start, work, pending = self.time, 0.0, self._pending(records, until)[::-1]
        self._load()
        while self.time < until:
            for sweeps in self._step(pending[-1] if pending else until):
                if pending and self.time == pending[-1]:
                    self._publish()
                    self.rows.append([pending.pop(), *self.observe()])
                work += sweeps
                if work >= self._stride and self.time > start:  # so that every leg of a run gains a step
                    work = 0.0
                    self._publish()
                    yield (self.time - start) / (until - start)
        self._publish()

    @abstractmethod
    def _step(self, target: float) -> Iterator[float]:
        """Try one step, at most to ``target``, and yield its cost in sweeps.

        The last yield comes after the step. At earlier ones nothing has changed yet, so that a run that is
        stopped there takes the step again.
        """

    def _load(self) -> None:
        """Take up ``model.state``, which may have changed since the last stretch."""

    def _publish(self) -> None:
        """Bring ``model.state`` up to ``time``."""

    def _move(self, dt: float, target: float) -> None:
        self.time = target if dt >= (target - self.time) * (1 - 1e-12) else self.time + dt


class SteppedSolver(SteppingSolver):
    """Steps with any ``Stepper``."""

    def __init__(self, model: Model, stepper: Stepper, *, sweeps_per_step: float = 1.0) -> None:
        super().__init__(model)
        self.stepper, self._sweeps = stepper, sweeps_per_step

    def _step(self, target: float) -> Iterator[float]:
        self._move(self.stepper.step(self.time, self.model.state, target - self.time), target)
        yield self._sweeps

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"dt": self.stepper.dt}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self.stepper.dt = memory["dt"]
