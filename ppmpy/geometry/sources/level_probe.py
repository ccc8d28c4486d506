"""The probe of a level set, and the cells in which its function has a ridge, as it has along a slit.

The function is taken to be no steeper than a distance, as ``Implicit.distance`` is.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Crossings
from ppmpy.geometry.vectors import shifted
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.sifting import bit_count
from ppmpy.runtime.rows import chunks

#: In cells, from a cell's centre. They reach beyond it, so that a ridge through a corner lies between their ends.
_DIAGONALS = 0.75 * np.array([(1.0, y, z) for y, z in product((-1, 1), repeat=2)])
#: A grid over the cell and a little more, on which those that are not smooth get a second look.
_STEP, _SIDE = 0.3, 5
_GRID = _STEP * (np.moveaxis(np.indices([_SIDE] * 3), 0, -1) - _SIDE // 2)
#: Second differences, in spacings, along a diagonal and on the grid. A kink gives at least twice these, and a
#: smooth wall reaches them only if its radius of curvature is below 7 and 1.5 spacings.
_BENT, _KINKED = 0.25, 0.06
_STEPS = 64  # into which halving may divide a line; a gap wider than one is never missed
_OPPOSED = -0.3  # the cosine between two normals; at the edge of a box it is 0
_CLOSE = 1.1  # spacings; between walls over one apart, the ridge stays off the grid lines that cross them
_BATCH = 4096
_LINES = 1 << 13  # that are followed together, so that their parts stay in the cache
_STEEPEST = 1.25  # allows for a slope that was only estimated


def cells_with_a_ridge(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell may hold two parts in which the function is negative."""
    found, h = np.zeros(len(keys), bool), lattice.spacing.min()
    for rows, x, slope in _bent_cells(level, lattice, keys):
        values = _around(level, x, _GRID * lattice.spacing)
        found[rows] = _have_ridges(values.reshape(len(x), -1), slope, h, _STEP * lattice.spacing.max())
    return found


@jit
def _have_ridges(values: np.ndarray, slope: np.ndarray, h: float, near: float) -> np.ndarray:
    """Whether the ``values`` on each cell's grid have a kink or a peak along an axis, where they are ``near`` 0."""
    found = np.zeros(len(values), np.bool_)
    for cell in range(len(values)):
        for node in range(_SIDE**3):
            here = values[cell, node]
            if found[cell] or abs(here) >= near:
                continue
            for stride in (1, _SIDE, _SIDE**2):
                if 0 < node // stride % _SIDE < _SIDE - 1:
                    before, after = values[cell, node - stride], values[cell, node + stride]
                    kinked = before + after - 2 * here < -_KINKED * h * slope[cell]
                    found[cell] |= kinked | (here > max(before, after) + 1e-9 * h)
    return found


def cells_between_walls(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether the nearest walls face opposite ways at the corners of each cell, and lie close together."""
    found, corners = np.zeros(len(keys), bool), np.r_[_DIAGONALS, -_DIAGONALS] * lattice.spacing
    steps = 1e-3 * lattice.spacing.min() * np.eye(4, 3)
    for rows, x, _ in _bent_cells(level, lattice, keys):
        values = _around(level, x, corners[:, None] + steps)
        found[rows] = _are_opposed(values, corners, steps[0, 0], _CLOSE * lattice.spacing.max())
    return found


@jit
def _are_opposed(values: np.ndarray, corners: np.ndarray, step: float, close: float) -> np.ndarray:
    """From the ``values`` a ``step`` along each axis from each corner, and then at it."""
    found, planes = np.zeros(len(values), np.bool_), np.empty((len(corners), 4))
    for cell in range(len(values)):
        for a in range(len(corners)):
            here = values[cell, a, 3]
            x, y, z = values[cell, a, 0] - here, values[cell, a, 1] - here, values[cell, a, 2] - here
            rise = max(np.sqrt(x * x + y * y + z * z), 1e-100)
            x, y, z = x / rise, y / rise, z / rise
            # Each corner sees a plane, at this distance from the cell's centre.
            offset = here * step / rise - (x * corners[a, 0] + y * corners[a, 1] + z * corners[a, 2])
            planes[a, 0], planes[a, 1], planes[a, 2], planes[a, 3] = x, y, z, offset
            for b in range(a):
                cosine = x * planes[b, 0] + y * planes[b, 1] + z * planes[b, 2]
                found[cell] |= (cosine < _OPPOSED) & (abs(offset + planes[b, 3]) < close)
    return found


def cells_near_a_wall(level: Level, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """False where the values in the eighths of a cell leave no room for a wall in it."""
    values = _around(level, lattice.centres(keys), np.r_[_DIAGONALS, -_DIAGONALS] / 3 * lattice.spacing)
    reach = _STEEPEST * np.linalg.norm(lattice.spacing) / 4
    return (values.min(axis=1) < reach) & (values.max(axis=1) > -reach)


def _bent_cells(level: Level, lattice: Lattice, keys: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The cells at the wall in which the function is far from linear, in batches: rows, centres and slopes."""
    h, diagonals = lattice.spacing.min(), _DIAGONALS * lattice.spacing
    for part in chunks(len(keys)):
        x = lattice.centres(keys[part])
        middle = level(x)
        rows = np.flatnonzero(np.abs(middle) < 0.51 * np.linalg.norm(lattice.spacing))
        x, middle = x[rows], middle[rows, None]
        slope = np.linalg.norm(_around(level, x, 1e-3 * h * np.eye(3)) - middle, axis=1) / (1e-3 * h)
        ahead, behind = _around(level, x, diagonals), _around(level, x, -diagonals)
        # Among lamellae, ridges and valleys may cancel. But then the function has no slope across the cell.
        across = np.linalg.norm((ahead - behind) @ (1 / diagonals), axis=1) / 8
        curved = np.abs(ahead + behind - 2 * middle).max(axis=1) > _BENT * h * slope
        bent = np.flatnonzero(curved | (across <= slope / 2))
        for batch in np.array_split(bent, len(bent) // _BATCH + 1) if len(bent) else ():
            yield part.start + rows[batch], x[batch], slope[batch]


def _around(level: Level, x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    values = level(shifted(x, shifts.reshape(-1, 3))) if len(x) else np.empty(0)
    return values.reshape(len(x), *shifts.shape[:-1])


def level_crossings(level: Level, start: np.ndarray, end: np.ndarray) -> Crossings:
    """Lines are halved wherever the values at their ends leave room for a wall between them.

    A part of a line has a place, which counts the steps before it on this and earlier lines, and the values at its
    two ends. The kernels take flat arrays and unsigned indices, with which they have less to work out.
    """
    found = [(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))]
    for first in range(0, len(start), _LINES):
        p, q = (np.ascontiguousarray(x[first : first + _LINES]) for x in (start, end))
        at_start, half = np.array(level(p)), _STEPS // 2
        places, ends, way, reach = _whole_lines(at_start, level(q), p.ravel(), q.ravel())
        while half and len(places):
            between = level(_middles(places, p.ravel(), way, half).reshape(-1, 3))
            (places, ends), half = _halves(places, ends, between, reach, half), half // 2
        found.append(_crossings(places, ends, at_start, first))
    return Crossings(*map(np.concatenate, zip(*found, strict=True)))


@jit(inline="always")
def _may_cross(first: float, last: float, reach: float) -> bool:
    """Given the values at a part's ends, and by how much the function can change along it."""
    return ((first < 0) != (last < 0)) | (abs(first + last) < reach)


@jit
def _whole_lines(
    first: np.ndarray, last: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The places and ends of those that may cross a wall, and the way and the reach of all."""
    way, reach = end - start, np.empty(len(first))
    for line in range(len(first)):
        x, y, z = way[np.uint64(3 * line)], way[np.uint64(3 * line + 1)], way[np.uint64(3 * line + 2)]
        reach[line] = _STEEPEST * np.sqrt(x * x + y * y + z * z)
    places, ends, count = np.empty(len(first), np.uint32), np.empty(2 * len(first)), 0
    for line in range(len(first)):
        places[count], ends[2 * count], ends[2 * count + 1] = _STEPS * line, first[line], last[line]
        count += _may_cross(first[line], last[line], reach[line])
    return places[:count], ends[: 2 * count], way, reach


@jit
def _middles(places: np.ndarray, start: np.ndarray, way: np.ndarray, half: int) -> np.ndarray:
    middles = np.empty(3 * len(places))
    for row in range(len(places)):
        line, along = places[row] // _STEPS, (places[row] % _STEPS + half) / _STEPS
        for axis in range(3):
            at = np.uint64(3 * line + axis)
            middles[np.uint64(3 * row + axis)] = start[at] + along * way[at]
    return middles


@jit
def _halves(
    places: np.ndarray, ends: np.ndarray, between: np.ndarray, reach: np.ndarray, half: int
) -> tuple[np.ndarray, np.ndarray]:
    """The halves that may cross a wall. Of single steps, those that do."""
    new_places, new_ends = np.empty(2 * len(places), np.uint32), np.empty(4 * len(places))
    count, share = 0, half / _STEPS if half > 1 else 0.0
    # A bit for each half spares a branch, which would often be mistaken, and any wait for the count.
    for block in range(0, len(places), 32):
        kept = 0
        for n in range(min(32, len(places) - block)):
            row = block + n
            room, middle = share * reach[np.uint64(places[np.uint64(row)] // _STEPS)], between[np.uint64(row)]
            lower = _may_cross(ends[np.uint64(2 * row)], middle, room)
            kept |= (lower + 2 * _may_cross(middle, ends[np.uint64(2 * row + 1)], room)) << 2 * n
        while kept:
            end, kept = 2 * block + bit_count(~kept & kept - 1), kept & kept - 1
            new_places[np.uint64(count)] = places[np.uint64(end >> 1)] + (end & 1) * half
            new_ends[np.uint64(2 * count + (end & 1))] = ends[np.uint64(end)]
            new_ends[np.uint64(2 * count + 1 - (end & 1))] = between[np.uint64(end >> 1)]
            count += 1
    return new_places[:count], new_ends[: 2 * count]


@jit
def _crossings(
    places: np.ndarray, ends: np.ndarray, at_start: np.ndarray, first_line: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    room, count = len(at_start) + len(places), 0
    line, along, change = np.empty(room, np.int64), np.empty(room), np.empty(room, np.int64)
    for one in range(len(at_start)):
        line[count], along[count], change[count] = first_line + one, 0.0, 1
        count += at_start[one] < 0
    for row in range(len(places)):
        first, last = ends[2 * row], ends[2 * row + 1]
        line[count], change[count] = first_line + places[row] // _STEPS, 1 if last < 0 else -1
        along[count] = (places[row] % _STEPS + first / (first - last)) / _STEPS
        count += 1
    return line[:count], along[:count], change[:count]
