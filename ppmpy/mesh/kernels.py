"""Interpolation kernels as tables of polynomials, and the compiled loops that apply them.

Every loop works in three dimensions; a mesh with fewer has leading axes of one node.
"""

from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from ppmpy.mesh.layout import GHOSTS
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.jit.vectors import broadcast, four, lanes, load, prefetch, store

_SPLINES = {"nearest": 1, "linear": 2, "quadratic": 3, "cubic": 4, "quartic": 5}
KERNELS = ("m4", *_SPLINES)
_WIDEST = 2 * GHOSTS + 1
_BATCH = 96
#: The columns of a frame, which has one row per axis. A closed axis has a period of 0.
LOWER, DENSITY, TOP, PERIOD, OFFSET, LEAST, MOST = range(7)
_index = np.uintp  # unsigned, which spares numba's test for an index from the end


@cache
def polynomials(kernel: str) -> np.ndarray:
    """Row k: the weight of the k-th node in reach, in powers of the particle's place t in [0, 1)."""
    t = Polynomial([0, 1])
    pieces: list[Any]
    if one_of("kernel", kernel, KERNELS) == "m4":
        near = [1 - 2.5 * s**2 + 1.5 * s**3 for s in (t, 1 - t)]
        far = [0.5 * (2 - s) ** 2 * (1 - s) for s in (1 + t, 2 - t)]
        pieces = [far[0], *near, far[1]]
    else:
        n = _SPLINES[kernel]
        pieces = [
            sum((-1) ** j * comb(n, j) * (t + n - 1 - k - j) ** (n - 1) for j in range(n - k))
            / factorial(n - 1)
            for k in range(n)
        ]
    return np.array([np.pad(piece.coef, (0, _WIDEST - len(piece.coef))) for piece in pieces])


@jit(inline="always")
def _in_cells(x: float, lower: float, density: float, top: float, period: float) -> float:
    u = (x - lower) * density
    u -= period * np.floor(u / max(period, 1.0))
    return max(min(u, top), 0.0)


@jit
def classify(x: np.ndarray, frame: np.ndarray, codes: np.ndarray, keys: np.ndarray) -> bool:
    """Set each key to the sum over the axes of its cell's code. Return whether all are inside the mesh."""
    dimension, flat = x.shape[1], x.reshape(-1)
    # With the frame repeated for a whole batch, the coordinates are taken as they lie, in vectors.
    f, cells = np.empty((frame.shape[1], _BATCH * dimension)), np.empty(_BATCH * dimension, np.uint32)
    for k in range(len(cells)):
        for column in range(len(f)):
            f[column, k] = frame[k % dimension, column]
    for start in range(0, len(x), _BATCH):
        count, inside = min(_BATCH, len(x) - start), 0
        for k in range(count * dimension):
            place = flat[_index(start * dimension + k)]
            inside += (f[LEAST, k] <= place) & (place <= f[MOST, k])
            cells[k] = _in_cells(place, f[LOWER, k], f[DENSITY, k], f[TOP, k], f[PERIOD, k])
        if inside < count * dimension:
            return False
        for b in range(count):
            k = b * dimension
            key = codes[0, cells[_index(k)]]
            if dimension > 1:
                key += codes[1, cells[_index(k + 1)]]
            if dimension > 2:
                key += codes[2, cells[_index(k + 2)]]
            keys[_index(start + b)] = key
    return True


@jit
def sort_by_key(keys: np.ndarray, starts: np.ndarray) -> None:
    """Replace each key by its row's slot in key order. ``starts`` comes as zeros, and leaves as each run's end."""
    for key in keys:
        starts[_index(key + 1)] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for p in range(len(keys)):
        key = _index(keys[p])
        keys[p] = starts[key]
        starts[key] += 1


@jit
def scatter(values: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    """out[slots] = values, several times as fast as numpy does it for short rows."""
    for p in range(len(slots)):
        slot, width = _index(slots[p]), values.shape[1]
        prefetch(out, (slots[_index(min(p + 32, len(slots) - 1))] + 1) * width - 1)
        if width == 3:
            out[slot, 0], out[slot, 1], out[slot, 2] = values[p, 0], values[p, 1], values[p, 2]
        elif width == 1:
            out[slot, 0] = values[p, 0]
        else:
            for c in range(width):
                out[slot, c] = values[p, c]


@jit(fastmath=False)  # rounds as ``classify`` does, so that a particle stays in the block it was given to
def _find_nodes(t: np.ndarray, frame: np.ndarray, reach: int, stride: int, first: np.ndarray) -> None:
    """Turn coordinates along one axis into places in [0, 1), and add to the first node in reach."""
    lower, density, top, period = frame[LOWER], frame[DENSITY], frame[TOP], frame[PERIOD]
    shift = GHOSTS - frame[OFFSET]
    for b in range(len(t)):
        u = _in_cells(t[b], lower, density, top, period) - 0.5 * (reach - 1)
        node = np.floor(u)
        t[b] = u - node
        first[b] += (node + shift) * stride


@jit(fastmath=FAST)
def _weigh(t: np.ndarray, table: np.ndarray, weights: np.ndarray) -> None:
    for k in range(len(table)):
        c0, c1, c2, c3, c4 = table[k, 0], table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        for b in range(len(t)):
            weights[k, b] = c0 + t[b] * (c1 + t[b] * (c2 + t[b] * (c3 + t[b] * c4)))


@jit(fastmath=FAST, forceinline=True, _nrt=False)
def _spread(
    nodes: np.ndarray,
    m: int,
    s0: int,
    s1: int,
    w: np.ndarray,
    b: int,
    n0: int,
    n1: int,
    fifth: bool,
    q: float,
) -> None:
    """Add the strength ``q`` of particle ``b`` to n0 × n1 lines of four nodes, or five, from node ``m`` on.

    ``w`` holds the weights by axis, node and particle, and s0 and s1 are the strides between lines.
    """
    line = four(w[2, 0, b], w[2, 1, b], w[2, 2, b], w[2, 3, b])
    if n0 == 4:  # with every weight in a register, a line costs one multiply-add
        across = w[0, 0, b], w[0, 1, b], w[0, 2, b], w[0, 3, b]
        for j in range(4):
            scaled = broadcast(q * w[1, j, b]) * line
            for i in range(4):
                first = m + i * s0 + j * s1
                store(nodes, first, broadcast(across[i]) * scaled + load(nodes, first))
        return
    line *= broadcast(q)
    for i in range(n0):
        wi = w[0, i, b]
        for j in range(n1):
            wij, first = wi * w[1, j, b], m + i * s0 + j * s1
            store(nodes, first, broadcast(wij) * line + load(nodes, first))
            if fifth:
                nodes[_index(first + 4)] += wij * q * w[2, 4, b]


@jit(fastmath=FAST, forceinline=True, _nrt=False)
def _collect(
    nodes: np.ndarray, m: int, s0: int, s1: int, w: np.ndarray, b: int, n0: int, n1: int, fifth: bool
) -> float:
    """The transpose of ``_spread``: the weighted sum of the same nodes."""
    line, last = broadcast(0.0), 0.0
    for i in range(n0):
        for j in range(n1):
            wij = w[0, i, b] * w[1, j, b]
            line += broadcast(wij) * load(nodes, m + i * s0 + j * s1)
            if fifth:
                last += wij * w[2, 4, b] * nodes[_index(m + i * s0 + j * s1 + 4)]
    sums = lanes(line)
    return last + sums[0] * w[2, 0, b] + sums[1] * w[2, 1, b] + sums[2] * w[2, 2, b] + sums[3] * w[2, 3, b]


@jit(fastmath=FAST)
def transfer(
    x: np.ndarray,
    frame: np.ndarray,
    table: np.ndarray,
    strides: np.ndarray,
    values: np.ndarray,
    nodes: np.ndarray,
    to_mesh: bool,
) -> None:
    """nodes[m] += W(x_m - x_p) values[p] if ``to_mesh``, else values[p] = sum of W(x_m - x_p) nodes[m].

    ``nodes`` holds the ghosted block of one component after another, flat.
    """
    reach, dimension, components = len(table), x.shape[1], values.shape[1]
    n0, n1 = reach if dimension > 2 else 1, reach if dimension > 1 else 1
    s0, s1, size = strides[0], strides[1], len(nodes) // components
    t, first, w = np.zeros((dimension, _BATCH)), np.empty(_BATCH), np.zeros((3, _WIDEST, _BATCH))
    w[:2, 0], middle, last = 1, _index(dimension // 2), _index(dimension - 1)
    # The last axis always takes four nodes. A narrow kernel starts at the second, to stay within the ghosts.
    lead = 1 if reach <= 2 else 0
    for start in range(0, len(x), _BATCH):
        count = min(_BATCH, len(x) - start)
        first[:] = -lead
        for b in range(count):
            p = _index(start + b)
            t[0, b], t[middle, b], t[last, b] = x[p, 0], x[p, middle], x[p, last]
        for a in range(dimension):
            axis = a + 3 - dimension
            _find_nodes(t[a], frame[a], reach, strides[axis], first)
            _weigh(t[a], table, w[axis, lead if axis == 2 else 0 :])
        for c in range(components):
            for b in range(count):
                p, m = _index(start + b), int(first[b]) + c * size
                if n0 == 4 and to_mesh:  # constant bounds, so that the usual case is unrolled
                    _spread(nodes, m, s0, s1, w, b, 4, 4, False, values[p, c])
                elif n0 == 4:
                    values[p, c] = _collect(nodes, m, s0, s1, w, b, 4, 4, False)
                elif to_mesh:
                    _spread(nodes, m, s0, s1, w, b, n0, n1, reach == 5, values[p, c])
                else:
                    values[p, c] = _collect(nodes, m, s0, s1, w, b, n0, n1, reach == 5)
