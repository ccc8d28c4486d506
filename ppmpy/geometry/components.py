"""Connected components of a graph, on one rank and across ranks."""

from collections.abc import Iterable

import numpy as np

from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.route import Route


@jit
def _join(parent: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    """Unite the sets of nodes ``one[k]`` and ``other[k]``, under the lower root. Negative nodes are skipped."""
    for k in range(len(one)):
        if one[k] < 0 or other[k] < 0:
            continue
        a, b = np.uint32(parent[np.uint32(one[k])]), np.uint32(parent[np.uint32(other[k])])
        if a == b:
            continue
        while parent[a] != a:
            parent[a] = parent[np.uint32(parent[a])]
            a = np.uint32(parent[a])
        while parent[b] != b:
            parent[b] = parent[np.uint32(parent[b])]
            b = np.uint32(parent[b])
        parent[max(a, b)] = min(a, b)


@jit
def _roots(parent: np.ndarray) -> np.ndarray:
    """Point every node straight at its root, in place."""
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]
    return parent


def component_roots(nodes: int, links: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """For each node, the lowest node of its component, as int32. ``links`` gives the two ends in batches."""
    parent = np.arange(nodes, dtype=np.int32)
    for one, other in links:
        _join(parent, one.astype(np.int32, copy=False), other.astype(np.int32, copy=False))
    return _roots(parent)


@jit
def _number(roots: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Replace the roots by their numbers, in place, and give the lowest of the ``ids`` under each."""
    lowest, count = np.empty(len(roots), np.int64), 0
    for node in range(len(roots)):
        if roots[node] == node:
            roots[node], lowest[count], count = count, np.iinfo(np.int64).max, count + 1
        else:
            roots[node] = roots[roots[node]]
        if node < len(ids):
            lowest[roots[node]] = min(lowest[roots[node]], ids[node])
    return lowest[:count].copy()


def lowest_ids(ghosts: GhostPlan, ids: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each row's local component, and the lowest id that each is joined to on any rank. Collective.

    ``roots`` are those of the owned particles and the ghosts, and are overwritten. Components are numbered in the
    order of their first rows.
    """
    labels, theirs = _number(roots, ids), roots[ghosts.owned :]
    while True:  # The labels spread to other ranks through the ghosts.
        before = labels[theirs]
        np.minimum.at(labels, theirs, ghosts.route.send_packed(labels[roots[ghosts.route.rows]]))
        if not allreduce(ghosts.comm, np.count_nonzero(labels[theirs] != before)):
            return roots, labels


def count_components(
    ghosts: GhostPlan,
    ids: np.ndarray,
    links: Iterable[tuple[np.ndarray, np.ndarray]],
    sizes: np.ndarray,
    least: float,
) -> int:
    """The number of components, over all ranks, whose ``sizes`` add up to ``least`` or more. Collective.

    ``ids`` and ``sizes`` are those of the owned particles. ``links`` joins rows of owned particles and ghosts.
    """
    roots = component_roots(ghosts.owned + ghosts.count, links)
    local, labels = lowest_ids(ghosts, ids, roots)
    local_sizes = np.zeros(len(labels))
    _add_by_group(local[: ghosts.owned], sizes, local_sizes)
    route = Route(ghosts.comm, labels % ghosts.comm.size)
    totals = np.bincount(np.unique(route.send(labels), return_inverse=True)[1], route.send(local_sizes))
    return int(allreduce(ghosts.comm, np.count_nonzero(totals >= least)))


@jit
def _add_by_group(group: np.ndarray, values: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(group)):
        totals[np.uint32(group[row])] += values[row]
