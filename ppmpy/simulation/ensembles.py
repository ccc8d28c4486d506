"""Many realisations of a random model, spread over the ranks, and their statistics."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppmpy.runtime import random
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, collective, default_comm, world
from ppmpy.simulation.simulation import Simulation

_BATCHES = 32  # the ranks wait for each other after each, so that an error on one soon ends all


@dataclass(frozen=True)
class Statistics:
    """Of ``runs`` realisations, element by element. With one run, the variance is NaN.

    Attributes:
        variance: The unbiased estimate.
        samples: With ``keep``, one row per run; otherwise None.
    """

    runs: int
    mean: np.ndarray
    variance: np.ndarray
    samples: np.ndarray | None

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        return np.sqrt(self.variance / self.runs)


class _Moments(NamedTuple):
    """The mean and the sum of squared deviations of the runs ``first`` up to ``first + count``."""

    first: int
    runs: int
    mean: np.ndarray
    squares: np.ndarray


def ensemble(
    simulate: Callable[[int, Comm], Any],
    runs: int,
    *,
    seed: int = 0,
    keep: bool = False,
    comm: Comm | None = None,
) -> Any:
    """Call ``simulate(seed, comm)`` for each run, and give all ranks the statistics of its results. Collective.

    Each run gets a seed of its own, and a communicator of one rank, which is also the default for all that it makes.
    It returns an array, for one ``Statistics``; or a dict of arrays, for a dict of them; or a ``Simulation``,
    which is then run, for those of its curves. The runs are summed
    over a fixed tree, so every bit of the result is the same on any rank count.
    """
    comm = world(comm)
    whole("an ensemble's number of runs", runs)
    mine = np.arange(comm.rank * runs // comm.size, (comm.rank + 1) * runs // comm.size)
    stacks: dict[str | None, list[_Moments]] = {}
    kept: dict[str | None, list[np.ndarray]] = {}
    for batch in np.array_split(mine, min(_BATCHES, -(-runs // comm.size))):
        with collective(comm), default_comm(MPI.COMM_SELF):
            for run in batch.tolist():
                result = simulate(random.key(seed, "realisation", run), MPI.COMM_SELF)
                if isinstance(result, Simulation):
                    if result.comm.size > 1:
                        raise InputError("each run of an ensemble has one rank; pass its comm to the solver")
                    result = _finished(result)
                for name, given in result.items() if isinstance(result, Mapping) else [(None, result)]:
                    values = np.array(given)
                    if values.dtype.kind not in "biuf":
                        raise InputError(f"run {run} must return real numbers, not {given!r}")
                    _push(stacks.setdefault(name, []), _Moments(run, 1, 1.0 * values, np.zeros(values.shape)))
                    if keep:
                        kept.setdefault(name, []).append(values)
    shares = comm.allgather((stacks, kept))
    statistics = {}
    for name in dict.fromkeys(name for share, _ in shares for name in share):
        stack: list[_Moments] = []
        for share, _ in shares:
            for part in share.get(name, ()):
                _push(stack, part)
        while len(stack) > 1:
            stack[-2:] = [_merged(*stack[-2:])]
        if stack[0].runs != runs:
            raise InputError(f"only {stack[0].runs} of the {runs} runs returned {name!r}")
        samples = np.array([row for _, rows in shares for row in rows.get(name, ())]) if keep else None
        statistics[name] = Statistics(runs, stack[0].mean, stack[0].squares / (runs - 1 or np.nan), samples)
    return statistics.get(None, statistics)


def _finished(simulation: Simulation) -> dict[str, np.ndarray]:
    if not (results := simulation.run()).finished:
        raise InputError("a run of the ensemble was stopped before its end, so its curves cannot be averaged")
    return results.curves


def _push(stack: list[_Moments], part: _Moments) -> None:
    """Add the next runs, and merge whatever now makes a whole node of the binary tree over all runs."""
    while stack and stack[-1].runs == part.runs and stack[-1].first % (2 * part.runs) == 0:
        part = _merged(stack.pop(), part)
    stack.append(part)


def _merged(a: _Moments, b: _Moments) -> _Moments:
    """Chan, Golub and LeVeque's update, which loses no digits to a large mean."""
    if a.squares.shape != b.squares.shape:
        raise InputError(
            f"run {a.first} gave the shape {a.squares.shape}, and run {b.first} {b.squares.shape}"
        )
    runs, gap = a.runs + b.runs, b.mean - a.mean
    squares = a.squares + b.squares + gap**2 * (a.runs * b.runs / runs)
    return _Moments(a.first, runs, a.mean + gap * (b.runs / runs), squares)
