"""Chebyshev expansions in a cell, which know nothing of the kernel.

In coordinates s that run from -1 to 1 across the cell, the moments are the sums of (q + p · grad) T_a(s)
over its sources, and a local expansion is the sum of c_a T_a(s). Along each axis, a is below ``order``.
"""

from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ppmpy.nbody.tree import corners
from ppmpy.runtime.jit import FAST, jit

#: Points at a time, which fills the vector loops. It is an argument, as a constant unrolls to scalar code.
LANES = 32


@cache
def interpolation(order: int) -> np.ndarray:
    """Entry (a, i) is the coefficient of T_a in the Lagrange polynomial of Chebyshev node i."""
    return np.linalg.inv(chebvander(chebpts1(order), order - 1))


@cache
def _halves(order: int) -> np.ndarray:
    """Entry (side, b, a) is the coefficient of a half's T_b in the whole interval's T_a."""
    values = [chebvander((chebpts1(order) + side) / 2, order - 1) for side in (-1, 1)]
    # Exact zeros: rounding that leaked from a constant into a slope would double with every level.
    return np.triu(interpolation(order) @ values)


def along_axes(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply each row, a flattened tensor, by one square matrix along each of its axes."""
    shape, order = rows.shape, matrices.shape[1]
    for axis, matrix in enumerate(matrices[:-1]):
        rows = matrix.T @ rows.reshape(-1, order, order ** (len(matrices) - 1 - axis))
    return (rows.reshape(-1, order) @ matrices[-1]).reshape(shape)


def to_parent(moments: np.ndarray, order: int, dimension: int, octant: int) -> np.ndarray:
    """The moments of children in one octant, about their parents."""
    return along_axes(moments, _halves(order)[corners(dimension)[octant]])


def to_child(expansions: np.ndarray, order: int, dimension: int, octant: int) -> np.ndarray:
    """The local expansions of parents, about their children in one octant."""
    return along_axes(expansions, _halves(order).transpose(0, 2, 1)[corners(dimension)[octant]])


@jit(fastmath=FAST)
def _polynomials(
    x: np.ndarray, start: int, size: int, centre: np.ndarray, width: float, t: np.ndarray, dt: np.ndarray
) -> None:
    """T_a and dT_a/dx for a batch of points. In 2D the first of the three axes keeps its T_0 = 1 alone."""
    lanes = t.shape[2]
    for axis in range(len(centre)):
        k = axis + 3 - len(centre)
        for j in range(lanes):
            t[k, 1, j] = (x[axis, start + min(j, size - 1)] - centre[axis]) * (2 / width)
            dt[k, 1, j] = 2 / width
        for a in range(t.shape[1] - 2):
            for j in range(lanes):
                t[k, a + 2, j] = 2 * t[k, 1, j] * t[k, a + 1, j] - t[k, a, j]
            for j in range(lanes):
                dt[k, a + 2, j] = 4 / width * t[k, a + 1, j] + 2 * t[k, 1, j] * dt[k, a + 1, j] - dt[k, a, j]


@jit(fastmath=FAST)
def add_moments(
    table: np.ndarray,
    places: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    centres: np.ndarray,
    width: float,
    order: int,
    lanes: int,
    moments: np.ndarray,
) -> None:
    """Add the sources of cells ``rows`` to their moments. ``places`` says which of (q, px, py, pz) each
    strength in the table is."""
    dimension = centres.shape[1]
    t, dt = np.ones((3, order, lanes)), np.zeros((3, order, lanes))
    strength, plain, derived = np.zeros((4, lanes)), np.zeros(lanes), np.zeros(lanes)
    for row in rows:
        for start in range(spans[row, 0], spans[row, 1], lanes):
            size = min(lanes, spans[row, 1] - start)
            _polynomials(table, start, size, centres[row], width, t, dt)
            for k in range(len(places)):
                for j in range(lanes):
                    strength[places[k], j] = table[dimension + k, start + j] if j < size else 0.0
            for a in range(order if dimension == 3 else 1):
                for b in range(order):
                    for j in range(lanes):
                        first = strength[0, j] * t[0, a, j] + strength[1, j] * dt[0, a, j]
                        plain[j] = first * t[1, b, j] + strength[2, j] * t[0, a, j] * dt[1, b, j]
                        derived[j] = strength[3, j] * t[0, a, j] * t[1, b, j]
                    for c in range(order):
                        total = 0.0
                        for j in range(lanes):
                            total += plain[j] * t[2, c, j] + derived[j] * dt[2, c, j]
                        moments[row, (a * order + b) * order + c] += total


@jit(fastmath=FAST)
def add_expansions(
    x: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    centres: np.ndarray,
    width: float,
    order: int,
    lanes: int,
    expansions: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the expansions of cells ``rows`` at their targets to ``out[0]``, and gradients to further rows."""
    dimension = centres.shape[1]
    t, dt = np.ones((3, order, lanes)), np.zeros((3, order, lanes))
    sums, plain, derived = np.zeros((4, lanes)), np.zeros(lanes), np.zeros(lanes)
    for row in rows:
        for start in range(spans[row, 0], spans[row, 1], lanes):
            size = min(lanes, spans[row, 1] - start)
            _polynomials(x, start, size, centres[row], width, t, dt)
            for a in range(order if dimension == 3 else 1):
                for b in range(order):
                    for c in range(order):
                        weight = expansions[row, (a * order + b) * order + c]
                        for j in range(lanes):
                            plain[j] += weight * t[2, c, j]
                            derived[j] += weight * dt[2, c, j]
                    for j in range(lanes):
                        sums[0, j] += t[0, a, j] * t[1, b, j] * plain[j]
                        sums[1, j] += dt[0, a, j] * t[1, b, j] * plain[j]
                    for j in range(lanes):
                        sums[2, j] += t[0, a, j] * dt[1, b, j] * plain[j]
                        sums[3, j] += t[0, a, j] * t[1, b, j] * derived[j]
                        plain[j] = derived[j] = 0.0
            for k in range(len(out)):
                for j in range(size):
                    out[k, start + j] += sums[k + 3 - dimension if k else 0, j]
            sums.fill(0.0)
