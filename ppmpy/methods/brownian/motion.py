"""The Brownian step in a box, with its walls."""

import math

import numpy as np

from ppmpy.domain.boundaries import reflect
from ppmpy.methods.brownian.walls import LOWER, PERIODIC, REACTIVITY, UPPER
from ppmpy.runtime.jit import jit
from ppmpy.runtime.random import fill_normals, stream, uniform

_BLOCK = 256
_FAR = 36.0  # exp(-36) is below the resolution of a uniform draw


@jit
def move(
    key: int,
    x: np.ndarray,
    ids: np.ndarray,
    species: np.ndarray,
    widths: np.ndarray,
    noise: bool,
    shift: np.ndarray,
    frame: np.ndarray,
    displacement: np.ndarray,
    met: np.ndarray,
) -> None:
    """x += shift + width ξ, with width = sqrt(2 D dt) for each species, then reflect at closed walls.

    The move is added to ``displacement``. ``met`` gets the wall at which a molecule reacted, or -1. Those
    two and ``shift`` may have no rows. Nothing is wrapped, since that would make neighbour lists expire.
    """
    room = np.zeros((min(len(x), _BLOCK), x.shape[1]))
    met[:] = -1
    for first in range(0, len(x), _BLOCK):
        rows = slice(first, first + _BLOCK)
        old, kinds = x[rows], species[rows]
        new = room[: len(old)]
        if noise:
            fill_normals(key, ids[rows], new)
        _aim(old.reshape(-1), new.reshape(-1), kinds, widths, noise, shift[rows].reshape(-1))
        for axis in range(x.shape[1]):
            lower, upper = frame[axis, LOWER], frame[axis, UPPER]
            for b in range(0 if frame[axis, PERIODIC] else len(new)):
                if not lower <= new[b, axis] < upper:
                    new[b, axis] = reflect(new[b, axis], lower, upper)[0]
        if len(met):
            _meet(key, old, new, ids[rows], kinds, widths, frame, met[rows])
        _land(old.reshape(-1), new.reshape(-1), displacement[rows].reshape(-1))


@jit
def _aim(
    old: np.ndarray, new: np.ndarray, species: np.ndarray, widths: np.ndarray, noise: bool, shift: np.ndarray
) -> None:
    """Turn the draws in ``new`` into the ends of the moves. Coordinates lie flat, so that loops are vectorised."""
    if not noise or len(widths) == 1:
        width = widths[0]
        for k in range(len(new)):
            new[k] = old[k] + width * new[k] if noise else old[k]
    else:
        d = len(new) // len(species)
        for b in range(len(species)):
            width = widths[np.uint32(species[b])]
            for k in range(np.uint64(b * d), np.uint64(b * d + d)):
                new[k] = old[k] + width * new[k]
    for k in range(len(shift)):
        new[k] += shift[k]


@jit
def _land(old: np.ndarray, new: np.ndarray, displacement: np.ndarray) -> None:
    for k in range(len(displacement)):
        displacement[k] += new[k] - old[k]
    for k in range(len(old)):
        old[k] = new[k]


@jit
def _meet(
    key: int,
    old: np.ndarray,
    new: np.ndarray,
    ids: np.ndarray,
    species: np.ndarray,
    widths: np.ndarray,
    frame: np.ndarray,
    met: np.ndarray,
) -> None:
    """Note in ``met`` the wall at which each molecule reacted on its way."""
    for axis in range(old.shape[1]):
        for side in range(2):
            wall, reach = frame[axis, side], frame[axis, REACTIVITY + side]
            for b in range(len(old) if reach else 0):
                a, c, width = (
                    abs(old[b, axis] - wall),
                    abs(new[b, axis] - wall),
                    widths[np.uint32(species[b])],
                )
                near = 2 * a * c < _FAR * width * width
                if near and uniform(stream(key, ids[b]), 3 + 2 * axis + side) < _lost(a, c, width, reach):
                    met[b] = 2 * axis + side


@jit
def _lost(a: float, b: float, width: float, reach: float) -> float:
    """The chance that a reflected path from distance a to distance b reacted at the wall; reach = κ dt.

    It is one less the ratio of the Green's functions for D ∂u/∂n = -κ u and for no flux, and so exact for
    any step: 2 sqrt(π) k erfcx(z) / (1 + exp(2ab / width²)), with k = κ sqrt(dt / D), z = k + (a + b) / sqrt(4 D dt).
    """
    touched = 2 / (1 + math.exp(2 * a * b / (width * width)))
    if reach == np.inf:
        return touched
    k = math.sqrt(2) * reach / width
    z = k + (a + b) / (math.sqrt(2) * width)
    if z > 25:
        return touched * k / z * (1 - 0.5 / (z * z))
    return touched * k * math.sqrt(math.pi) * math.exp(z * z) * math.erfc(z)
