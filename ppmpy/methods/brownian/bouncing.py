"""Brownian steps that are mirrored at every wall on their way."""

import math
from typing import Any

import numpy as np

from ppmpy.geometry.enclosure import SLACK, Enclosure, beside, is_buried, slot_of
from ppmpy.methods.brownian.step import NO_ROWS, brownian_step
from ppmpy.runtime.jit import jit

_MOST_BOUNCES = 10_000  # a step that needs more is caught in a crease, and is not taken
_GATHERED = 16
_MOST_DEPTH = 128  # steps whose moves are drawn at once


@jit(forceinline=True, _nrt=False)
def _first_face(place: float, move: float, stride: int) -> tuple[float, float, int]:
    """Along one axis, in bins: when the path first leaves its bin, how often after that, and the key's change."""
    period, within = 1 / (abs(move) + 1e-300), place - np.floor(place)
    return (1 - within if move >= 0 else within) * period, period, stride if move >= 0 else -stride


@jit(forceinline=True, _nrt=False)
def _approach(
    faces: np.ndarray, entry: int, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> tuple[float, float]:
    """How deep a point lies under a plane, and how far a move takes it towards that."""
    nx, ny, nz = faces[entry, 0], faces[entry, 1], faces[entry, 2]
    return faces[entry, 3] - (nx * x + ny * y + nz * z), nx * dx + ny * dy + nz * dz


@jit(forceinline=True, _nrt=False)
def _first_wall(
    walls: Enclosure, near: np.ndarray, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> tuple[float, int]:
    """The share of a move at which it first leaves through a triangle, and which; or 1 and -1.

    It visits the bins along the move in turn, as in Amanatides and Woo's voxel traversal. Triangles whose
    planes it crosses are first gathered in ``near``, without a branch, and then tested together.
    """
    planes, faces, strides, slack = walls.planes, walls.faces, walls.strides, SLACK * walls.spacing[0]
    ix, iy, iz = 1 / walls.spacing[0], 1 / walls.spacing[1], 1 / walls.spacing[2]
    u, v, w = (x - walls.origin[0]) * ix, (y - walls.origin[1]) * iy, (z - walls.origin[2]) * iz
    key = math.floor(u) + math.floor(v) * strides[1] + math.floor(w) * strides[2]
    tx, px, sx = _first_face(u, dx * ix, strides[0])
    ty, py, sy = _first_face(v, dy * iy, strides[1])
    tz, pz, sz = _first_face(w, dz * iz, strides[2])
    best, found, count = 1.0, -1, np.uint64(0)
    while True:
        b = walls.table[slot_of(walls.table, key), 1]
        for entry in range(np.uint64(walls.starts[max(b, 0)]), np.uint64(walls.starts[b + 1])):
            depth, rise = _approach(faces, entry, x, y, z, dx, dy, dz)
            near[count] = entry
            count += np.uint64((depth > -slack) & (depth < best * rise) & (rise > 0))
        leaving = min(tx, ty, tz)
        if (leaving >= best) | (count >= _GATHERED):
            for k in range(count):
                entry = near[k]
                depth, rise = _approach(faces, entry, x, y, z, dx, dy, dz)
                share, t = max(depth, 0.0) / rise, walls.members[entry]
                a, c, e = x + share * dx, y + share * dy, z + share * dz
                hit = (beside(planes, t, a, c, e) < slack) & (share < best)
                if hit & walls.buried[entry]:
                    hit = not is_buried(walls, t, a, c, e)
                best, found = share if hit else best, np.int64(t) if hit else found  # type: ignore[assignment]
            count = np.uint64(0)
        if leaving >= best:
            return best, found
        key += sx * (tx == leaving) + sy * (ty == leaving) + sz * (tz == leaving)
        tx, ty, tz = tx + px * (tx == leaving), ty + py * (ty == leaving), tz + pz * (tz == leaving)


@jit(_nrt=False)
def _bounce(context: tuple[Any, ...], rows: slice, positions: np.ndarray, moves: np.ndarray) -> bool:
    """Make each molecule's moves in turn, while it has steps left and is where this rank knows the walls.

    One molecule takes all its steps before the next starts, since it then finds its walls in the cache.
    """
    walls, near, steps, last, known = context
    planes, again = walls.planes, False
    for p in range(len(positions)):
        x, y, z, step = positions[p, 0], positions[p, 1], positions[p, 2], steps[rows.start + p]
        for k in range(0, min(moves.shape[1], 3 * (last - step)), 3):
            if (x < known[0, 0]) | (y < known[0, 1]) | (z < known[0, 2]):
                break
            if (x > known[1, 0]) | (y > known[1, 1]) | (z > known[1, 2]):
                break
            a, b, c, dx, dy, dz = x, y, z, moves[p, k], moves[p, k + 1], moves[p, k + 2]
            for _ in range(_MOST_BOUNCES):
                share, t = _first_wall(walls, near, a, b, c, dx, dy, dz)
                a, b, c = a + share * dx, b + share * dy, c + share * dz
                if t < 0:
                    x, y, z = a, b, c
                    break
                nx, ny, nz, rest = planes[t, 0, 0], planes[t, 0, 1], planes[t, 0, 2], 1 - share
                twice = 2 * (nx * dx + ny * dy + nz * dz)
                dx, dy, dz = rest * (dx - twice * nx), rest * (dy - twice * ny), rest * (dz - twice * nz)
            step += 1
        else:
            again |= step < last
        positions[p, 0], positions[p, 1], positions[p, 2], steps[rows.start + p] = x, y, z, step
    return again


_step_in_enclosure = brownian_step(_bounce, block=32)


def walk(
    walls: Enclosure,
    key: int,
    x: np.ndarray,
    ids: np.ndarray,
    steps: np.ndarray,
    last: int,
    width: float,
    known: np.ndarray,
) -> int:
    """Take each molecule from its step number ``steps`` to ``last``, with normal steps of that ``width``.

    One that leaves the corners ``known`` stops early, to go on at its new owner. Returns how many did.
    """
    near = np.empty(len(walls.members) + _GATHERED + 1, np.uint32)  # only its first pages are ever touched
    depth = int(np.clip(last - steps.min(initial=last), 1, _MOST_DEPTH))
    _step_in_enclosure(
        (walls, near, steps, last, known), key, steps, x, ids, NO_ROWS, np.array([width]), depth
    )
    return int(np.count_nonzero(steps < last))
