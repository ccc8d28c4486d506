"""Splitting the cells that hold several separate pieces of a compartment into one particle for each.

Sampling measures each cell as a whole. Each geometry then names the cells that may hold more than one piece, and
only those are looked into, by rays or by voxels. The largest piece keeps the cell's key as its id.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.lattice import AROUND, Cells, Lattice, rows_in
from ppmpy.geometry.sampling.splitting.by_rays import Body, dissect_by_rays
from ppmpy.geometry.sampling.splitting.by_voxels import dissect_by_voxels
from ppmpy.geometry.sampling.splitting.joints import Joints, Ports, join_ports
from ppmpy.geometry.sampling.splitting.parts import Dissection
from ppmpy.geometry.sampling.splitting.pieces import Pieces, Sight
from ppmpy.geometry.sources.base import Geometry
from ppmpy.runtime.mpi import allreduce, collective
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import grown

#: Cells that are looked into together. A level set's probe costs nothing to make, so its lines can stay in the cache.
_BATCH, _CONTOURED_BATCH = 2048, 512


class Splits(NamedTuple):
    """The particles of the cells that were looked into, and all links through the faces of those that changed."""

    pieces: Pieces
    joints: Joints | None


def split_cells(
    geometry: Geometry,
    holes: Sequence[Geometry],
    lattice: Lattice,
    topology: Topology,
    cells: Cells,
    between: np.ndarray,
) -> tuple[Cells, Splits]:
    """This rank's particles, sorted by id, with the faces closed that ``Splits`` takes over. Collective.

    ``between`` are the keys of the cells that the walls of more than one of the geometry and its ``holes`` cut.
    The ``cells`` are used up.
    """
    imaged = any(one.has_voxels for one in (geometry, *holes))
    with collective(topology.comm):
        crowded = _crowded(geometry, holes, lattice, cells.keys, between)
    if imaged:
        with collective(topology.comm):
            dissections = dissect_by_voxels(geometry, holes, lattice, cells, crowded)
            found = [_pieces_of(one, lattice, cells) for one in dissections]
    else:
        found = _by_rays(geometry, holes, lattice, topology, cells, crowded)
    found.append((*Pieces.none(), np.empty(0, np.float32), *Ports.none()))
    ids, points, filled, *ports = map(np.concatenate, zip(*found, strict=True))
    pieces = Pieces(ids, points).by_cell(lattice)
    if not allreduce(topology.comm, len(ports[0])):
        return cells, Splits(pieces, None)
    if keeps_fault("pieces that share a cell are joined", mended_in=2):
        return cells, Splits(Pieces.none(), None)
    joints, faces = join_ports(Ports(*ports), lattice, topology, cells if imaged else None)

    further = np.flatnonzero(ids >= lattice.size)
    further = further[np.argsort(ids[further])]
    rows = rows_in(cells.keys, faces // 3)
    cells.open[rows[rows >= 0], faces[rows >= 0] % 3] = 0
    split = Cells(
        *map(grown, cells, (ids[further], filled[further], np.zeros((len(further), 3), np.float32)))
    )
    split.filled[np.searchsorted(split.keys, ids)] = filled
    return split, Splits(pieces, joints)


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

    A level set's ridge fades where its slit reaches another wall, so each slit is followed from cell to cell. That
    starts at the cells that it divides, and at those whose face it lies in.
    """
    found, contoured = [], [one for one in (geometry, *holes) if one.is_contoured]

    def beside(batches: Sequence[np.ndarray]) -> np.ndarray:
        keys = np.concatenate([np.empty(0, np.int64), *batches])
        around = np.unique(keys[:, None] + AROUND @ lattice.strides)
        return np.isin(cells.keys, Route(topology.comm, topology.owner(lattice.centres(around))).send(around))

    if contoured:
        crowded |= beside([keys for one in contoured for keys in one.tally().switched])
    rows, size = np.flatnonzero(crowded), _CONTOURED_BATCH if geometry.is_contoured else _BATCH
    while allreduce(topology.comm, len(rows)):
        changed = []
        with collective(topology.comm):
            for start in range(0, len(rows), size):
                batch = cells.chosen(rows[start : start + size])
                found.append(
                    _pieces_of(one := dissect_by_rays(geometry, holes, lattice, batch), lattice, cells)
                )
                changed.append(one.keys[one.misjudged])
        if not contoured:
            break
        rows = np.flatnonzero(beside(changed) & ~crowded)
        crowded[rows] = True
    return found


def _pieces_of(found: Dissection, lattice: Lattice, cells: Cells) -> tuple[np.ndarray, ...]:
    """The columns of ``Pieces``, the share of its cell that each fills, and the columns of ``Ports``.

    The grains only share out the cell's volume, which must add up with the holes'.
    """
    keys, misjudged, grains, openings = found
    parts, first, part = np.unique(grains.part, return_index=True, return_inverse=True)
    cell, volume = grains.cell[first], np.bincount(part, grains.volume)
    order = np.lexsort((-volume, cell))
    number = np.empty(len(parts), np.int64)
    number[order] = np.arange(len(parts)) - np.searchsorted(cell[order], cell[order])
    id_of_part = keys[cell] + lattice.size * number.clip(max=lattice.most_pieces - 1)
    ids, piece = np.unique(id_of_part, return_inverse=True)
    filled, own = np.bincount(piece, volume).astype(float), np.searchsorted(keys, lattice.keys_of(ids))
    filled = cells.filled[np.searchsorted(cells.keys, keys[own])] * (filled / np.bincount(own, filled)[own])

    # A part without a volume has no particle, and so its openings lead nowhere.
    owner = np.append(id_of_part, -1)[rows_in(parts, openings.part)]
    count = np.count_nonzero(misjudged)
    # Every face gets a port, if only an empty one, to say that its cell was looked into.
    cell = np.r_[openings.cell, np.flatnonzero(misjudged).repeat(6)]
    axis, upper = np.divmod(np.r_[openings.side, np.tile(np.arange(6), count)], 2)
    ports = Ports(
        3 * (keys[cell] + upper * lattice.strides[axis]) + axis,
        upper > 0,
        np.r_[owner, np.full(6 * count, -1)],
        *(np.r_[column, np.zeros(6 * count)] for column in openings[3:]),
    )
    return *Pieces.filled_with(ids, grains, piece[part]), filled.astype(np.float32), *ports
