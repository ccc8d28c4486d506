"""Neighbour queries on the tree of the fast sums."""

import numpy as np

from ppmpy.nbody import inputs
from ppmpy.nbody.blocks import Blocks
from ppmpy.nbody.inputs import Points
from ppmpy.nbody.near import NearField
from ppmpy.nbody.tree import Tree
from ppmpy.particles import Particles
from ppmpy.particles.queries import Found
from ppmpy.runtime.checks import positive
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, collective, offset_and_total

_LEAF_SIZE = 16


def within(
    sources: Points, radius: float, *, targets: Points | None = None, comm: Comm | None = None
) -> Found:
    """All sources up to ``radius`` from this rank's targets, in free space. Collective.

    The result is as that of ``Search.within``: sorted by target, distance and id.
    Plain arrays are numbered through the ranks in turn. Without ``targets`` the sources are the targets,
    and none is its own neighbour.
    """
    comm = inputs.communicator(sources, targets, comm)
    with collective(comm):
        y = inputs.positions(sources, "sources")
        x = None if targets is None else inputs.positions(targets, "targets", (len(y),))
        radius = positive("the radius", radius)
    inputs.agree(comm, [len(y), x is None, radius])
    first = offset_and_total(comm, y.shape[1])[0]
    ids = sources.ids if isinstance(sources, Particles) else first + np.arange(y.shape[1])
    tree = Tree(comm, y, x, leaf_size=_LEAF_SIZE, reach=radius)
    near = NearField(tree)
    y = near.with_ghosts(y.take(tree.source_order, axis=1))
    i, j = _pairs(tree.targets, y, near.blocks, radius**2, x is None).T
    rows, found = tree.target_order[i], near.with_ghosts(ids[None, tree.source_order])[0, j]
    dx = y.T[j] - tree.targets.T[i]
    distances = np.linalg.norm(dx, axis=1)
    order = np.lexsort((found, distances, rows))
    return Found(rows[order], found[order], distances[order], dx[order])


@jit
def _pairs(x: np.ndarray, y: np.ndarray, blocks: Blocks, limit: float, same: bool) -> np.ndarray:
    """The columns (i, j) of the blocks' pairs whose squared distance is at most ``limit``."""
    targets, offsets, spans = blocks
    found = np.empty((0, 2), np.int64)
    for writing in range(2):  # the first pass counts
        count = 0
        for block in range(len(targets)):
            for span in range(offsets[block], offsets[block + 1]):
                for i in range(targets[block, 0], targets[block, 1]):
                    for j in range(spans[span, 0], spans[span, 1]):
                        square = 0.0
                        for axis in range(len(x)):
                            square += (x[axis, i] - y[axis, j]) ** 2
                        if square <= limit and not (same and i == j):
                            if writing:
                                found[count, 0], found[count, 1] = i, j
                            count += 1
        if not writing:
            found = np.empty((count, 2), np.int64)
    return found
