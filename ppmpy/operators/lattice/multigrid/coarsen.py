"""The next coarser level of a multigrid.

An *aggregate* is a set of particles in one block of 2 × 2 × 2 cells that are strongly linked within the block, so no
aggregate bridges a gap. It is named after the lowest id of the finest level in it. A block that spans ranks is
treated like any other, so the aggregates are the same on any rank count.
"""

from typing import NamedTuple

import numpy as np

from ppmpy.domain.topology import GhostTargets
from ppmpy.geometry.components import component_roots, lowest_ids
from ppmpy.geometry.lattice import lower_bound
from ppmpy.geometry.membrane.patches import add_pairs
from ppmpy.operators.lattice import strips
from ppmpy.operators.lattice.exchange import Placement
from ppmpy.operators.lattice.multigrid.level import Edges, Level
from ppmpy.operators.lattice.multigrid.strength import STRONG, strong_for_both, strong_for_either
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import chunks, grown

_FEWEST_PER_RANK = 2000  # a level with fewer is gathered on fewer ranks
#: The level that is solved directly has at most about this many particles with links.
COARSEST = 1500


class Transfer(NamedTuple):
    """For each owned particle of a level, the row of its aggregate in the next. Rows past the owned are ``ghosts``."""

    group: np.ndarray
    ghosts: GhostPlan


class Coarser(NamedTuple):
    """A ``level`` with the ``names`` of its owned particles, in the order of their blocks."""

    level: Level
    names: np.ndarray
    transfer: Transfer
    is_last: bool


class Blocks(NamedTuple):
    """The blocks of 2^``depth`` cells a side."""

    placement: Placement
    depth: int

    def keys(self, names: np.ndarray) -> np.ndarray:
        """The indices along z, y and x of each one's block, in 21 bits each."""
        per_cell, shape = self.placement.ids_per_cell, self.placement.lattice.shape
        return _block_keys(names, per_cell, shape, self.depth, np.empty(len(names), np.int64))

    def owners(self, keys: np.ndarray, stride: int) -> np.ndarray:
        """Every ``stride``-th rank takes the blocks of those that follow it."""
        lattice, topology = self.placement.lattice, self.placement.topology
        if stride >= topology.comm.size:
            return np.zeros(len(keys), np.int32)
        corners = _corners(keys, self.depth, lattice.origin, lattice.spacing)
        return topology.owner(corners) // stride * stride


def coarsen(
    fine: Level,
    names: np.ndarray,
    blocks: Blocks,
    softening: float,
    has_contrast: bool,
    coarsest: int | None = None,
) -> Coarser:
    """The coarse weights are the sums of the fine ones times ``softening``. Collective."""
    ghosts, comm = fine.ghosts, fine.ghosts.comm
    block = blocks.keys(names)
    block = grown(block, ghosts.fetch(block))
    if not blocks.placement.lattice.shape.max() >> blocks.depth:
        # Once one block holds everything, weak links join too, so that the levels come to an end.
        links = strong_for_either(fine, block, 0.0)
    elif has_contrast or blocks.depth > 1:
        links = strong_for_both(fine, block, STRONG, names)
    else:
        # With one diffusivity, only slivers at the wall are slow, and they lie beside a lumen and not within it.
        # So the finest level, which costs most, can do with the simpler rule.
        links = strong_for_either(fine, block, STRONG)
    roots = component_roots(len(block), links)
    del block, links
    fragment, labels = lowest_ids(ghosts, names, roots)
    del roots
    keys, has_rows = blocks.keys(labels), np.arange(len(labels)) <= fragment[: ghosts.owned].max(initial=-1)
    heads = _count_heads(names, labels, fragment, fine.diagonal)
    linked = int(allreduce(comm, heads))
    is_last = linked <= (coarsest or COARSEST)
    stride = comm.size if is_last else 1 << int(comm.size * _FEWEST_PER_RANK // linked).bit_length()
    owners = blocks.owners(keys, stride)

    # The owner of a block learns of the aggregates in it.
    away = has_rows & (owners != comm.rank)
    told = Route(comm, owners[away]).send(labels[away])
    own, own_keys = _in_order(
        np.r_[labels[has_rows & ~away], told], np.r_[keys[has_rows & ~away], blocks.keys(told)]
    )

    # So it does of the links of their parts on other ranks.
    sent = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 1))]
    if away.any():
        leaving = [_leaving(*edges, fragment, away, labels) for edges in fine.edges()]
        sent = list(add_pairs(*map(np.concatenate, zip(*leaving, strict=True))))
    route = Route(comm, blocks.owners(blocks.keys(sent[0]), stride))
    one, other, weight = map(route.send, sent)

    places = _rows(own, own_keys, labels, keys)
    foreign = np.unique(np.r_[labels[places < 0], other[_rows(own, own_keys, other, blocks.keys(other)) < 0]])

    def rows_of(names: np.ndarray, found: np.ndarray | None = None) -> np.ndarray:
        rows = _rows(own, own_keys, names, blocks.keys(names)) if found is None else found
        rows[rows < 0] = len(own) + np.searchsorted(foreign, names[rows < 0])
        return rows

    def plan_for(wanted: np.ndarray) -> tuple[GhostPlan, np.ndarray]:
        """Ghosts of some of the foreign aggregates, and for all rows their new ones."""
        wanted = np.unique(wanted[wanted >= len(own)])
        asking = Route(comm, blocks.owners(blocks.keys(foreign[wanted - len(own)]), stride))
        targets = GhostTargets(rows_of(asking.send(foreign[wanted - len(own)])), asking.sources)
        renumbered = np.arange(len(own) + len(foreign), dtype=np.int32)
        renumbered[wanted[asking.order]] = len(own) + np.arange(len(wanted))
        return GhostPlan(comm, len(own), targets), renumbered

    places = rows_of(labels, places)
    table = LinkTable(np.r_[own_keys, blocks.keys(foreign)], len(own))
    group = _look_up(places, fragment)
    for edges in fine.edges():
        table.add(edges, group)
    table.add(
        Edges(rows_of(one), rows_of(other), weight[:, 0]), np.arange(len(own) + len(foreign), dtype=np.int32)
    )
    level = table.level(*plan_for(table.ends_beyond(len(own))), softening * fine.unit)
    plan, renumbered = plan_for(places[has_rows])
    return Coarser(level, own, Transfer(_look_up(renumbered, group[: ghosts.owned]), plan), is_last)


class LinkTable:
    """Adds up links between rows that lie in the blocks ``keys``, of which the first are ``owned``.

    A link goes into the slot of the side that it leads to, where neighbouring rows have theirs too.
    """

    def __init__(self, keys: np.ndarray, owned: int) -> None:
        self._keys = keys
        self._other, self._weight = (
            np.full((owned, strips.SIDES), -1, np.int32),
            np.zeros((owned, strips.SIDES)),
        )
        self._spilt = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty((0, 1)))]

    def add(self, edges: Edges, group: np.ndarray) -> None:
        """``group`` gives the row of each end. Links that start in no owned row are left out."""
        self._spilt.append(_add_links(*edges, group, self._keys, self._other, self._weight))

    def ends_beyond(self, row: int) -> np.ndarray:
        return np.concatenate(
            [one[one >= row] for one in (self._other, *(spilt[1] for spilt in self._spilt))]
        )

    def level(self, ghosts: GhostPlan, renumbered: np.ndarray, unit: float) -> Level:
        renumbered = np.append(renumbered, np.int32(-1))

        def stencils(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return (
                renumbered.take(self._other[rows]),
                self._weight[rows].astype(np.float32),
                self._keys[rows] >> 21,
            )

        row, other, weight = add_pairs(*map(np.concatenate, zip(*self._spilt, strict=True)))
        spurs = strips.Spurs(row, renumbered[other], weight[:, 0].astype(np.float32))
        return Level(ghosts, *strips.pack(stencils, ghosts.owned), spurs, unit)


def _look_up(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Replace the ``rows`` by their entries, in place."""
    for part in chunks(len(rows)):
        rows[part] = table.take(rows[part])
    return rows


def _in_order(names: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct names, and their keys, sorted by key and then by name."""
    order = np.argsort(keys, kind="stable")
    names, keys = names[order], keys[order]
    same = np.diff(keys, prepend=-1, append=-1) == 0
    crowded = np.flatnonzero(same[1:] | same[:-1])
    names[crowded] = names[crowded][np.lexsort((names[crowded], keys[crowded]))]
    new = np.diff(names, prepend=-1) != 0
    return names[new], keys[new]


@jit
def _block_keys(
    names: np.ndarray, per_cell: int, shape: np.ndarray, depth: int, keys: np.ndarray
) -> np.ndarray:
    start, upper = -shape[0], 0
    for n in range(len(names)):
        cell = names[n] if per_cell == 1 else names[n] // per_cell
        # Divisions are slow, and most cells share a line with the one before.
        if not 0 <= cell - start < shape[0]:
            line = cell // shape[0]
            start = line * shape[0]
            upper = (line // shape[1] % shape[2]) >> depth << 42 | (line % shape[1]) >> depth << 21
        keys[n] = upper | (cell - start) >> depth
    return keys


@jit
def _corners(keys: np.ndarray, depth: int, origin: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The centre of each block's lowest cell."""
    x = np.empty((len(keys), 3))
    for n in range(len(keys)):
        for axis in range(3):
            x[n, axis] = origin[axis] + (((keys[n] >> 21 * axis & 0x1FFFFF) << depth) + 0.5) * spacing[axis]
    return x


@jit
def _count_heads(names: np.ndarray, labels: np.ndarray, fragment: np.ndarray, diagonal: np.ndarray) -> int:
    """The owned particles that have links, and give their name to an aggregate."""
    count = 0
    for row in range(len(names)):
        count += (labels[fragment[row]] == names[row]) & (diagonal[row] > 0)
    return count


@jit
def _leaving(
    row: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    fragment: np.ndarray,
    away: np.ndarray,
    labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The links out of the fragments that are ``away``, by the names at their ends."""
    one, two, weights = np.empty(len(row), np.int64), np.empty(len(row), np.int64), np.empty((len(row), 1))
    count = 0
    for k in range(len(row)):
        a = fragment[np.uint32(row[k])]
        if away[np.uint32(a)] and labels[a] != labels[fragment[other[k]]]:
            one[count], two[count], weights[count, 0] = labels[a], labels[fragment[other[k]]], weight[k]
            count += 1
    return one[:count].copy(), two[:count].copy(), weights[:count].copy()


@jit
def _rows(own: np.ndarray, own_keys: np.ndarray, names: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The row of each name among ``own``, or -1."""
    rows, row = np.full(len(names), -1, np.int32), 0
    for n in range(len(names)):
        if not (row + 1 < len(own) and own[row + 1] == names[n]):
            row = lower_bound(own_keys, keys[n])
            if row < len(own) and own[row] != names[n]:
                row += lower_bound(own[row : lower_bound(own_keys, keys[n] + 1)], names[n])
        else:
            row += 1
        if row < len(own) and own[row] == names[n]:
            rows[n] = row
    return rows


@jit
def _add_links(
    row: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    group: np.ndarray,
    keys: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the links whose slots were taken."""
    one, two, spilt, count = np.empty_like(row), np.empty_like(row), np.empty((len(row), 1)), 0
    for k in range(len(row)):
        i, j = np.uint32(group[np.uint32(row[k])]), np.uint32(group[np.uint32(other[k])])
        if i == j or i >= len(others):
            continue
        step = keys[j] - keys[i]
        side = np.uint32(2 * ((abs(step) >= 1 << 20) + (abs(step) >= 1 << 41)) + (step > 0))
        if others[i, side] < 0 or others[i, side] == j:
            others[i, side] = j
            weights[i, side] += weight[k]
        else:
            one[count], two[count], spilt[count, 0] = i, j, weight[k]
            count += 1
    return one[:count].copy(), two[:count].copy(), spilt[:count].copy()
