"""Least squares for any model of a recording: the best values, their intervals, and several recordings together."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import least_squares
from scipy.special import stdtrit

Values = dict[str, float]

#: The parameters that are searched in their logarithm. They are also those that recordings can share.
SHARED = ("D", "on", "off")
_IN_LOG = (*SHARED, "dose")
_FARTHEST = np.log(1e3)  # An interval that reaches this far from the best value has no end.


class Estimate(NamedTuple):
    """A value and its 95 % interval. An end that the data does not bound is 0 or infinite."""

    value: float
    lower: float
    upper: float


class Problem(Protocol):
    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each parameter that is searched for."""

    def residuals(self, values: Values) -> np.ndarray: ...


class Best(NamedTuple):
    """The ``values`` with the least sum of squares, and the residuals' ``slopes`` in those that were free."""

    values: Values
    misfit: float
    slopes: np.ndarray


def student_t(freedom: float) -> float:
    """The half-width of a 95 % interval, in standard errors."""
    return float(stdtrit(freedom, 0.975))


def log_grid(lower: float, upper: float, step: float) -> np.ndarray:
    """Values between two ends, whose logarithms differ by ``step``."""
    return np.exp(np.arange(np.log(lower), np.log(upper), step))


def misfit(problem: Problem, values: Values) -> float:
    return float((problem.residuals(values) ** 2).sum())


def minimise(problem: Problem, start: Values, fixed: Collection[str] = ()) -> Best:
    """The nearest minimum, with some parameters ``fixed`` as they are in ``start``."""
    names = [name for name in problem.ranges if name not in fixed]
    if not names:
        return Best(start, misfit(problem, start), np.empty((0, 0)))
    lower, upper = np.transpose([[_inner(name, end) for end in problem.ranges[name]] for name in names])
    # Counted from 1, since the first step of the search is as long as its starting point.
    origin = np.clip([_inner(name, start[name]) for name in names], lower, upper) - 1 / np.sqrt(len(names))

    def values(x: np.ndarray) -> Values:
        return start | {name: _outer(name, one) for name, one in zip(names, x + origin, strict=True)}

    found = least_squares(
        lambda x: problem.residuals(values(x)),
        np.full(len(names), 1 / np.sqrt(len(names))).clip(lower - origin, upper - origin),
        bounds=(lower - origin, upper - origin),
        diff_step=1e-5,
        ftol=1e-6,
        xtol=1e-7,
        gtol=1e-14,
        max_nfev=80,
    )
    return Best(values(found.x), 2 * found.cost, found.jac)


def best_of(problem: Problem, starts: Iterable[Values], tried: int) -> Best:
    """The deepest of the minima near the few most promising ``starts``."""
    ranked = sorted(starts, key=lambda start: misfit(problem, start))
    return min((minimise(problem, start) for start in ranked[:tried]), key=lambda best: best.misfit)


def intervals(
    problem: Problem, best: Best, names: Sequence[str], allowance: float
) -> tuple[Best, dict[str, Estimate]]:
    """For some of ``SHARED``, the values at which the others can keep the misfit within ``allowance`` of the least.

    The way there may lead past a deeper minimum, which is then returned in place of ``best``.
    """
    for _ in range(3):
        seen = [best]
        ends = {
            name: [_end(problem, best, name, side, allowance, seen) for side in (-1, 1)] for name in names
        }
        deepest = min(seen, key=lambda one: one.misfit)
        found = best, {name: Estimate(best.values[name], *ends[name]) for name in names}
        if deepest.misfit > best.misfit - 0.1 * allowance:
            break
        best = minimise(problem, deepest.values)
    return found


def _end(problem: Problem, best: Best, name: str, side: int, allowance: float, seen: list[Best]) -> float:
    """Follow the valley to one side. The root of the misfit's rise is nearly linear in the distance."""
    centre, column = np.log(best.values[name]), list(problem.ranges).index(name)
    room = min(abs(np.log(problem.ranges[name][side > 0]) - centre), _FARTHEST)
    others = np.delete(best.slopes, column, axis=1)
    own = best.slopes[:, column] - others @ np.linalg.lstsq(others, best.slopes[:, column], rcond=1e-7)[0]
    distance = min(np.sqrt(allowance) / (np.linalg.norm(own) + 1e-300), 0.5, room)
    inside, outside, values = (0.0, 0.0), None, best.values
    for _ in range(25):
        seen.append(minimise(problem, values | {name: np.exp(centre + side * distance)}, [name]))
        height = np.sqrt(max(seen[-1].misfit - best.misfit, 0) / allowance)
        if abs(height - 1) < 0.02:
            distance /= height
            break
        if height > 1:
            outside = distance, height
        elif distance >= room:
            return np.inf if side > 0 else 0.0
        else:
            inside, values = (distance, height), seen[-1].values
        if outside is None:
            distance = min(distance * min(1 / (height + 1e-9), 3), distance + 1, room)
        elif outside[0] - inside[0] < 0.01 * outside[0]:
            break
        else:
            share = np.clip((1 - inside[1]) / (outside[1] - inside[1]), 0.1, 0.9)
            distance = inside[0] + share * (outside[0] - inside[0])
    return float(np.exp(centre + side * distance))


class Joint:
    """Several problems that share what they have of ``SHARED``, each weighted by the variance of its noise."""

    def __init__(self, problems: Sequence[Problem], variances: Sequence[float]) -> None:
        self._problems, self._scales = problems, np.sqrt(variances)
        self.ranges: dict[str, tuple[float, float]] = {}
        for number, problem in enumerate(problems):
            for name, (lower, upper) in problem.ranges.items():
                known = self.ranges.get(key := _key(name, number), (lower, upper))
                self.ranges[key] = min(lower, known[0]), max(upper, known[1])
        # A change of one recording's own parameter leaves the residuals of the others as they were.
        self._part = lru_cache(8 * len(problems))(lambda k, items: problems[k].residuals(dict(items)))

    def join(self, each: Sequence[Values], shared: Values) -> Values:
        """The values for all, from those of ``each``, with the shared ones taken from ``shared``."""
        own = {_key(name, k): value for k, values in enumerate(each) for name, value in values.items()}
        return own | {name: shared[name] for name in SHARED if name in shared}

    def split(self, values: Values, number: int) -> Values:
        """The values of one problem."""
        return {
            key.partition(" ")[0]: value
            for key, value in values.items()
            if key in SHARED or key.endswith(f" {number}")
        }

    def residuals(self, values: Values) -> np.ndarray:
        parts = [self._part(k, tuple(self.split(values, k).items())) for k in range(len(self._problems))]
        return np.concatenate([part / scale for part, scale in zip(parts, self._scales, strict=True)])


def _key(name: str, number: int) -> str:
    return name if name in SHARED else f"{name} {number}"


def _inner(name: str, value: float) -> float:
    return float(np.log(value)) if name.partition(" ")[0] in _IN_LOG else value


def _outer(name: str, value: float) -> float:
    return float(np.exp(value) if name.partition(" ")[0] in _IN_LOG else value)
