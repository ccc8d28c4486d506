"""The cells of a union of convex solids. All rays of a column meet a solid together, in loops that vectorise."""

import math

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.ray_patterns import RAYS
from ppmpy.geometry.sources.convex import Solids
from ppmpy.geometry.sources.rays import TILE, UNIT, Column, add_stretches, finish_column
from ppmpy.runtime.jit import jit

_NONE = 1e30  # where a ray enters that misses; it leaves at the negative of this


def fill_tile(
    solids: Solids,
    chosen: np.ndarray,
    spans: np.ndarray,
    corner: np.ndarray,
    lattice: Lattice,
    column: Column,
) -> int:
    """As the ``fill`` of ``cells_by_tile``."""
    grid = lattice.origin, lattice.spacing
    last, entries, most = solids_by_column(solids, chosen, spans, corner, *grid)
    # A kernel that allocates nothing need not count references, which would take a good part of its time.
    work = (
        *np.empty((2, most, RAYS)),
        np.empty((most, 2)),
        *np.empty((2, RAYS)),
        np.empty((4, RAYS), np.int64),
    )
    return _fill_columns(solids, last, entries, corner, *grid, lattice.shape, lattice.rays, column, work)


@jit(_nrt=False)
def _fill_columns(
    solids: Solids,
    last: np.ndarray,
    entries: np.ndarray,
    corner: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    shape: np.ndarray,
    offsets: np.ndarray,
    column: Column,
    work: tuple[np.ndarray, ...],
) -> int:
    lows, highs, extents, ys, zs, terms = work
    start_x, units, count = origin[0], UNIT / spacing[0], 0
    for place in range(TILE * TILE):
        entry, met = last[place], 0
        if entry < 0:
            continue
        for ray in range(RAYS):
            ys[ray] = origin[1] + (corner[0] + place % TILE + offsets[0, ray]) * spacing[1]
            zs[ray] = origin[2] + (corner[1] + place // TILE + offsets[1, ray]) * spacing[2]
        while entry >= 0:
            low, high = lows[met], highs[met]
            ray_spans(solids, int(entries[entry, 0]), ys, zs, 0.0, low, high)
            for ray in range(len(low)):
                enters = np.floor((low[ray] - start_x) * units + 0.5)
                leaves = np.floor((high[ray] - start_x) * units + 0.5)
                low[ray], high[ray] = (enters, leaves) if enters < leaves else (_NONE, -_NONE)
            extents[met, 0], extents[met, 1] = entries[entry, 2], entries[entry, 3]
            entry, met = int(entries[entry, 1]), met + 1
        for a in range(met):
            # What overlaps a later solid is handed on to that one, so that each stretch of a ray is counted once.
            for b in range(a + 1, met):
                if (extents[a, 0] <= extents[b, 1]) & (extents[b, 0] <= extents[a, 1]):
                    _hand_on(lows, highs, a, b)
                    extents[b, 0] = min(extents[a, 0], extents[b, 0])
                    extents[b, 1] = max(extents[a, 1], extents[b, 1])
            add_stretches(column, lows[a], highs[a], terms)
        count = finish_column(column, place, corner, shape, count)
    return count


@jit
def solids_by_column(
    solids: Solids,
    chosen: np.ndarray,
    spans: np.ndarray,
    corner: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """A list for each column: its last entry, and rows of (solid, the entry before, lowest x, highest x).

    The length of the longest list comes third.
    A ray runs down the middle, against the solid grown by half a cell: if it misses, all do.
    """
    last, entries, count = np.full(TILE * TILE, -1), np.empty((1024, 4)), 0
    lengths = np.zeros(TILE * TILE, np.int64)
    zs, low, high = np.empty(TILE), np.empty(TILE), np.empty(TILE)
    grow, ys = (
        0.51 * math.hypot(spacing[1], spacing[2]),
        origin[1] + (corner[0] + np.arange(TILE) + 0.5) * spacing[1],
    )
    for p in range(len(chosen)):
        for k in range(spans[p, 0, 1], spans[p, 1, 1]):
            zs[:] = origin[2] + (k + 0.5) * spacing[2]
            ray_spans(solids, chosen[p], ys, zs, grow, low, high)
            for j in range(spans[p, 0, 0] - corner[0], spans[p, 1, 0] - corner[0]):
                if low[j] < high[j]:
                    if count == len(entries):
                        entries = _doubled(entries)
                    place = (k - corner[1]) * TILE + j
                    entries[count, 0], entries[count, 1] = chosen[p], last[place]
                    entries[count, 2], entries[count, 3] = low[j], high[j]
                    last[place], count = count, count + 1
                    lengths[place] += 1
    return last, entries, lengths.max()


@jit
def _doubled(rows: np.ndarray) -> np.ndarray:
    longer = np.empty((2 * len(rows), rows.shape[1]))
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            longer[row, k] = rows[row, k]
    return longer


@jit(_nrt=False)
def _hand_on(lows: np.ndarray, highs: np.ndarray, a: int, b: int) -> None:
    low, high, their_low, their_high = lows[a], highs[a], lows[b], highs[b]
    for ray in range(len(low)):
        p, q, r, s = low[ray], high[ray], their_low[ray], their_high[ray]
        overlap = (p < s) & (r < q)
        their_low[ray], their_high[ray] = p if overlap & (p < r) else r, q if overlap & (q > s) else s
        low[ray], high[ray] = _NONE if overlap else p, -_NONE if overlap else q


@jit(_nrt=False)
def ray_spans(
    solids: Solids, s: int, ys: np.ndarray, zs: np.ndarray, grow: float, low: np.ndarray, high: np.ndarray
) -> None:
    """The x at which rays enter and leave a solid that is grown by ``grow``."""
    cx, cy, cz = solids.centre[s, 0], solids.centre[s, 1], solids.centre[s, 2]
    ax, ay, az, taper = solids.axis[s, 0], solids.axis[s, 1], solids.axis[s, 2], solids.taper[s]
    radius, a = solids.radius[s] + grow * math.hypot(1.0, taper), 1 - ax * ax
    if taper == 0 and a >= 1e-14 and radius < np.inf:
        inverse = 1 / a  # Divisions would take most of the time.
        for ray in range(len(ys)):  # x² + y² + z² - (x ax + y ay + z az)² <= radius²
            y, z = ys[ray] - cy, zs[ray] - cz
            along = y * ay + z * az
            b, c = ax * along, y * y + z * z - along * along - radius * radius
            square = b * b - a * c
            root = math.sqrt(square if square > 0 else 0.0)
            low[ray], high[ray] = (b - root) * inverse + cx, (b + root) * inverse + cx
    else:
        for ray in range(len(ys)):
            y, z = ys[ray] - cy, zs[ray] - cz
            if taper != 0:
                enters, leaves = _cone_span(y, z, ax, ay, az, radius, taper)
            else:
                enters = -np.inf if y * y + z * z - (y * ay + z * az) ** 2 - radius * radius < 0 else np.inf
                leaves = -enters
            low[ray], high[ray] = enters + cx, leaves + cx
    for side in range(solids.planes.shape[1]):
        nx, ny, nz = solids.planes[s, side, 0], solids.planes[s, side, 1], solids.planes[s, side, 2]
        offset, inverse = solids.planes[s, side, 3] + grow, 1 / nx
        if nx > 0:
            for ray in range(len(ys)):
                x = (offset - ny * ys[ray] - nz * zs[ray]) * inverse
                high[ray] = x if x < high[ray] else high[ray]
        elif nx < 0:
            for ray in range(len(ys)):
                x = (offset - ny * ys[ray] - nz * zs[ray]) * inverse
                low[ray] = x if x > low[ray] else low[ray]
        elif ny != 0 or nz != 0:
            for ray in range(len(ys)):
                high[ray] = -np.inf if offset - ny * ys[ray] - nz * zs[ray] < 0 else high[ray]


@jit(_nrt=False)
def _cone_span(
    y: float, z: float, ax: float, ay: float, az: float, radius: float, taper: float
) -> tuple[float, float]:
    """Where a ray is within a radius that grows along the axis. Planes must cut off what lies past the apex."""
    along = y * ay + z * az
    here, growth = radius + taper * along, taper * ax
    a, b = 1 - ax * ax - growth * growth, ax * along + growth * here
    c, a = y * y + z * z - along * along - here * here, a if a != 0 else 1e-100
    if a > 0 and b * b <= a * c:
        return np.inf, -np.inf
    # This form of the roots keeps its digits where the ray runs along the cone's side, and a vanishes.
    q = b + math.copysign(math.sqrt(max(b * b - a * c, 0.0)), b)
    one, other = q / a, c / q if q != 0 else 0.0
    if a > 0:
        return min(one, other), max(one, other)
    return (max(one, other), np.inf) if growth > 0 else (-np.inf, min(one, other))
