"""The near field: which sources each target meets directly, fetched from other ranks where need be."""

import numpy as np

from ppmpy.nbody.blocks import Blocks
from ppmpy.nbody.tree import Tree
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import offsets, ranges


class NearField:
    """The pairs that ``tree`` leaves to direct summation. Collective.

    Attributes:
        blocks: Spans of the tree's targets, and of the columns that ``with_ghosts`` returns.
        ghosts: The number of sources that come from other ranks.
    """

    def __init__(self, tree: Tree) -> None:
        targets, counts, picks, columns, seen = [], [], [], [], 0
        for level in tree.levels:
            rows = np.flatnonzero(level.has_targets)
            touching = level.touching[rows]
            block, step = np.nonzero(level.leaf[touching])
            shares, sizes = level.shares.of(touching[block, step], len(level.leaf))
            count = np.bincount(block.repeat(sizes), minlength=len(rows))
            targets.append(level.own.targets[rows[count > 0]])
            counts.append(count[count > 0])
            picks.append(seen + shares)
            columns.append([level.shares.rank, level.shares.start, level.shares.size])
            seen += len(level.shares.rank)
        pick = np.concatenate(picks)
        rank, start, size = np.concatenate(columns, axis=1)

        wanted = (np.bincount(pick, minlength=seen) > 0) & (size > 0) & (rank != tree.comm.rank)
        request = Route(tree.comm, rank[wanted], np.flatnonzero(wanted))
        first, amount = request.send(np.column_stack([start, size])).T
        self._route = Route(tree.comm, request.sources.repeat(amount), ranges(first, amount))
        start[request.rows] = len(tree.source_order) + offsets(size[request.rows])[:-1]
        spans = np.column_stack([start, start + size]).take(pick, axis=0)
        self.blocks = Blocks(np.concatenate(targets), offsets(np.concatenate(counts)), spans)
        self.ghosts = self._route.received

    def with_ghosts(self, table: np.ndarray) -> np.ndarray:
        """A table with a column per source in the tree's order, followed by the ghosts'. Collective."""
        ghosts = self._route.send_packed(table.take(self._route.rows, axis=1).T)
        return np.ascontiguousarray(np.concatenate([table, ghosts.T], axis=1)) if len(ghosts) else table
