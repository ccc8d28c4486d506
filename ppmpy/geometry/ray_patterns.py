"""Where the rays along x that measure a column of cells lie in it.

A pattern has two rows, the y and the z of each ray in cells: first the inner rays, then those in the column's lower y
face, then those in its lower z face.
"""

from collections.abc import Sequence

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
_PARALLEL = 0.01  # radians
_MUCH = 0.1  # of a wall


def rays_for(walls: Sequence[np.ndarray]) -> np.ndarray:
    """The pattern for geometries with these ``wall_directions``."""
    fault = "flat walls at 45 degrees to y and z are misplaced by up to a tenth of a spacing"
    return (
        _FOR_DIAGONALS
        if any(map(_is_diagonal, walls)) and not keeps_fault(fault, mended_in=2)
        else USUAL_RAYS
    )


def _is_diagonal(wall: np.ndarray) -> bool:
    shares, (x, y, z) = np.linalg.norm(wall, axis=1), np.abs(wall).T
    return bool(shares[np.maximum(x, np.abs(y - z)) < _PARALLEL * shares].sum() > _MUCH)


def are_oblique_along_x(normals: np.ndarray) -> np.ndarray:
    """Whether each plane runs along x, but along neither y nor z."""
    least, (x, y, z) = _PARALLEL * np.linalg.norm(normals, axis=1), np.abs(normals).T
    return (x < least) & (np.minimum(y, z) > least)


def is_flat_along_x(wall: np.ndarray) -> bool:
    """Whether much of a wall with these ``wall_directions`` lies in such planes at one angle, unlike a round tube's."""
    wall = np.abs(wall[are_oblique_along_x(wall)])
    angles = np.rint(np.arctan2(wall[:, 1], wall[:, 2]) / _PARALLEL).astype(np.int64)
    return bool(np.bincount(angles, np.linalg.norm(wall, axis=1)).max(initial=0) > _MUCH)


def as_shares(normals: np.ndarray) -> np.ndarray:
    """Normals times areas, scaled so that their lengths add up to 1."""
    return normals / (np.linalg.norm(normals, axis=1).sum() or 1.0)
