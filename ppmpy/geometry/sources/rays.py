"""Partial volumes and open areas, from where rays along x cross a geometry's wall.

Each column of cells has 40 rays through its inside, which measure volumes and the x faces, and 20 rays
in each of its lower y and z faces. Along a ray the measure is exact; the work grows with the number of
crossings and of cells inside, never with the empty part of the bounding box.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.ray_patterns import FACE_RAYS, INNER_RAYS, RAYS
from ppmpy.runtime.jit import jit

TILE = 16  # columns along y and z that are traced together
GROUP = 16  # cells along x that are skipped together
UNIT = 1 << 16  # crossings are rounded to 1/UNIT of a cell, which makes every sum exact


class Column(NamedTuple):
    """Room in which the crossings of one column of cells are added up, and for the cells of a whole tile.

    Attributes:
        sums: Four for each cell. Three are, for the inner rays and those in its y and z face, the change in
            the number of rays inside, times 2³², plus the length that the crossings add. The fourth counts rays
            that end on its x face.
        marks: For each group of cells, whether it may have a crossing.
    """

    sums: np.ndarray
    marks: np.ndarray
    keys: np.ndarray
    filled: np.ndarray
    open: np.ndarray

    @classmethod
    def with_room(cls, length: int, cells: int) -> "Column":
        groups = length // GROUP + 2
        found = np.empty(cells, np.int64), np.empty(cells, np.float32), np.empty((cells, 3), np.float32)
        return cls(np.zeros(4 * groups * GROUP, np.int64), np.zeros(groups, bool), *found)


def cells_by_tile(
    bounds: np.ndarray,
    fill: Callable[[np.ndarray, np.ndarray, np.ndarray, Column], int],
    lattice: Lattice,
    part: int,
    parts: int,
) -> Iterator[Cells]:
    """As ``Geometry.cells``, for primitives with ``bounds`` (n, 2, 3).

    ``fill(chosen, spans, corner, column)`` does the tile of columns from ``corner`` on, in which primitive
    ``chosen[p]`` reaches those with ``spans[p, 0] <= (j, k) < spans[p, 1]``.
    It returns the count of cells, even if room is short.
    """
    column = Column.with_room(lattice.shape[0], TILE * TILE * min(lattice.shape[0], 1024))
    for tile in tiles(bounds, lattice, part, parts):
        while (count := fill(*tile, column)) > len(column.keys):
            column = Column.with_room(lattice.shape[0], 2 * count)
        yield Cells(column.keys[:count].copy(), column.filled[:count].copy(), column.open[:count].copy())


def tiles(
    bounds: np.ndarray, lattice: Lattice, part: int = 0, parts: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A share of the tiles that any primitive reaches, each as the ``chosen, spans, corner`` of ``cells_by_tile``."""
    bounds = ((bounds - lattice.origin) / lattice.spacing)[:, :, 1:]
    spans = np.floor(bounds + np.array([[-1e-3], [1.0]])).astype(np.int64)
    for k, band in _bands(spans[:, :, 1], np.arange(len(spans))):
        for j, chosen in _bands(spans[band, :, 0], band, first=(part - 37 * k) % parts, step=parts):
            corner = np.array([j, k]) * TILE
            yield chosen, spans[chosen].clip(corner, corner + TILE), corner


def traced_cells(
    bounds: np.ndarray,
    trace: Callable[[np.ndarray, np.ndarray, np.ndarray], int],
    lattice: Lattice,
    part: int,
    parts: int,
) -> Iterator[Cells]:
    """As ``cells_by_tile``, for primitives that are parts of a wall. Inside, a ray has entered more than left.

    ``trace(chosen, spans, found)`` calls ``note_crossing`` for each primitive and all rays of its columns. It
    returns the count, even if ``found`` is too short.
    """
    found = np.empty((1 << 18, 2), np.int64)

    def fill(chosen: np.ndarray, spans: np.ndarray, corner: np.ndarray, column: Column) -> int:
        nonlocal found
        while (count := trace(chosen, spans, found)) > len(found):
            found = np.empty((2 * count, 2), np.int64)
        return _fill_columns(*_sort_by_ray(found[:count]), corner, lattice.shape, column)

    return cells_by_tile(bounds, fill, lattice, part, parts)


def _bands(
    spans: np.ndarray, rows: np.ndarray, first: int = 0, step: int = 1
) -> Iterator[tuple[int, np.ndarray]]:
    """Every ``step``-th band of tiles along one axis that any span reaches, with the rows that do."""
    low, high = spans[:, 0] // TILE, (spans[:, 1] - 1) // TILE
    for band in range(low.min() + (first - low.min()) % step, high.max() + 1, step):
        chosen = rows[(low <= band) & (band <= high)]
        if len(chosen):
            yield band, chosen


@jit(inline="always")
def note_crossing(found: np.ndarray, count: int, j: int, k: int, ray: int, x: float, enters: bool) -> int:
    """Record that a ray of column (j, k) enters or leaves at ``x``, in cells; return the new count."""
    if count < len(found):
        found[count, 0] = (k % TILE * TILE + j % TILE) * RAYS + ray
        found[count, 1] = 2 * int(x * UNIT + 0.5) + enters
    return count + 1


@jit
def trace_triangles(
    corners: np.ndarray, spans: np.ndarray, pattern: np.ndarray, found: np.ndarray, count: int
) -> int:
    """Add to the ``count`` crossings in ``found`` those of triangles whose corners are given in cells."""
    ys, zs, rays = pattern[0], pattern[1], np.empty(RAYS + 1, np.int64)
    for p in range(len(corners)):
        ax, ay, az = corners[p, 0, 0], corners[p, 0, 1], corners[p, 0, 2]
        bx, by, bz = corners[p, 1, 0], corners[p, 1, 1], corners[p, 1, 2]
        cx, cy, cz = corners[p, 2, 0], corners[p, 2, 1], corners[p, 2, 2]
        low_y, high_y, low_z, high_z = min(ay, by, cy), max(ay, by, cy), min(az, bz, cz), max(az, bz, cz)
        for k in range(spans[p, 0, 1], spans[p, 1, 1]):
            for j in range(spans[p, 0, 0], spans[p, 1, 0]):
                near = 0  # Most rays miss a triangle's bounding box, and are sorted out without a branch.
                for ray in range(RAYS):
                    y, z, rays[near] = j + ys[ray], k + zs[ray], ray
                    near += (low_y <= y) & (y <= high_y) & (low_z <= z) & (z <= high_z)
                for place in range(near):
                    ray = rays[place]
                    y, z = j + ys[ray], k + zs[ray]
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
    starts = np.zeros(TILE * TILE * RAYS + 1, np.int64)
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
    starts: np.ndarray, crossings: np.ndarray, corner: np.ndarray, shape: np.ndarray, column: Column
) -> int:
    """Turn the sorted crossings of one tile into cells."""
    count, sums, marks = 0, column.sums, column.marks
    for place in range(TILE * TILE):
        if starts[place * RAYS] == starts[(place + 1) * RAYS]:
            continue
        for ray in range(RAYS):
            winding = 0
            for c in range(starts[place * RAYS + ray], starts[place * RAYS + ray + 1]):
                sign = 2 * (crossings[c] & 1) - 1
                winding += sign
                if winding == (sign > 0):
                    x = crossings[c] >> 1
                    at, term = _term(ray, x)
                    sums[np.uint64(at)] += sign * term
                    if sign < 0 and _ends_on_face(ray, x):
                        sums[at + 3] += 1
                    marks[x // (UNIT * GROUP)] = True
        count = finish_column(column, place, corner, shape, count)
    return count


@jit(forceinline=True, _nrt=False)
def _term(ray: int, x: int) -> tuple[int, int]:
    """Where in the flat ``sums`` a ray counts that enters at ``x``, in 1 / UNIT of a cell, and by how much."""
    family = (ray >= INNER_RAYS) + (ray >= INNER_RAYS + FACE_RAYS)
    return 4 * (x >> 16) + family, (1 << 32) + UNIT - (x & UNIT - 1)


@jit(forceinline=True, _nrt=False)
def _ends_on_face(ray: int, x: int) -> bool:
    """A ray that leaves the body just on an x face does not open that."""
    return (x & UNIT - 1 == 0) & (ray < INNER_RAYS)


@jit(_nrt=False)
def add_stretches(column: Column, low: np.ndarray, high: np.ndarray, terms: np.ndarray) -> None:
    """Each ray is inside from ``low`` to ``high``, if that is above. ``terms`` is room for (4, RAYS) integers."""
    sums, first, final, on_faces = column.sums, 1 << 62, 0, 0
    for ray in range(len(low)):  # This loop vectorises, and leaves the next without a branch.
        hit = low[ray] < high[ray]
        start, stop = int(low[ray] if hit else 0.0), int(high[ray] if hit else 0.0)
        # The two terms of a ray that misses cancel, in whichever sum they go.
        (a, entering), (b, leaving) = _term(ray, start), _term(ray, stop)
        terms[0, ray], terms[1, ray] = a if hit else ray, b if hit else ray
        terms[2, ray], terms[3, ray] = entering, leaving
        first, final = min(first, start if hit else 1 << 62), max(final, stop)
        on_faces += hit & _ends_on_face(ray, stop)
    if not final:
        return
    for turn in range(
        FACE_RAYS
    ):  # Rays of one family mostly share their sums, and would wait for each other.
        for ray in range(turn, RAYS, FACE_RAYS):
            sums[np.uint64(terms[0, ray])] += terms[2, ray]
            sums[np.uint64(terms[1, ray])] -= terms[3, ray]
    for ray in range(INNER_RAYS if on_faces else 0):
        if low[ray] < high[ray] and _ends_on_face(ray, int(high[ray])):
            sums[terms[1, ray] + 3] += 1
    for group in range(first // (UNIT * GROUP), final // (UNIT * GROUP) + 1):
        column.marks[group] = True


@jit(_nrt=False)
def finish_column(column: Column, place: int, corner: np.ndarray, shape: np.ndarray, count: int) -> int:
    """Add the cells of the tile's column number ``place`` to the ``count`` so far, and clear the sums."""
    sums, marks, keys, filled, open_ = column
    row = ((corner[1] + place // TILE) * shape[1] + corner[0] + place % TILE) * shape[0]
    inner = in_y = in_z = 0  # the rays inside
    for group in range(len(marks)):
        if not marks[group] and inner + in_y + in_z == 0:
            continue
        marks[group] = False
        for i in range(GROUP * group, GROUP * group + GROUP):
            own = sums[np.uint64(4 * i) :]
            a, b, c = own[0], own[1], own[2]
            if not (a | b | c | inner | in_y | in_z):
                own[3] = 0
                continue
            more, more_y, more_z = (a + (1 << 31)) >> 32, (b + (1 << 31)) >> 32, (c + (1 << 31)) >> 32
            volume = inner * UNIT + a - (more << 32)
            face_y, face_z = in_y * UNIT + b - (more_y << 32), in_z * UNIT + c - (more_z << 32)
            if volume + face_y + face_z > 0 and count < len(keys):
                keys[count], filled[count] = row + i, volume / (INNER_RAYS * UNIT)
                open_[count, 0] = (inner - own[3]) / INNER_RAYS
                open_[count, 1], open_[count, 2] = face_y / (FACE_RAYS * UNIT), face_z / (FACE_RAYS * UNIT)
            count += volume + face_y + face_z > 0
            inner, in_y, in_z = inner + more, in_y + more_y, in_z + more_z
            own[0] = own[1] = own[2] = own[3] = 0
    return count
