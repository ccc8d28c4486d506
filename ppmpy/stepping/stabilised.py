"""Second-order Runge-Kutta-Chebyshev steps, whose s stages are stable up to dt λ = 0.65 s².

From Sommeijer, Shampine and Verwer, "RKC: an explicit solver for parabolic PDEs". The form in which fast
terms are implicit is that of Verwer and Sommeijer, "An implicit-explicit Runge-Kutta-Chebyshev scheme for
diffusion-reaction equations". With F = F_slow + F_fast and W = Y - γ dt F_fast(Y), both are

    W_1 = W_0 + γ dt F(Y_0),
    W_j = μ_j Y_(j-1) + μ̃_j dt F_slow(Y_(j-1)) + ν_j W_(j-2) + (1 - μ_j - ν_j) W_0 + γ̃_j dt F(Y_0).

As published, that is of first order in F_fast, by d = (Y_s - W_s) - (Y_0 - W_0). Taking (1 - 2 γ dt F_fast')⁻¹ d
from Y_s makes it second order, and leaves its factor on every decaying mode between 0 and 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.jit import FAST, jit

_DAMPING = 2 / 13
_REACH = 0.653  # of the stable interval, per s² - 1
_RUNGS_PER_OCTAVE = 8
_MOST_STAGES = 498


class Stage(NamedTuple):
    """The weights of F_slow(Y_(j-1)), Y_(j-1), W_(j-2), W_0 and F(Y_0), and the share of dt that Y_j is at."""

    slope: float
    last: float
    before: float
    start: float
    start_slope: float
    time: float


#: Where a step is barely stiff, a higher order gains more than a longer reach. These are the optimal third-order
#: methods that preserve strong stability, by the dt λ up to which they damp. Their stages also read fewer vectors.
_THIRD_ORDER = {
    2.2: (
        Stage(slope=0.0, last=0.0, before=0.0, start=1.0, start_slope=1.0, time=1.0),
        Stage(slope=1 / 4, last=1 / 4, before=0.0, start=3 / 4, start_slope=0.0, time=1 / 2),
        Stage(slope=2 / 3, last=2 / 3, before=0.0, start=1 / 3, start_slope=0.0, time=1.0),
    ),
    5.1: (
        Stage(slope=0.0, last=0.0, before=0.0, start=1.0, start_slope=1 / 2, time=1 / 2),
        Stage(slope=1 / 2, last=1.0, before=0.0, start=0.0, start_slope=0.0, time=1.0),
        Stage(slope=1 / 6, last=1 / 3, before=0.0, start=2 / 3, start_slope=0.0, time=1 / 2),
        Stage(slope=1 / 2, last=1.0, before=0.0, start=0.0, start_slope=0.0, time=1.0),
    ),
}
THIRD_ORDER_REACH = max(_THIRD_ORDER)


def third_order_stages(stiffness: float) -> tuple[Stage, ...]:
    """The fewest for dt λ = ``stiffness``, which is at most ``THIRD_ORDER_REACH``."""
    return _THIRD_ORDER[
        min((reach for reach in _THIRD_ORDER if stiffness <= reach), default=THIRD_ORDER_REACH)
    ]


def stages_for(stiffness: float, *, implicit: bool = False) -> int:
    """The fewest stages that are stable at dt λ = ``stiffness``."""
    count = max(2, math.ceil(math.sqrt(1 + stiffness / _REACH)))
    # Infinitely fast terms are damped by about (1 + cos(s π / 2)) / 2, which is best at s = 2, 6, 10, ...
    return count + (2 - count) % 4 if implicit else count


def most_stages(tolerance: float) -> int:
    """In one step. Rounding errors grow with the square of their number."""
    return int(np.clip(math.sqrt(tolerance / 2e-15), 10, _MOST_STAGES))


def stages_across(stiffness: float, most: int, *, implicit: bool = False) -> float:
    """All that it takes to cover dt λ = ``stiffness`` in steps of ``most`` stages, with one for each step's error."""
    steps = max(stiffness / stable_reach(most), 1.0)
    return steps * (stages_for(stiffness / steps, implicit=implicit) + 1)


def stable_reach(count: int) -> float:
    """The largest dt λ for ``count`` stages."""
    return _REACH * (count**2 - 1)


@lru_cache(maxsize=64)
def stages(count: int, *, implicit: bool = False) -> tuple[Stage, ...]:
    """Stages 1 to ``count``. The first one's ``start_slope`` is γ."""
    w0 = 1 + _DAMPING / count**2
    value, slope, bend = [1.0, w0], [0.0, 1.0], [0.0, 0.0]  # T_j and its derivatives at w0
    for _ in range(count - 1):
        bend.append(4 * slope[-1] + 2 * w0 * bend[-1] - bend[-2])
        slope.append(2 * value[-1] + 2 * w0 * slope[-1] - slope[-2])
        value.append(2 * w0 * value[-1] - value[-2])
    w1 = slope[-1] / bend[-1]
    b = [bend[j] / slope[j] ** 2 for j in range(2, count + 1)]
    b = [b[0], 1 / w0 if implicit else b[0], *b]
    table = [Stage(0.0, 0.0, 0.0, 1.0, b[1] * w1, b[1] * w1)]
    for j in range(2, count + 1):
        last, before = 2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2]
        weight = last * w1 / w0
        start_slope = (b[j - 1] * value[j - 1] - 1) * weight
        table.append(Stage(weight, last, before, 1 - last - before, start_slope, w1 * bend[j] / slope[j]))
    return tuple(table)


def rung(dt: float) -> float:
    """The step at or below ``dt`` on a fixed ladder, so that rounding in a sum over ranks does not move it."""
    return 2.0 ** (math.floor(_RUNGS_PER_OCTAVE * math.log2(dt) + 0.0137) / _RUNGS_PER_OCTAVE)


def error_factors(dt: float) -> tuple[float, float, float, float]:
    """The weights of Y_s, F(Y_s), Y_0 and F(Y_0) in the estimate of a step's error."""
    return -0.8, 0.4 * dt, 0.8, 0.4 * dt


def growth(error: float) -> float:
    """The factor on a step whose error was ``error`` times what is allowed."""
    return min(10.0, max(0.1, 0.85 * (error + 1e-30) ** (-1 / 3))) if math.isfinite(error) else 0.1


@jit(fastmath=FAST)
def blend(out: np.ndarray, a: float, b: float, u: np.ndarray, c: float, v: np.ndarray) -> None:
    """out = a out + b u + c v. If a is 0, ``out`` is not read."""
    if a == 0:
        for i in range(len(out)):
            out[i] = b * u[i] + c * v[i]
    else:
        for i in range(len(out)):
            out[i] = a * out[i] + b * u[i] + c * v[i]


@jit(fastmath=FAST)
def blend_square(
    sizes: np.ndarray, u: np.ndarray, v: np.ndarray, p: np.ndarray, q: np.ndarray, factors: tuple[float, ...]
) -> float:
    """Σ V (b u + c v + d p + e q)², where ``factors`` is (b, c, d, e)."""
    b, c, d, e = factors
    total = 0.0
    for i in range(len(sizes)):
        total += sizes[i] * (b * u[i] + d * p[i] + (c * v[i] + e * q[i])) ** 2
    return total
