"""An adaptive quadtree or octree over points that stay on their ranks.

The tree is the same for any rank count and any distribution of the points. A cell is split while it holds
more than ``leaf_size`` sources, counted over all ranks. A target descends for as long as its cell, or one
that touches it, is split. It then meets each source exactly once: directly, if the source's leaf touches
the target's cell of that level, and otherwise through the largest cell that does not touch.

A rank knows only the cells around its own points. It learns them level by level: the children of a cell
are reported to the ranks that have points in that cell or in one that touches it.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, Comm, allreduce
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import offsets, ranges

_FINEST = 2.0**-42  # relative to the largest coordinate; down to here the cells' centres are exact
_ROW_BITS = 40


@dataclass
class Cells:
    """The cells of one level that hold points of this rank, with the spans of those points."""

    sources: np.ndarray
    targets: np.ndarray
    parent: np.ndarray
    octant: np.ndarray


@dataclass
class Shares:
    """Known ``cell[k]`` is own cell ``row[k]`` of ``rank[k]``, with ``size[k]`` sources from ``start[k]``."""

    cell: np.ndarray
    rank: np.ndarray
    row: np.ndarray
    start: np.ndarray
    size: np.ndarray

    def of(self, cells: np.ndarray, known: int) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each of ``cells`` in turn, and how many each has."""
        counts = np.bincount(self.cell, minlength=known)
        sizes = counts[cells]
        return np.argsort(self.cell, kind="stable")[ranges(offsets(counts)[cells], sizes)], sizes


@dataclass
class Level:
    """One level, as far as this rank knows it. Arrays over known cells end in an empty one, for index -1.

    Attributes:
        own: The cells with points of this rank; ``index`` is their place among the known cells.
        touching: For each own cell, the known cells at the 3^d steps from it.
        family: For each known cell of the level above, its known children.
        split, leaf: Which known cells hand their sources on to children, and which keep them.
        descends: The own cells whose targets go on to the next level.
    """

    width: float
    centres: np.ndarray
    own: Cells
    index: np.ndarray
    touching: np.ndarray
    family: np.ndarray
    shares: Shares
    split: np.ndarray
    leaf: np.ndarray
    descends: np.ndarray

    @cached_property
    def has_sources(self) -> np.ndarray:
        """For each known cell."""
        return self.split | self.leaf

    @property
    def has_targets(self) -> np.ndarray:
        """For each own cell."""
        return self.own.targets[:, 1] > self.own.targets[:, 0]


class Tree:
    """The tree of ``sources`` and ``targets`` (None: the sources), each with one row per axis. Collective.

    No cell is narrower than ``reach``, so points closer than that always meet directly.

    Attributes:
        source_order, target_order: The permutations that the cells' spans refer to.
        targets: The targets in that order.
    """

    def __init__(
        self, comm: Comm, sources: np.ndarray, targets: np.ndarray | None, *, leaf_size: int, reach: float
    ) -> None:
        self.comm, self.dimension = comm, len(sources)
        self._sources, self.source_order = sources.copy(), np.arange(sources.shape[1])
        self.targets, self.target_order = self._sources, self.source_order
        if targets is not None:
            self.targets, self.target_order = targets.copy(), np.arange(targets.shape[1])
        lower, width = _root(*bounds(comm, self._sources, self.targets), reach)
        self._leaf_size = leaf_size
        self._finest = max(reach, _FINEST * (np.abs(lower).max() + width))
        self.levels: list[Level] = []

        zero = np.zeros(1, np.int64)
        own = Cells(np.array([[0, sources.shape[1]]]), np.array([[0, self.targets.shape[1]]]), zero, zero)
        route = Route(comm, np.arange(comm.size), zero.repeat(comm.size))
        self.levels.append(self._learn(own, route, width, lower + width / 2))
        while allreduce(comm, int(self.levels[-1].split.any())):
            width /= 2
            self.levels.append(self._learn(*self._divide(self.levels[-1]), width))

    def far(self, depth: int, rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For own cells ``rows``, the known cell at each of ``steps(dimension, 3)[chosen]``, if it has
        sources and its parent touches theirs; otherwise -1."""
        level, above = self.levels[depth], self.levels[depth - 1]
        tables = [table.take(chosen, axis=1) for table in _cousin_tables(self.dimension, 3)]
        found = _cousins(
            above.touching, level.family, level.own.parent[rows], level.own.octant[rows], *tables
        )
        return np.where(level.has_sources[found], found, -1)

    def _learn(self, own: Cells, route: Route, width: float, root: np.ndarray | None = None) -> Level:
        """Report the own cells along ``route``, and make a level of the reports that arrive."""
        spans = own.sources
        reports = np.column_stack(
            [np.arange(len(spans)), own.parent, own.octant, spans[:, 0], np.diff(spans)]
        )
        row, parent, octant, start, size = route.send(reports).T
        rank, fan = route.sources, 2**self.dimension
        if root is None:
            above = self.levels[-1]
            names = above.shares.rank << _ROW_BITS | above.shares.row  # ascending, as reports arrive so
            parent = above.shares.cell[np.searchsorted(names, rank << _ROW_BITS | parent)]
            codes, cell = np.unique(parent * fan + octant, return_inverse=True)
            family = np.full((len(above.split), fan), -1)
            family.flat[codes] = np.arange(len(codes))
            centres = above.centres[codes // fan] + (corners(self.dimension)[codes % fan] - 0.5) * width
            tables = _cousin_tables(self.dimension, 1)
            touching = _cousins(above.touching, family, own.parent, own.octant, *tables)
        else:
            cell, family, centres = np.zeros_like(row), np.full((1, fan), -1), root[None]
            touching = np.where(steps(self.dimension, 1).any(axis=1), -1, 0)[None]
        count = np.bincount(cell, size, minlength=len(centres) + 1)
        split = (count > self._leaf_size) & (width / 2 >= self._finest)
        descends = (own.targets[:, 1] > own.targets[:, 0]) & split[touching].any(axis=1)
        shares, index = Shares(cell, rank, row, start, size), cell[rank == self.comm.rank]
        return Level(
            width, centres, own, index, touching, family, shares, split, (count > 0) & ~split, descends
        )

    def _divide(self, level: Level) -> tuple[Cells, Route]:
        """The next level's own cells, and the route to the ranks that must hear of them."""
        own, splits = level.own, level.split[level.index]
        rows = np.flatnonzero(level.descends | splits)
        centres = level.centres[level.index[rows]]
        targets = _sort_into_octants(self.targets, self.target_order, own.targets[rows], centres)
        if self.targets is self._sources:
            sources = targets * splits[rows, None, None]
        else:
            spans = own.sources[rows] * splits[rows, None]
            sources = _sort_into_octants(self._sources, self.source_order, spans, centres)
        parent, octant = np.nonzero((np.diff(sources) + np.diff(targets))[..., 0])
        children = Cells(sources[parent, octant], targets[parent, octant], rows[parent], octant)

        around, step = np.nonzero(level.touching[rows] >= 0)
        shares, counts = level.shares.of(level.touching[rows[around], step], len(level.split))
        pairs = np.unique(level.shares.rank[shares] << _ROW_BITS | around.repeat(counts))
        listener, about = np.divmod(pairs, 1 << _ROW_BITS)
        sizes = np.bincount(parent, minlength=len(rows))
        told = ranges(offsets(sizes)[about], sizes[about])
        return children, Route(self.comm, listener.repeat(sizes[about]), told)


def bounds(comm: Comm, *point_sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box around points with a row per axis; 0 if there are none. Collective."""
    extremes = [[x.min(axis=1, initial=np.inf), -x.max(axis=1, initial=-np.inf)] for x in point_sets]
    lower, upper = np.nan_to_num(allreduce(comm, np.min(extremes, axis=0), MPI.MIN), posinf=0.0)
    return lower, -upper


def _root(lower: np.ndarray, upper: np.ndarray, reach: float) -> tuple[np.ndarray, float]:
    """The root's corner and width: few digits, so that halving is exact, and a level just above ``reach``."""
    extent = max((upper - lower).max(), reach, _FINEST * np.abs(lower).max()) or 1.0
    grain = _grain(extent)
    lower = np.floor(lower / grain) * grain
    width = max(math.ceil((upper - lower).max() / grain), 1) * grain
    if reach:
        unit = math.ceil(reach / _grain(reach)) * _grain(reach)
        width = unit * 2.0 ** math.ceil(math.log2(width / unit))
    return lower, width


def _grain(length: float) -> float:
    return math.ldexp(1.0, math.frexp(length)[1] - 6)


@cache
def corners(dimension: int) -> np.ndarray:
    """For each octant, whether it is the upper half along each axis."""
    return np.array(list(product((0, 1), repeat=dimension)))


@cache
def steps(dimension: int, most: int) -> np.ndarray:
    """All steps between cells of one level, of at most ``most`` cells along each axis."""
    return np.array(list(product(range(-most, most + 1), repeat=dimension)))


@cache
def _cousin_tables(dimension: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """For each octant and step: the cell touching the parent that it leads into (or -1), and the octant."""
    across, within = np.divmod(corners(dimension)[:, None] + steps(dimension, most), 2)
    valid = (np.abs(across) <= 1).all(axis=2)
    places = np.arange(dimension)[::-1]
    return np.where(valid, (across + 1) @ 3**places, -1), within @ 2**places


@jit
def _cousins(
    touching: np.ndarray,
    family: np.ndarray,
    parent: np.ndarray,
    octant: np.ndarray,
    across: np.ndarray,
    within: np.ndarray,
) -> np.ndarray:
    found = np.empty((len(parent), across.shape[1]), np.int64)
    for cell in range(len(parent)):
        for step in range(across.shape[1]):
            side = across[octant[cell], step]
            found[cell, step] = (
                family[touching[parent[cell], side], within[octant[cell], step]] if side >= 0 else -1
            )
    return found


@jit
def _sort_into_octants(
    x: np.ndarray, order: np.ndarray, spans: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Sort each span of points by octant, in place, and return the octants' spans."""
    fan, longest = 1 << len(x), 0
    for cell in range(len(spans)):
        longest = max(longest, spans[cell, 1] - spans[cell, 0])
    parts = np.zeros((len(spans), fan, 2), np.int64)
    place, scratch = np.empty(longest, np.int64), np.empty(longest)
    for cell in range(len(spans)):
        start, size = spans[cell, 0], spans[cell, 1] - spans[cell, 0]
        for j in range(size):
            octant = 0
            for axis in range(len(x)):
                octant = 2 * octant + (x[axis, start + j] >= centres[cell, axis])
            place[j] = octant
            parts[cell, octant, 1] += 1
        end = start
        for octant in range(fan):
            count = parts[cell, octant, 1]
            parts[cell, octant, 0] = parts[cell, octant, 1] = end
            end += count
        for j in range(size):
            octant = place[j]
            place[j] = parts[cell, octant, 1]
            parts[cell, octant, 1] += 1
        for axis in range(len(x)):
            for j in range(size):
                scratch[j] = x[axis, start + j]
            for j in range(size):
                x[axis, place[j]] = scratch[j]
        for j in range(size):
            scratch[j] = order[start + j]
        for j in range(size):
            order[place[j]] = scratch[j]
    return parts
