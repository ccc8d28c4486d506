"""The area of a level set's wall: by its triangles, and by lines through the cells that those are too coarse for."""

import numpy as np

from ppmpy.geometry.lattice import Lattice, lower_bound
from ppmpy.geometry.sources.level_probe import level_crossings
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.vectors import shifted
from ppmpy.runtime.jit import jit

#: Where lines along one axis cross a cell's face, in cells. No two share a row or a column.
_PLACES = (np.c_[np.arange(13), (5 * np.arange(13) + 2) % 13] + 0.5) / 13
#: Cells by which all is moved, so that a wall which lies in a face counts once.
_NUDGE = 1.37e-4
_BATCH = 4096


def area_beside(thin: np.ndarray, corners: np.ndarray, block: np.ndarray, lattice: Lattice) -> float:
    """Of the triangles in a block's columns, but for those in the cells with the sorted keys ``thin``.

    The ``corners`` are given in cells.
    """
    return _area_beside(thin, corners, block, lattice.strides, lattice.cell_volume / lattice.spacing)


@jit
def _area_beside(
    thin: np.ndarray, corners: np.ndarray, block: np.ndarray, strides: np.ndarray, faces: np.ndarray
) -> float:
    area, last, is_thin = 0.0, -1, False
    for t in range(len(corners)):
        key, square, within = 0, 0.0, True
        for axis in range(3):
            cell = int(
                np.floor((corners[t, 0, axis] + corners[t, 1, axis] + corners[t, 2, axis]) / 3 + _NUDGE)
            )
            key += cell * strides[axis]
            within &= (axis == 0) | ((block[0, axis] <= cell) & (cell < block[1, axis]))
            u, v = (axis + 1) % 3, (axis + 2) % 3
            normal = (corners[t, 1, u] - corners[t, 0, u]) * (corners[t, 2, v] - corners[t, 0, v])
            normal -= (corners[t, 1, v] - corners[t, 0, v]) * (corners[t, 2, u] - corners[t, 0, u])
            square += (normal * faces[axis]) ** 2
        if key != last:
            place = lower_bound(thin, key)
            last, is_thin = key, place < len(thin) and thin[place] == key
        area += np.sqrt(square) / 2 if within and not is_thin else 0.0
    return area


def area_in(keys: np.ndarray, level: Level, lattice: Lattice) -> float:
    """Lines along an axis e cross a wall |n · e| times as often as one that faces them, and Σ (n · e)² = 1."""
    area, steps = 0.0, 1e-4 * lattice.spacing.min() * np.eye(4, 3)
    for batch in np.array_split(keys, len(keys) // _BATCH + 1):
        corners = lattice.centres(batch) - (0.5 + _NUDGE) * lattice.spacing
        for axis, way in enumerate(np.diag(lattice.spacing)):
            places = np.insert(_PLACES, axis, 0, axis=1) * lattice.spacing
            start = shifted(corners, places)
            line, along, _ = level_crossings(level, start, shifted(corners, places + way))
            if len(x := start.take(line[along > 0], 0)):
                x[:, axis] += along[along > 0] * way[axis]
                values = level(shifted(x, steps)).reshape(-1, 4)
                slopes = [values[:, other] - values[:, 3] for other in range(3)]
                cosines = slopes[axis] / np.sqrt(sum(one**2 for one in slopes)).clip(min=1e-300)
                area += np.abs(cosines).sum() * lattice.cell_volume / way[axis] / len(_PLACES)
    return float(area)
