"""A wall cut along the faces of a lattice into patches: its connected parts within each cell."""

import math
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Lattice, find_rows, row_index
from ppmpy.geometry.membrane.clipping import AREA, CUTS, LOWER, MOMENT, UPPER, cut_triangles
from ppmpy.geometry.sources.marching import Triangles
from ppmpy.geometry.vectors import triangle_normals, unit
from ppmpy.runtime.jit import jit

# The cuts lie this far above the faces, in cells, so that no vertex, edge or flat wall lies in one.
_NUDGE = np.array([1.37e-6, 0.83e-6, 1.11e-6])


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
    labels, pieces = cut_triangles(grid, (block[0] - 1).clip(min=0), block[1], lattice.strides)
    normal, origin = unit(triangle_normals(corners)), lattice.origin + _NUDGE * spacing
    ids, order = _element_ids(triangles.vertices, normal, labels, slots(lattice))
    i, j, k = (lattice.indices(labels[order, 1]) >= block[0]).T
    own = order[i & j & k]

    ids_found, totals = _add_up_elements(own, ids, labels, pieces, normal, _scales(normal, spacing))
    area, x, bounds = totals[:, AREA], totals[:, MOMENT:LOWER], totals[:, LOWER:CUTS].reshape(-1, 2, 3)
    elements = Elements(
        ids_found, area, origin + x / area[:, None] * spacing, totals[:, CUTS:], origin + bounds * spacing
    )
    ends, values = _add_up_seams(own, ids, labels, pieces, normal, spacing, lattice.strides)
    return elements, Seams(
        ends[:, 0], ends[:, 1], values[:, 0], values[:, :1] * origin + values[:, 1:] * spacing
    )


def areas_in_elements(
    triangles: Triangles, parts: np.ndarray, parents: np.ndarray, lattice: Lattice, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut ``parts`` (n, 3, 3) of the ``triangles`` with the numbers ``parents`` along the cells of a block.

    Returns for each piece the number of its part, the id of the element that it lies in, and its area.
    """

    def cut(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return cut_triangles(
            corners / lattice.spacing - lattice.first - _NUDGE, block[0], block[1], lattice.strides
        )

    (whole, _), (labels, pieces) = cut(triangles.corners), cut(parts)
    normal = unit(triangle_normals(triangles.corners))
    ids = _element_ids(triangles.vertices, normal, whole, slots(lattice))[0]
    # A piece of a part lies in the piece of its parent that has the same cell.
    cells = np.unique(np.r_[whole[:, 1], labels[:, 1]])
    parent, codes = parents[labels[:, 0]], whole[:, 0] * len(cells) + np.searchsorted(cells, whole[:, 1])
    rows = find_rows(row_index(codes), parent * len(cells) + np.searchsorted(cells, labels[:, 1]))
    wanted = rows >= 0
    return (
        labels[wanted, 0],
        ids[rows[wanted]],
        pieces[wanted, AREA] * _scales(normal, lattice.spacing)[parent[wanted]],
    )


def add_pairs(one: np.ndarray, other: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs (one, other) in order, and the sum of the rows of ``values`` for each."""
    order = np.lexsort((other, one))
    one, other = one[order], other[order]
    new = (np.diff(one, prepend=-1) != 0) | (np.diff(other, prepend=-1) != 0)
    return one[new], other[new], sums(new.cumsum() - 1, values.take(order, axis=0), new.sum())


def _element_ids(
    vertices: np.ndarray, normal: np.ndarray, labels: np.ndarray, per_cell: int
) -> tuple[np.ndarray, np.ndarray]:
    """The id of each piece's element, and the order of the pieces by that."""
    axis = np.abs(normal).argmax(axis=1)
    way = 2 * axis + (normal[np.arange(len(axis)), axis] > 0)
    order = np.argsort(labels[:, 1], kind="stable")
    number = _number_patches(vertices.astype(np.int64, copy=False), labels, order).clip(max=per_cell - 1)
    ids = 6 * (labels[:, 1] * per_cell + number) + way[labels[:, 0]]
    return ids, order[np.argsort(ids[order], kind="stable")]


def _scales(normal: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """For each triangle, the area in µm² of what has the area 1 in cells."""
    return spacing.prod() / np.sqrt(normal**2 @ spacing**2).clip(min=spacing.min())


@jit
def _number_patches(vertices: np.ndarray, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Join the pieces that share a stretch of an edge, and number each cell's patches by their first piece."""
    parent, number = np.arange(len(order)), np.empty(len(order), np.int64)
    table, first = (
        np.empty((0, 2), np.int64),
        0,
    )  # a hash table of a cell's edges, with the first piece at each
    while first < len(order):
        last, size = first + 1, 16
        while last < len(order) and labels[order[last], 1] == labels[order[first], 1]:
            last += 1
        while size < 4 * (last - first):
            size *= 2
        if size > len(table):
            table = np.full((size, 2), -1)
        for place in range(first, last):
            triangle, sides = labels[order[place], 0], labels[order[place], 2]
            for side in range(3):
                if not sides >> side & 1:
                    continue
                tail, head = vertices[triangle, side], vertices[triangle, (side + 1) % 3]
                edge, slot = min(tail, head) << 31 | max(tail, head), (tail + head) * 40503 >> 4 & size - 1
                while table[slot, 1] >= first and table[slot, 0] != edge:
                    slot = slot + 1 & size - 1
                if table[slot, 1] < first:
                    table[slot, 0], table[slot, 1] = edge, place
                a, b = _root(parent, table[slot, 1]), _root(parent, place)
                parent[max(a, b)] = min(a, b)
        count = 0
        for place in range(first, last):
            root = _root(parent, place)
            number[order[place]] = count if root == place else number[order[root]]
            count += root == place
        first = last
    return number


@jit(forceinline=True, _nrt=False)
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@jit
def _add_up_elements(
    rows: np.ndarray,
    ids: np.ndarray,
    labels: np.ndarray,
    pieces: np.ndarray,
    normal: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The ids among some sorted ``rows``, and for each the columns of a piece, with the normal for the cuts.

    The centroid and the normal are times the area.
    """
    found, totals, n = np.empty(len(rows), np.int64), np.empty((len(rows), CUTS + 3)), -1
    for row in rows:
        if n < 0 or ids[row] != found[n]:
            n += 1
            found[n] = ids[row]
            for column in range(CUTS + 3):
                totals[n, column] = pieces[row, column] if LOWER <= column < CUTS else 0.0
        # It is kept above zero, so that a degenerate piece still has a centroid.
        area = max(pieces[row, AREA], 1e-30) * scales[labels[row, 0]]
        totals[n, AREA] += area
        for axis in range(3):
            totals[n, MOMENT + axis] += area * pieces[row, MOMENT + axis]
            totals[n, LOWER + axis] = min(totals[n, LOWER + axis], pieces[row, LOWER + axis])
            totals[n, UPPER + axis] = max(totals[n, UPPER + axis], pieces[row, UPPER + axis])
            totals[n, CUTS + axis] += area * normal[labels[row, 0], axis]
    return found[: n + 1].copy(), totals[: n + 1].copy()


@jit
def _add_up_seams(
    rows: np.ndarray,
    ids: np.ndarray,
    labels: np.ndarray,
    pieces: np.ndarray,
    normal: np.ndarray,
    spacing: np.ndarray,
    strides: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The two patches of each seam below some sorted ``rows``, and its weight and moment, which is in cells."""
    ends, values = np.empty((3 * len(rows), 2), np.int64), np.empty((3 * len(rows), 4))
    first = count = 0  # The seams of the present patch begin at ``first``.
    for row in rows:
        triangle, upper = labels[row, 0], ids[row] // 6
        first = first if first < count and ends[first, 0] == upper else count
        for axis in range(3):
            cut, square = CUTS + 6 * axis, 0.0
            for k in range(3):
                square += (pieces[row, cut + k] * spacing[k]) ** 2
            # The piece beyond the cut was made shortly before.
            below, wanted = row - 1 if square else -1, labels[row, 1] - strides[axis]
            while below >= 0 and labels[below, 0] == triangle and labels[below, 1] != wanted:
                below -= 1
            if below < 0 or labels[below, 0] != triangle:
                continue
            seam, lower = first, ids[below] // 6
            while seam < count and ends[seam, 1] != lower:
                seam += 1
            if seam == count:
                ends[seam, 0], ends[seam, 1], count = upper, lower, count + 1
                for k in range(4):
                    values[seam, k] = 0
            weight = math.sqrt(square / max(1 - normal[triangle, axis] ** 2, 1e-12)) / spacing[axis]
            values[seam, 0] += weight
            for k in range(3):
                values[seam, 1 + k] += weight * pieces[row, cut + 3 + k]
    return ends[:count].copy(), values[:count].copy()
