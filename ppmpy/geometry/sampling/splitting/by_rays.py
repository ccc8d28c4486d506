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
from ppmpy.runtime.jit import jit

_BEYOND = 1e-5  # cells by which rays overshoot, so that a wall which lies in an x face closes it
_DUST = 1e-6  # of a line: a stretch or a gap this short is what rounding leaves where two walls coincide
_NEAR = 0.3  # cells: stretches this close are neighbours
_HUBS = 2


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
        p, q = (_placed(self._corners, cell, x, self._spacing) for x in (start, end))
        every = np.arange(len(cell))
        found = [self._outer(cell, p, q) if self._outer else (every, np.zeros(len(cell)), 0 * every + 1)]
        found += [hole(cell, p, q) for hole in self._holes]
        line, along, change = map(np.concatenate, zip(*found, strict=True))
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
    ends = (np.tile(np.c_[np.full(len(rays), x), rays], (count, 1)) for x in (-_BEYOND, 1 + _BEYOND))
    line, low, high = body.stretches(np.arange(count).repeat(len(rays)), *ends)
    through = np.c_[low <= _DUST, high >= 1 - _DUST]
    low, high = ((x * (1 + 2 * _BEYOND) - _BEYOND).clip(0, 1) for x in (low, high))
    kept = high - low > _BEYOND
    (cell, ray), low, high, through = np.divmod(line[kept], len(rays)), low[kept], high[kept], through[kept]
    part, inner = _join(body, rays, cell, ray, low, high), ray < INNER_RAYS

    ending, side = np.nonzero(through & inner[:, None])
    lying = np.flatnonzero(~inner)
    face, number = np.divmod(ray[lying] - INNER_RAYS, FACE_RAYS)
    rows = np.r_[ending, lying]
    openings = Openings(
        cell[rows],
        part[rows],
        np.r_[side, 2 + face],
        np.r_[ray[ending], number + low[lying]],
        np.r_[ray[ending] + 1, number + high[lying]],
        np.where(inner[rows], 1 / INNER_RAYS, 1 / FACE_RAYS),
    )
    reached = np.zeros((count, 6), bool)
    reached[openings.cell, openings.side] = True
    parts = np.bincount(cell[part == np.arange(len(part))], minlength=count)
    wrong = are_misjudged(parts, reached[:, ::2], cells.open)
    cell, part, ray, low, length = (column[inner] for column in (cell, part, ray, low, high - low))
    grains = Grains(
        cell,
        part,
        length / INNER_RAYS,
        np.c_[low, rays.take(ray, 0)],
        np.c_[length, np.zeros((len(ray), 2))],
    )
    return Dissection(
        cells.keys,
        wrong,
        grains,
        Openings._make(column[wrong[openings.cell]] for column in openings),
    )


def _join(
    body: Body, rays: np.ndarray, cell: np.ndarray, ray: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each stretch, the first one of its part. They come in the order of their cells."""
    middles, links = np.c_[(low + high) / 2, rays.take(ray, 0)], []
    alone = np.ones(len(cell), bool)
    # Most of a part sees its longest stretch near the cell's middle, which leaves few pairs to try.
    merit = high - low - 0.1 * np.abs(rays - 0.5).max(axis=1)[ray]
    for _ in range(_HUBS):
        one = np.flatnonzero(alone)
        other = _hubs(one, cell, merit)
        seen = (one == other) | body.clear(cell[one], middles.take(one, 0), middles.take(other, 0))
        links.append((one[seen], other[seen]))
        alone[one[seen]] = False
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
        links.append((one[seen], other[seen]))
        part = component_roots(len(cell), links)
        one, other = (rows[part[one] != part[other]] for rows in (one, other))
    return part


@jit
def _hubs(rows: np.ndarray, cell: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """For each of the sorted ``rows``, the first of those in its cell with the most merit."""
    hubs, first, best = np.empty(len(rows), np.int64), 0, 0
    for n in range(len(rows)):
        if n == first or merit[rows[n]] > merit[best]:
            best = rows[n]
        if n + 1 == len(rows) or cell[rows[n + 1]] != cell[best]:
            hubs[first : n + 1], first = best, n + 1
    return hubs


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
