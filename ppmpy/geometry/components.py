"""Connected pieces of a graph, on one rank and across ranks."""

import numpy as np

from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.route import Route


@jit
def join(parent: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    """Unite the sets of nodes ``one[k]`` and ``other[k]``, under the lower root. Negative nodes are skipped."""
    for k in range(len(one)):
        a, b = one[k], other[k]
        if a < 0 or b < 0:
            continue
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        parent[max(a, b)] = min(a, b)


@jit
def roots(parent: np.ndarray) -> np.ndarray:
    """Point every node straight at its root, in place."""
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]
    return parent


def label_pieces(ghosts: GhostPlan, ids: np.ndarray, parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the connected pieces, given the sets that ``join`` made of owned particles and ghosts. Collective.

    Returns each owned particle's local set, and for each local set the lowest id in its whole piece.
    """
    first = roots(parent) == np.arange(len(parent), dtype=parent.dtype)
    local = (first.cumsum(dtype=np.int32) - 1)[parent]
    lowest = np.full(np.count_nonzero(first), np.iinfo(np.int64).max)
    np.minimum.at(lowest, local[: ghosts.owned], ids)
    while True:
        before = lowest.copy()
        np.minimum.at(
            lowest, local[ghosts.owned :], ghosts.route.send_packed(lowest[local[ghosts.route.rows]])
        )
        if not allreduce(ghosts.comm, np.count_nonzero(lowest != before)):
            return local[: ghosts.owned], lowest


def piece_sizes(ghosts: GhostPlan, local: np.ndarray, lowest: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each local set of ``label_pieces``, the sum of ``sizes`` over its whole piece. Collective."""
    partial = np.zeros(len(lowest))
    np.add.at(partial, local, sizes)
    route = Route(ghosts.comm, lowest % ghosts.comm.size)
    piece = np.unique(route.send(lowest), return_inverse=True)[1]
    partial[route.rows] = route.send_back(np.bincount(piece, route.send(partial)).astype(float)[piece])
    return partial


def count_pieces(comm: Comm, ids: np.ndarray, lowest: np.ndarray, sizes: np.ndarray, least: float) -> int:
    """How many pieces have a size of ``least`` or more, given this rank's sorted ``ids``. Collective."""
    heads = np.unique(lowest[sizes >= least])
    return int(allreduce(comm, (np.searchsorted(ids, heads, "right") - np.searchsorted(ids, heads)).sum()))
