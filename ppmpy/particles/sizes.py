"""The search for neighbours where each particle has a cutoff of its own.

One grid for the largest cutoff would test each small particle against thousands that it cannot reach. So particles
are put in classes whose cutoffs differ by at most a half, and each two classes meet on a grid of their own.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.particles.cells import BETWEEN, DIAGONAL, HALF_SHELL, ONE_SIDED, CellGrid, Cells, Lists
from ppmpy.particles.loops import pair_cutoff
from ppmpy.runtime.jit import jit

_RATIO = 1.5
_MOST_CLASSES = 12


class Sized(NamedTuple):
    """The slots of a set, with the subdomain of each, and its cutoff with the skin."""

    cells: Cells
    subdomains: np.ndarray
    reaches: np.ndarray


def search_by_size(topology: Topology, scheme: int, rule: int, sets: Sequence[Sized]) -> tuple[Lists, int]:
    """The lists for one set or two, and the number of pairs that were found before each met its own cutoff."""
    first, second, top = sets[0], sets[-1], max(one.reaches.max(initial=0) for one in sets)
    classes = [_classes(one.reaches, top) for one in sets]
    firsts, seconds, candidates = [np.empty(0, np.uint32)], [np.empty(0, np.uint32)], 0
    for (a, ours), (b, theirs) in product(enumerate(classes[0]), enumerate(classes[-1])):
        if scheme != BETWEEN and b < a:
            continue
        grid = CellGrid(topology, pair_cutoff(rule, first.reaches[ours].max(), second.reaches[theirs].max()))
        alike = scheme != BETWEEN and a == b
        near, p_slots = grid.sort_again(first.cells, first.subdomains, ours)
        far, q_slots = (near, p_slots) if alike else grid.sort_again(second.cells, second.subdomains, theirs)
        if alike:
            lists = grid.search(scheme, near, near, 8 * len(p_slots))
        else:  # ghosts look for partners too, and the scheme then decides which pairs are this subdomain's
            lists = grid.search(BETWEEN, near._replace(flags=np.zeros_like(near.flags)), far, len(q_slots))
        reaches = first.reaches[p_slots], second.reaches[q_slots]
        i, j = _sift(BETWEEN if alike else scheme, rule, lists, p_slots, q_slots, near, far, *reaches)
        firsts.append(i)
        seconds.append(j)
        candidates += len(lists.partners)
    return Lists.of_pairs(np.concatenate(firsts), np.concatenate(seconds), len(first.reaches)), candidates


def _classes(reaches: np.ndarray, top: float) -> list[np.ndarray]:
    """The slots of each class that has any, from the largest cutoffs down."""
    levels = np.searchsorted(-top / _RATIO ** np.arange(1, _MOST_CLASSES), -reaches)
    return [np.flatnonzero(levels == level) for level in np.flatnonzero(np.bincount(levels))]


@jit
def _sift(
    scheme: int,
    rule: int,
    lists: Lists,
    p_slots: np.ndarray,
    q_slots: np.ndarray,
    first: Cells,
    second: Cells,
    p_reaches: np.ndarray,
    q_reaches: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The listed pairs that are within their own reach, and that ``scheme`` gives to this subdomain."""
    starts, partners = lists
    room = len(partners) * (2 if scheme == ONE_SIDED else 1) + 1
    firsts, seconds, count = np.empty(room, np.uint32), np.empty(room, np.uint32), 0
    p_x, q_x, p_flags, q_flags = first.x, second.x, first.flags, second.flags
    for i in range(np.uint64(len(p_slots))):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
            j = partners[k]
            x, y, z = q_x[0, j] - p_x[0, i], q_x[1, j] - p_x[1, i], q_x[2, j] - p_x[2, i]
            close = x * x + y * y + z * z < pair_cutoff(rule, p_reaches[i], q_reaches[j]) ** 2
            if scheme == DIAGONAL:
                close &= p_flags[i] & q_flags[j] == 0
            elif scheme == HALF_SHELL:
                above = z > 0 if z != 0 else y > 0 if y != 0 else x > 0
                close &= (p_flags[i] if above else q_flags[j]) == 0
            elif scheme == ONE_SIDED:
                firsts[count], seconds[count] = q_slots[j], p_slots[i]
                count += close and q_flags[j] == 0
                close &= p_flags[i] == 0
            firsts[count], seconds[count] = p_slots[i], q_slots[j]
            count += close
    return firsts[:count], seconds[:count]
