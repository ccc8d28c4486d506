"""A small dense matrix for each of many particles. The particle is the last index, so all loops vectorise."""

import numpy as np

from ppmpy.runtime.jit import FAST, jit

_CHUNK = 512  # particles whose matrices stay in the cache together


@jit(fastmath=FAST)
def invert_each(matrices: np.ndarray, count: int) -> None:
    """Invert the first ``count`` in place, by Gauss-Jordan elimination. A zero pivot leaves what is no number."""
    n, factors = len(matrices), np.empty(_CHUNK)
    for first in range(0, count, _CHUNK):
        length = min(_CHUNK, count - first)
        for k in range(n):
            pivots = matrices[k, k, first:]
            for i in range(length):
                factors[i], pivots[i] = 1 / pivots[i], 1.0
            for column in range(n):
                source = matrices[k, column, first:]
                for i in range(length):
                    source[i] *= factors[i]
            for row in range(n):
                if row == k:
                    continue
                eliminated = matrices[row, k, first:]
                for i in range(length):
                    factors[i], eliminated[i] = eliminated[i], 0.0
                for column in range(n):
                    source, target = matrices[k, column, first:], matrices[row, column, first:]
                    for i in range(length):
                        target[i] -= factors[i] * source[i]


@jit(fastmath=FAST)
def multiply_each(
    matrices: np.ndarray, count: int, starts: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    """out = matrix u, where component k of both vectors begins at ``starts[k]``."""
    n = len(starts)
    for first in range(0, count, _CHUNK):
        length = min(_CHUNK, count - first)
        for row in range(n):
            target, entries, values = (
                out[starts[row] + first :],
                matrices[row, 0, first:],
                u[starts[0] + first :],
            )
            for i in range(length):
                target[i] = entries[i] * values[i]
            for column in range(1, n):
                entries, values = matrices[row, column, first:], u[starts[column] + first :]
                for i in range(length):
                    target[i] += entries[i] * values[i]
