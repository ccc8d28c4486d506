"""The search for neighbours where each particle has a cutoff of its own.

One grid for the largest cutoff would test each small particle against thousands that it cannot reach. So particles
are put in classes whose cutoffs differ by at most a half, and each two classes meet on a grid of their own.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.layers import Layers
from ppmpy.particles.cells import BETWEEN, DIAGONAL, HALF_SHELL, ONE_SIDED, CellGrid, Cells, Lists
from ppmpy.particles.halo import Halo
from ppmpy.particles.loops import pair_cutoff
from ppmpy.runtime.jit import jit

_RATIO = 1.5
_MOST_CLASSES = 12


def search_by_size(
    topology: Topology,
    scheme: int,
    rule: int,
    halos: Sequence[Halo],
    layers: Sequence[Layers],
    binned: Sequence[tuple[Cells, np.ndarray]],
    reaches: Sequence[np.ndarray],
) -> tuple[Lists, int]:
    """The lists for one set or two, and the number of pairs that were found before each met its own cutoff.

    The halos are not sorted yet. ``binned`` has the order that they will get, and ``reaches`` has, in that order,
    each slot's cutoff with the skin.
    """
    top = max(reach.max(initial=0) for reach in reaches)
    classes = [_classes(reach, top) for reach in reaches]
    (first, _), (second, _) = binned[0], binned[-1]
    firsts, seconds, candidates = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0
    for (a, ours), (b, theirs) in product(enumerate(classes[0]), enumerate(classes[-1])):
        if scheme != BETWEEN and b < a:
            continue
        grid = CellGrid(topology, pair_cutoff(rule, reaches[0][ours].max(), reaches[-1][theirs].max()))
        alike = scheme != BETWEEN and a == b
        near, p_slots = _sorted_into(grid, halos[0], layers[0], *binned[0], ours)
        far, q_slots = (
            (near, p_slots) if alike else _sorted_into(grid, halos[-1], layers[-1], *binned[-1], theirs)
        )
        if alike:
            lists = grid.search(scheme, near, near, 0)
        else:  # ghosts look for partners too, and the scheme then decides which pairs are this subdomain's
            lists = grid.search(BETWEEN, near._replace(flags=np.zeros_like(near.flags)), far, 0)
        rules = BETWEEN if alike else scheme, rule
        i, j = _sift(*rules, lists, p_slots, q_slots, first, second, reaches[0], reaches[-1])
        firsts.append(i)
        seconds.append(j)
        candidates += len(lists.partners)
    return Lists.of_pairs(np.concatenate(firsts), np.concatenate(seconds), len(reaches[0])), candidates


def _classes(reaches: np.ndarray, top: float) -> list[np.ndarray]:
    """The slots of each class that has any, from the largest cutoffs down."""
    levels = np.searchsorted(-top / _RATIO ** np.arange(1, _MOST_CLASSES), -reaches)
    return [np.flatnonzero(levels == level) for level in np.flatnonzero(np.bincount(levels))]


def _sorted_into(
    grid: CellGrid, halo: Halo, layers: Layers, cells: Cells, order: np.ndarray, slots: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """Those of the slots that matter on this grid, in its cells. The ghost layer is as thick as the largest cutoff."""
    needed = cells.flags[slots] == 0
    ghosts = slots[~needed]
    needed[~needed] = grid.within_reach(cells.x[:, ghosts], halo.subdomains[order[ghosts]])
    found, places = grid.sort(halo, layers, order[slots[needed]])
    return found, slots[needed][places]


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
    firsts, seconds, count = np.empty(room, np.int64), np.empty(room, np.int64), 0
    p_x, q_x, p_flags, q_flags = first.x, second.x, first.flags, second.flags
    for row in range(len(p_slots)):
        i = p_slots[row]
        for k in range(starts[row], starts[row + 1]):
            j = q_slots[partners[k]]
            x, y, z = q_x[0, j] - p_x[0, i], q_x[1, j] - p_x[1, i], q_x[2, j] - p_x[2, i]
            close = x * x + y * y + z * z < pair_cutoff(rule, p_reaches[i], q_reaches[j]) ** 2
            if scheme == DIAGONAL:
                close &= p_flags[i] & q_flags[j] == 0
            elif scheme == HALF_SHELL:
                above = z > 0 if z != 0 else y > 0 if y != 0 else x > 0
                close &= (p_flags[i] if above else q_flags[j]) == 0
            elif scheme == ONE_SIDED:
                firsts[count], seconds[count] = j, i
                count += close and q_flags[j] == 0
                close &= p_flags[i] == 0
            firsts[count], seconds[count] = i, j
            count += close
    return firsts[:count], seconds[:count]
