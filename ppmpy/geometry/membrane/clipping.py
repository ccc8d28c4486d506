"""Cutting triangles into pieces along the faces of a lattice. Lengths are in cells."""

import math

import numpy as np

from ppmpy.runtime.jit import jit

_MOST_CORNERS = 12
# The columns that describe a piece of a triangle, in cells. Per lower face: a cut's direction and middle.
AREA, MOMENT, LOWER, UPPER, CUTS, _COLUMNS = 0, 1, 4, 7, 10, 28


@jit(_nrt=False)
def _clip(polygons: np.ndarray, source: int, count: int, axis: int, plane: int, sign: int) -> int:
    """Keep the side of a plane that ``sign`` points to, as polygon ``source + 1``; return its corners.

    A corner's fourth number names the side that starts there: 0 to 2 for the triangle's own, 3 + axis
    in a lower face, and 6 in an upper one.
    """
    made, target = 0, source + 1
    for a in range(count):
        b = a + 1 if a + 1 < count else 0
        here, there = polygons[source, a, axis] - plane, polygons[source, b, axis] - plane
        kept = (here >= 0) == (sign > 0)
        if kept and made < _MOST_CORNERS:
            for column in range(4):
                polygons[target, made, column] = polygons[source, a, column]
            made += 1
        if (here >= 0) != (there >= 0) and made < _MOST_CORNERS:
            for column in range(3):
                start, end = polygons[source, a, column], polygons[source, b, column]
                polygons[target, made, column] = start + here / (here - there) * (end - start)
            polygons[target, made, axis] = plane
            polygons[target, made, 3] = (3 + axis if sign > 0 else 6) if kept else polygons[source, a, 3]
            made += 1
    return made


@jit(_nrt=False)
def _slab(polygons: np.ndarray, count: int, axis: int, index: int) -> int:
    """Cut polygon ``2 * axis`` down to one layer of cells, as polygon ``2 * axis + 2``."""
    within = True
    for a in range(count):
        within &= index <= polygons[2 * axis, a, axis] < index + 1
    if within:  # as most are, where triangles are smaller than cells
        for a in range(count):
            for column in range(4):
                polygons[2 * axis + 2, a, column] = polygons[2 * axis, a, column]
        return count
    for side in range(2):
        count = _clip(polygons, 2 * axis + side, count, axis, index + side, 1 - 2 * side)
    return count


@jit(_nrt=False)
def _layers(polygons: np.ndarray, count: int, axis: int, lower: np.ndarray, upper: np.ndarray) -> range:
    low, high = float(upper[axis]), -1.0
    for a in range(count):
        low, high = min(low, polygons[2 * axis, a, axis]), max(high, polygons[2 * axis, a, axis])
    return range(max(math.floor(low), lower[axis]), min(math.floor(high) + 1, upper[axis]))


@jit(forceinline=True, _nrt=False)
def _edge(polygon: np.ndarray, a: int) -> tuple[float, float, float]:
    """The vector from a polygon's first corner to corner ``a``."""
    return polygon[a, 0] - polygon[0, 0], polygon[a, 1] - polygon[0, 1], polygon[a, 2] - polygon[0, 2]


@jit(_nrt=False)
def _describe(polygon: np.ndarray, count: int, piece: np.ndarray) -> int:
    """Fill in a piece's columns, and return a bit for each of the triangle's sides that it has part of."""
    sides = 0
    for column in range(_COLUMNS):
        piece[column] = np.inf if LOWER <= column < UPPER else 0.0
    for a in range(count):
        b, name = a + 1 if a + 1 < count else 0, int(polygon[a, 3])
        ux, uy, uz = _edge(polygon, a)
        vx, vy, vz = _edge(polygon, b)
        square = (uy * vz - uz * vy) ** 2 + (uz * vx - ux * vz) ** 2 + (ux * vy - uy * vx) ** 2
        area = math.sqrt(square) / 2 + 1e-40
        piece[AREA] += area
        sides |= 1 << name & 7
        for axis in range(3):
            piece[MOMENT + axis] += area * (polygon[0, axis] + polygon[a, axis] + polygon[b, axis]) / 3
            piece[LOWER + axis] = min(piece[LOWER + axis], polygon[a, axis])
            piece[UPPER + axis] = max(piece[UPPER + axis], polygon[a, axis])
            if 3 <= name < 6:
                piece[CUTS + 6 * (name - 3) + axis] = polygon[b, axis] - polygon[a, axis]
                piece[CUTS + 6 * (name - 3) + 3 + axis] = (polygon[a, axis] + polygon[b, axis]) / 2
    for axis in range(3):
        piece[MOMENT + axis] /= piece[AREA]
    return sides


@jit
def _cut(
    corners: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    strides: np.ndarray,
    labels: np.ndarray,
    pieces: np.ndarray,
) -> int:
    polygons, made = np.empty((7, _MOST_CORNERS, 4)), 0
    x, y, z = range(3)  # Literals would make numba compile the callees once for each axis.
    for t in range(len(corners)):
        for a in range(3):
            for axis in range(3):
                polygons[0, a, axis] = corners[t, a, axis]
            polygons[0, a, 3] = a
        for i in _layers(polygons, corners.shape[1], x, lower, upper):
            in_layer = _slab(polygons, corners.shape[1], x, i)
            for j in _layers(polygons, in_layer, y, lower, upper):
                in_row = _slab(polygons, in_layer, y, j)
                for k in _layers(polygons, in_row, z, lower, upper):
                    in_cell = _slab(polygons, in_row, z, k)
                    if in_cell and made < len(pieces):
                        labels[made, 0], labels[made, 1] = t, i + j * strides[1] + k * strides[2]
                        labels[made, 2] = _describe(polygons[6], in_cell, pieces[made])
                    made += in_cell > 0
    return made


def cut_triangles(
    corners: np.ndarray, lower: np.ndarray, upper: np.ndarray, strides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each part of a triangle in a cell, in the order of the triangles: (triangle, key, sides), and columns."""
    room = 8 * len(corners) + 4096
    while True:
        labels, pieces = np.empty((room, 3), np.int64), np.empty((room, _COLUMNS))
        if (made := _cut(corners, lower, upper, strides, labels, pieces)) <= room:
            return labels[:made], pieces[:made]
        room = made
