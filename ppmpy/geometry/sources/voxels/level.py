"""A smooth wall through a mask: the zero set of a function that is trilinear between voxel centres."""

import itertools
from functools import cache

import numpy as np

from ppmpy.geometry.sources.voxels.cut import filled_voxels
from ppmpy.geometry.sources.voxels.links import HOLDS
from ppmpy.runtime.jit import jit

#: The layers of voxels that `level` uses up on each side.
MARGIN = 8

_LEAST = np.float32(0.01)
# The slope of the values at a flat wall, 0.46 per voxel, over the height of the blur, 0.375.
_NEWTON_STEP = np.float32(1.2)
_AT_CONTACT = np.float32(0.2)


@jit
def _binomial(values: np.ndarray, step: int, out: np.ndarray) -> np.ndarray:
    """The filter (1, 4, 6, 4, 1) / 16 over entries ``step`` apart; those too near the ends become 0."""
    out[: 2 * step] = out[len(out) - 2 * step :] = 0
    middle, n = out[2 * step :], len(values) - 4 * step
    a, b, c, d, e = values, values[step:], values[2 * step :], values[3 * step :], values[4 * step :]
    for i in range(n):
        middle[i] = (a[i] + e[i] + np.float32(4) * (b[i] + d[i]) + np.float32(6) * c[i]) * np.float32(0.0625)
    return out


def blur(values: np.ndarray) -> np.ndarray:
    """A blur with a standard deviation of one voxel. It spoils two layers on each side."""
    flat = np.ascontiguousarray(values, np.float32).ravel()
    out, between = np.empty_like(flat), np.empty_like(flat)
    _binomial(_binomial(flat, 1, out), values.shape[2], between)
    return _binomial(between, values.shape[1] * values.shape[2], out).reshape(values.shape)


def level(inside: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Values at voxel centres, positive exactly where ``inside``, spoilt within `MARGIN` of the edge.

    With G the blur, they start as (2G - G²) inside - 1/2, which shrinks curved walls less than G alone.
    One Newton step then returns the volume that is still missing. Where a value has the wrong sign, as in
    features one voxel thin, its sign is turned.
    """
    once, sign = blur(inside), inside * np.float32(2) - 1
    values = 2 * once - blur(once) - np.float32(0.5)
    filled = filled_voxels(sign * np.maximum(np.abs(values), _LEAST), links & HOLDS, 5)
    values += _NEWTON_STEP * blur(inside - filled)
    size = np.maximum(np.abs(values), _LEAST)
    _part_contacts(size, inside, _contacts())
    return sign * size


@jit
def _part_contacts(size: np.ndarray, inside: np.ndarray, contacts: np.ndarray) -> None:
    """Where voxels meet only at an edge or a corner, let the outside outweigh and so part them."""
    for i in range(size.shape[0] - 1):
        for j in range(size.shape[1] - 1):
            pattern = 0
            for k in range(size.shape[2]):
                square = inside[i, j, k] + 2 * inside[i, j + 1, k]
                square += 4 * inside[i + 1, j, k] + 8 * inside[i + 1, j + 1, k]
                pattern = pattern >> 4 | square << 4
                if k and contacts[pattern]:
                    for corner in range(8):
                        at = (i + (corner >> 1 & 1), j + (corner & 1), k - 1 + (corner >> 2))
                        size[at] = (
                            min(size[at], _AT_CONTACT) if inside[at] else max(size[at], 1.1 * _AT_CONTACT)
                        )


@cache
def _contacts() -> np.ndarray:
    """For each pattern of 2 x 2 x 2 voxels, whether those inside fall apart."""
    patterns = np.arange(256)
    reached = patterns & -patterns
    for _, corner, axis in itertools.product(range(6), range(8), range(3)):
        reached |= (reached >> corner & 1) << (corner ^ 1 << axis) & patterns
    return reached != patterns
