"""The one time loop: stretches of solving, between the stops at which something happens to the field."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ppmpy.methods.solver import Solver


class Event(Protocol):
    """A sudden change of the state."""

    time: float

    def apply(self, solver: Solver) -> None:
        """Change the state, and the last row if that is at this time. Collective."""


@dataclass
class Conversion:
    """Light that turns ``fraction`` of each of ``species`` within a region ``into`` another, or bleaches it.

    ``number`` tells the events of a run apart, for their random numbers.
    """

    region: str
    species: Sequence[str]
    into: str | None = None
    fraction: float = 1.0
    time: float = 0.0
    number: int = 0

    def apply(self, solver: Solver) -> None:
        model = solver.model
        recorded = solver.rows and solver.rows[-1][0] == self.time
        before = solver.observe() if recorded else []
        for name in self.species:
            target = model.named(self.into) if self.into else None
            solver.convert(model.named(name), target, self.region, self.fraction, self.number)
        if recorded:
            solver.rows[-1][1:] = self._row(solver, solver.rows[-1][1:], before)

    def _row(self, solver: Solver, shown: list[float], before: list[float]) -> list[float]:
        """The particles that straddle the region's edge average over both sides, but its own mean is known.

        An earlier event at this time has used that too, which is where ``shown`` and ``before`` differ.
        """
        columns = solver.model.columns
        triples = zip(shown, before, solver.observe(), strict=True)
        row = [now * (old / was) if 0 <= old < was else now + (old - was) for old, was, now in triples]
        if solver.random and (self.into or self.fraction < 1):
            return row
        sources = [columns.index(f"{name}.{self.region}") for name in self.species]
        for column in sources:
            row[column] = shown[column] * (1 - self.fraction) + 0.0
        if self.into:
            column = columns.index(f"{self.into}.{self.region}")
            row[column] = shown[column] + self.fraction * sum(shown[source] for source in sources)
        return row


@dataclass
class Timeline:
    """Runs a solver to ``end``. A row or a snapshot at the time of an event shows the state after it.

    Attributes:
        passed: The time of the last stop that is wholly done; negative before the first.
    """

    solver: Solver
    end: float
    records: Sequence[float]
    snapshots: Sequence[float]
    events: Sequence[Event]
    passed: float = -1.0

    def run(self, take_snapshot: Callable[[int, float], None]) -> Iterator[float]:
        """Yield the share done at every pause, where the run can be stored and left. Collective."""
        solver = self.solver
        due: dict[float, list[Event]] = {}
        for event in self.events:
            due.setdefault(event.time, []).append(event)
        needed = {0.0, *self.snapshots, *(time for time in due if time <= self.end)}
        stops = sorted({*needed, self.end})
        lengths = np.diff(stops, prepend=0.0)
        efforts = np.array(
            [solver.effort(length, stop in needed) for length, stop in zip(lengths, stops, strict=True)]
        )
        shares = efforts / efforts.sum()
        for stop, share, done in zip(stops, shares, shares.cumsum(), strict=True):
            if stop <= self.passed:
                continue
            if stop == 0:
                solver.rows.append([0.0, *solver.observe()])
            else:
                for part in solver.advance(self.records, stop, stop in needed):
                    yield done - (1 - part) * share
            for event in due.get(stop, ()):
                event.apply(solver)
            if stop in self.snapshots and solver.time == stop:
                take_snapshot(self.snapshots.index(stop), stop)
            self.passed = stop
            if 0 < stop < self.end:
                yield done
