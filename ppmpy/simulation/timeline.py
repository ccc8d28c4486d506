"""The times of a run, how far it has come, and the curves recorded on the way."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ppmpy.runtime.errors import InputError


@dataclass
class Curves:
    """A row of observed values at each of ``times``. A row begins with its time."""

    times: Sequence[float]
    columns: list[str] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)

    @property
    def last_time(self) -> float:
        return self.rows[-1][0] if self.rows else -np.inf

    def due(self, until: float) -> Sequence[float]:
        """The times that have no row yet, up to ``until``."""
        return self.times[bisect_right(self.times, self.last_time) : bisect_right(self.times, until)]

    def add(self, time: float, values: Mapping[str, float]) -> None:
        if not self.rows:
            self.columns = list(values)
        if values.keys() != set(self.columns):
            raise InputError(f"observe() gave {self.columns} at first, but {list(values)} at t = {time:g}")
        self.rows.append([time, *(values[name] for name in self.columns)])

    def table(self) -> np.ndarray:
        return np.array(self.rows).reshape(-1, 1 + len(self.columns))


@dataclass
class Timeline:
    """A run from ``start`` to ``end``.

    Attributes:
        asked: The times of the curves that the user listed, as opposed to default ones.
        passed: The last time whose operations are all done; negative before the first.
    """

    start: float
    end: float
    curves: Curves
    asked: Sequence[float]
    snapshots: Sequence[float]
    passed: float = -1.0
