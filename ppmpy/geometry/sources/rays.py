"""Partial volumes and open areas, from where rays along x cross a geometry's wall.

Each column of cells has 40 rays through its inside, which measure volumes and the x faces, and 20 rays
in each of its lower y and z faces. Along a ray the measure is exact; the work grows with the number of
crossings and of cells inside, never with the empty part of the bounding box.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.runtime.jit import jit

INNER_RAYS, FACE_RAYS = 40, 20
_TILE = 16  # columns along y and z that are traced together
_UNIT = 1 << 16  # crossings are rounded to 1/_UNIT of a cell, which makes every sum exact


def _ray_offsets() -> np.ndarray:
    n, m = np.arange(INNER_RAYS), (np.arange(FACE_RAYS) + 0.5) / FACE_RAYS
    inner = (
        np.c_[n + 0.5, (11 * n + 5) % INNER_RAYS + 0.5] / INNER_RAYS
    )  # a rank-1 lattice: no two share a y or z
    # The nudge keeps rays off the round coordinates at which vertices and flat walls tend to lie.
    return np.r_[inner, np.c_[0 * m, m], np.c_[m, 0 * m]] + np.array([1.37e-4, 0.83e-4])


#: (y, z) of each ray within its column, in cells.
OFFSETS = _ray_offsets()
RAYS = len(OFFSETS)


def traced_cells(
    bounds: np.ndarray,
    trace: Callable[[np.ndarray, np.ndarray, np.ndarray], int],
    lattice: Lattice,
    part: int,
    parts: int,
) -> Iterator[Cells]:
    """As ``Geometry.cells``, for primitives with ``bounds`` (n, 2, 3). Inside, a ray has entered more than left.

    ``trace(chosen, spans, found)`` calls ``note_crossing`` for primitive ``chosen[p]`` and all rays of the
    columns with ``spans[p, 0] <= (j, k) < spans[p, 1]``. It returns the count, even if ``found`` is too short.
    """
    bounds = ((bounds - lattice.origin) / lattice.spacing)[:, :, 1:]
    spans = np.floor(bounds + np.array([[-1e-3], [1.0]])).astype(np.int64)
    found = np.empty((1 << 18, 2), np.int64)
    for k, band in _bands(spans[:, :, 1], np.arange(len(spans))):
        for j, chosen in _bands(spans[band, :, 0], band, first=(part - 37 * k) % parts, step=parts):
            corner = np.array([j, k]) * _TILE
            within = spans[chosen].clip(corner, corner + _TILE)
            while (count := trace(chosen, within, found)) > len(found):
                found = np.empty((2 * count, 2), np.int64)
            starts, crossings = _sort_by_ray(found[:count])
            yield Cells(*_fill_columns(starts, crossings, corner, lattice.shape))


def _bands(
    spans: np.ndarray, rows: np.ndarray, first: int = 0, step: int = 1
) -> Iterator[tuple[int, np.ndarray]]:
    """Every ``step``-th band of tiles along one axis that any span reaches, with the rows that do."""
    low, high = spans[:, 0] // _TILE, (spans[:, 1] - 1) // _TILE
    for band in range(low.min() + (first - low.min()) % step, high.max() + 1, step):
        chosen = rows[(low <= band) & (band <= high)]
        if len(chosen):
            yield band, chosen


@jit(inline="always")
def note_crossing(found: np.ndarray, count: int, j: int, k: int, ray: int, x: float, enters: bool) -> int:
    """Record that a ray of column (j, k) enters or leaves at ``x``, in cells; return the new count."""
    if count < len(found):
        found[count, 0] = (k % _TILE * _TILE + j % _TILE) * RAYS + ray
        found[count, 1] = 2 * int(x * _UNIT + 0.5) + enters
    return count + 1


@jit
def trace_triangles(corners: np.ndarray, spans: np.ndarray, found: np.ndarray, count: int) -> int:
    """Add to the ``count`` crossings in ``found`` those of triangles whose corners are given in cells."""
    for p in range(len(corners)):
        ax, ay, az = corners[p, 0, 0], corners[p, 0, 1], corners[p, 0, 2]
        bx, by, bz = corners[p, 1, 0], corners[p, 1, 1], corners[p, 1, 2]
        cx, cy, cz = corners[p, 2, 0], corners[p, 2, 1], corners[p, 2, 2]
        for k in range(spans[p, 0, 1], spans[p, 1, 1]):
            for j in range(spans[p, 0, 0], spans[p, 1, 0]):
                for ray in range(RAYS):
                    y, z = j + OFFSETS[ray, 0], k + OFFSETS[ray, 1]
                    a, side_a = side_of(by - y, bz - z, cy - y, cz - z)
                    b, side_b = side_of(cy - y, cz - z, ay - y, az - z)
                    c, side_c = side_of(ay - y, az - z, by - y, bz - z)
                    if abs(side_a + side_b + side_c) == 3:
                        x = (a * ax + b * bx + c * cx) / (a + b + c) if a + b + c != 0 else ax
                        count = note_crossing(found, count, j, k, ray, x, side_a < 0)
    return count


@jit
def side_of(py: float, pz: float, qy: float, qz: float) -> tuple[float, int]:
    """Twice the signed area of (ray, p, q), and its sign. Swapping p and q flips both exactly, and a ray on
    the edge counts as moved a little, so the two triangles at an edge never both claim it or both miss it."""
    area = py * qz - pz * qy
    lean = area if area != 0 else pz - qz if pz != qz else qy - py
    return area, (lean > 0) - (lean < 0)


@jit
def _sort_by_ray(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.zeros(_TILE * _TILE * RAYS + 1, np.int64)
    for c in range(len(found)):
        starts[found[c, 0] + 1] += 1
    for ray in range(1, len(starts)):
        starts[ray] += starts[ray - 1]
    ends, crossings = starts.copy(), np.empty(len(found), np.int64)
    for c in range(len(found)):
        ray, place = found[c, 0], ends[found[c, 0]]
        while place > starts[ray] and crossings[place - 1] > found[c, 1]:
            crossings[place] = crossings[place - 1]
            place -= 1
        crossings[place] = found[c, 1]
        ends[ray] += 1
    return starts, crossings


@jit
def _fill_columns(
    starts: np.ndarray, crossings: np.ndarray, corner: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn the sorted crossings of one tile into cells, in one pass to count them and one to fill them."""
    # Per cell and family of rays: the length that crossings in it add, and their change to the rays inside.
    length, change = np.zeros((shape[0], 3), np.int64), np.zeros((shape[0], 3), np.int64)
    on_face = np.zeros(shape[0], np.int64)
    marks = np.zeros(shape[0] // 64 + 1, np.bool_)
    inside = np.zeros(3, np.int64)
    keys, filled, open_ = np.empty(0, np.int64), np.empty(0, np.float32), np.empty((0, 3), np.float32)
    for writing in range(2):
        count = 0
        for column in range(_TILE * _TILE):
            if starts[column * RAYS] == starts[(column + 1) * RAYS]:
                continue
            for ray in range(RAYS):
                family = 0 if ray < INNER_RAYS else 1 + (ray - INNER_RAYS) // FACE_RAYS
                winding = 0
                for c in range(starts[column * RAYS + ray], starts[column * RAYS + ray + 1]):
                    sign = 2 * (crossings[c] & 1) - 1
                    winding += sign
                    if winding == (sign > 0):
                        i, within = (crossings[c] >> 1) // _UNIT, (crossings[c] >> 1) % _UNIT
                        length[i, family] += sign * (_UNIT - within)
                        change[i, family] += sign
                        on_face[i] += family == 0 and sign < 0 and within == 0  # ends here: not open
                        marks[i // 64] = True
            row = ((corner[1] + column // _TILE) * shape[1] + corner[0] + column % _TILE) * shape[0]
            for block in range(len(marks)):
                if not marks[block] and inside[0] == 0:
                    continue
                marks[block] = False
                for i in range(64 * block, min(64 * block + 64, shape[0])):
                    volume = inside[0] * _UNIT + length[i, 0]
                    if volume > 0:
                        if writing:
                            keys[count], filled[count] = row + i, volume / (INNER_RAYS * _UNIT)
                            open_[count, 0] = (inside[0] - on_face[i]) / INNER_RAYS
                            for axis in (1, 2):
                                open_[count, axis] = (inside[axis] + length[i, axis] / _UNIT) / FACE_RAYS
                        count += 1
                    for family in range(3):
                        inside[family] += change[i, family]
                        length[i, family] = change[i, family] = 0
                    on_face[i] = 0
        if not writing:
            keys, filled = np.empty(count, np.int64), np.empty(count, np.float32)
            open_ = np.empty((count, 3), np.float32)
    return keys, filled, open_
