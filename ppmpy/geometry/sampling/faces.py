"""The open faces between the particles of a compartment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Cells, Lattice, find_rows, lower_bound, row_index, rows_in
from ppmpy.geometry.ray_patterns import FACE_RAYS
from ppmpy.geometry.sampling.splitting.joints import Joints
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks, grown

_BLOCK = 4096  # rows that stay in the cache
_ALIKE = 1e-4  # of a cell: what the rounding of crossings leaves between equal cells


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
        above: The same for the upper faces.
        open: Of shape (n, 3): the open fraction of the face.
        branches: A particle has several links through one face only where a split begins. These are the further ones.
    """

    below: np.ndarray
    above: np.ndarray
    open: np.ndarray
    branches: Branches

    def links(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows on the two sides of each face, in batches of bounded size."""
        for rows in chunks(len(self.below)):
            own = np.arange(rows.start, rows.stop, dtype=np.int32)
            yield from ((own, np.ascontiguousarray(below)) for below in self.below[rows].T)
        yield self.branches.row, self.branches.other

    def wall_area(self, whole: np.ndarray, apart: np.ndarray) -> float:
        """By Gauss's theorem, the wall of an owned particle has the size of its open faces' vector sum.

        ``whole`` is the area of a face normal to each axis. Along the axes whose bits are set in a particle's
        entry of ``apart``, the sum's part counts on its own.
        """
        return _wall_area(self.open, self.above, self.branches, whole, apart)


def find_faces(
    lattice: Lattice,
    topology: Topology,
    ghosts: GhostPlan,
    cells: Cells,
    joints: Joints | None,
    by_rays: bool,
) -> Faces:
    """From the faces of the particles that are whole ``cells``, and the ``joints`` of the others. Collective.

    ``by_rays`` says that the cells were measured by rays, and not counted in voxels. They are used up.
    """
    ghost_index, open_ = row_index(ghosts.fetch(cells.keys)), grown(cells.open, ghosts.fetch(cells.open))
    below, above = np.empty(open_.shape, np.int32), np.full(open_.shape, -1, np.int32)
    _find_neighbours(cells.keys, *ghost_index, lattice.strides, open_, below, above)
    if by_rays:
        _match_prisms(cells.filled, ghosts.fetch(cells.filled), below, open_)
    _close_dead_ends(below, open_)
    if joints is None:
        none = np.empty(0, np.int32)
        return Faces(below, above, open_, Branches(none, none, none, np.empty(0, np.float32)))

    def rows_of(wanted: np.ndarray) -> np.ndarray:
        own, theirs = rows_in(cells.keys, wanted), find_rows(ghost_index, wanted)
        return np.where(theirs >= 0, ghosts.owned + theirs, own).astype(np.int32)

    targets = topology.ghost_targets(
        lattice.centres(joints.upper), below=lattice.spacing, above=lattice.spacing
    )
    upper, lower, axis, area, is_main = map(
        GhostPlan(ghosts.comm, len(joints.upper), targets).extended, joints
    )
    ids, upper, lower = (upper, lower), rows_of(upper), rows_of(lower)
    main, further = ((upper >= 0) & (lower >= 0) & chosen for chosen in (is_main, ~is_main))
    below[upper[main], axis[main]], open_[upper[main], axis[main]] = lower[main], area[main]
    above[lower[main], axis[main]] = upper[main]
    upper, lower, side, area = (
        upper[further],
        lower[further],
        2 * axis[further].astype(np.int32),
        area[further],
    )
    both = np.r_[upper, lower], np.r_[lower, upper], np.r_[side, side + 1], np.r_[area, area]
    order = np.lexsort((np.r_[ids[1][further], ids[0][further]], both[0]))
    order = order[both[0][order] < ghosts.owned]
    return Faces(below, above, open_, Branches(*(column[order] for column in both)))


@jit
def _find_neighbours(
    keys: np.ndarray,
    ghost_keys: np.ndarray,
    ghost_rows: np.ndarray,
    strides: np.ndarray,
    open_: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
) -> None:
    """The keys are sorted, so a cursor in each list finds all neighbours along an axis in a single pass."""
    owned, ghosts = len(keys), len(ghost_keys)
    for start in range(0, len(open_), _BLOCK):
        for axis in range(3):
            a = b = -1
            for place in range(start, min(start + _BLOCK, len(open_))):
                row = np.uint64(place if place < owned else owned + ghost_rows[place - owned])
                wanted = (keys[row] if place < owned else ghost_keys[place - owned]) - strides[axis]
                if a < 0 or place == owned:
                    a, b = lower_bound(keys, wanted), lower_bound(ghost_keys, wanted)
                while a < owned and keys[np.uint64(a)] < wanted:
                    a += 1
                other = -1
                if a < owned and keys[np.uint64(a)] == wanted:
                    other, a = a, a + 1
                else:
                    while b < ghosts and ghost_keys[b] < wanted:
                        b += 1
                    other = owned + ghost_rows[b] if b < ghosts and ghost_keys[b] == wanted else -1
                other = other if open_[row, axis] > 0 else -1
                below[row, axis] = other
                if other >= 0:
                    above[np.uint64(other), axis] = row


@jit
def _match_prisms(filled: np.ndarray, of_ghosts: np.ndarray, below: np.ndarray, open_: np.ndarray) -> None:
    """Where a body does not change along y or z, make the faces across that axis as open as the cells are full.

    A face has fewer rays than a cell. Their errors mostly cancel, but along a flat wall they are the same in every
    cell, and would make a thin slab conduct several per cent too much or too little.
    """
    matched, owned = np.zeros(len(below), np.uint8), len(filled)
    for row in range(len(below)):
        share = filled[row] if row < owned else of_ghosts[row - owned]
        for axis in range(1, 3):
            other = below[row, axis]
            if other >= 0 and _ALIKE < abs(open_[row, axis] - share) <= 1 / FACE_RAYS:
                theirs = filled[other] if other < owned else of_ghosts[other - owned]
                if abs(theirs - share) + abs(open_[other, axis] - open_[row, axis]) < _ALIKE:
                    matched[row] |= axis
    for row in range(len(below)):
        for axis in range(1, 3 if matched[row] else 0):
            if matched[row] & axis:
                open_[row, axis] = filled[row] if row < owned else of_ghosts[row - owned]


@jit
def _close_dead_ends(below: np.ndarray, open_: np.ndarray) -> None:
    others, shares = below.reshape(-1), open_.reshape(-1)
    for face in range(len(others)):
        shares[face] = shares[face] if others[face] >= 0 else 0


@jit
def _wall_area(
    open_: np.ndarray, above: np.ndarray, branches: Branches, whole: np.ndarray, apart: np.ndarray
) -> float:
    net, branch, total, part = np.empty(3), 0, 0.0, 0.0
    for row in range(len(apart)):
        for axis in range(3):
            other = above[row, axis]
            net[axis] = (other >= 0) * np.float64(open_[np.uint32(max(other, 0)), axis]) - open_[row, axis]
        while branch < len(branches.row) and branches.row[branch] == row:
            net[branches.side[branch] // 2] += (2 * (branches.side[branch] % 2) - 1) * branches.open[branch]
            branch += 1
        square = plain = 0.0
        for axis in range(3):
            area = whole[axis] * abs(net[axis])
            square, plain = (square, plain + area) if apart[row] >> axis & 1 else (square + area**2, plain)
        part += np.sqrt(square) + plain
        if row % _BLOCK == 0:  # Short sums keep rounding errors small.
            total, part = total + part, 0.0
    return total + part
