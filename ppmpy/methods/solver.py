"""Solvers, which take a model through a stretch of time and can be stopped and stored at any pause."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from ppmpy.methods.model import Model, Species
from ppmpy.runtime.mpi import MPI, allreduce

_VALUES_BETWEEN_PAUSES = 5e6


class Solver(ABC):
    """Advances ``model.state``.

    Attributes:
        time: The time that ``model.state`` belongs to, between calls of ``advance``.
        rows: The observations so far: a time, then ``model.columns``.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.time = 0.0
        self.rows: list[list[float]] = []

    @abstractmethod
    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        """Add a row for each time in ``records`` after the last row's, up to ``until``. Collective.

        If ``need_state``, ``time`` ends at ``until``; otherwise it may stay behind. The solver pauses every
        fraction of a second, on all ranks alike, and yields the share of the stretch that is done.
        """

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

    def _pending(self, records: Sequence[float], until: float) -> list[float]:
        last = self.rows[-1][0] if self.rows else -np.inf
        return [time for time in records if max(last, self.time) < time <= until]


class Stepper(Protocol):
    """A one-step method. All that it remembers is ``dt``, the step that it will try next."""

    dt: float

    def step(self, time: float, state: np.ndarray, limit: float) -> float:
        """Advance ``state`` in place by at most ``limit``, and return by how much. Collective."""


class SteppedSolver(Solver):
    """Takes steps, and lands on each time that is recorded."""

    def __init__(self, model: Model, stepper: Stepper, *, sweeps_per_step: float = 1.0) -> None:
        super().__init__(model)
        self.stepper = stepper
        most = int(allreduce(model.comm, len(model.state), MPI.MAX))
        self._stride = max(1, int(_VALUES_BETWEEN_PAUSES / sweeps_per_step / (most + 2e4)))

    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        start, steps, pending = self.time, 0, self._pending(records, until)
        for number, target in enumerate([*pending, until]):
            while self.time < target:
                left = target - self.time
                taken = self.stepper.step(self.time, self.model.state, left)
                self.time = target if taken >= left * (1 - 1e-12) else self.time + taken
                steps += 1
                if self.time >= target and number < len(pending):
                    self.rows.append([target, *self.model.observe()])
                if steps % self._stride == 0:
                    yield (self.time - start) / (until - start)

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"dt": self.stepper.dt}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self.stepper.dt = memory["dt"]
