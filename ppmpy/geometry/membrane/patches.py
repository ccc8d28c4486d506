"""A wall cut along the faces of a lattice into patches: its connected parts within each cell."""

import math
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.lattice import Lattice, find_rows, row_index
from ppmpy.geometry.sources.marching import Triangles
from ppmpy.geometry.vectors import triangle_normals, unit
from ppmpy.runtime.jit import jit

# The cuts lie this far above the faces, in cells, so that no vertex, edge or flat wall lies in one.
_NUDGE = np.array([1.37e-6, 0.83e-6, 1.11e-6])
_MOST_CORNERS = 12
# The columns that describe a piece of a triangle, in cells. Per lower face: a cut's direction and middle.
_AREA, _MOMENT, _LOWER, _UPPER, _CUTS, _COLUMNS = 0, 1, 4, 7, 10, 28


class Elements(NamedTuple):
    """The parts of patches that face mainly the same way along one axis. All lengths are in µm.

    Attributes:
        ids: 6 times the id of the patch, plus a number for the way that it faces.
        x: The centroid.
        normal: The mean of the outward normal, times the area.
        bounds: The lower and upper corner.
    """

    ids: np.ndarray
    area: np.ndarray
    x: np.ndarray
    normal: np.ndarray
    bounds: np.ndarray


class Seams(NamedTuple):
    """Where patch ``upper`` meets ``lower`` in a cell face, with weight w = ∫ dl / (h sin θ) along the seam.

    h is the spacing across the face, and θ the angle between face and wall. ``moment`` is w times the
    seam's middle.
    """

    upper: np.ndarray
    lower: np.ndarray
    weight: np.ndarray
    moment: np.ndarray


def slots(lattice: Lattice) -> int:
    """A patch's id is its cell's key times this, plus its number within the cell."""
    return min(1 << 16, (1 << 60) // math.prod(lattice.shape.tolist()))


def sums(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The rows of ``values`` (n, k), added up in each of ``count`` groups."""
    return np.stack([np.bincount(group, column, count) for column in values.T], axis=1).astype(float)


def cut_patches(triangles: Triangles, lattice: Lattice, block: np.ndarray) -> tuple[Elements, Seams]:
    """The patches in a block of cells, and the seams in the lower faces of those cells."""
    corners, spacing = triangles.corners, lattice.spacing
    grid = corners / spacing - lattice.first - _NUDGE
    labels, pieces = _pieces(grid, (block[0] - 1).clip(min=0), block[1], lattice.strides)
    triangle, key = labels[:, 0], labels[:, 1]
    patch = _patch_ids(triangles.vertices, labels, slots(lattice))
    own = np.flatnonzero((lattice.indices(key) >= block[0]).all(axis=1))

    normal = unit(triangle_normals(corners))
    origin = lattice.origin + _NUDGE * spacing
    elements = _elements(patch[own], normal[triangle[own]], pieces[own], origin, spacing)

    cells, cell = np.unique(key, return_inverse=True)
    code = triangle * len(cells) + cell  # ascending, as the pieces were made
    parts = []
    for axis in range(3):
        cuts = pieces[own, _CUTS + 6 * axis :][:, :6]
        rows, cuts = own[cuts[:, :3].any(axis=1)], cuts[cuts[:, :3].any(axis=1)]
        wanted = key[rows] - lattice.strides[axis]
        below = np.searchsorted(code, triangle[rows] * len(cells) + np.searchsorted(cells, wanted))
        met = (key[below] == wanted) & (triangle[below] == triangle[rows])
        sine = np.sqrt((1 - normal[triangle[rows], axis] ** 2).clip(min=1e-12))
        weight = np.linalg.norm(cuts[:, :3] * spacing, axis=1) / (spacing[axis] * sine)
        values = weight[:, None] * np.c_[np.ones(len(rows)), origin + cuts[:, 3:] * spacing]
        parts.append((patch[rows[met]], patch[below[met]], values[met]))
    upper, lower, values = add_pairs(*map(np.concatenate, zip(*parts, strict=True)))
    return elements, Seams(upper, lower, values[:, 0], values[:, 1:])


def areas_in_elements(
    triangles: Triangles, parts: np.ndarray, parents: np.ndarray, lattice: Lattice, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut ``parts`` (n, 3, 3) of the ``triangles`` with the numbers ``parents`` along the cells of a block.

    Returns for each piece the number of its part, the id of the element that it lies in, and its area.
    """

    def cut(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _pieces(
            corners / lattice.spacing - lattice.first - _NUDGE, block[0], block[1], lattice.strides
        )

    (whole, _), (labels, pieces) = cut(triangles.corners), cut(parts)
    normal = unit(triangle_normals(triangles.corners))
    ids = _element_ids(_patch_ids(triangles.vertices, whole, slots(lattice)), normal[whole[:, 0]])
    # A piece of a part lies in the piece of its parent that has the same cell.
    cells = np.unique(np.r_[whole[:, 1], labels[:, 1]])
    parent, codes = parents[labels[:, 0]], whole[:, 0] * len(cells) + np.searchsorted(cells, whole[:, 1])
    rows = find_rows(row_index(codes), parent * len(cells) + np.searchsorted(cells, labels[:, 1]))
    wanted = rows >= 0
    return (
        labels[wanted, 0],
        ids[rows[wanted]],
        _areas(pieces[wanted], normal[parent[wanted]], lattice.spacing),
    )


def add_pairs(one: np.ndarray, other: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs (one, other) in order, and the sum of the rows of ``values`` for each."""
    order, new = _in_order(one, other)
    return one[order[new]], other[order[new]], sums(new.cumsum() - 1, values[order], new.sum())


def _in_order(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts pairs, and which of them then differ from the one before."""
    order = np.lexsort((other, one))
    return order, (np.diff(one[order], prepend=-1) != 0) | (np.diff(other[order], prepend=-1) != 0)


def _patch_ids(vertices: np.ndarray, labels: np.ndarray, per_cell: int) -> np.ndarray:
    """Join the pieces that share a stretch of an edge, and number each cell's patches by their first piece."""
    triangle, key, sides = labels.T
    piece, side = np.nonzero(sides[:, None] >> np.arange(3) & 1)
    tail, head = vertices[triangle[piece], side], vertices[triangle[piece], (side + 1) % 3]
    order, new = _in_order(key[piece], np.minimum(tail, head) << 31 | np.maximum(tail, head))
    piece = piece[order]
    roots = component_roots(len(key), [(piece[:-1][~new[1:]], piece[1:][~new[1:]])])
    firsts = np.flatnonzero(roots == np.arange(len(key)))
    firsts = firsts[np.argsort(key[firsts], kind="stable")]
    number = np.zeros(len(key), np.int64)
    number[firsts] = np.arange(len(firsts)) - np.searchsorted(key[firsts], key[firsts])
    return key * per_cell + number[roots].clip(max=per_cell - 1)


def _element_ids(patch: np.ndarray, normal: np.ndarray) -> np.ndarray:
    axis = np.abs(normal).argmax(axis=1)
    return 6 * patch + 2 * axis + (normal[np.arange(len(axis)), axis] > 0)


def _areas(pieces: np.ndarray, normal: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """In µm². They are kept above zero, so that a degenerate piece still has a centroid."""
    scale = spacing.prod() / np.linalg.norm(normal * spacing, axis=1).clip(min=spacing.min())
    return (pieces[:, _AREA] * scale).clip(min=1e-30 * spacing.min() ** 2)


def _elements(
    patch: np.ndarray, normal: np.ndarray, pieces: np.ndarray, origin: np.ndarray, spacing: np.ndarray
) -> Elements:
    ids = _element_ids(patch, normal)
    order = np.argsort(ids, kind="stable")
    new = np.diff(ids[order], prepend=-1) != 0
    pieces, normal, starts = pieces[order, :_CUTS], normal[order], np.flatnonzero(new)
    area = _areas(pieces, normal, spacing)
    weighted = area[:, None] * np.c_[np.ones(len(area)), pieces[:, _MOMENT:_LOWER], normal]
    totals = sums(new.cumsum() - 1, weighted, len(starts))
    lower = np.minimum.reduceat(pieces[:, _LOWER:_UPPER], starts)
    upper = np.maximum.reduceat(pieces[:, _UPPER:], starts)
    x, bounds = totals[:, 1:4] / totals[:, :1], np.stack([lower, upper], axis=1)
    return Elements(
        ids[order[new]], totals[:, 0], origin + x * spacing, totals[:, 4:], origin + bounds * spacing
    )


@jit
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


@jit
def _slab(polygons: np.ndarray, count: int, axis: int, index: int) -> int:
    """Cut polygon ``2 * axis`` down to one layer of cells, as polygon ``2 * axis + 2``."""
    for side in range(2):
        count = _clip(polygons, 2 * axis + side, count, axis, index + side, 1 - 2 * side)
    return count


@jit
def _layers(polygons: np.ndarray, count: int, axis: int, lower: np.ndarray, upper: np.ndarray) -> range:
    low, high = float(upper[axis]), -1.0
    for a in range(count):
        low, high = min(low, polygons[2 * axis, a, axis]), max(high, polygons[2 * axis, a, axis])
    return range(max(math.floor(low), lower[axis]), min(math.floor(high) + 1, upper[axis]))


@jit(forceinline=True, _nrt=False)
def _edge(polygon: np.ndarray, a: int) -> tuple[float, float, float]:
    """The vector from a polygon's first corner to corner ``a``."""
    return polygon[a, 0] - polygon[0, 0], polygon[a, 1] - polygon[0, 1], polygon[a, 2] - polygon[0, 2]


@jit
def _describe(polygon: np.ndarray, count: int, piece: np.ndarray) -> int:
    """Fill in a piece's columns, and return a bit for each of the triangle's sides that it has part of."""
    sides = 0
    for column in range(_COLUMNS):
        piece[column] = np.inf if _LOWER <= column < _UPPER else 0.0
    for a in range(count):
        b, name = a + 1 if a + 1 < count else 0, int(polygon[a, 3])
        ux, uy, uz = _edge(polygon, a)
        vx, vy, vz = _edge(polygon, b)
        square = (uy * vz - uz * vy) ** 2 + (uz * vx - ux * vz) ** 2 + (ux * vy - uy * vx) ** 2
        area = math.sqrt(square) / 2 + 1e-40
        piece[_AREA] += area
        sides |= 1 << name & 7
        for axis in range(3):
            piece[_MOMENT + axis] += area * (polygon[0, axis] + polygon[a, axis] + polygon[b, axis]) / 3
            piece[_LOWER + axis] = min(piece[_LOWER + axis], polygon[a, axis])
            piece[_UPPER + axis] = max(piece[_UPPER + axis], polygon[a, axis])
            if 3 <= name < 6:
                piece[_CUTS + 6 * (name - 3) + axis] = polygon[b, axis] - polygon[a, axis]
                piece[_CUTS + 6 * (name - 3) + 3 + axis] = (polygon[a, axis] + polygon[b, axis]) / 2
    for axis in range(3):
        piece[_MOMENT + axis] /= piece[_AREA]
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


def _pieces(
    corners: np.ndarray, lower: np.ndarray, upper: np.ndarray, strides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each part of a triangle in a cell, ordered by triangle and key: (triangle, key, sides), and columns."""
    room = 8 * len(corners) + 4096
    while True:
        labels, pieces = np.empty((room, 3), np.int64), np.empty((room, _COLUMNS))
        if (made := _cut(corners, lower, upper, strides, labels, pieces)) <= room:
            order = np.lexsort(labels[:made, 1::-1].T)
            return labels[order], pieces[order]
        room = made
