"""The far field: cells act on targets (Barnes-Hut), or on the targets' cells (fast multipole method)."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ppmpy.nbody import chebyshev
from ppmpy.nbody.blocks import Blocks, Sources
from ppmpy.nbody.kernels import Kernel
from ppmpy.nbody.skeleton import Skeleton, order_for, skeletons
from ppmpy.nbody.tree import Tree, steps
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import collective
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import offsets

_CELLS_AT_ONCE = 512  # their charges and potentials stay in the cache
_ENTRIES_AT_ONCE = 1 << 14  # small translation matrices are made several at a time


class FarField:
    """The skeleton charges of every cell that acts on this rank's targets. Collective.

    ``sources`` are in the tree's order. ``received`` counts the cells that came from other ranks.
    """

    def __init__(self, tree: Tree, kernel: Kernel, sources: Sources, precision: float) -> None:
        self._tree, self._kernel, self.order = tree, kernel, order_for(precision, tree.dimension)
        self._depths = range(2, len(tree.levels))  # above these, all cells touch
        with collective(tree.comm):
            self._skeletons = {
                depth: skeletons(kernel, tree.dimension, precision, tree.levels[depth].width)
                for depth in self._depths
            }
        self.received = 0
        own = self._ascend(sources)
        self._charges = {depth: self._fetch(depth, own.pop(depth)) for depth in self._depths}

    def add_barnes_hut(self, out: np.ndarray) -> None:
        """Add the far field to ``out`` by summing the skeleton charges at each target."""
        tree = self._tree
        for depth in self._depths:
            level = tree.levels[depth]
            for skeleton, charges in self._zones(depth):
                places = level.centres.T[:, :, None] + skeleton.nodes[:, None, :]
                table = np.vstack([places.reshape(tree.dimension, -1), charges.reshape(1, -1)])
                proxies = Sources(np.ascontiguousarray(table), tree.dimension, True, False)
                for rows in _batches(np.flatnonzero(level.has_targets)):
                    far = tree.far(depth, rows, skeleton.steps)
                    spans = (far[far >= 0][:, None] + np.arange(2)) * charges.shape[1]
                    blocks = Blocks(level.own.targets[rows], offsets((far >= 0).sum(axis=1)), spans)
                    self._kernel._add(tree.targets, proxies, blocks, 0.0, out)

    def add_multipole(self, out: np.ndarray) -> None:
        """Add the far field to ``out`` through local expansions, handed down to the finest cells."""
        tree, order, above = self._tree, self.order, np.empty(0)
        for depth in self._depths:
            level, own = tree.levels[depth], tree.levels[depth].own
            expansions = np.zeros((len(own.parent), order**tree.dimension))
            for skeleton, charges in self._zones(depth):
                self._translate(depth, skeleton, charges, expansions)
            for rows in _batches(np.flatnonzero(level.has_targets)):
                for octant in np.unique(own.octant[rows]) if depth > self._depths[0] else range(0):
                    some = rows[own.octant[rows] == octant]
                    expansions[some] += chebyshev.to_child(
                        above[own.parent[some]], order, tree.dimension, octant
                    )
            last, centres = np.flatnonzero(~level.descends), level.centres[level.index]
            chebyshev.add_expansions(
                tree.targets, last, own.targets, centres, level.width, order, chebyshev.LANES, expansions, out
            )
            above = expansions

    def _ascend(self, sources: Sources) -> dict[int, np.ndarray]:
        """The skeleton charges of the own cells, from this rank's sources alone."""
        tree, order, charges = self._tree, self.order, {}
        places = np.array([0] * sources.has_charges + [1, 2, 3][-tree.dimension :] * sources.has_dipoles)
        below = np.empty(0)
        for depth in reversed(self._depths):
            level = tree.levels[depth]
            moments = np.zeros((len(level.index), order**tree.dimension))
            leaves, centres = np.flatnonzero(level.leaf[level.index]), level.centres[level.index]
            chebyshev.add_moments(
                sources.table,
                places,
                leaves,
                level.own.sources,
                centres,
                level.width,
                order,
                chebyshev.LANES,
                moments,
            )
            if depth + 1 < len(tree.levels):
                children = tree.levels[depth + 1].own
                filled = children.sources[:, 1] > children.sources[:, 0]
                for octant in np.unique(children.octant[filled]):
                    some = np.flatnonzero(filled & (children.octant == octant))
                    moments[children.parent[some]] += chebyshev.to_parent(
                        below[some], order, tree.dimension, octant
                    )
            weights = np.hstack([skeleton.weights for skeleton in self._skeletons[depth]])
            charges[depth], below = moments @ weights, moments
        return charges

    def _fetch(self, depth: int, own: np.ndarray) -> np.ndarray:
        """The charges of the known cells that act here: the sum of every rank's share. Collective."""
        comm, level, above = self._tree.comm, self._tree.levels[depth], self._tree.levels[depth - 1]
        shares, parents = level.shares, np.zeros(len(above.split), bool)
        parents[above.touching[above.descends]] = True
        acts = np.zeros(len(level.split), bool)
        acts[level.family[parents]] = True
        wanted = np.flatnonzero(acts[shares.cell] & (shares.size > 0) & (shares.rank != comm.rank))
        request = Route(comm, shares.rank[wanted], wanted)
        charges = np.zeros((len(level.centres), own.shape[1]))
        charges[level.index] = own
        _add_rows(charges, shares.cell[request.rows], request.send_back(own[request.send(shares.row)]))
        self.received += len(wanted)
        return charges

    def _zones(self, depth: int) -> Iterator[tuple[Skeleton, np.ndarray]]:
        start = 0
        for skeleton in self._skeletons[depth]:
            stop = start + skeleton.nodes.shape[1]
            yield skeleton, np.ascontiguousarray(self._charges[depth][:, start:stop])
            start = stop

    def _translate(self, depth: int, skeleton: Skeleton, charges: np.ndarray, expansions: np.ndarray) -> None:
        """Add the far cells of one zone to the local expansions of the own cells."""
        tree, level, nodes = self._tree, self._tree.levels[depth], skeleton.nodes
        shifted = nodes[:, None, :] + steps(tree.dimension, 3)[skeleton.steps].T[:, :, None] * level.width
        batches, size = _batches(np.flatnonzero(level.has_targets)), nodes.shape[1]
        together = max(_ENTRIES_AT_ONCE // size**2, 1)

        @lru_cache(None if len(batches) > 1 else 1)
        def matrices(group: int) -> np.ndarray:
            sources = shifted[:, group * together : (group + 1) * together].reshape(len(nodes), -1)
            return self._kernel._matrix(sources, nodes).reshape(-1, size, size)

        for rows in batches:
            far = tree.far(depth, rows, skeleton.steps).T
            which, targets = np.divmod(np.flatnonzero(far >= 0), len(rows))
            cells, ends = far[which, targets], offsets(np.bincount(which, minlength=len(far))).tolist()
            potentials = np.zeros((len(rows), size))
            for step, (start, stop) in enumerate(pairwise(ends)):
                if stop > start:
                    matrix = matrices(step // together)[step % together]
                    _add_rows(potentials, targets[start:stop], charges.take(cells[start:stop], 0) @ matrix)
            _add_rows(expansions, rows, potentials @ skeleton.weights.T)


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + _CELLS_AT_ONCE] for start in range(0, len(rows), _CELLS_AT_ONCE)]


@jit
def _add_rows(totals: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for k in range(len(rows)):
        row = rows[k]
        for j in range(values.shape[1]):
            totals[row, j] += values[k, j]
