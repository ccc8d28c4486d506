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
class Bleach:
    """Empties a region of every species. A particle that is partly inside loses that part."""

    region: str
    time: float = 0.0

    def apply(self, solver: Solver) -> None:
        model = solver.model
        for species in model.species:
            rows, fraction = species.regions[self.region]
            species.concentration[rows] *= 1 - fraction.astype(float)
        if solver.rows and solver.rows[-1][0] == self.time:
            row = model.observe()
            # The region is empty, though the particles that straddle its edge average over both sides.
            for species in model.species:
                row[model.columns.index(f"{species.name}.{self.region}")] *= 0.0
            solver.rows[-1][1:] = [value + 0.0 for value in row]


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
        needed = {0.0, *self.snapshots, *(event.time for event in self.events if event.time <= self.end)}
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
                solver.rows.append([0.0, *solver.model.observe()])
            else:
                for part in solver.advance(self.records, stop, stop in needed):
                    yield done - (1 - part) * share
            for event in self.events:
                if event.time == stop:
                    event.apply(solver)
            if stop in self.snapshots and solver.time == stop:
                take_snapshot(self.snapshots.index(stop), stop)
            self.passed = stop
            if 0 < stop < self.end:
                yield done
