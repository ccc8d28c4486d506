"""Amounts that cross from the field to the molecules, and molecules that cross back."""

import math

import numpy as np

from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.random import child_id, exponential, stream, uniform

#: The rows of a grid, which has a column per axis: where its cells start, their size and number, whether
#: it is periodic, and the corners of the region in which molecules stay molecules.
ORIGIN, SPACING, CELLS, WRAPS, LOW, HIGH = range(6)


@jit(fastmath=FAST)
def amounts_by_region(amounts: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The amount in the cells where ``core`` is true, and in the others."""
    inside = outside = 0.0
    for cell in range(len(amounts)):
        inside += amounts[cell] * core[cell]
        outside += amounts[cell] * (not core[cell])
    return np.array([[inside, outside]])


@jit
def release(
    key: int,
    amounts: np.ndarray,
    core: np.ndarray,
    weights: np.ndarray,
    rank: int,
    first: int,
    grid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Turn what has spread into the core into whole molecules, and rescale the rest so that no mass is lost.

    With M in the field and α of it in the core, their number is binomial, of floor(M) trials and mean α.
    ``weights`` is ``amounts_by_region`` for each rank, and ``first`` this rank's first cell. Every rank gets a row for
    every molecule, which is zero unless it lies in that rank's cells.
    """
    before = crossed = stayed = 0.0
    for r in range(len(weights)):
        before = crossed if r == rank else before
        crossed, stayed = crossed + weights[r, 0], stayed + weights[r, 1]
    trials = np.floor((crossed + stayed) * (1 + 1e-12))
    count, trial = 0, 0.0
    while crossed > 0:  # the trials between successes are geometric
        trial += 1 + (
            np.floor(exponential(key, count) / -math.log1p(-crossed / trials)) if crossed < trials else 0
        )
        if trial > trials:
            break
        count += 1
    x, ids = np.zeros((count, grid.shape[1])), np.empty(count, np.int64)
    # Sums of exponentials are sorted uniform draws, so one pass over the cells places all.
    whole = 0.0
    for k in range(count + 1):
        whole += exponential(stream(key, k), 3)
    cell, reached, passed = -1, before, 0.0
    for k in range(count):
        own = stream(key, k)
        ids[k], passed = child_id(own, 4), passed + exponential(own, 3)
        mark = crossed * passed / whole
        if before <= mark < before + weights[rank, 0]:
            while reached <= mark and cell < len(amounts) - 1:
                cell += 1
                reached += amounts[cell] * core[cell]
            rest = first + cell
            for axis in range(grid.shape[1] - 1, -1, -1):
                rest, index = rest // int(grid[CELLS, axis]), rest % int(grid[CELLS, axis])
                x[k, axis] = grid[ORIGIN, axis] + (index + uniform(own, axis)) * grid[SPACING, axis]
    left = crossed + stayed - count
    factor = left / stayed if stayed > 0 and left > 1e-12 * count else 0.0
    for cell in range(len(amounts)):
        amounts[cell] *= 0.0 if core[cell] else factor
    return x, ids


@jit
def capture(x: np.ndarray, ids: np.ndarray, species: np.ndarray, grid: np.ndarray) -> tuple[int, np.ndarray]:
    """Close the gaps of molecules that are gone or have left their region. Returns how many remain, and the
    position and species of those that have left."""
    d = x.shape[1]
    kept, count, left = 0, 0, np.empty((len(ids), d + 1))
    for p in range(len(ids)):
        within = True
        for axis in range(d):
            within &= (x[p, axis] >= grid[LOW, axis]) & (x[p, axis] < grid[HIGH, axis])
        if within and species[p] >= 0:
            for axis in range(d):
                x[kept, axis] = x[p, axis]
            ids[kept], species[kept], kept = ids[p], species[p], kept + 1
        elif species[p] >= 0:
            for axis in range(d):
                left[count, axis] = x[p, axis]
            left[count, d], count = species[p], count + 1
    return kept, left[:count]


@jit
def dissolve(amounts: np.ndarray, left: np.ndarray, first: int, grid: np.ndarray) -> None:
    """Add molecules to this rank's cells by cloud in cell, which keeps their mean positions.

    The nearest cell alone would pull them away from the interface, and leave a jump of h² / (24 D dt) there.
    """
    d = grid.shape[1]
    for k in range(len(left)):
        for corner in range(1 << d):
            cell, share = 0, 1.0
            for axis in range(d):
                place, cells = (
                    (left[k, axis] - grid[ORIGIN, axis]) / grid[SPACING, axis] - 0.5,
                    int(grid[CELLS, axis]),
                )
                index = math.floor(place) + (corner >> axis & 1)
                share *= 1 - abs(place - index)
                cell = cell * cells + (index % cells if grid[WRAPS, axis] else min(max(index, 0), cells - 1))
            if 0 <= cell - first < amounts.shape[1]:
                amounts[int(left[k, d]), cell - first] += share
