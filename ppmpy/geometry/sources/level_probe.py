"""The probe of a level set, and the cells in which its function has a ridge, as it has along a slit.

The function is taken to be no steeper than a distance, as ``Implicit.distance`` is.
"""

from itertools import product

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Crossings
from ppmpy.runtime.rows import chunks

#: In cells, from a cell's centre. They reach beyond it, so that a ridge through a corner lies between their ends.
_DIAGONALS = 0.75 * np.array([(1.0, y, z) for y, z in product((-1, 1), repeat=2)])
#: A grid over the cell and a little more, on which those that are not smooth get a second look.
_STEP = 0.3
_GRID = _STEP * (np.moveaxis(np.indices((5, 5, 5)), 0, -1) - 2)
#: Second differences, in spacings, along a diagonal and on the grid. A kink gives at least twice these, and a
#: smooth wall reaches them only if its radius of curvature is below 7 and 1.5 spacings.
_BENT, _KINKED = 0.25, 0.06
_HALVINGS = 7  # of a line; a gap wider than the last part is never missed
_BATCH = 4096
_STEEPEST = 1.5  # allows for a slope that was only estimated


def cells_with_a_ridge(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell may hold two parts in which the function is negative."""
    found, h, diagonals = np.zeros(len(keys), bool), lattice.spacing.min(), _DIAGONALS * lattice.spacing

    def around(x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        points = (x[:, None] + shifts.reshape(-1, 3)).reshape(-1, 3)
        return (level(points) if len(x) else np.empty(0)).reshape(len(x), *shifts.shape[:-1])

    for part in chunks(len(keys)):
        x = lattice.centres(keys[part])
        middle = level(x)
        rows = np.flatnonzero(np.abs(middle) < 0.51 * np.linalg.norm(lattice.spacing))
        x, middle = x[rows], middle[rows, None]
        slope = np.linalg.norm(around(x, 1e-3 * h * np.eye(3)) - middle, axis=1) / (1e-3 * h)
        ahead, behind = around(x, diagonals), around(x, -diagonals)
        # Among lamellae, ridges and valleys may cancel. But then the function has no slope across the cell.
        across = np.linalg.norm((ahead - behind) @ (1 / diagonals), axis=1) / 8
        bent = (np.abs(ahead + behind - 2 * middle).max(axis=1) > _BENT * h * slope) | (across <= slope / 2)
        bent = np.flatnonzero(bent)
        for batch in np.array_split(bent, len(bent) // _BATCH + 1):
            values = around(x[batch], _GRID * lattice.spacing)
            for axis in (1, 2, 3):
                lines = np.moveaxis(values, axis, 0)
                before, here, after = lines[:-2], lines[1:-1], lines[2:]
                kinked = before + after - 2 * here < -_KINKED * h * slope[batch, None, None]
                peaked = (here > before + 1e-9 * h) & (here > after + 1e-9 * h)
                near = np.abs(here) < _STEP * lattice.spacing.max()
                found[part.start + rows[batch]] |= ((kinked | peaked) & near).any(axis=(0, 2, 3))
    return found


def level_crossings(level: Level, start: np.ndarray, end: np.ndarray) -> Crossings:
    """Lines are halved wherever the values at their ends leave room for a wall between them."""
    way, line = end - start, np.arange(len(start))
    reach = _STEEPEST * np.linalg.norm(way, axis=1)
    low, first, last, share = np.zeros(len(line)), level(start), level(end), 1.0
    inside = np.flatnonzero(first < 0)
    for _ in range(_HALVINGS):
        kept = ((first < 0) != (last < 0)) | (np.abs(first + last) < share * reach[line])
        line, low, first, last, share = line[kept], low[kept], first[kept], last[kept], share / 2
        if not len(line):
            break
        middle = level(start[line] + (low + share)[:, None] * way[line])
        line, low = np.r_[line, line], np.r_[low, low + share]
        first, last = np.r_[first, middle], np.r_[middle, last]
    met = (first < 0) != (last < 0)
    along = low[met] + share * first[met] / (first[met] - last[met])
    changes = np.r_[np.ones(len(inside), np.int64), np.where(last[met] < 0, 1, -1)]
    return Crossings(np.r_[inside, line[met]], np.r_[np.zeros(len(inside)), along], changes)
