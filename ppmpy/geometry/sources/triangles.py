"""The wall that molecules bounce off, as triangles, for every kind of geometry."""

from collections.abc import Iterator

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.facets import facets, split
from ppmpy.geometry.sources.image import LabelImage

_SIDE = 64  # voxels along a block
_SQUARE = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])


def wall_triangles(
    geometry: Geometry, lattice: Lattice, block: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Parts of a block of cells, each with the corners (n, 3, 3) of the triangles that reach it or the layer
    of cells below it. They run anticlockwise seen from outside."""
    if not (isinstance(geometry, LabelImage) and geometry.walls == "voxel"):
        yield from ((part, found.corners) for part, found in facets(geometry, lattice, block[None]))
        return
    side = np.clip(_SIDE * geometry.voxel / lattice.spacing, 1, _SIDE).astype(np.int64)
    for part, _ in split(block[None], side, lambda part, _: True, True):
        reach = (lattice.origin + (part - np.array([[1], [0]])) * lattice.spacing) / geometry.voxel
        lower, upper = np.floor(reach).astype(np.int64) + np.array([[-1], [2]])
        yield part, (_voxel_faces(geometry._inside(lower, upper)) + lower) * geometry.voxel


def _voxel_faces(inside: np.ndarray) -> np.ndarray:
    """Two triangles for each face between a voxel inside and one outside, in voxels."""
    groups = []
    for axis in range(3):
        square = np.ones((2, 3, 3))
        square[:, :, [(axis + 1) % 3, (axis + 2) % 3]] = _SQUARE
        change = np.diff(inside.astype(np.int8), axis=axis)
        for sign, corners in ((-1, square), (1, square[:, ::-1])):
            groups.append((np.argwhere(change == sign)[:, None, None] + corners).reshape(-1, 3, 3))
    return np.concatenate(groups)
