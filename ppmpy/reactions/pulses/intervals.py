"""Interval arithmetic: bounds on a tree's value, given bounds on its variables.

The bounds may be too wide, but are never too narrow, and close in as those of the variables do. So unlike any
samples, they show that nothing lies hidden between two times.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.expression import Call, Tree

Bounds = tuple[np.ndarray, np.ndarray]

_RISING = ("positive", "exp", "sinh", "tanh", "arctan", "floor", "sign", "add", "minimum", "maximum")
#: Monotonic functions, with where they are defined.
_DOMAINS = {name: (0, np.inf) for name in ("sqrt", "log", "log10")} | {"arcsin": (-1, 1), "arccos": (-1, 1)}
_MIRRORED = {"greater": "less", "greater_equal": "less_equal"}
CONDITIONS = (
    "less",
    "less_equal",
    *_MIRRORED,
    "equal",
    "not_equal",
    "logical_not",
    "logical_and",
    "logical_or",
)
#: The operations that are constant between their jumps.
STEPPED = (*CONDITIONS, "floor", "sign")


class Enclosure(NamedTuple):
    """The value lies from ``low`` to ``high``. It is continuous unless it ``may_jump``."""

    low: np.ndarray
    high: np.ndarray
    may_jump: np.ndarray


def enclose(tree: Tree, variables: Mapping[str, Bounds]) -> Enclosure:
    """For arrays of bounds that broadcast together."""
    if not isinstance(tree, Call):
        low, high = variables[tree] if isinstance(tree, str) else (np.asarray(tree), np.asarray(tree))
        return Enclosure(low, high, np.asarray(False))
    parts = [enclose(argument, variables) for argument in tree.arguments]
    with np.errstate(all="ignore"):
        low, high = (np.asarray(one, float) for one in _apply(tree.function, [part[:2] for part in parts]))
        may_jump = np.asarray(tree.function in STEPPED)
        if tree.function == "mod":
            may_jump = np.not_equal(*_turns(parts[0][:2], parts[1][:2]))
        elif tree.function == "where":
            may_jump = np.not_equal(*_truth(parts[0][:2]))
    for part in parts:
        may_jump = may_jump | part.may_jump
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Enclosure(low, high, may_jump & (low < high))


def _apply(name: str, parts: list[Bounds]) -> Bounds:
    function, (low, high), last = getattr(np, name), parts[0], parts[-1]
    if name in _RISING:
        return function(*(part[0] for part in parts)), function(*(part[1] for part in parts))
    if name in _DOMAINS:
        return _hull(function(np.clip(low, *_DOMAINS[name])), function(np.clip(high, *_DOMAINS[name])))
    if name in CONDITIONS:
        return _condition(name, parts)
    match name:
        case "negative":
            return -high, -low
        case "subtract":
            return low - last[1], high - last[0]
        case "multiply":
            return _times(parts[0], last)
        case "divide":
            return _over(parts[0], last)
        case "power":
            return _power(parts[0], last)
        case "abs" | "cosh" | "hypot":
            least, most = zip(*map(_magnitude, parts), strict=True)
            return function(*least), function(*most)
        case "sin" | "cos":
            crest = math.pi / 2 * (name == "sin")
            ends = _hull(function(low), function(high))
            has_trough, has_crest = (_holds(parts[0], at, 2 * math.pi) for at in (crest + math.pi, crest))
            return np.where(has_trough, -1, ends[0]), np.where(has_crest, 1, ends[1])
        case "tan":
            has_pole = _holds(parts[0], math.pi / 2, math.pi)
            return np.where(has_pole, -np.inf, np.tan(low)), np.where(has_pole, np.inf, np.tan(high))
        case "arctan2":
            corners, is_cut = _corners(function, parts[0], last), (low <= 0) & (high >= 0) & (last[0] <= 0)
            return np.where(is_cut, -math.pi, corners[0]), np.where(is_cut, math.pi, corners[1])
        case "mod":
            is_whole, whole = np.not_equal(*_turns(parts[0], last)), _hull(0 * low, *last)
            corners = _corners(function, parts[0], last)
            return np.where(is_whole, whole[0], corners[0]), np.where(is_whole, whole[1], corners[1])
        case "where":
            (surely, maybe), either = _truth(parts[0]), _hull(*parts[1], *last)
            low, high = (np.where(surely, parts[1][k], np.where(maybe, either[k], last[k])) for k in (0, 1))
            return low, high
    raise NotImplementedError(name)


def _condition(name: str, parts: list[Bounds]) -> Bounds:
    """Whether it surely holds, and whether it may."""
    if name in _MIRRORED:
        name, parts = _MIRRORED[name], parts[::-1]
    function, first, last = getattr(np, name), parts[0], parts[-1]
    if name in ("less", "less_equal"):
        return function(first[1], last[0]), function(first[0], last[1])
    if name in ("logical_and", "logical_or"):
        surely, maybe = map(function, _truth(first), _truth(last))
        return surely, maybe
    surely, maybe = _truth(first if name == "logical_not" else _apply("subtract", parts))
    return (surely, maybe) if name == "not_equal" else (~maybe, ~surely)


def _truth(value: Bounds) -> Bounds:
    return (value[0] > 0) | (value[1] < 0), (value[0] != 0) | (value[1] != 0)


def _hull(first: np.ndarray, *others: np.ndarray) -> Bounds:
    """What is no number is left out."""
    low = high = first
    for other in others:
        low, high = np.fmin(low, other), np.fmax(high, other)
    return low, high


def _corners(function: np.ufunc, left: Bounds, right: Bounds) -> Bounds:
    return _hull(*(function(one, other) for one in left for other in right))


def _magnitude(value: Bounds) -> Bounds:
    return np.maximum(np.maximum(value[0], -value[1]), 0), np.maximum(-value[0], value[1])


def _times(left: Bounds, right: Bounds) -> Bounds:
    return _hull(*(np.where((one == 0) | (other == 0), 0.0, one * other) for one in left for other in right))


def _over(left: Bounds, right: Bounds) -> Bounds:
    (low, high), has_pole = _corners(np.divide, left, right), (right[0] < 0) & (right[1] >= 0)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """As in the kernels, a root takes a negative base for 0."""
    is_whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    low, high = (np.where(is_whole, one, np.maximum(one, 0)) for one in base)
    nearest_zero = np.clip(0, low, high)
    least, most = _hull(*(np.power(one, other) for one in (low, nearest_zero, high) for other in exponent))
    return np.where((low < 0) & (high >= 0) & (exponent[0] < 0), -np.inf, least), most


def _turns(value: Bounds, period: Bounds) -> Bounds:
    return _corners(np.floor_divide, value, period)


def _holds(value: Bounds, point: float, period: float) -> np.ndarray:
    """Whether the bounds hold one of the points that lie a ``period`` apart."""
    return np.floor((value[1] - point) / period) >= np.ceil((value[0] - point) / period)
