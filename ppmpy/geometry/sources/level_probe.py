"""The probe of a level set, and the cells in which its function has a ridge, as it has along a slit.

The function is taken to be no steeper than a distance, as ``Implicit.distance`` is.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Crossings
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks

#: In cells, from a cell's centre. They reach beyond it, so that a ridge through a corner lies between their ends.
_DIAGONALS = 0.75 * np.array([(1.0, y, z) for y, z in product((-1, 1), repeat=2)])
#: A grid over the cell and a little more, on which those that are not smooth get a second look.
_STEP = 0.3
_GRID = _STEP * (np.moveaxis(np.indices((5, 5, 5)), 0, -1) - 2)
#: Second differences, in spacings, along a diagonal and on the grid. A kink gives at least twice these, and a
#: smooth wall reaches them only if its radius of curvature is below 7 and 1.5 spacings.
_BENT, _KINKED = 0.25, 0.06
_HALVINGS = 6  # of a line; a gap wider than the last part is never missed
_OPPOSED = -0.3  # the cosine between two normals; at the edge of a box it is 0
_CLOSE = 1.1  # spacings; between walls over one apart, the ridge stays off the grid lines that cross them
_BATCH = 4096
_STEEPEST = 1.25  # allows for a slope that was only estimated


def cells_with_a_ridge(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell may hold two parts in which the function is negative."""
    found, h = np.zeros(len(keys), bool), lattice.spacing.min()
    for rows, x, slope in _bent_cells(level, lattice, keys):
        values = _around(level, x, _GRID * lattice.spacing)
        for axis in (1, 2, 3):
            lines = np.moveaxis(values, axis, 0)
            before, here, after = lines[:-2], lines[1:-1], lines[2:]
            kinked = before + after - 2 * here < -_KINKED * h * slope[:, None, None]
            peaked = (here > before + 1e-9 * h) & (here > after + 1e-9 * h)
            near = np.abs(here) < _STEP * lattice.spacing.max()
            found[rows] |= ((kinked | peaked) & near).any(axis=(0, 2, 3))
    return found


def cells_between_walls(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether the nearest walls face opposite ways at the corners of each cell, and lie close together."""
    found, corners = np.zeros(len(keys), bool), np.r_[_DIAGONALS, -_DIAGONALS] * lattice.spacing
    steps = 1e-3 * lattice.spacing.min() * np.eye(4, 3)
    for rows, x, _ in _bent_cells(level, lattice, keys):
        values = _around(level, x, corners[:, None] + steps)
        slopes = (values[:, :, :3] - values[:, :, 3:]) / steps[0, 0]
        normals = unit(slopes)
        # Each corner sees a plane, at this distance from the cell's centre.
        offsets = values[:, :, 3] / np.linalg.norm(slopes, axis=2).clip(min=1e-100) - (normals * corners).sum(
            axis=2
        )
        close = np.abs(offsets[:, :, None] + offsets[:, None]) < _CLOSE * lattice.spacing.max()
        found[rows] = (close & (normals @ normals.swapaxes(1, 2) < _OPPOSED)).any(axis=(1, 2))
    return found


def _bent_cells(level: Level, lattice: Lattice, keys: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The cells at the wall in which the function is far from linear, in batches: rows, centres and slopes."""
    h, diagonals = lattice.spacing.min(), _DIAGONALS * lattice.spacing
    for part in chunks(len(keys)):
        x = lattice.centres(keys[part])
        middle = level(x)
        rows = np.flatnonzero(np.abs(middle) < 0.51 * np.linalg.norm(lattice.spacing))
        x, middle = x[rows], middle[rows, None]
        slope = np.linalg.norm(_around(level, x, 1e-3 * h * np.eye(3)) - middle, axis=1) / (1e-3 * h)
        ahead, behind = _around(level, x, diagonals), _around(level, x, -diagonals)
        # Among lamellae, ridges and valleys may cancel. But then the function has no slope across the cell.
        across = np.linalg.norm((ahead - behind) @ (1 / diagonals), axis=1) / 8
        curved = np.abs(ahead + behind - 2 * middle).max(axis=1) > _BENT * h * slope
        bent = np.flatnonzero(curved | (across <= slope / 2))
        for batch in np.array_split(bent, len(bent) // _BATCH + 1) if len(bent) else ():
            yield part.start + rows[batch], x[batch], slope[batch]


def _around(level: Level, x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    points = (x[:, None] + shifts.reshape(-1, 3)).reshape(-1, 3)
    return (level(points) if len(x) else np.empty(0)).reshape(len(x), *shifts.shape[:-1])


def level_crossings(level: Level, start: np.ndarray, end: np.ndarray) -> Crossings:
    """Lines are halved wherever the values at their ends leave room for a wall between them."""
    way = end - start
    reach = _STEEPEST * np.sqrt(np.einsum("la,la->l", way, way))
    parts, share = np.c_[np.arange(len(start)), np.zeros(len(start)), level(start), level(end)], 1.0
    inside = np.flatnonzero(parts[:, 2] < 0)
    for _ in range(_HALVINGS):
        (parts, middles), share = _halved(parts, start, way, reach, share), share / 2
        if not len(parts):
            break
        parts[: len(middles), 3] = parts[len(middles) :, 2] = level(middles)
    line, low, first, last = parts[(parts[:, 2] < 0) != (parts[:, 3] < 0)].T
    along = low + share * first / (first - last)
    changes = np.r_[np.ones(len(inside), np.int64), np.where(last < 0, 1, -1)]
    return Crossings(np.r_[inside, line.astype(np.int64)], np.r_[np.zeros(len(inside)), along], changes)


@jit
def _halved(
    parts: np.ndarray, start: np.ndarray, way: np.ndarray, reach: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first and then the second halves of the parts that may hold a wall, and the points between them.

    A part is a row: its line, where on that it begins, and the values at its ends. Those at the points are left to do.
    """
    kept, count = np.empty(len(parts), np.int64), 0
    for row in range(len(parts)):
        first, last, kept[count] = parts[row, 2], parts[row, 3], row
        count += ((first < 0) != (last < 0)) | (abs(first + last) < share * reach[int(parts[row, 0])])
    halves, middles = np.empty((2 * count, 4)), np.empty((count, 3))
    for new in range(count):
        for column in range(4):
            halves[new, column] = halves[count + new, column] = parts[kept[new], column]
        line, along = int(halves[new, 0]), halves[new, 1] + share / 2
        halves[count + new, 1] = along
        for axis in range(3):
            middles[new, axis] = start[line, axis] + along * way[line, axis]
    return halves, middles
