"""The probe of a closed surface of triangles, and the cells that it passes through more than once."""

import math

import numpy as np

from ppmpy.geometry.lattice import Lattice, lower_bound
from ppmpy.geometry.sources.folds import windings
from ppmpy.geometry.sources.probes import REACH, Crossings, Probe, binned, collected
from ppmpy.geometry.vectors import bounding_box
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks

#: The point of each cell from which inside and outside are told. No flat wall is likely to pass through it.
_REFERENCE = np.array([0.51372, 0.48719, 0.52903])


def cells_of_several_patches(
    vertices: np.ndarray, faces: np.ndarray, lattice: Lattice, keys: np.ndarray
) -> np.ndarray:
    """Whether the wall in each cell falls apart. A wall in one piece leaves one piece on either side."""
    several, corners = np.zeros(len(keys), bool), (vertices[faces] - lattice.origin) / lattice.spacing
    bounds = bounding_box(corners)
    for rows in chunks(len(keys)):
        near = _near(bounds, lattice, keys[rows])
        tails, heads = faces[near], np.roll(faces[near], -1, axis=1)
        edges = np.minimum(tails, heads) * len(vertices) + np.maximum(tails, heads)
        numbers = np.unique(edges.ravel(), return_inverse=True)[1].reshape(-1, 3)
        members = _binned(corners[near], lattice, keys[rows])
        several[rows] = _count_patches(corners[near], numbers, *members, lattice.indices(keys[rows])) > 1
    return several


def triangle_probe(vertices: np.ndarray, faces: np.ndarray, lattice: Lattice, keys: np.ndarray) -> Probe:
    corners = (vertices[faces] - lattice.origin) / lattice.spacing
    corners = corners[_near(bounding_box(corners), lattice, keys)]
    starts, members = _binned(corners, lattice, keys)
    references = lattice.indices(keys) + _REFERENCE
    known = windings(corners, references)

    def probe(cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> Crossings:
        p, q = ((x - lattice.origin) / lattice.spacing for x in (start, end))
        return collected(
            lambda found: _cross(corners, starts, members, references, known, cell, p, q, found), 3 * len(p)
        )

    return probe


def _near(bounds: np.ndarray, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """The triangles that a line along x through one of the cells may meet."""
    lower, upper = lattice.block_around(keys) + np.array([[-REACH], [REACH]])
    y, z = ((bounds[:, 1, axis] >= lower[axis]) & (bounds[:, 0, axis] <= upper[axis]) for axis in (1, 2))
    return np.flatnonzero(y & z)


def _binned(corners: np.ndarray, lattice: Lattice, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles in each cell, as compressed rows."""
    return binned(
        lambda pairs: _bin(corners, keys, lattice.shape, pairs), len(keys), 8 * len(corners) + 4 * len(keys)
    )


@jit
def _bin(corners: np.ndarray, keys: np.ndarray, shape: np.ndarray, pairs: np.ndarray) -> int:
    count, low, high = 0, np.empty(3, np.int64), np.empty(3, np.int64)
    for t in range(len(corners)):
        for axis in range(3):
            a, b, c = corners[t, 0, axis], corners[t, 1, axis], corners[t, 2, axis]
            low[axis], high[axis] = math.floor(min(a, b, c) - REACH), math.floor(max(a, b, c) + REACH)
        for k in range(low[2], high[2] + 1):
            for j in range(low[1], high[1] + 1):
                line = (k * shape[1] + j) * shape[0]
                place = lower_bound(keys, line + low[0])
                while place < len(keys) and keys[place] <= line + high[0]:
                    if _meets_cell(corners, t, keys[place] - line + 0.5, j + 0.5, k + 0.5):
                        if count < len(pairs):
                            pairs[count, 0], pairs[count, 1] = place, t
                        count += 1
                    place += 1
    return count


@jit(forceinline=True, _nrt=False)
def _from(corners: np.ndarray, t: int, a: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    return corners[t, a, 0] - x, corners[t, a, 1] - y, corners[t, a, 2] - z


@jit(forceinline=True, _nrt=False)
def _cross_product(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@jit(forceinline=True, _nrt=False)
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit(forceinline=True, _nrt=False)
def _less(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, float, float]:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@jit(forceinline=True, _nrt=False)
def _parts(n: tuple[float, ...], a: tuple[float, ...], b: tuple[float, ...], c: tuple[float, ...]) -> bool:
    """Whether a plane normal to ``n`` lies between three points and the cell around the origin."""
    half, p, q, r = (0.5 + REACH) * (abs(n[0]) + abs(n[1]) + abs(n[2])), _dot(n, a), _dot(n, b), _dot(n, c)
    return min(p, q, r) > half or max(p, q, r) < -half


@jit(forceinline=True, _nrt=False)
def _edge_parts(a: tuple[float, ...], b: tuple[float, ...], c: tuple[float, ...]) -> bool:
    """As ``_parts``, for the three planes that hold the edge from a to b and an axis."""
    x, y, z = _less(b, a)
    return _parts((0.0, z, -y), a, b, c) or _parts((-z, 0.0, x), a, b, c) or _parts((y, -x, 0.0), a, b, c)


@jit(_nrt=False)
def _meets_cell(corners: np.ndarray, t: int, x: float, y: float, z: float) -> bool:
    """By separating axes, for a cell around (x, y, z) that the triangle's bounding box meets."""
    a, b, c = _from(corners, t, 0, x, y, z), _from(corners, t, 1, x, y, z), _from(corners, t, 2, x, y, z)
    if _parts(_cross_product(_less(b, a), _less(c, a)), a, b, c):
        return False
    return not (_edge_parts(a, b, c) or _edge_parts(b, c, a) or _edge_parts(c, a, b))


@jit
def _count_patches(
    corners: np.ndarray, edges: np.ndarray, starts: np.ndarray, members: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Triangles are in one patch if the edge that they share passes through the cell."""
    counts, parent = starts[1:] - starts[:-1], np.arange(len(members))
    met = np.full(3 * len(edges), -1)  # the latest entry of ``members`` that had each edge
    for cell in range(len(cells)):
        x, y, z = cells[cell, 0] + 0.5, cells[cell, 1] + 0.5, cells[cell, 2] + 0.5
        for entry in range(starts[cell], starts[cell + 1]):
            t = members[entry]
            for side in range(3):
                other, met[edges[t, side]] = met[edges[t, side]], entry
                if other < starts[cell]:
                    continue
                a, b = _from(corners, t, side, x, y, z), _from(corners, t, (side + 1) % 3, x, y, z)
                apart = _parts((1.0, 0.0, 0.0), a, b, b) or _parts((0.0, 1.0, 0.0), a, b, b)
                if apart or _parts((0.0, 0.0, 1.0), a, b, b) or _edge_parts(a, b, b):
                    continue
                while parent[other] != other:
                    parent[other] = parent[parent[other]]
                    other = parent[other]
                counts[cell] -= other != entry
                parent[other] = entry
    return counts


@jit(_nrt=False)
def _crossing(corners: np.ndarray, t: int, p: tuple[float, ...], way: tuple[float, ...]) -> tuple[float, int]:
    """Where along ``way`` from ``p`` a triangle is met, and 1 to enter, -1 to leave or 0 for a miss.

    The two triangles at an edge compute the same product for it but for the sign, so no line slips between them.
    """
    a, b = _from(corners, t, 0, p[0], p[1], p[2]), _from(corners, t, 1, p[0], p[1], p[2])
    c = _from(corners, t, 2, p[0], p[1], p[2])
    u, v = _dot(way, _cross_product(b, c)), _dot(way, _cross_product(c, a))
    if (u > 0) != (v > 0):
        return 0.0, 0
    normal = _cross_product(a, b)
    w = _dot(way, normal)
    if (u > 0) != (w > 0) or u + v + w == 0:
        return 0.0, 0
    along = _dot(normal, c) / (u + v + w)
    return along, (0 if not 0 <= along < 1 else -1 if u > 0 else 1)


@jit
def _cross(
    corners: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    references: np.ndarray,
    known: np.ndarray,
    cells: np.ndarray,
    ps: np.ndarray,
    qs: np.ndarray,
    found: np.ndarray,
) -> int:
    count = 0
    for line in range(len(cells)):
        cell, p = cells[line], (ps[line, 0], ps[line, 1], ps[line, 2])
        reference = (references[cell, 0], references[cell, 1], references[cell, 2])
        way, winding = _less((qs[line, 0], qs[line, 1], qs[line, 2]), p), known[cell]
        for entry in range(starts[cell], starts[cell + 1] + 1):
            if entry < starts[cell + 1]:
                winding += _crossing(corners, members[entry], reference, _less(p, reference))[1]
                along, change = _crossing(corners, members[entry], p, way)
            else:
                along, change = 0.0, winding
            if change and count < len(found):
                found[count, 0], found[count, 1], found[count, 2] = line, along, change
            count += change != 0
    return count
