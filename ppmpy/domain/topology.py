"""A box cut into subdomains, each assigned to a rank."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.bisection import bisect
from ppmpy.domain.box import Box
from ppmpy.domain.cuts import Cuts, locate, ranks_near
from ppmpy.runtime.mpi import Comm, world

_RESOLUTION = 1 << 24  # cuts between free particles fall on a grid of this many cells per axis


class GhostTargets(NamedTuple):
    """Row ``rows[k]``, moved by ``shifts[k]``, is a ghost on rank ``ranks[k]``."""

    rows: np.ndarray
    ranks: np.ndarray
    shifts: np.ndarray


class Topology:
    """A decomposition of ``box`` over the ranks of ``comm``. Collective.

    Without ``cuts`` each rank gets an equal volume. Subdomain ``s`` spans ``lower[s]`` to ``upper[s]``
    and belongs to rank ``ranks[s]``. A point on a cut belongs to the upper side.
    """

    def __init__(
        self, box: Box, *, comm: Comm | None = None, cuts: Cuts | None = None, ranks: ArrayLike | None = None
    ) -> None:
        self.box = box
        self.comm = world(comm)
        self.cuts = _bisect(box, self.comm, np.empty((0, box.dimension)), None) if cuts is None else cuts
        self.lower, self.upper = self.cuts.boxes(box.lower, box.upper)
        self.ranks = np.asarray(np.arange(len(self.lower)) if ranks is None else ranks, np.int32)

    @classmethod
    def bisection(
        cls, box: Box, x: np.ndarray, *, weights: np.ndarray | None = None, comm: Comm | None = None
    ) -> "Topology":
        """Give each rank an equal share of the points ``x``, of which any rank holds any part. Collective."""
        return cls(box, comm=comm, cuts=_bisect(box, world(comm), x, weights))

    def owner(self, x: np.ndarray) -> np.ndarray:
        """The rank that owns each position, of shape (n, dimension), inside the box."""
        return locate(self.cuts, np.ascontiguousarray(x, float), self.ranks)

    def ghost_targets(self, x: np.ndarray, *, below: ArrayLike, above: ArrayLike) -> GhostTargets:
        """Where this rank's positions ``x`` and their periodic images are ghosts, when every subdomain has
        a layer ``below`` wide at its lower faces and ``above`` wide at its upper ones."""
        box = self.box
        under, over = np.full(box.dimension, below, float), np.full(box.dimension, above, float)
        pairs, shifts = [], []
        for image in product(*[(0, 1, -1) if periodic else (0,) for periodic in box.periodic]):
            shift, rows = np.array(image) * box.lengths, np.arange(len(x))
            for axis in np.flatnonzero(image):
                moved = x[rows, axis] + shift[axis]
                rows = rows[(moved >= box.lower[axis] - under[axis]) & (moved < box.upper[axis] + over[axis])]
            skip = -1 if any(image) else self.comm.rank
            pairs.append(ranks_near(self.cuts, self.ranks, x, rows, shift, under, over, skip))
            shifts.append(np.broadcast_to(shift, (len(pairs[-1]), box.dimension)))
        rows, ranks = np.concatenate(pairs).T
        return GhostTargets(rows, ranks, np.concatenate(shifts))


def _bisect(box: Box, comm: Comm, x: np.ndarray, weights: np.ndarray | None) -> Cuts:
    spacing = box.lengths / _RESOLUTION
    cells = ((x - box.lower) / spacing).clip(0, _RESOLUTION - 1).astype(np.int32)
    shape = np.full(box.dimension, _RESOLUTION)
    return bisect(comm, cells, weights, parts=comm.size, shape=shape, origin=box.lower, spacing=spacing)
