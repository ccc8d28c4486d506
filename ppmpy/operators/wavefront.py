"""An order of work in which several sweeps share one pass through memory.

A sweep is bound by memory traffic. In the recurrence u_(j+1) = f(A u_j, u_j, u_(j-1)), a strip can take
stage j as soon as its neighbours have taken stage j - 1, and may then overwrite its own u_(j-2). So each
stage follows the one before at a distance of about one lattice plane, while that is still in the cache.
Strips near ghosts cannot keep up; they catch up afterwards, one stage per ghost exchange.
"""

import numpy as np

from ppmpy.operators.strips import BLOCK, FIRST, LANES, PATTERN, SIDES
from ppmpy.runtime.compile import jit


def schedule(strips: np.ndarray, patterns: np.ndarray, stages: int) -> list[np.ndarray]:
    """Per ghost exchange, the work that follows it: rows of (stage, first strip, last strip + 1)."""
    count = len(strips) - 1
    if stages == 1:
        reachable, needs = np.ones(count, np.int8), np.zeros(-(-count // BLOCK), np.int64)
    else:
        reachable, highest = _dependencies(strips, patterns, stages)
        needs = np.searchsorted(strips[::BLOCK, FIRST], highest, side="right")
    # Block b takes a stage once the stage before has finished the first needs[b] blocks.
    order, turn = [], np.arange(len(needs))
    for stage in range(stages):
        order.append(np.c_[turn, np.full(len(turn), stage), np.arange(len(turn))])
        turn = turn[np.maximum.accumulate(needs).clip(1, len(turn)) - 1]
    blocks = np.concatenate(order)
    blocks = blocks[np.argsort(blocks[:, 0], kind="stable"), 1:]
    late = [
        _ranges(np.ascontiguousarray(order[stage][:, 1:]), reachable, False) for stage in range(1, stages)
    ]
    return [_ranges(np.ascontiguousarray(blocks), reachable, True), *late]


@jit
def _dependencies(strips: np.ndarray, patterns: np.ndarray, stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The stages that each strip can take without fresh ghosts, and the highest row that each block reads."""
    count, owned = len(strips) - 1, strips[-1, FIRST]
    of_strip, of_row = np.full(count, stages, np.int8), np.full(owned, stages, np.int8)
    highest = np.zeros((count + BLOCK - 1) // BLOCK, np.int64)
    for _ in range(stages - 1):
        changed = False
        for s in range(count):
            reachable, top = int(of_strip[s]), strips[s + 1, FIRST] - 1
            for side in range(SIDES):
                for lane in range(LANES):
                    if patterns[strips[s, PATTERN], side * LANES + lane] != 0:
                        row = strips[s, side] + lane
                        reachable = min(reachable, of_row[row] + 1 if row < owned else 1)
                        top = max(top, row if row < owned else 0)
            highest[s // BLOCK] = max(highest[s // BLOCK], top)
            if reachable < of_strip[s]:
                changed, of_strip[s] = True, reachable
                for row in range(strips[s, FIRST], strips[s + 1, FIRST]):
                    of_row[row] = reachable
        if not changed:
            break
    return of_strip, highest


@jit
def _ranges(blocks: np.ndarray, reachable: np.ndarray, early: bool) -> np.ndarray:
    """Within each (stage, block), the runs of strips that can take the stage ``early``, or else cannot."""
    work = np.empty((0, 3), np.int64)
    for writing in range(2):
        count = 0
        for k in range(len(blocks)):
            stage, s = blocks[k, 0], blocks[k, 1] * BLOCK
            stop = min(s + BLOCK, len(reachable))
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
