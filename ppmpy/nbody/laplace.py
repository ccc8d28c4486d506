"""The compiled pair loop of the Laplace kernel."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ppmpy.nbody.blocks import Blocks
from ppmpy.runtime.jit import FAST, jit

_BUFFER = 512  # sources at a time, which stay in the first-level cache while the targets pass
_PADDING = 32  # a multiple of the unrolled vector loop's stride, so that no scalar remainder runs
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))


@jit(fastmath=FAST, forceinline=True)
def log(value: float) -> float:
    """The logarithm of a positive normal number. Unlike the C library's, it vectorises."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return float(exponent * math.log(2.0) + ratio * series)


@jit
def _fill(
    buffer: np.ndarray, table: np.ndarray, spans: np.ndarray, span: int, last: int, done: int, dimension: int
) -> tuple[int, int, int]:
    """Buffer sources from number ``done`` of ``span`` on. Return their count, and where to go on."""
    count = 0
    while span < last and count < _BUFFER:
        start = spans[span, 0] + done
        size = min(spans[span, 1] - start, _BUFFER - count)
        for row in range(len(table)):
            for j in range(size):
                buffer[row, np.uint64(count + j)] = table[row, np.uint64(start + j)]
        count, done = count + size, done + size
        if start + size == spans[span, 1]:
            span, done = span + 1, 0
    while count % _PADDING:
        for row in range(len(table)):
            buffer[row, count] = buffer[row, 0] if row < dimension else 0.0
        count += 1
    return count, span, done


@cache
def pair_loop(dimension: int, charges: bool, dipoles: bool, gradient: bool) -> Callable[..., None]:
    """A loop that adds ``Kernel``'s sums for K = 1 / (4 pi r), or K = -log(r) / (2 pi) in 2D, to ``out``."""
    in_3d = dimension == 3
    scale = 1 / (4 * math.pi) if in_3d else 1 / (2 * math.pi)
    moment = dimension + charges

    @jit(fastmath=FAST)
    def laplace(x: np.ndarray, table: np.ndarray, blocks: Blocks, core: float, out: np.ndarray) -> None:
        targets, offsets, spans = blocks
        near = np.empty((len(table), _BUFFER))
        for block in range(len(targets)):
            span, done = offsets[block], int(np.int64(0))  # a literal 0 would compile _fill twice
            while span < offsets[block + 1]:
                count, span, done = _fill(near, table, spans, span, offsets[block + 1], done, dimension)
                for i in range(targets[block, 0], targets[block, 1]):
                    xi, yi, zi = x[0, i], x[1, i], x[dimension - 1, i]
                    potential = gx = gy = gz = 0.0
                    for j in range(count):
                        rx, ry = xi - near[0, j], yi - near[1, j]
                        rz = zi - near[2, j] if in_3d else 0.0
                        square = rx * rx + ry * ry + rz * rz
                        outer = square if square > core else core
                        if in_3d:
                            value = 1 / math.sqrt(outer) if outer > 0 else 0.0
                            inverse = value * value
                            slope = -value * inverse
                        else:
                            value = -0.5 * log(outer) if outer > 0 else 0.0
                            inverse = 1 / outer if outer > 0 else 0.0
                            slope = -inverse
                        radial = 0.0
                        if charges:
                            potential += near[dimension, j] * (value + 0.5 * slope * (square - outer))
                            radial = near[dimension, j] * slope
                        if dipoles:
                            dx, dy = near[moment, j], near[moment + 1, j]
                            dz = near[moment + 2, j] if in_3d else 0.0
                            along = slope * (dx * rx + dy * ry + dz * rz)
                            potential -= along
                            radial += dimension * along * inverse if square >= core else 0.0
                            gx, gy, gz = gx - slope * dx, gy - slope * dy, gz - slope * dz
                        gx, gy, gz = gx + radial * rx, gy + radial * ry, gz + radial * rz
                    out[0, i] += scale * potential
                    if gradient:
                        out[1, i] += scale * gx
                        out[2, i] += scale * gy
                        if in_3d:
                            out[3, i] += scale * gz

    return laplace
