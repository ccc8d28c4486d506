"""The boundary of a volume mesh, and its separate solids."""

from collections.abc import Sequence

import numpy as np

#: The sides of a tetrahedron, pyramid, prism and hexahedron, by their number of corners. -1 ends a triangle.
_SIDES = {
    4: [[0, 2, 1, -1], [0, 1, 3, -1], [1, 2, 3, -1], [0, 3, 2, -1]],
    5: [[0, 3, 2, 1], [0, 1, 4, -1], [1, 2, 4, -1], [2, 3, 4, -1], [3, 0, 4, -1]],
    6: [[0, 2, 1, -1], [3, 4, 5, -1], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def distinct(rows: np.ndarray, *, only_lone: bool = False) -> np.ndarray:
    """The first row with each set of corners, in their order; or only those whose set comes once."""
    keys = np.sort(rows, axis=1)
    order = np.lexsort(keys.T)
    new = np.diff(keys[order], axis=0, prepend=-2).any(axis=1)
    return rows[np.sort(order[new & np.roll(new, -1) if only_lone else new])]


def boundary(cells: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The corners and sizes of the sides that only one cell has. ``cells`` has an array for each shape."""
    sides = [np.c_[one, np.full(len(one), -1)][:, _SIDES[one.shape[1]]].reshape(-1, 4) for one in cells]
    outer = distinct(np.concatenate(sides), only_lone=True)
    return outer[outer >= 0], (outer >= 0).sum(axis=1)


def solids(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each vertex, a number for the solid that its cells form. Cells may each have their own vertices."""
    from ppmpy.geometry.components import component_roots  # loads numba, which most files do without

    place = np.unique(vertices, axis=0, return_inverse=True)[1].ravel()
    firsts = corners[(np.cumsum(sizes) - sizes).repeat(sizes)]
    return component_roots(len(vertices), [(place[firsts], place[corners])])[place]
