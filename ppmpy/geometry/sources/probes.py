"""Where short straight lines within chosen cells cross a wall, and which cells may hold several walls.

Sampling measures a cell as a whole. These finer looks tell whether what is inside it hangs together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.rows import offsets


class Crossings(NamedTuple):
    """At the share ``along`` of its way, each ``line`` enters the body (``change`` 1) or leaves it (-1).

    A line that starts inside enters at 0. Where bodies overlap, it may enter again before it leaves.
    """

    line: np.ndarray
    along: np.ndarray
    change: np.ndarray


#: Takes for each line the number of its cell among the probe's keys, its start and its end, in µm.
Probe = Callable[[np.ndarray, np.ndarray, np.ndarray], Crossings]

#: In cells: how far a line may reach beyond its own.
REACH = 1e-3


def written(find: Callable[[np.ndarray], int], room: int, columns: int, dtype: type = np.int64) -> np.ndarray:
    """The rows that a kernel writes into a table. It returns their count, and counts on if it runs out of room."""
    found: np.ndarray
    while (count := find(found := np.empty((room, columns), dtype))) > room:
        room = count
    return found[:count]


def collected(find: Callable[[np.ndarray], int], room: int) -> Crossings:
    """From a kernel that writes rows of (line, along, change)."""
    line, along, change = written(find, room, 3, float).T
    return Crossings(line.astype(np.int64), along, change.astype(np.int64))


def binned(find: Callable[[np.ndarray], int], cells: int, room: int) -> tuple[np.ndarray, np.ndarray]:
    """The primitives in each cell, as compressed rows, from a kernel that writes rows of (cell, primitive)."""
    cell, primitive = written(find, room, 2).T
    return offsets(np.bincount(cell, minlength=cells)), primitive[np.argsort(cell, kind="stable")]
