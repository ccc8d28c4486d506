"""The cells in which convex solids pass each other without meeting, or which a thin one may divide."""

import math
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import AROUND, Lattice, rows_in
from ppmpy.geometry.sources.convex import Solids
from ppmpy.geometry.sources.probes import REACH
from ppmpy.geometry.sources.rays import TILE, tiles
from ppmpy.geometry.sources.solid_probe import solids_in_cells
from ppmpy.geometry.sources.solid_rays import ray_spans, solids_by_column
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks

#: In cells, from a cell's centre: (y, z) of nine lines along x. Solids that share a point of one, within a cell
#: of that centre, are joined so near the cell that splitting it would change nothing but the tip of their wedge.
_LINES = AROUND[:9, 1:].astype(float)
_SIDE = 8  # of the square of rays that tells whether a solid really reaches a cell


class _Room(NamedTuple):
    """Work arrays for one column, so that the kernels allocate nothing and need not count references.

    Attributes:
        met: For each solid in the column: its number, and the first and the last cell that it may reach.
        active: The rows of ``met`` that reach the current cell.
        group: For each of those, a number that it shares with the ones that it is joined to.
        reach: For each row of ``met``, the x at which each of the ``_LINES`` enters and leaves it.
        lines: The y and the z of the ``_LINES``.
        rays: The y and the z of the square of rays.
        spans: The x at which each of those enters and leaves one solid.
    """

    met: np.ndarray
    active: np.ndarray
    group: np.ndarray
    reach: np.ndarray
    lines: np.ndarray
    rays: np.ndarray
    spans: np.ndarray

    @classmethod
    def for_solids(cls, count: int) -> "_Room":
        return cls(
            met=np.empty((count, 3), np.int64),
            active=np.empty(count, np.int64),
            group=np.empty(count, np.int64),
            reach=np.empty((count, 2, len(_LINES))),
            lines=np.empty((2, len(_LINES))),
            rays=np.empty((2, _SIDE**2)),
            spans=np.empty((2, _SIDE**2)),
        )


def cells_of_solids_apart(solids: Solids, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell is reached by solids that do not meet in it or beside it."""
    found = np.zeros(len(keys), bool)
    if len(solids.radius) < 2 or not len(keys):
        return found
    lower, upper = lattice.origin + lattice.block_around(keys) * lattice.spacing
    near = np.flatnonzero(((solids.bounds[:, 1] >= lower) & (solids.bounds[:, 0] <= upper)).all(axis=1))
    grid, apart = (lattice.origin, lattice.spacing), np.empty(TILE * TILE * lattice.shape[0], np.int64)
    for chosen, spans, corner in tiles(solids.bounds[near].clip(lower, upper), lattice) if len(near) else ():
        # Entries are listed from the last, so this order leaves little to sort in each column.
        order = np.argsort(-solids.bounds[near[chosen], 0, 0])
        last, entries, most = solids_by_column(solids, near[chosen[order]], spans[order], corner, *grid)
        room = _Room.for_solids(most)
        count = _apart_in_tile(solids, last, entries, corner, *grid, lattice.shape, room, apart)
        rows = rows_in(keys, apart[:count])
        found[rows[rows >= 0]] = True
    return found


def cells_of_plates(solids: Solids, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell is reached by a solid with two opposite sides that fit into one cell."""
    normals, offset = solids.planes[:, :, :3], solids.planes[:, :, 3]
    opposite = normals @ normals.swapaxes(1, 2) < -0.99
    thin = offset[:, :, None] + offset[:, None] < 1.01 * np.linalg.norm(lattice.spacing)
    plates = Solids(*(column[(opposite & thin).any(axis=(1, 2))] for column in solids))
    found = np.zeros(len(keys), bool)
    for rows in chunks(len(keys) if len(plates.radius) else 0):
        found[rows] = np.diff(solids_in_cells(plates, lattice, keys[rows])[0]) > 0
    return found


@jit(_nrt=False)
def _apart_in_tile(
    solids: Solids,
    last: np.ndarray,
    entries: np.ndarray,
    corner: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    shape: np.ndarray,
    room: _Room,
    apart: np.ndarray,
) -> int:
    """Write the keys of such cells into ``apart``, from the lists of ``solids_by_column``, and count them."""
    met, active, reach = room.met, room.active, room.reach
    ys, zs, found = room.lines[0], room.lines[1], 0
    for place in range(TILE * TILE):
        count = _in_order(entries, last[place], origin[0], spacing[0], shape[0], met)
        j, k = corner[0] + place % TILE, corner[1] + place // TILE
        y, z = origin[1] + (j + 0.5) * spacing[1], origin[2] + (k + 0.5) * spacing[2]
        for line in range(len(_LINES)):
            ys[line], zs[line] = y + _LINES[line, 0] * spacing[1], z + _LINES[line, 1] * spacing[2]
        # Some ``active`` rows of ``met`` reach cell i. Those from ``waiting`` on begin later.
        i = reaching = waiting = traced = 0
        while waiting < count or reaching > 1:
            i = i + 1 if reaching > 1 else met[waiting, 1]
            while waiting < count and met[waiting, 1] <= i:
                active[reaching], reaching, waiting = waiting, reaching + 1, waiting + 1
            before, reaching = reaching, 0
            for one in range(before):
                active[reaching] = active[one]
                reaching += met[active[one], 2] >= i
            if reaching < 2:
                continue
            for row in active[:reaching]:
                if row >= traced:
                    ray_spans(solids, met[row, 0], ys, zs, 0.0, reach[row, 0], reach[row, 1])
            x, traced = origin[0] + (i + 0.5) * spacing[0], waiting
            several = _count_groups(reach, active[:reaching], x - spacing[0], x + spacing[0], room.group) > 1
            if several and _several_reach(solids, room, reaching, (x, y, z), spacing):
                apart[found], found = (k * shape[1] + j) * shape[0] + i, found + 1
    return found


@jit(forceinline=True, _nrt=False)
def _in_order(
    entries: np.ndarray, entry: int, origin: float, spacing: float, cells: int, met: np.ndarray
) -> int:
    """List a column's solids in ``met``, each with its first and last cell, by the first. Returns their count."""
    count, scale = 0, 1 / spacing
    while entry >= 0:
        first = int(max((entries[entry, 2] - origin) * scale - REACH, 0.0))
        final = int(min((entries[entry, 3] - origin) * scale + REACH, cells - 1.0))
        at = count
        while at and met[at - 1, 1] > first:
            met[at, 0], met[at, 1], met[at, 2], at = met[at - 1, 0], met[at - 1, 1], met[at - 1, 2], at - 1
        met[at, 0], met[at, 1], met[at, 2] = int(entries[entry, 0]), first, final
        entry, count = int(entries[entry, 1]), count + 1
    return count


@jit(forceinline=True, _nrt=False)
def _count_groups(reach: np.ndarray, rows: np.ndarray, start: float, stop: float, group: np.ndarray) -> int:
    """Number each solid's ``group``. Two are joined if they share a stretch of a line from ``start`` to ``stop``."""
    groups = len(rows)
    for b in range(len(rows)):
        group[b] = b
        for a in range(b):
            own, theirs = group[b], group[a]
            one, other = np.uint64(rows[a]), np.uint64(rows[b])
            joined = False
            for line in range(len(_LINES) if own != theirs else 0):
                low = max(reach[one, 0, line], reach[other, 0, line], start)
                joined |= low < min(reach[one, 1, line], reach[other, 1, line], stop)
            for earlier in range(b + 1 if joined else 0):
                group[earlier] = theirs if group[earlier] == own else group[earlier]
            groups -= joined
    return groups


@jit(_nrt=False)
def _several_reach(
    solids: Solids, room: _Room, reaching: int, centre: tuple[float, ...], spacing: np.ndarray
) -> bool:
    """Whether more than one group reaches the cell, by rays so close that none is missed if it is grown a little."""
    ys, zs = room.rays[0], room.rays[1]
    low, high = room.spans[0], room.spans[1]
    for ray in range(_SIDE**2):
        ys[ray] = centre[1] + ((ray % _SIDE + 0.5) / _SIDE - 0.5) * spacing[1]
        zs[ray] = centre[2] + ((ray // _SIDE + 0.5) / _SIDE - 0.5) * spacing[2]
    grow, half, seen = 0.51 / _SIDE * math.hypot(spacing[1], spacing[2]), (0.5 + REACH) * spacing[0], -1
    for one in range(reaching):
        if room.group[one] != seen:
            ray_spans(solids, room.met[room.active[one], 0], ys, zs, grow, low, high)
            reaches = False
            for ray in range(_SIDE**2):
                reaches |= max(low[ray], centre[0] - half) < min(high[ray], centre[0] + half)
            if reaches and seen >= 0:
                return True
            seen = room.group[one] if reaches else seen
    return False
