"""The links along which particles are joined into aggregates."""

from collections.abc import Iterator

import numpy as np

from ppmpy.operators.lattice.multigrid.level import Level
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import grown

#: A link is strong for a particle if it has this share of the particle's weights. An odd number avoids ties.
STRONG = 0.0437
_NONE = -1

Pairs = tuple[np.ndarray, np.ndarray]


def strong_for_either(level: Level, block: np.ndarray, share: float) -> Iterator[Pairs]:
    """The links within a ``block`` that have this ``share`` of the weights of at least one of their ends."""
    for edges in level.edges():
        yield _strong_for_either(*edges, block, level.diagonal, share / level.unit)


def strong_for_both(level: Level, block: np.ndarray, share: float, names: np.ndarray) -> Iterator[Pairs]:
    """The links within a ``block`` that are strong for both ends, and one more for each particle that has none such.

    A slow particle between two fast regions is strongly linked to both, as it sees it. If it joined them, no coarser
    level could tell them apart. So it may follow one neighbour, but never two. Collective.
    """
    ghosts, least = level.ghosts, share / level.unit
    names = grown(names.copy(), ghosts.fetch(names))
    followed, grade = np.full(ghosts.owned, _NONE), np.full(ghosts.owned, -np.inf, np.float32)
    for edges in level.edges():
        _choose(*edges, block, level.diagonal, least, names, followed, grade)
    followed = grown(followed, ghosts.fetch(followed))
    for edges in level.edges():
        yield _strong_or_followed(*edges, block, level.diagonal, least, names, followed)


@jit
def _strong_for_either(
    row: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    block: np.ndarray,
    diagonal: np.ndarray,
    least: float,
) -> Pairs:
    """Ghosts come last, so each link is given once, from its lower row."""
    one, two, count = np.empty_like(row), np.empty_like(row), 0
    for k in range(len(row)):
        i, j, at = np.uint32(row[k]), np.uint32(other[k]), np.uint64(count)
        one[at], two[at] = i, j
        count += (i < j) & (block[i] == block[j]) & (weight[k] > least * min(diagonal[i], diagonal[j]))
    return one[:count], two[:count]


@jit
def _choose(
    row: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    block: np.ndarray,
    diagonal: np.ndarray,
    least: float,
    names: np.ndarray,
    followed: np.ndarray,
    grade: np.ndarray,
) -> None:
    """Keep in ``followed`` the name at the end of each row's best link so far, and in ``grade`` how good that is."""
    for k in range(len(row)):
        i, j = np.uint32(row[k]), np.uint32(other[k])
        if block[i] != block[j] or not weight[k] > least * diagonal[i]:
            continue
        if weight[k] > least * diagonal[j]:
            followed[i], grade[i] = _NONE, np.inf
            continue
        # The grades are coarse, so that rounding, which depends on the rank count, does not decide.
        found = np.floor(np.log(weight[k] / (least * diagonal[i])))
        if found > grade[i] or (found == grade[i] and names[j] < followed[i]):
            followed[i], grade[i] = names[j], found


@jit
def _strong_or_followed(
    row: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    block: np.ndarray,
    diagonal: np.ndarray,
    least: float,
    names: np.ndarray,
    followed: np.ndarray,
) -> Pairs:
    one, two, count = np.empty_like(row), np.empty_like(row), 0
    for k in range(len(row)):
        i, j, at = np.uint32(row[k]), np.uint32(other[k]), np.uint64(count)
        one[at], two[at] = i, j
        is_strong = weight[k] > least * max(diagonal[i], diagonal[j])
        is_followed = (followed[i] == names[j]) | (followed[j] == names[i])
        count += (i < j) & (block[i] == block[j]) & (is_strong | is_followed)
    return one[:count], two[:count]
