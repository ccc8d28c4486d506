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
        wanted = first[:-1, None] + np.diff(first)[:, None] * (2 * np.arange(_POINTS) + 1) // (2 * _POINTS)
        place = np.searchsorted(ends, wanted, "right") - 1
        within = np.empty((*place.shape, 3))
        within[..., 0] = (wanted - ends[place]) / (ends[place + 1] - ends[place])
        within[..., 1:] = (0.5 + np.arange(_POINTS)[:, None] * np.array([0.7549, 0.5698])) % 1
        points = grains.lower[order[place]] + within * grains.size[order[place]]
        return cls(ids, (points * _LEVELS).clip(0, _LEVELS - 1).astype(np.uint8))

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

    def holding(self, lattice: Lattice, keys: np.ndarray, x: np.ndarray, sight: Sight | None) -> np.ndarray:
        """The id of the particle that holds each point ``x`` inside the compartment, given its cell's key.

        That is the one with the nearest point, among those that are in ``sight`` if any is.
        """
        own, ids = lattice.keys_of(self.ids), keys.copy()
        first = np.searchsorted(own, keys)
        counts = np.searchsorted(own, keys, "right") - first
        asked = np.flatnonzero(counts > 1)
        for batch in np.array_split(asked, len(asked) // _BATCH + 1) if len(asked) else ():
            point, rows = batch.repeat(counts[batch]), ranges(first[batch], counts[batch])
            start = (x[point] - lattice.centres(keys[point])) / lattice.spacing + 0.5
            ends = self.chosen(rows).in_cells()
            distances = (((ends - start[:, None]) * lattice.spacing) ** 2).sum(axis=2)
            hidden = np.full(len(rows), sight is not None)
            # Rounding may have moved a point out of its piece, so several are tried.
            if sight is not None:
                for nearest in np.argsort(distances, axis=1)[:, :3].T:
                    left = np.flatnonzero(hidden)
                    hidden[left] = ~sight(keys[point[left]], start[left], ends[left, nearest[left]])
            order = np.lexsort((distances.min(axis=1), hidden, point))
            ids[batch] = self.ids[rows[order[offsets(counts[batch])[:-1]]]]
        return ids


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
