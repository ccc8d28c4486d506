"""The open faces between the particles of a compartment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Cells, Lattice, RowIndex, find_rows, row_index
from ppmpy.geometry.sampling.splitting.joints import Joints
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks


class Branches(NamedTuple):
    """Links from the particle in ``row`` to that in ``other``, through the share ``open`` of one of its faces.

    Each is listed from those of its ends that this rank owns, in the order of their rows.

    Attributes:
        side: Twice the axis, plus 1 for the upper face.
    """

    row: np.ndarray
    other: np.ndarray
    side: np.ndarray
    open: np.ndarray


class Faces(NamedTuple):
    """The lower faces of the owned particles and then the ghosts.

    Attributes:
        below: Of shape (n, 3): the row of the particle across the face, or -1 if the face is closed.
        open: Of shape (n, 3): the open fraction of the face.
        branches: A particle has several links through one face only where a split begins. These are the further ones.
    """

    below: np.ndarray
    open: np.ndarray
    branches: Branches

    def above(self, owned: int) -> np.ndarray:
        """For the owned particles, the row of the particle across each upper face, or -1."""
        return _invert(self.below, owned)

    def links(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows on the two sides of each face, in batches of bounded size."""
        for rows in chunks(len(self.below)):
            yield np.arange(rows.start, rows.stop, dtype=np.int32).repeat(3), self.below[rows].ravel()
        yield self.branches.row, self.branches.other

    def wall_area(self, whole: np.ndarray, apart: np.ndarray) -> float:
        """By Gauss's theorem, the wall of an owned particle has the size of its open faces' vector sum.

        ``whole`` is the area of a face normal to each axis. Along the axes whose bits are set in a particle's
        entry of ``apart``, the sum's part counts on its own.
        """
        return float(_wall_areas(self.open, self.above(len(apart)), self.branches, whole, apart).sum())


def find_faces(
    lattice: Lattice, topology: Topology, ghosts: GhostPlan, cells: Cells, joints: Joints | None
) -> Faces:
    """From the faces of the particles that are whole ``cells``, and the ``joints`` of the others. Collective."""
    ghost_index, open_ = row_index(ghosts.fetch(cells.keys)), ghosts.extended(cells.open)
    below = _find_below(cells.keys, *ghost_index, lattice.strides, open_)
    if joints is None:
        none = np.empty(0, np.int32)
        return Faces(below, open_, Branches(none, none, none, np.empty(0, np.float32)))

    def rows_of(ids: np.ndarray) -> np.ndarray:
        own, theirs = (
            find_rows(RowIndex(cells.keys, np.arange(ghosts.owned)), ids),
            find_rows(ghost_index, ids),
        )
        return np.where(theirs >= 0, ghosts.owned + theirs, own).astype(np.int32)

    targets = topology.ghost_targets(
        lattice.centres(joints.upper), below=lattice.spacing, above=lattice.spacing
    )
    upper, lower, axis, area, is_main = map(
        GhostPlan(ghosts.comm, len(joints.upper), targets).extended, joints
    )
    upper, lower = rows_of(upper), rows_of(lower)
    main, further = ((upper >= 0) & (lower >= 0) & chosen for chosen in (is_main, ~is_main))
    below[upper[main], axis[main]], open_[upper[main], axis[main]] = lower[main], area[main]
    upper, lower, side, area = (
        upper[further],
        lower[further],
        2 * axis[further].astype(np.int32),
        area[further],
    )
    both = np.r_[upper, lower], np.r_[lower, upper], np.r_[side, side + 1], np.r_[area, area]
    order = np.lexsort((np.r_[cells.keys, ghosts.fetch(cells.keys)][both[1]], both[0]))
    order = order[both[0][order] < ghosts.owned]
    return Faces(below, open_, Branches(*(column[order] for column in both)))


@jit
def _find_below(
    keys: np.ndarray, ghost_keys: np.ndarray, ghost_rows: np.ndarray, strides: np.ndarray, open_: np.ndarray
) -> np.ndarray:
    """The row of the cell below each face. Faces with no cell below them are closed in ``open_``.

    The keys are sorted, so one cursor for each list and axis finds all neighbours in a single pass.
    """
    below = np.full((len(open_), 3), -1, np.int32)
    cursors = np.zeros((2, 3), np.int64)
    for place in range(len(open_)):
        ghost = place - len(keys)
        row, key = (place, keys[place]) if ghost < 0 else (len(keys) + ghost_rows[ghost], ghost_keys[ghost])
        if ghost == 0:
            cursors[:] = 0
        for axis in range(3):
            wanted, a, b = key - strides[axis], cursors[0, axis], cursors[1, axis]
            while a < len(keys) and keys[a] < wanted:
                a += 1
            while b < len(ghost_keys) and ghost_keys[b] < wanted:
                b += 1
            cursors[0, axis], cursors[1, axis] = a, b
            if open_[row, axis] > 0 and a < len(keys) and keys[a] == wanted:
                below[row, axis] = a
            elif open_[row, axis] > 0 and b < len(ghost_keys) and ghost_keys[b] == wanted:
                below[row, axis] = len(keys) + ghost_rows[b]
            else:
                open_[row, axis] = 0
    return below


@jit
def _invert(below: np.ndarray, owned: int) -> np.ndarray:
    above = np.full((owned, 3), -1, np.int32)
    for row in range(len(below)):
        for axis in range(3):
            if 0 <= below[row, axis] < owned:
                above[below[row, axis], axis] = row
    return above


@jit
def _wall_areas(
    open_: np.ndarray, above: np.ndarray, branches: Branches, whole: np.ndarray, apart: np.ndarray
) -> np.ndarray:
    areas, net, branch = np.empty(len(above)), np.empty(3), 0
    for row in range(len(above)):
        for axis in range(3):
            net[axis] = (open_[above[row, axis], axis] if above[row, axis] >= 0 else 0.0) - open_[row, axis]
        while branch < len(branches.row) and branches.row[branch] == row:
            net[branches.side[branch] // 2] += (2 * (branches.side[branch] % 2) - 1) * branches.open[branch]
            branch += 1
        square = plain = 0.0
        for axis in range(3):
            part = whole[axis] * abs(net[axis])
            square, plain = (square, plain + part) if apart[row] >> axis & 1 else (square + part**2, plain)
        areas[row] = np.sqrt(square) + plain
    return areas
