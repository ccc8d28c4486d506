"""The Hilbert curve, which orders subdomains and particles so that neighbours stay close."""

import numpy as np

from ppmpy.domain.box import Box
from ppmpy.runtime.jit import jit


def hilbert_order(box: Box, x: np.ndarray) -> np.ndarray:
    """The permutation that sorts positions along a Hilbert curve through the box."""
    bits = 48 // box.dimension
    cells = np.nan_to_num((x - box.lower) / box.lengths * 2**bits).clip(0, 2**bits - 1).astype(np.int64)
    return np.argsort(_distances(cells, bits), kind="stable")


@jit
def _distances(cells: np.ndarray, bits: int) -> np.ndarray:
    """Distance along the curve, after Skilling, "Programming the Hilbert curve". Overwrites ``cells``."""
    distances = np.empty(len(cells), np.int64)
    for p in range(len(cells)):
        distance = parity = 0
        for bit in range(bits - 1, -1, -1):
            finer = (1 << bit) - 1
            for axis in range(cells.shape[1]):
                high = cells[p, axis] >> bit & 1
                parity ^= high
                distance = 2 * distance + parity
                swap = (cells[p, 0] ^ cells[p, axis]) & finer & (high - 1)
                cells[p, axis] ^= swap
                cells[p, 0] ^= swap | (finer & -high)
        distances[p] = distance
    return distances
