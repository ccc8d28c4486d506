"""Where short straight lines within chosen cells cross a wall, and which cells may hold several walls.

Sampling measures a cell as a whole. These finer looks tell whether what is inside it hangs together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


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


def collected(find: Callable[[np.ndarray], int], room: int) -> Crossings:
    """From a kernel that writes rows of (line, along, change), and counts on if it runs out of room."""
    while (count := find(found := np.empty((room, 3)))) > room:
        room = count
    return Crossings(found[:count, 0].astype(np.int64), found[:count, 1], found[:count, 2].astype(np.int64))
