"""The one Brownian step. What the walls do, and how the draws are keyed, are its variable parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppmpy.runtime.jit import jit
from ppmpy.runtime.random import fill_normals

#: For ``taken``, where each step has a key of its own; and for ``kinds``, where all have one width.
NO_ROWS = np.empty(0, np.int64)


def brownian_step(meet_walls: Callable[..., bool], block: int = 256) -> Callable[..., None]:
    """Compile ``step(walls, key, taken, x, ids, kinds, widths, depth)``, which moves each molecule by width × ξ.

    ``widths[kinds[p]]`` is sqrt(2 D dt), or for a tensor a matrix W with W Wᵀ = 2 D dt. The normal draws ξ come
    from the stream of ``key`` and the molecule's id. Where one key serves many steps, ``taken`` counts each
    molecule's steps so far, and the moves of ``depth`` steps are drawn at once, side by side in its row.

    ``meet_walls(walls, rows, x, moves)`` makes the moves of a ``block`` of molecules, as far as the walls let
    it, and returns whether that block needs further moves.
    """

    @jit
    def step(
        walls: Any,
        key: int,
        taken: np.ndarray,
        x: np.ndarray,
        ids: np.ndarray,
        kinds: np.ndarray,
        widths: np.ndarray,
        depth: int,
    ) -> None:
        room = np.empty((min(len(x), block), depth * x.shape[1]))
        for first in range(0, len(x), block):
            rows = slice(first, first + block)
            moves, again = room[: len(x[rows])], True
            while again:
                skipped = taken[rows] * x.shape[1] if len(taken) else taken
                if widths.ndim == 1 and len(widths) == 1:  # one width for all saves a pass
                    fill_normals(key, ids[rows], skipped, widths.flat[0], moves)
                else:
                    fill_normals(key, ids[rows], skipped, 1.0, moves)
                    _scale(moves, kinds[rows], widths)
                again = meet_walls(walls, rows, x[rows], moves)

    return step


@jit
def _scale(draws: np.ndarray, kinds: np.ndarray, widths: np.ndarray) -> None:
    """Turn draws into moves."""
    flat, d = draws.reshape(-1), draws.shape[1]
    if widths.ndim == 3:
        for p in range(len(draws)):
            draws[p] = (widths[kinds[p] if len(widths) > 1 else 0] * draws[p]).sum(axis=1)
    else:
        for p in range(len(draws)):
            width = widths[np.uint32(kinds[p])]
            for k in range(np.uint64(p * d), np.uint64(p * d + d)):
                flat[k] *= width


@jit
def add_to(total: np.ndarray, term: np.ndarray) -> None:
    """total += term, unless ``term`` has no rows."""
    total, term = total.reshape(-1), term.reshape(-1)
    for k in range(len(term)):
        total[k] += term[k]


@jit
def _meet_no_walls(walls: None, rows: slice, x: np.ndarray, moves: np.ndarray) -> bool:
    add_to(x, moves)
    return False


#: The step in open space. Its ``walls`` are None.
free_step = brownian_step(_meet_no_walls)
