"""One whole step of diffusion for amounts in the cells of a grid, which is cut into slabs over the ranks."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.route import Route

#: What a wall does to the field. An influx of 0 is a closed wall.
PERIODIC, INFLUX, RESERVOIR = range(3)


@lru_cache(64)
def jump_weights(width: float) -> np.ndarray:
    """The chances of jumping -r to r cells, in place of a normal step that is ``width`` cells wide.

    They are samples of a Gaussian, which is widened until their variance is exactly that of the step.
    """
    jumps = np.arange(-math.ceil(5 * width), math.ceil(5 * width) + 1.0)
    low, high = 0.0, width + 1
    for _ in range(50):
        middle = (low + high) / 2
        weights = np.exp(-0.5 * (jumps / middle) ** 2)
        low, high = (middle, high) if weights @ jumps**2 < width**2 * weights.sum() else (low, middle)
    return weights / weights.sum()


class _Axis(NamedTuple):
    """Padded cell ``k`` holds sign[k] * amount[cells[k]] + offset[k] · (the values of the two walls)."""

    weights: np.ndarray
    cells: np.ndarray
    sign: np.ndarray
    offset: np.ndarray


class Spreading:
    """The step for a grid of ``shape``, of which this rank has the planes ``cuts[rank]`` to ``cuts[rank + 1]``.

    ``widths`` is the step's width in cells along each axis, and ``walls[axis, side]`` the kind of each wall.
    Collective.
    """

    def __init__(
        self, comm: Comm, shape: tuple[int, ...], cuts: np.ndarray, widths: np.ndarray, walls: np.ndarray
    ) -> None:
        first, last = cuts[comm.rank : comm.rank + 2].tolist()
        spans = [(first, last), *((0, n) for n in shape[1:])]
        self._axes = [
            _axis(float(width), n, span, tuple(kinds))
            for width, n, span, kinds in zip(widths, shape, spans, walls.tolist(), strict=True)
        ]
        block = (last - first, *shape[1:])
        self._shapes = [(math.prod(block[:a]), n, math.prod(block[a + 1 :])) for a, n in enumerate(block)]
        self._route = None
        if comm.size > 1:
            planes, index = np.unique(self._axes[0].cells, return_inverse=True)
            self._route = Route(comm, np.searchsorted(cuts, planes, "right") - 1)
            self._asked = self._route.send(planes) - first
            self._axes[0] = self._axes[0]._replace(cells=index)

    def __call__(self, amounts: np.ndarray, values: np.ndarray) -> None:
        """Step this rank's ``amounts`` in place. ``values[axis, side]`` is, for a reservoir, the amount in a
        cell at the wall, and for an influx, the rise of that amount per cell outwards."""
        for number, axis in enumerate(self._axes):
            lines = source = amounts.reshape(self._shapes[number])
            if number == 0 and self._route:
                source = self._route.send_back(lines[0, self._asked])[None]
            _sweep(source, *axis, values[number], lines)


@lru_cache(64)
def _axis(width: float, count: int, span: tuple[int, int], kinds: tuple[int, int]) -> _Axis:
    """The method of images, repeated for a step that spans the box."""
    weights = jump_weights(width)
    index = np.arange(span[0] - len(weights) // 2, span[1] + len(weights) // 2)
    sign, offset = np.ones(len(index)), np.zeros((len(index), 2))
    if kinds[0] == PERIODIC:
        index %= count
    while index.min(initial=0) < 0 or index.max(initial=0) >= count:
        for side, kind in enumerate(kinds):
            depth = index - count if side else -1 - index
            out = depth >= 0
            offset[out, side] += sign[out] * (2 if kind == RESERVOIR else 2 * depth[out] + 1)
            sign[out] *= -1 if kind == RESERVOIR else 1
            index[out] = count - 1 - depth[out] if side else depth[out]
    return _Axis(weights, index, sign, offset)


@jit(fastmath=FAST)
def _sweep(
    source: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    sign: np.ndarray,
    offset: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Convolve along the middle axis. ``out`` may be ``source``. The maximum only removes rounding."""
    inner, size = out.shape[2], out.shape[1] * out.shape[2]
    padded, total = np.empty(len(index) * inner), np.empty(size)
    for a in range(len(out)):
        for k in range(len(index)):
            added = offset[k, 0] * values[0] + offset[k, 1] * values[1]
            for b in range(inner):
                padded[k * inner + b] = sign[k] * source[a, index[k], b] + added
        for n in range(size):
            total[n] = 0.0
        for k in range(len(weights)):
            shifted, weight = padded[k * inner :], weights[k]
            for n in range(size):
                total[n] += weight * shifted[n]
        line = out[a].reshape(size)
        for n in range(size):
            line[n] = max(total[n], 0.0)
