"""A formula in x, y and z as the function of a level set, which sampling asks for at millions of points.

One kernel works through the steps of any formula, so a new formula compiles nothing.
"""

import math

import numpy as np

from ppmpy.geometry.sources.marching import GridLevel, Level
from ppmpy.runtime.expression import Call, Tree, evaluate
from ppmpy.runtime.jit import jit

_BLOCK = 128  # points whose intermediate values stay in the first cache
_BATCH = 1 << 15  # points for which the values that NumPy gives are kept at once
#: The functions that the kernel knows. The others are left to NumPy.
_KNOWN = [
    "add",
    "subtract",
    "multiply",
    "divide",
    "minimum",
    "maximum",
    "negative",
    "abs",
    "sqrt",
    "sin",
    "cos",
]
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _MIN, _MAX, _NEGATIVE, _ABS, _SQRT, _SIN, _COS, _NUMBER, _GIVEN = range(
    13
)
#: They add up to π, and the first two have so few digits that their multiples up to ``_LARGEST`` are exact.
_PI = 3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21
_LARGEST = 1e5
_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))


def level_of(tree: Tree) -> GridLevel:
    """At points it is ``evaluate`` to rounding. On a grid, which stored particles depend on, it is so exactly."""

    def on_axes(axes: list[np.ndarray]) -> np.ndarray:
        values = evaluate(tree, dict(zip("xyz", np.ix_(*axes), strict=True)))
        return np.broadcast_to(values, [len(axis) for axis in axes])

    return GridLevel(_at_points(tree), on_axes)


def _at_points(tree: Tree) -> Level:
    rows: dict[Tree, int] = {"x": 0, "y": 1, "z": 2}
    steps: list[tuple[int, int, int]] = []
    numbers: list[float] = []
    others: list[tuple[np.ufunc, list[Level | float]]] = []

    def row_of(part: Tree) -> int:
        if part not in rows:
            match part:
                case Call("power", (base, 2.0)):
                    step = _MULTIPLY, row_of(base), row_of(base)
                case Call(name, arguments) if name in _KNOWN:
                    step = _KNOWN.index(name), row_of(arguments[0]), row_of(arguments[-1])
                case Call(name, arguments):
                    step = _GIVEN, len(others), 0
                    levels = [one if isinstance(one, float) else _at_points(one) for one in arguments]
                    others.append((getattr(np, name), levels))
                case _:
                    step = _NUMBER, len(numbers), 0
                    numbers.append(float(part))
            rows[part] = len(rows)
            steps.append(step)
        return rows[part]

    result = row_of(tree)
    table, constants = np.array(steps, np.int64).reshape(-1, 3), np.array(numbers)

    def level(x: np.ndarray) -> np.ndarray:
        if others and len(x) > _BATCH:
            return np.concatenate([level(x[start : start + _BATCH]) for start in range(0, len(x), _BATCH)])
        given, values = np.empty((len(others), len(x))), np.empty(len(x))
        for row, (function, arguments) in enumerate(others):
            with np.errstate(all="ignore"):
                given[row] = function(*[one if isinstance(one, float) else one(x) for one in arguments])
        _work_out(table, constants, given, np.ascontiguousarray(x, float).ravel(), result, values)
        return values

    return level


@jit
def _work_out(
    steps: np.ndarray,
    numbers: np.ndarray,
    given: np.ndarray,
    flat: np.ndarray,
    result: int,
    values: np.ndarray,
) -> None:
    """Rows 0 to 2 are the coordinates, and each step fills one more from two before it. All loops vectorise."""
    rows, block = np.zeros((3 + len(steps)) * _BLOCK), np.uint64(_BLOCK)
    for start in range(0, len(values), _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, len(values) - start))
        for n in range(count):
            for axis in range(3):
                rows[np.uint64(axis) * block + n] = flat[np.uint64(3) * (first + n) + np.uint64(axis)]
        for step in range(len(steps)):
            kind, out = steps[step, 0], np.uint64(3 + step) * block
            a, b = np.uint64(steps[step, 1]) * block, np.uint64(steps[step, 2]) * block
            if kind == _NUMBER:
                for n in range(count if start == 0 else np.uint64(0)):
                    rows[out + n] = numbers[steps[step, 1]]
            elif kind == _GIVEN:
                for n in range(count):
                    rows[out + n] = given[steps[step, 1], first + n]
            elif kind >= _SIN:
                _sines(rows, a, out, count, kind == _COS)
            else:
                _arithmetic(rows, kind, a, b, out, count)
        for n in range(count):
            values[first + n] = rows[np.uint64(result) * block + n]


@jit(_nrt=False)
def _arithmetic(
    rows: np.ndarray, kind: int, a: np.uint64, b: np.uint64, out: np.uint64, count: np.uint64
) -> None:
    if kind == _ADD:
        for n in range(count):
            rows[out + n] = rows[a + n] + rows[b + n]
    elif kind == _SUBTRACT:
        for n in range(count):
            rows[out + n] = rows[a + n] - rows[b + n]
    elif kind == _MULTIPLY:
        for n in range(count):
            rows[out + n] = rows[a + n] * rows[b + n]
    elif kind == _DIVIDE:
        for n in range(count):
            rows[out + n] = rows[a + n] / rows[b + n]
    elif kind <= _MAX:
        for n in range(count):
            one, other = rows[a + n], rows[b + n]
            is_chosen = ((one < other) & (kind == _MIN)) | ((one > other) & (kind == _MAX))
            rows[out + n] = one if is_chosen | np.isnan(one) else other
    elif kind == _SQRT:
        for n in range(count):
            rows[out + n] = np.sqrt(rows[a + n])
    else:
        for n in range(count):
            rows[out + n] = abs(rows[a + n]) if kind == _ABS else -rows[a + n]


@jit(_nrt=False)
def _sines(rows: np.ndarray, a: np.uint64, out: np.uint64, count: np.uint64, is_cosine: bool) -> None:
    """By Taylor's series, which vectorises as the library's functions do not."""
    shift, beyond = 0.5 * is_cosine, 0
    for n in range(count):
        angle = rows[a + n]
        beyond += abs(angle) > _LARGEST
        turns = np.rint(angle * (1 / np.pi) + shift)
        rest = angle - (turns - shift) * _PI[0] - (turns - shift) * _PI[1] - (turns - shift) * _PI[2]
        square, series = rest * rest, 0.0
        for term in range(len(_SERIES)):
            series = (series + _SERIES[term]) * square
        sine = rest + rest * series
        sine = 1.0 if sine > 1 else -1.0 if sine < -1 else sine
        rows[out + n] = sine if turns == 2 * np.rint(turns / 2) else -sine
    if beyond:
        for n in range(count):
            if abs(rows[a + n]) > _LARGEST:
                rows[out + n] = np.cos(rows[a + n]) if is_cosine else np.sin(rows[a + n])
