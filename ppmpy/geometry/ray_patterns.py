"""Where the rays along x that measure a column of cells lie in it.

A pattern has two rows, the y and the z of each ray in cells: first the inner rays, then those in the column's lower y
face, then those in its lower z face.
"""

import numpy as np

from ppmpy.geometry.edition import keeps_fault

INNER_RAYS, FACE_RAYS = 40, 20
RAYS = INNER_RAYS + 2 * FACE_RAYS


def _pattern(places: np.ndarray) -> np.ndarray:
    """No two inner rays share a y or z. ``places`` numbers their z, in the order of their y."""
    inner = (np.c_[np.arange(INNER_RAYS), places] + 0.5) / INNER_RAYS
    across = (np.arange(FACE_RAYS) + 0.5) / FACE_RAYS
    rays = np.r_[inner, np.c_[0 * across, across], np.c_[across, 0 * across]]
    # The nudge keeps rays off the round coordinates at which vertices and flat walls tend to lie.
    return (rays + np.array([1.37e-4, 0.83e-4])).T.copy()


#: Stored particles were made with these, so they must stay.
USUAL_RAYS = _pattern((11 * np.arange(INNER_RAYS) + 5) % INNER_RAYS)
#: Those lie in rows along the diagonals, and misplace a flat wall that does so too, by up to a tenth of a cell. A
#: lattice modulo a prime has no such rows.
_FOR_DIAGONALS = _pattern(9 * np.arange(1, INNER_RAYS + 1) % (INNER_RAYS + 1) - 1)


def rays_for(has_diagonal_walls: bool) -> np.ndarray:
    fault = "flat walls at 45 degrees to y and z are misplaced by up to a tenth of a spacing"
    return _FOR_DIAGONALS if has_diagonal_walls and not keeps_fault(fault, mended_in=2) else USUAL_RAYS


def are_diagonal(normals: np.ndarray, curved_area: float = 0.0) -> bool:
    """Whether a tenth of a wall lies along x and a diagonal, given the normals of its flat parts times their areas."""
    areas, (x, y, z) = np.linalg.norm(normals, axis=1), np.abs(normals).T
    return bool(areas[np.maximum(x, np.abs(y - z)) < 0.01 * areas].sum() > 0.1 * (areas.sum() + curved_area))
