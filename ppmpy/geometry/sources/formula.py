"""A formula in x, y and z as the function of a level set, which sampling asks for at millions of points."""

import math

import numpy as np

from ppmpy.geometry.sources.marching import GridLevel
from ppmpy.runtime.expression import Call, Tree, evaluate
from ppmpy.runtime.jit import jit

_BATCH = 1 << 14  # points whose intermediate values stay in the cache
#: They add up to π, and the first two have so few digits that their multiples up to ``_LARGEST`` are exact.
_PI = 3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21
_LARGEST = 1e5
_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))


def level_of(tree: Tree) -> GridLevel:
    """On a grid, each part of the formula is worked out only along the axes that it depends on."""

    def at_points(x: np.ndarray) -> np.ndarray:
        values = np.empty(len(x))
        with np.errstate(all="ignore"):
            for start in range(0, len(x), _BATCH):
                values[start : start + _BATCH] = _value(tree, _columns(x[start : start + _BATCH].ravel()))
        return values

    def on_axes(axes: list[np.ndarray]) -> np.ndarray:
        values = evaluate(tree, dict(zip("xyz", np.ix_(*axes), strict=True)))
        return np.broadcast_to(values, [len(axis) for axis in axes])

    return GridLevel(at_points, on_axes)


def _value(tree: Tree, columns: np.ndarray) -> np.ndarray | float:
    """As ``evaluate``, to rounding. NumPy takes sines one by one, which would be most of the work."""
    if not isinstance(tree, Call):
        return columns["xyz".index(tree)] if isinstance(tree, str) else tree
    arguments = [_value(argument, columns) for argument in tree.arguments]
    if tree.function in ("sin", "cos") and np.ndim(arguments[0]):
        values, is_in_range = _sines(arguments[0], 0.5 * (tree.function == "cos"))
        if is_in_range:
            return values
        return np.where(np.abs(arguments[0]) < _LARGEST, values, getattr(np, tree.function)(*arguments))
    return np.asarray(getattr(np, tree.function)(*arguments), float)


@jit
def _columns(flat: np.ndarray) -> np.ndarray:
    columns = np.empty((3, len(flat) // 3))
    for n in range(len(flat) // 3):
        for axis in range(3):
            columns[axis, n] = flat[np.uint64(3 * n + axis)]
    return columns


@jit
def _sines(angles: np.ndarray, shift: float) -> tuple[np.ndarray, bool]:
    """Of the angles plus ``shift`` times π, by Taylor's series; and whether all are below ``_LARGEST``."""
    values, beyond = np.empty(len(angles)), 0
    for n in range(len(angles)):
        beyond += not abs(angles[n]) < _LARGEST
        turns = np.rint(angles[n] * (1 / np.pi) + shift)
        rest = angles[n] - (turns - shift) * _PI[0] - (turns - shift) * _PI[1] - (turns - shift) * _PI[2]
        square, series = rest * rest, 0.0
        for term in range(len(_SERIES)):
            series = (series + _SERIES[term]) * square
        sine = min(max(rest + rest * series, -1.0), 1.0)
        values[n] = sine if turns == 2 * np.rint(turns / 2) else -sine
    return values, beyond == 0
