"""An order of work in which several sweeps share one pass through memory.

A sweep is bound by memory traffic. In the recurrence u_(j+1) = f(A u_j, u_j, u_(j-1)), a strip can take
stage j as soon as its neighbours have taken stage j - 1, and may then overwrite its own u_(j-2). So each
stage follows the one before by one lattice plane and one line, through a band of lines narrow enough to
stay in the cache. Strips near ghosts cannot keep up; they catch up afterwards, one stage per ghost exchange.

Where a rank's particles fit in the cache, a pass saves nothing and the wait for ghosts is what counts. Then each
stage is taken by itself, and the strips that need no ghosts are swept while those are on their way.
"""

import math
from typing import NamedTuple

import numpy as np

from ppmpy.operators.lattice.strips import FIRST, LANES, PATTERN, SIDES, Spurs
from ppmpy.runtime.jit import jit

_TILE_PARTICLES = 6000  # in one plane of a band: enough to stream, and ten such planes take about 4 MB
_NARROWEST_BAND = 24  # lines; a band's edges are read twice
_DEEPEST = 8  # stages in one pass
_CACHED_PARTICLES = 100_000


class Schedule(NamedTuple):
    """Rows of ``work``, each (stage, first strip, last strip + 1), and their places between the exchanges.

    The rows from ``marks[2 k]`` are done while the ghosts for stage k are under way, and those from
    ``marks[2 k + 1]`` once they are here.
    """

    work: np.ndarray
    marks: np.ndarray


def schedule(
    strips: np.ndarray, patterns: np.ndarray, spurs: Spurs, ids: np.ndarray, shape: np.ndarray, stages: int
) -> Schedule:
    """``ids`` are the particles' on a lattice of ``shape``. No strip may span two of its lines."""
    nothing = np.empty((0, 3), np.int64)
    is_cached = len(ids) <= _CACHED_PARTICLES
    depth = 1 if is_cached else math.gcd(stages, _DEEPEST)
    if not len(ids):  # Such a rank still takes part in every exchange.
        parts = [nothing, nothing]
    elif is_cached:
        everything, reachable = np.array([[1, 0, len(strips) - 1]]), _reachable(strips, patterns, spurs, 2)
        parts = [_ranges(everything, reachable, inner) - [1, 0, 0] for inner in (True, False)]
    else:
        tiles = _tiles(ids[strips[:-1, FIRST]] // shape[0], int(shape[1]), int(shape[2]), len(ids), depth)
        reachable = _reachable(strips, patterns, spurs, depth)
        parts = [nothing, _ranges(tiles, reachable, True)]
        for stage in range(1, depth):
            parts += [nothing, _ranges(tiles[tiles[:, 0] == stage], reachable, False)]
    parts = [part + np.array([first, 0, 0]) for first in range(0, stages, depth) for part in parts]
    return Schedule(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))


def _tiles(lines: np.ndarray, per_plane: int, depth: int, particles: int, stages: int) -> np.ndarray:
    """All work in an order that respects the stages.

    ``lines`` holds (piece × depth + k) × per_plane + j for each strip. The further pieces of split cells are stored
    after all others, and take each stage together with their cells.
    """
    layer, across = np.divmod(lines, per_plane)
    pieces, layer = np.arange(layer[-1] // depth + 1), layer % depth
    low, high = across.min(), across.max() + stages
    planes = np.arange(layer.min(), layer.max() + stages)
    width = max(_NARROWEST_BAND, _TILE_PARTICLES * (high - low) * len(planes) // particles)
    band, plane, stage = (
        grid.ravel()
        for grid in np.meshgrid(np.arange(low, high, width), planes, range(stages), indexing="ij")
    )
    edges = (plane - stage) * per_plane + (band - stage + np.array([[0], [width]])).clip(0, per_plane)
    edges = edges.clip(0, depth * per_plane)[:, :, None] + pieces * depth * per_plane
    tiles = np.c_[stage.repeat(len(pieces)), np.searchsorted(lines, edges.reshape(2, -1)).T]
    tiles = tiles[tiles[:, 1] < tiles[:, 2]]
    return tiles if stages > 1 else tiles[np.argsort(tiles[:, 1])]


def _reachable(strips: np.ndarray, patterns: np.ndarray, spurs: Spurs, stages: int) -> np.ndarray:
    """The stages that each strip can take without fresh ghosts: its distance from them, in links."""
    firsts, owned = strips[:-1, FIRST].copy(), strips[-1, FIRST]
    reachable = np.full(len(firsts), stages, np.int8)

    def linked_rows(chosen: np.ndarray) -> np.ndarray:
        """Of shape (strips, sides, lanes), and -1 where there is no link."""
        used = patterns[strips[chosen, PATTERN]].reshape(-1, SIDES, LANES) != 0
        return np.where(used, strips[chosen, :SIDES, None] + np.arange(LANES, dtype=np.int32), -1)

    front = np.flatnonzero(_near_the_end(strips))
    front = front[(linked_rows(front) >= owned).any(axis=(1, 2))]
    spurred = np.searchsorted(firsts, spurs.row, side="right") - 1
    front = np.union1d(front, spurred[spurs.other >= owned])
    reachable[front] = 1
    for distance in range(2, stages):
        rows = np.r_[linked_rows(front).ravel(), spurs.other[reachable[spurred] == distance - 1]]
        found = np.searchsorted(firsts, np.sort(rows[(rows >= 0) & (rows < owned)]), side="right") - 1
        front = found[(np.diff(found, prepend=-1) > 0) & (reachable[found] == stages)]
        reachable[front] = distance
    return reachable


@jit
def _near_the_end(strips: np.ndarray) -> np.ndarray:
    """Whether each strip may read past the owned rows."""
    near = np.zeros(len(strips) - 1, np.bool_)
    for s in range(len(near)):
        for side in range(SIDES):
            near[s] |= strips[s, side] > strips[-1, FIRST] - LANES
    return near


@jit
def _ranges(tiles: np.ndarray, reachable: np.ndarray, early: bool) -> np.ndarray:
    """Within each tile, the runs of strips that can take its stage ``early``, or else cannot."""
    work = np.empty((0, 3), np.int64)
    for writing in range(2):
        count = 0
        for k in range(len(tiles)):
            stage, s, stop = tiles[k, 0], tiles[k, 1], tiles[k, 2]
            while s < stop:
                start = s
                while s < stop and (reachable[s] > stage) == early:
                    s += 1
                if s > start and writing:
                    work[count, 0], work[count, 1], work[count, 2] = stage, start, s
                count += s > start
                s += 1
        if not writing:
            work = np.empty((count, 3), np.int64)
    return work
