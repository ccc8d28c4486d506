"""Splitting the cells that hold several separate pieces of a compartment into one particle for each.

Sampling measures each cell as a whole. Each geometry then names the cells that may hold more than one piece, and
only those are looked into, by rays or by voxels. The largest piece keeps the cell's key as its id.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.lattice import Cells, Lattice, RowIndex, find_rows
from ppmpy.geometry.sampling.splitting.by_rays import Body, dissect_by_rays
from ppmpy.geometry.sampling.splitting.by_voxels import dissect_by_voxels
from ppmpy.geometry.sampling.splitting.joints import Joints, Ports, join_ports
from ppmpy.geometry.sampling.splitting.parts import Dissection
from ppmpy.geometry.sampling.splitting.pieces import Pieces, Sight
from ppmpy.geometry.sources.base import Geometry
from ppmpy.runtime.mpi import allreduce, collective
from ppmpy.runtime.route import Route

_AROUND = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_SIZEABLE, _MOSTLY = 0.05, 0.6  # shares of a cell or a face
_BATCH = 2048  # cells that are looked into together


class Splits(NamedTuple):
    """The particles of the cells that were looked into and changed, and all links through those cells' faces.

    Attributes:
        has_narrow_gap: Whether, on any rank, they show a gap narrower than about half a spacing.
    """

    pieces: Pieces
    joints: Joints
    has_narrow_gap: bool


def split_cells(
    geometry: Geometry,
    holes: Sequence[Geometry],
    lattice: Lattice,
    topology: Topology,
    cells: Cells,
    between: np.ndarray,
) -> tuple[Cells, Splits | None]:
    """This rank's particles, sorted by id, with the faces closed that ``Splits`` takes over. Collective.

    ``between`` are the keys of the cells that the walls of more than one of the geometry and its ``holes`` cut.
    """
    imaged = any(one.has_voxels for one in (geometry, *holes))
    with collective(topology.comm):
        crowded = _crowded(geometry, holes, lattice, cells.keys, between)
    if imaged:
        with collective(topology.comm):
            dissections = dissect_by_voxels(geometry, holes, lattice, cells, crowded)
            found = [_pieces_of(one, lattice, cells, False) for one in dissections]
    else:
        found = _by_rays(geometry, holes, lattice, topology, cells, crowded)
    if not allreduce(topology.comm, len(found)):
        return cells, None
    if keeps_fault("pieces that share a cell are joined", mended_in=2):
        return cells, None
    found.append((*Pieces.none(), np.empty(0, np.float32), *Ports.none()))
    ids, points, filled, *ports = map(np.concatenate, zip(*found, strict=True))
    joints, faces = join_ports(Ports(*ports), lattice, topology, cells if imaged else None)

    further = np.flatnonzero(ids >= lattice.size)
    further = further[np.argsort(ids[further])]
    split = Cells(
        np.r_[cells.keys, ids[further]],
        np.r_[cells.filled, filled[further]],
        np.r_[cells.open, np.zeros((len(further), 3), np.float32)],
    )
    split.filled[np.searchsorted(split.keys, ids)] = filled
    rows = find_rows(RowIndex(cells.keys, np.arange(len(cells.keys))), faces // 3)
    faces, rows = faces[rows >= 0], rows[rows >= 0]
    split.open[rows, faces % 3] = 0

    shut = ~np.isin(faces, 3 * lattice.keys_of(joints.upper) + joints.axis)
    divided = np.searchsorted(cells.keys, lattice.keys_of(ids[further][filled[further] > _SIZEABLE]))
    narrow = (cells.open[rows, faces % 3][shut] > _MOSTLY).sum() + (cells.filled[divided] > _MOSTLY).sum()
    return split, Splits(Pieces(ids, points).by_cell(lattice), joints, bool(allreduce(topology.comm, narrow)))


def sight_within(geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice) -> Sight | None:
    """What tells whether a line crosses a wall that is not an image's, if there is such a wall."""
    outer, others = None if geometry.has_voxels else geometry, [one for one in holes if not one.has_voxels]

    def sight(keys: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        if not len(keys):
            return np.zeros(0, bool)
        keys, cell = np.unique(keys, return_inverse=True)
        return Body(outer, others, lattice, keys).clear(cell, start, end)

    return sight if outer or others else None


def _crowded(
    geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice, keys: np.ndarray, between: np.ndarray
) -> np.ndarray:
    """Whether a wall that is not an image's may divide each cell."""
    walls = [one for one in (geometry, *holes) if not one.has_voxels]
    crowded = np.isin(keys, between) if walls and len(between) else np.zeros(len(keys), bool)
    for one in walls:
        crowded |= one.crowded_cells(lattice, keys, one is not geometry)
    return crowded


def _by_rays(
    geometry: Geometry,
    holes: Sequence[Geometry],
    lattice: Lattice,
    topology: Topology,
    cells: Cells,
    crowded: np.ndarray,
) -> list[tuple[np.ndarray, ...]]:
    """``_pieces_of`` the cells that need it. Collective.

    A level set's ridge fades where its slit reaches another wall, so each slit is followed from cell to cell.
    """
    found, rows = [], np.flatnonzero(crowded)
    while allreduce(topology.comm, len(rows)):
        changed = [np.empty(0, np.int64)]
        with collective(topology.comm):
            for start in range(0, len(rows), _BATCH):
                batch = cells.chosen(rows[start : start + _BATCH])
                if len((one := dissect_by_rays(geometry, holes, lattice, batch)).keys):
                    found.append(_pieces_of(one, lattice, cells, not holes))
                    changed.append(one.keys)
        if not any(one.is_contoured for one in (geometry, *holes)):
            break
        around = np.unique(np.concatenate(changed)[:, None] + _AROUND @ lattice.strides)
        around = Route(topology.comm, topology.owner(lattice.centres(around))).send(around)
        rows = np.flatnonzero(np.isin(cells.keys, around) & ~crowded)
        crowded[rows] = True
    return found


def _pieces_of(found: Dissection, lattice: Lattice, cells: Cells, exact: bool) -> tuple[np.ndarray, ...]:
    """The columns of ``Pieces``, the share of its cell that each fills, and the columns of ``Ports``.

    Unless the grains are ``exact``, they only share out the cell's volume, which must add up with the holes'.
    """
    keys, grains, openings = found
    parts, first, part = np.unique(grains.part, return_index=True, return_inverse=True)
    cell, volume = grains.cell[first], np.bincount(part, grains.volume)
    order = np.lexsort((-volume, cell))
    number = np.empty(len(parts), np.int64)
    number[order] = np.arange(len(parts)) - np.searchsorted(cell[order], cell[order])
    id_of_part = keys[cell] + lattice.size * number.clip(max=lattice.most_pieces - 1)
    ids, piece = np.unique(id_of_part, return_inverse=True)
    filled, own = np.bincount(piece, volume).astype(float), np.searchsorted(keys, lattice.keys_of(ids))
    if not exact:
        filled *= cells.filled[np.searchsorted(cells.keys, keys[own])] / np.bincount(own, filled)[own]

    # A part without a volume has no particle, and so its openings lead nowhere.
    owner = np.append(id_of_part, -1)[find_rows(RowIndex(parts, np.arange(len(parts))), openings.part)]
    # Every face gets a port, if only an empty one, to say that its cell was looked into.
    cell = np.r_[openings.cell, np.arange(len(keys)).repeat(6)]
    axis, upper = np.divmod(np.r_[openings.side, np.tile(np.arange(6), len(keys))], 2)
    ports = Ports(
        3 * (keys[cell] + upper * lattice.strides[axis]) + axis,
        upper > 0,
        np.r_[owner, np.full(6 * len(keys), -1)],
        *(np.r_[column, np.zeros(6 * len(keys))] for column in openings[3:]),
    )
    return *Pieces.filled_with(ids, grains, piece[part]), filled.astype(np.float32), *ports
