"""The parts in a cell, from the stretches of the sampling's own rays that lie inside.

Two stretches hang together if a straight line between them stays inside, which no line across a slit does, however
thin that is. Since the rays are those that measured the cell, its parts share out just what was measured.
"""

from collections.abc import Sequence

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.ray_patterns import FACE_RAYS, INNER_RAYS
from ppmpy.geometry.sampling.splitting.parts import Dissection, Grains, Openings, are_misjudged
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.probes import written
from ppmpy.geometry.vectors import shifted
from ppmpy.runtime.jit import jit

_BEYOND = 1e-5  # cells by which rays overshoot, so that a wall which lies in an x face closes it
_DUST = 1e-6  # of a line: a stretch or a gap this short is what rounding leaves where two walls coincide
_NEAR = 0.3  # cells: stretches this close are neighbours
_HUBS = 2
_CELL_RAYS = INNER_RAYS + 4 * FACE_RAYS


class Body:
    """A geometry without its ``holes``, in the cells with the sorted ``keys``. None stands for all space."""

    def __init__(
        self, geometry: Geometry | None, holes: Sequence[Geometry], lattice: Lattice, keys: np.ndarray
    ) -> None:
        self._corners, self._spacing = lattice.centres(keys) - lattice.spacing / 2, lattice.spacing
        self._outer = None if geometry is None else geometry.wall_probe(lattice, keys)
        self._holes = [hole.wall_probe(lattice, keys) for hole in holes]

    def stretches(self, cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """For lines given in cells from their cell's corner: the line, start and end of each stretch inside."""
        return self._between(cell, *(_placed(self._corners, cell, x, self._spacing) for x in (start, end)))

    def stretches_in_all(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
        """As ``stretches``, for the same lines in each cell in turn."""
        cell = np.arange(len(self._corners)).repeat(len(start))
        return self._between(cell, *(shifted(self._corners, x * self._spacing) for x in (start, end)))

    def _between(self, cell: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, ...]:
        found: list[tuple[np.ndarray, ...]] = [
            self._outer(cell, p, q)
            if self._outer
            else (np.arange(len(cell)), np.zeros(len(cell)), np.ones(len(cell), np.int64))
        ]
        found += [hole(cell, p, q) for hole in self._holes]
        line, along, change = map(np.concatenate, zip(*found, strict=True)) if self._holes else found[0]
        return _stretches(line, along, change, len(found[0][0]), len(cell))

    def clear(self, cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Whether each such line lies inside from end to end."""
        clear = np.zeros(len(cell), bool)
        if len(cell):
            line, low, high = self.stretches(cell, start, end)
            clear[line[(low <= _DUST) & (high >= 1 - _DUST)]] = True
        return clear


def _cell_rays(lattice: Lattice) -> np.ndarray:
    """(y, z) of the rays through a cell, and then of those in its lower and upper y faces, and z faces."""
    inner, in_y, in_z = np.split(lattice.rays.T, [INNER_RAYS, INNER_RAYS + FACE_RAYS])
    return np.r_[inner, in_y, in_y + np.array([1, 0]), in_z, in_z + np.array([0, 1])]


def dissect_by_rays(
    geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice, cells: Cells
) -> Dissection:
    body, count = Body(geometry, holes, lattice, cells.keys), len(cells.keys)
    rays = _cell_rays(lattice)
    ends = (np.c_[np.full(len(rays), x), rays] for x in (-_BEYOND, 1 + _BEYOND))
    cell, ray, low, high, sides = _within_cells(*body.stretches_in_all(*ends))
    part = _join(body, rays, cell, ray, low, high)
    parts, reached = _census(cell, part, sides, count)
    wrong = are_misjudged(parts, reached, cells.open)
    grains = Grains(*_grains(rays, cell, ray, low, high, part))
    return Dissection(cells.keys, wrong, grains, _openings(wrong, cell, ray, low, high, part, sides))


@jit
def _within_cells(line: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The cell, ray, start and end of each stretch of the rays, and a bit for each side of the cell that it reaches."""
    cell, ray, sides = (
        np.empty(len(line), np.int64),
        np.empty(len(line), np.int64),
        np.empty(len(line), np.uint8),
    )
    start, end, count = np.empty(len(line)), np.empty(len(line)), 0
    for n in range(len(line)):
        cell[count], ray[count] = line[n] // _CELL_RAYS, line[n] % _CELL_RAYS
        start[count] = min(max(low[n] * (1 + 2 * _BEYOND) - _BEYOND, 0.0), 1.0)
        end[count] = min(max(high[n] * (1 + 2 * _BEYOND) - _BEYOND, 0.0), 1.0)
        if ray[count] < INNER_RAYS:
            sides[count] = (low[n] <= _DUST) + 2 * (high[n] >= 1 - _DUST)
        else:
            sides[count] = 4 << (ray[count] - INNER_RAYS) // FACE_RAYS
        count += end[count] - start[count] > _BEYOND
    return cell[:count], ray[:count], start[:count], end[:count], sides[:count]


@jit
def _census(
    cell: np.ndarray, part: np.ndarray, sides: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The number of parts in each cell, and which of its lower faces any reaches."""
    parts, reached = np.zeros(cells, np.int64), np.zeros((cells, 3), np.bool_)
    for n in range(len(cell)):
        parts[cell[n]] += part[n] == n
        for axis in range(3):
            reached[cell[n], axis] |= sides[n] >> 2 * axis & 1 > 0
    return parts, reached


@jit
def _grains(
    rays: np.ndarray, cell: np.ndarray, ray: np.ndarray, low: np.ndarray, high: np.ndarray, part: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The columns of ``Grains``: the stretches of the inner rays."""
    cells, parts, volume = np.empty_like(cell), np.empty_like(part), np.empty(len(cell))
    lower, size, count = np.empty((len(cell), 3)), np.empty((len(cell), 3)), 0
    for n in range(len(cell)):
        if ray[n] < INNER_RAYS:
            cells[count], parts[count], volume[count] = cell[n], part[n], (high[n] - low[n]) / INNER_RAYS
            lower[count, 0], lower[count, 1], lower[count, 2] = low[n], rays[ray[n], 0], rays[ray[n], 1]
            size[count, 0], size[count, 1], size[count, 2] = high[n] - low[n], 0.0, 0.0
            count += 1
    return cells[:count], parts[:count], volume[:count], lower[:count], size[:count]


def _openings(wrong: np.ndarray, *stretches: np.ndarray) -> Openings:
    """Those of the cells that are ``wrong``."""
    chosen = np.flatnonzero(wrong[stretches[0]])
    cell, ray, low, high, part, sides = (column[chosen] for column in stretches)
    ending, side = np.nonzero(sides[:, None] & np.array([1, 2], np.uint8))
    lying = np.flatnonzero(ray >= INNER_RAYS)
    face, number = np.divmod(ray[lying] - INNER_RAYS, FACE_RAYS)
    rows = np.r_[ending, lying]
    return Openings(
        cell[rows],
        part[rows],
        np.r_[side, 2 + face],
        np.r_[ray[ending], number + low[lying]],
        np.r_[ray[ending] + 1, number + high[lying]],
        np.repeat([1 / INNER_RAYS, 1 / FACE_RAYS], [len(ending), len(lying)]),
    )


def _join(
    body: Body, rays: np.ndarray, cell: np.ndarray, ray: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each stretch, the first one of its part. They come in the order of their cells."""
    alone, links = np.arange(len(cell)), []
    # Most of a part sees its longest stretch near the cell's middle, which leaves few pairs to try.
    remoteness = 0.1 * np.abs(rays - 0.5).max(axis=1)
    for _ in range(_HUBS):
        hub, start, end = _to_hubs(alone, rays, remoteness, cell, ray, low, high)
        seen = (alone == hub) | body.clear(cell[alone], start, end)
        links.append((alone[seen], hub[seen]))
        alone = alone[~seen]
    part = component_roots(len(cell), links)
    one, other = written(
        lambda pairs: _neighbours(rays, cell, ray, low, high, part, pairs), 4 * len(cell), 2
    ).T
    for share in (0.5, 0.1, 0.9):
        # Two stretches are tried where they run side by side, or else between their nearest ends.
        first, last = np.maximum(low[one], low[other]), np.minimum(high[one], high[other])
        ends = []
        for rows in (one, other):
            margin = 0.1 * (high[rows] - low[rows])
            x = (first + share * (last - first)).clip(low[rows] + margin, high[rows] - margin)
            ends.append(np.c_[x, rays[ray[rows]]])
        seen = body.clear(cell[one], *ends)
        if not seen.any():
            continue
        links.append((one[seen], other[seen]))
        part = component_roots(len(cell), links)
        one, other = (rows[part[one] != part[other]] for rows in (one, other))
    return part


@jit
def _to_hubs(
    rows: np.ndarray,
    rays: np.ndarray,
    remoteness: np.ndarray,
    cell: np.ndarray,
    ray: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the stretches in the sorted ``rows``: the best of those in its cell, and the middles of both."""
    hubs, start, end = np.empty(len(rows), np.int64), np.empty((len(rows), 3)), np.empty((len(rows), 3))
    first, best, most = 0, 0, 0.0
    for n in range(len(rows)):
        row = rows[n]
        start[n, 0], start[n, 1], start[n, 2] = (
            (low[row] + high[row]) / 2,
            rays[ray[row], 0],
            rays[ray[row], 1],
        )
        merit = high[row] - low[row] - remoteness[ray[row]]
        best = n if n == first or merit > most else best
        most = merit if best == n else most
        if n + 1 == len(rows) or cell[rows[n + 1]] != cell[row]:
            for m in range(first, n + 1):
                hubs[m], end[m, 0], end[m, 1], end[m, 2] = (
                    rows[best],
                    start[best, 0],
                    start[best, 1],
                    start[best, 2],
                )
            first = n + 1
    return hubs, start, end


@jit
def _placed(corners: np.ndarray, cell: np.ndarray, x: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    placed = np.empty((len(cell), 3))
    for n in range(len(cell)):
        for axis in range(3):
            placed[n, axis] = corners[cell[n], axis] + x[n, axis] * spacing[axis]
    return placed


@jit
def _neighbours(
    rays: np.ndarray,
    cell: np.ndarray,
    ray: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    part: np.ndarray,
    pairs: np.ndarray,
) -> int:
    """The pairs of stretches that lie near each other, and are not yet known to hang together."""
    count, first, several = 0, 0, False
    for b in range(len(cell)):
        first, several = (first, several or part[b] != part[first]) if cell[b] == cell[first] else (b, False)
        for a in range(first, b if several else first):
            if part[a] != part[b]:
                gap = max(low[a] - high[b], low[b] - high[a], 0.0)
                apart = (rays[ray[a], 0] - rays[ray[b], 0]) ** 2 + (rays[ray[a], 1] - rays[ray[b], 1]) ** 2
                if apart > 0 and apart + gap**2 < _NEAR**2:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = a, b
                    count += 1
    return count


@jit
def _stretches(
    line: np.ndarray, along: np.ndarray, change: np.ndarray, outer: int, lines: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From crossings in any order, of which the first ``outer`` are with the geometry and the rest with holes."""
    head, following = np.full(lines, -1), np.empty(len(line), np.int64)
    for c in range(len(line)):  # a list for each line, in the order of ``along``
        before, after = -1, head[line[c]]
        while after >= 0 and along[after] < along[c]:
            before, after = after, following[after]
        following[c] = after
        if before < 0:
            head[line[c]] = c
        else:
            following[before] = c
    owner, low, high, count = np.empty(len(line), np.int64), np.empty(len(line)), np.empty(len(line)), 0
    for one in range(lines):
        c, bodies, holes = head[one], 0, 0
        while c >= 0:
            bodies, holes = (bodies + change[c], holes) if c < outer else (bodies, holes + change[c])
            start, c = along[c], following[c]
            stop = along[c] if c >= 0 else 1.0
            if bodies > 0 and holes <= 0:
                if count and owner[count - 1] == one and start - high[count - 1] < _DUST:
                    high[count - 1] = stop
                elif stop - start > _DUST:
                    owner[count], low[count], high[count] = one, start, stop
                    count += 1
    return owner[:count], low[:count], high[:count]
