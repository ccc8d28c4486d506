"""Where in their cells the particles of split cells lie."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sampling.splitting.parts import Grains
from ppmpy.geometry.sources.base import Geometry
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import offsets, ranges

_POINTS, _LEVELS, _BATCH = 64, 256, 4096

#: Whether lines lie inside. It takes their cells' keys, and their starts and ends in cells from the cell's corner.
Sight = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Pieces(NamedTuple):
    """Particles by their ``ids``, in the order of their cells, and ``points`` that fill each evenly.

    A point takes three bytes, which count from the lower corner of its cell.
    """

    ids: np.ndarray
    points: np.ndarray

    @classmethod
    def none(cls) -> "Pieces":
        return cls(np.empty(0, np.int64), np.empty((0, _POINTS, 3), np.uint8))

    @classmethod
    def filled_with(cls, ids: np.ndarray, grains: Grains, piece: np.ndarray) -> "Pieces":
        """``piece`` says to which of the ``ids`` each grain belongs. Every one has a grain."""
        order = np.argsort(piece, kind="stable")
        # Whole numbers add up alike whatever other cells come before.
        ends = offsets(np.ceil(grains.volume[order] * 2**30).astype(np.int64))
        first = ends[offsets(np.bincount(piece, minlength=len(ids)))]
        return cls(ids, _spread(grains.lower, grains.size, order, ends, first))

    def chosen(self, rows: np.ndarray) -> "Pieces":
        return Pieces(self.ids[rows], self.points[rows])

    def with_ghosts(self, lattice: Lattice, topology: Topology) -> "Pieces":
        """Together with those of other ranks in the layer of cells around this rank's. Collective."""
        targets = topology.ghost_targets(
            lattice.centres(self.ids), below=lattice.spacing, above=lattice.spacing
        )
        return Pieces(*map(GhostPlan(topology.comm, len(self.ids), targets).extended, self)).by_cell(lattice)

    def by_cell(self, lattice: Lattice) -> "Pieces":
        return self.chosen(np.lexsort((self.ids, lattice.keys_of(self.ids))))

    def in_cells(self) -> np.ndarray:
        """The points, in cells from the lower corner of their own."""
        return (self.points + 0.5) / _LEVELS

    def centroids(self, lattice: Lattice) -> np.ndarray:
        return (
            lattice.centres(self.ids) + ((self.points.mean(axis=1) + 0.5) / _LEVELS - 0.5) * lattice.spacing
        )

    def shares_in(self, shape: Geometry, lattice: Lattice) -> np.ndarray:
        """The share of each piece that lies in a geometry."""
        centres = lattice.centres(self.ids)
        distance = shape.as_region().distance(centres)
        shares, cut = 1.0 * (distance < 0), np.flatnonzero(np.abs(distance) < np.linalg.norm(lattice.spacing))
        for rows in np.array_split(cut, len(cut) // _BATCH + 1) if len(cut) else ():
            x = centres[rows, None] + (self.chosen(rows).in_cells() - 0.5) * lattice.spacing
            shares[rows] = shape.contains(x.reshape(-1, 3)).reshape(-1, _POINTS).mean(axis=1)
        return shares

    def shared(self, lattice: Lattice) -> "Pieces":
        """Those that are not alone in their cell."""
        same = np.diff(lattice.keys_of(self.ids), prepend=-1, append=-1) == 0
        return self.chosen(same[1:] | same[:-1])

    def in_sight(self, lattice: Lattice, x: np.ndarray, sight: Sight) -> np.ndarray:
        """The id of a piece that can be seen from each point, or -1; and -2 in a cell that has none listed."""
        keys = (np.floor(x / lattice.spacing).astype(np.int64) - lattice.first) @ lattice.strides
        ids, hidden = self._nearest(lattice, keys, x, sight, 1)
        return np.where(hidden, -1, np.where(ids < 0, -2, ids))

    def holding(self, lattice: Lattice, keys: np.ndarray, x: np.ndarray, sight: Sight | None) -> np.ndarray:
        """The id of the particle that holds each point ``x`` inside the compartment, given its cell's key.

        That is the one with the nearest point, among those that are in ``sight`` if any is.
        """
        ids = self._nearest(lattice, keys, x, sight, 2)[0]
        return np.where(ids < 0, keys, ids)

    def _nearest(
        self, lattice: Lattice, keys: np.ndarray, x: np.ndarray, sight: Sight | None, fewest: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ids, or -1 in a cell with less than the ``fewest`` pieces; and whether even that piece is hidden."""
        own, ids, unseen = lattice.keys_of(self.ids), np.full(len(keys), -1), np.zeros(len(keys), bool)
        first = np.searchsorted(own, keys)
        counts = np.searchsorted(own, keys, "right") - first
        asked = np.flatnonzero(counts >= fewest)
        for batch in np.array_split(asked, len(asked) // _BATCH + 1) if len(asked) else ():
            point, rows = batch.repeat(counts[batch]), ranges(first[batch], counts[batch])
            start = (x[point] - lattice.centres(keys[point])) / lattice.spacing + 0.5
            ends = self.chosen(rows).in_cells()
            distances = (((ends - start[:, None]) * lattice.spacing) ** 2).sum(axis=2)
            hidden = np.full(len(rows), sight is not None)
            # Rounding may have moved a point out of its piece, so several are tried.
            if sight is not None:
                for nearest in np.argsort(distances, axis=1)[:, [0, 1, 2, _POINTS // 2]].T:
                    left = np.flatnonzero(hidden)
                    hidden[left] = ~sight(keys[point[left]], start[left], ends[left, nearest[left]])
            order = np.lexsort((distances.min(axis=1), hidden, point))
            best = order[offsets(counts[batch])[:-1]]
            ids[batch], unseen[batch] = self.ids[rows[best]], hidden[best]
        return ids, unseen


@jit
def _spread(
    lower: np.ndarray, size: np.ndarray, order: np.ndarray, ends: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Points at even steps of each piece's volume. Those of the grains in ``order`` add up to ``ends``."""
    points, place = np.empty((len(first) - 1, _POINTS, 3), np.uint8), 0
    for piece in range(len(points)):
        for n in range(_POINTS):
            wanted = first[piece] + (first[piece + 1] - first[piece]) * (2 * n + 1) // (2 * _POINTS)
            while place + 1 < len(order) and ends[place + 1] <= wanted:
                place += 1
            y, z = 0.5 + n * 0.7549, 0.5 + n * 0.5698
            within = (wanted - ends[place]) / (ends[place + 1] - ends[place]), y - int(y), z - int(z)
            for axis in range(3):
                x = lower[order[place], axis] + within[axis] * size[order[place], axis]
                points[piece, n, axis] = min(max(int(x * _LEVELS), 0), _LEVELS - 1)
    return points


@jit
def piece_behind(
    keys: np.ndarray,
    ids: np.ndarray,
    points: np.ndarray,
    first: int,
    centre: np.ndarray,
    inward: np.ndarray,
    spacing: np.ndarray,
) -> int:
    """Of the pieces of one cell, from row ``first`` on, the id of the nearest behind a wall, or -1.

    The wall passes through the origin with the normal ``inward``, and the cell lies around ``centre``.
    """
    found, nearest, row = -1, np.inf, first
    while row < len(keys) and keys[row] == keys[first]:
        for point in range(_POINTS):
            depth = square = 0.0
            for axis in range(3):
                x = centre[axis] + ((points[row, point, axis] + 0.5) / _LEVELS - 0.5) * spacing[axis]
                depth, square = depth + x * inward[axis], square + x * x
            if depth > 0 and square < nearest:
                found, nearest = ids[row], square
        row += 1
    return found
