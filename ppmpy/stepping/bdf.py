"""Backward differentiation formulas on uneven steps.

The formula of order q makes the polynomial through the new state and the last q obey du/dt = F at the new time:

    u - γ F(u) = Σ_j c_j u_j.

Its error is in proportion to how far u lies from the polynomial through the last q + 1 states. See Hairer, Nørsett
and Wanner, "Solving Ordinary Differential Equations I", section III.5. ``ages`` are the times from the new state back
to the earlier ones, the nearest first.
"""

import numpy as np

from ppmpy.runtime.jit import FAST, jit

HIGHEST_ORDER = 5
#: By order, how much longer than the last one a step may be. The formulas turn unstable on steps that grow faster.
_MOST_GROWTH = (10.0, 10.0, 2.2, 1.6, 1.35, 1.2)
_CHUNK = 512


def interpolation(ages: np.ndarray) -> np.ndarray:
    """The weights of the states in the value, at age 0, of the polynomial through them."""
    gaps = ages - ages[:, None] + np.eye(len(ages))
    return np.where(np.eye(len(ages), dtype=bool), 1.0, ages / gaps).prod(axis=1)


def formula(ages: np.ndarray) -> tuple[float, np.ndarray]:
    """γ and the weights c, for the order ``len(ages)``."""
    weights = interpolation(ages) / ages
    return float(1 / (1 / ages).sum()), weights / weights.sum()


def error_weights(ages: np.ndarray, order: int) -> np.ndarray:
    """The weights of the new state and of all earlier ones in the error of a step. Order 0 gives the change itself."""
    weights = np.zeros(1 + len(ages))
    weights[0], weights[1 : order + 2] = 1.0, -interpolation(ages[: order + 1])
    return weights * (ages[0] / ages[order])


def growth(error: float, order: int) -> float:
    """The factor on a step whose error was ``error`` times what is allowed."""
    return min(_MOST_GROWTH[order], max(0.2 if order else 1e-3, (2 * error + 1e-30) ** (-1 / (order + 1))))


@jit(fastmath=FAST)
def combine(vectors: np.ndarray, rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = Σ_k weights[k] vectors[rows[k]]."""
    for first in range(0, len(out), _CHUNK):
        target = out[first : first + _CHUNK]
        target[:] = 0.0
        for k in range(len(weights)):
            weight, values = weights[k], vectors[rows[k], first:]
            for i in range(len(target)):
                target[i] += weight * values[i]


@jit(fastmath=FAST)
def combined_squares(
    vectors: np.ndarray, rows: np.ndarray, weights: np.ndarray, start: int, sizes: np.ndarray
) -> np.ndarray:
    """Σ V u² of the u that ``combine`` would give from ``start`` on, for each row of ``weights``."""
    sums, target = np.zeros(len(weights)), np.empty(_CHUNK)
    for first in range(0, len(sizes), _CHUNK):
        volumes = sizes[first : first + _CHUNK]
        for which in range(len(weights)):
            target[:] = 0.0
            for k in range(len(rows)):
                weight, values = weights[which, k], vectors[rows[k], start + first :]
                if weight != 0:
                    for i in range(len(volumes)):
                        target[i] += weight * values[i]
            total = 0.0
            for i in range(len(volumes)):
                total += volumes[i] * target[i] * target[i]
            sums[which] += total
    return sums
