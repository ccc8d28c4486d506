"""Fast kinetics, solved implicitly within each particle."""

import numpy as np

from ppmpy.reactions.deterministic import Kinetics, Layout
from ppmpy.runtime.jit import jit

_ITERATIONS = 60


class ImplicitKinetics:
    """Solves with R, what the reactions add to du/dt when each is weighted by its one of ``weights``.

    The sites must be particles. Nothing here communicates, and no particle's result depends on another's.
    """

    def __init__(self, kinetics: Kinetics) -> None:
        self._kinetics, network = kinetics, kinetics.network
        width = kinetics.scratch.shape[1]
        self._slopes = np.empty((len(kinetics.entries), width))
        self._seen = np.empty((len(network.species), width))
        self._seen_starts = width * np.arange(len(network.species))

    def solve(
        self,
        time: float,
        weights: np.ndarray,
        given: np.ndarray,
        y: np.ndarray,
        layout: Layout,
        floors: np.ndarray,
        precision: tuple[float, np.ndarray],
    ) -> np.ndarray:
        """Solve y - R(y) = ``given`` by Newton's method, from the guess in ``y``. A failure leaves NaN.

        R sees no species below its one of ``floors``. With floors of 0, mass action has only one root.
        ``precision`` is the relative change, and per species the absolute one, at which it has converged.
        Returns each reaction's weighted turnover at the solution.
        """
        kinetics, network = self._kinetics, self._kinetics.network
        changes, starts = network.changes * weights[:, None], kinetics.starts(layout)
        turnover = np.zeros(len(weights))
        for block in kinetics.blocks():
            here, active = starts + block.start, np.ones(len(block), bool)
            for _ in range(_ITERATIONS):
                _clip(y, here, len(block), floors, self._seen)
                kinetics.rates(time, block, self._seen.ravel(), self._seen_starts, kinetics.scratch)
                kinetics.slopes(time, block, self._seen.ravel(), self._seen_starts, self._slopes)
                tables = (changes, kinetics.entries, kinetics.scratch, self._slopes)
                if not _newton(*tables, given, y, here, floors, *precision, active):
                    break
            else:
                y[here[0] + np.flatnonzero(active)] = np.nan
            _clip(y, here, len(block), floors, self._seen)
            kinetics.rates(time, block, self._seen.ravel(), self._seen_starts, kinetics.scratch)
            kinetics.add_turnover(block, kinetics.scratch, turnover)
        return weights * turnover

    def damp(
        self, time: float, weights: np.ndarray, y: np.ndarray, error: np.ndarray, layout: Layout
    ) -> np.ndarray:
        """Multiply ``error`` by (1 - R'(y))⁻¹, which takes out the part that the reactions soon forget.

        Returns each reaction's weighted turnover that makes this change.
        """
        kinetics, network = self._kinetics, self._kinetics.network
        changes, starts = network.changes * weights[:, None], kinetics.starts(layout)
        (reactions, species), sums = kinetics.entries.T, np.zeros(len(kinetics.entries))
        for block in kinetics.blocks():
            kinetics.slopes(time, block, y, starts + block.start, self._slopes)
            _damp(changes, kinetics.entries, self._slopes, error, starts + block.start, len(block))
            for slopes, start in zip(
                self._slopes[:, : len(block)], starts[species] + block.start, strict=True
            ):
                slopes *= error[start : start + len(block)]
            kinetics.add_turnover(block, np.nan_to_num(self._slopes, copy=False, posinf=0, neginf=0), sums)
        return weights * np.bincount(reactions, sums, len(weights))


@jit
def _clip(y: np.ndarray, starts: np.ndarray, count: int, floors: np.ndarray, out: np.ndarray) -> None:
    for s in range(len(starts)):
        values, floor = y[starts[s] :], floors[s]
        for i in range(count):
            out[s, i] = max(values[i], floor)


@jit(forceinline=True)
def eliminate(system: np.ndarray) -> None:
    """Gaussian elimination with row pivots. The last column is the right side, and then the solution."""
    n = len(system)
    for k in range(n):
        pivot = k
        for row in range(k + 1, n):
            if abs(system[row, k]) > abs(system[pivot, k]):
                pivot = row
        for column in range(k, n + 1):
            system[k, column], system[pivot, column] = system[pivot, column], system[k, column]
        system[k, k] = 1 / system[k, k]
        for row in range(k + 1, n):
            factor = system[row, k] * system[k, k]
            for column in range(k + 1, n + 1):
                system[row, column] -= factor * system[k, column]
    for k in range(n - 1, -1, -1):
        for column in range(k + 1, n):
            system[k, n] -= system[k, column] * system[column, n]
        system[k, n] *= system[k, k]


@jit(forceinline=True)
def _fill(system: np.ndarray, changes: np.ndarray, entries: np.ndarray, slopes: np.ndarray, i: int) -> None:
    """The matrix 1 - R' of site i."""
    n = len(system)
    for row in range(n):
        for column in range(n):
            system[row, column] = 1.0 if row == column else 0.0
    for entry in range(len(entries)):
        if abs(slopes[entry, i]) < 1e300:
            for row in range(n):
                system[row, entries[entry, 1]] -= changes[entries[entry, 0], row] * slopes[entry, i]


@jit
def _newton(
    changes: np.ndarray,
    entries: np.ndarray,
    rates: np.ndarray,
    slopes: np.ndarray,
    given: np.ndarray,
    y: np.ndarray,
    starts: np.ndarray,
    floors: np.ndarray,
    relative: float,
    absolute: np.ndarray,
    active: np.ndarray,
) -> int:
    """One iteration at the active sites; returns how many remain so. A value stops where it crosses its
    floor, since R has a kink there."""
    n, remaining = len(starts), 0
    system = np.empty((n, n + 1))
    for i in range(len(active)):
        if not active[i]:
            continue
        for entry in range(len(entries)):
            if y[starts[entries[entry, 1]] + i] < floors[entries[entry, 1]]:
                slopes[entry, i] = 0.0
        _fill(system, changes, entries, slopes, i)
        for s in range(n):
            gain = 0.0
            for reaction in range(len(changes)):
                gain += changes[reaction, s] * rates[reaction, i]
            system[s, n] = given[starts[s] + i] - y[starts[s] + i] + gain
        eliminate(system)
        active[i] = False
        for s in range(n):
            active[i] |= abs(system[s, n]) > relative * abs(y[starts[s] + i]) + absolute[s]
        for s in range(n):
            old = y[starts[s] + i]
            new = old + system[s, n]
            y[starts[s] + i] = floors[s] if active[i] and min(old, new) < floors[s] < max(old, new) else new
        remaining += active[i]
    return remaining


@jit
def _damp(
    changes: np.ndarray,
    entries: np.ndarray,
    slopes: np.ndarray,
    error: np.ndarray,
    starts: np.ndarray,
    count: int,
) -> None:
    n = len(starts)
    system = np.empty((n, n + 1))
    for i in range(count):
        _fill(system, changes, entries, slopes, i)
        for s in range(n):
            system[s, n] = error[starts[s] + i]
        eliminate(system)
        for s in range(n):
            error[starts[s] + i] = system[s, n]
