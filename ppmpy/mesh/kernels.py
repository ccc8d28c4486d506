"""Interpolation kernels as tables of polynomials, and the compiled loops that apply them.

Every loop works in three dimensions; a mesh with fewer has leading axes of one node.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ppmpy.mesh.layout import GHOSTS
from ppmpy.runtime.compile import FAST, jit
from ppmpy.runtime.errors import InputError, suggestion

_SPLINES = {"nearest": 1, "linear": 2, "quadratic": 3, "cubic": 4, "quartic": 5}
KERNELS = ("m4", *_SPLINES)
_WIDEST = 2 * GHOSTS + 1
_BATCH = 128
#: The columns of a frame, which has one row per axis. A closed axis has a period of 0.
LOWER, UPPER, DENSITY, TOP, PERIOD, OFFSET = range(6)
_index = np.uintp  # unsigned, which spares numba's test for an index from the end


@cache
def polynomials(kernel: str) -> np.ndarray:
    """Row k: the weight of the k-th node in reach, in powers of the particle's place t in [0, 1)."""
    t = Polynomial([0, 1])
    pieces: list[Any]
    if kernel == "m4":
        near = [1 - 2.5 * s**2 + 1.5 * s**3 for s in (t, 1 - t)]
        far = [0.5 * (2 - s) ** 2 * (1 - s) for s in (1 + t, 2 - t)]
        pieces = [far[0], *near, far[1]]
    elif kernel in _SPLINES:
        n = _SPLINES[kernel]
        pieces = [
            sum((-1) ** j * comb(n, j) * (t + n - 1 - k - j) ** (n - 1) for j in range(n - k))
            / factorial(n - 1)
            for k in range(n)
        ]
    else:
        raise InputError(f"unknown kernel {kernel!r}; {suggestion(str(kernel), KERNELS)}")
    return np.array([np.pad(piece.coef, (0, _WIDEST - len(piece.coef))) for piece in pieces])


@jit(inline="always")
def _in_cells(x: float, lower: float, density: float, top: float, period: float) -> float:
    u = (x - lower) * density
    if period > 0 and not 0 <= u < period:
        u -= period * np.floor(u / period)
    return max(min(u, top), 0.0)


@jit
def classify(x: np.ndarray, frame: np.ndarray, codes: np.ndarray, keys: np.ndarray) -> int:
    """Set each key to the sum over the axes of its cell's code. Return a row outside the mesh, or -1."""
    for p in range(len(x)):
        key = 0
        for a in range(x.shape[1]):
            lower, period = frame[a, LOWER], frame[a, PERIOD]
            if not (lower <= x[p, a] <= frame[a, UPPER] or (period > 0 and np.isfinite(x[p, a]))):
                return p
            key += codes[a, _index(_in_cells(x[p, a], lower, frame[a, DENSITY], frame[a, TOP], period))]
        keys[p] = key
    return -1


@jit
def sort_by_key(keys: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """A counting sort; ``starts`` comes in as zeros, and leaves as the end of each key's run."""
    for key in keys:
        starts[_index(key + 1)] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for p in range(len(keys)):
        key = _index(keys[p])
        order[_index(starts[key])] = p
        starts[key] += 1


@jit(fastmath=frozenset({"contract"}))
def _weigh(
    x: np.ndarray,
    rows: np.ndarray,
    frame: np.ndarray,
    table: np.ndarray,
    strides: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For a batch of particles, the first node in reach and the weights along each axis."""
    count, dimension = len(rows), x.shape[1]
    t = np.empty((dimension, _BATCH))
    for b in range(count):  # a loop this short has many cache misses in flight at once
        first[b] = 0
        for a in range(dimension):
            t[a, b] = x[_index(rows[b]), a]
    for a in range(dimension):
        axis = a + 3 - dimension
        lower, density, top, period = frame[a, LOWER], frame[a, DENSITY], frame[a, TOP], frame[a, PERIOD]
        shift, stride = GHOSTS - int(frame[a, OFFSET]), strides[axis]
        for b in range(count):
            u = _in_cells(t[a, b], lower, density, top, period) - 0.5 * (len(table) - 1)
            node = np.floor(u)
            t[a, b] = u - node
            first[b] += (int(node) + shift) * stride
        for k in range(len(table)):
            c0, c1, c2, c3, c4 = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
            for b in range(count):
                s = t[a, b]
                weights[axis, k, b] = c0 + s * (c1 + s * (c2 + s * (c3 + s * c4)))


@jit(fastmath=FAST)
def transfer(
    x: np.ndarray,
    order: np.ndarray,
    frame: np.ndarray,
    table: np.ndarray,
    strides: np.ndarray,
    values: np.ndarray,
    nodes: np.ndarray,
    to_mesh: bool,
) -> None:
    """nodes[m] += W(x_m - x_p) values[p] if ``to_mesh``, else values[p] = sum of W(x_m - x_p) nodes[m].

    ``nodes`` is the flat ghosted block, and p runs through ``order``.
    """
    reach = len(table)
    reach0, reach1 = reach if x.shape[1] > 2 else 1, reach if x.shape[1] > 1 else 1
    s0, s1, s2 = strides[0], strides[1], _index(strides[2])
    first, w, q = np.empty(_BATCH, np.int64), np.ones((3, _WIDEST, _BATCH)), np.empty(_BATCH)
    for start in range(0, len(order), _BATCH):
        rows = order[start : start + _BATCH]
        _weigh(x, rows, frame, table, strides, first, w)
        for c in range(values.shape[1]):
            for b in range(len(rows)):
                q[b] = values[_index(rows[b]), c] if to_mesh else 0.0
            for b in range(len(rows)):
                w0, w1, w2, w3, total = w[2, 0, b], w[2, 1, b], w[2, 2, b], w[2, 3, b], 0.0
                for i in range(reach0):
                    corner, wi = first[b] + c + i * s0, w[0, i, b] * (q[b] if to_mesh else 1.0)
                    for j in range(reach1):
                        m, wij = _index(corner + j * s1), wi * w[1, j, b]
                        if reach == 4 and to_mesh:
                            nodes[m] += wij * w0
                            nodes[m + s2] += wij * w1
                            nodes[m + s2 + s2] += wij * w2
                            nodes[m + s2 + s2 + s2] += wij * w3
                        elif reach == 4:
                            line = w0 * nodes[m] + w1 * nodes[m + s2] + w2 * nodes[m + s2 + s2]
                            total += wij * (line + w3 * nodes[m + s2 + s2 + s2])
                        else:
                            for k in range(reach):
                                if to_mesh:
                                    nodes[m] += wij * w[2, k, b]
                                else:
                                    total += wij * w[2, k, b] * nodes[m]
                                m += s2
                q[b] = total
            if not to_mesh:
                for b in range(len(rows)):
                    values[_index(rows[b]), c] = q[b]
