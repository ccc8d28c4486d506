"""The Brownian step in a box, with its walls."""

import math

import numpy as np

from ppmpy.domain.walls import reflect
from ppmpy.methods.brownian.walls import LOWER, PERIODIC, REACTIVITY, UPPER
from ppmpy.runtime.compile import jit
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
    draws = np.zeros((min(len(x), _BLOCK), x.shape[1]))
    met[:] = -1
    for first in range(0, len(x), _BLOCK):
        rows, kinds = x[first : first + _BLOCK], species[first : first + _BLOCK]
        if noise:
            fill_normals(key, ids[first : first + _BLOCK], draws)
        for axis in range(x.shape[1]):
            lower, upper, periodic = frame[axis, LOWER], frame[axis, UPPER], frame[axis, PERIODIC]
            reactive = len(met) > 0 and frame[axis, REACTIVITY] + frame[axis, REACTIVITY + 1] > 0
            for b in range(len(rows)):
                old, width = rows[b, axis], widths[np.uint32(kinds[b])]
                new = old + width * draws[b, axis]
                if len(shift):
                    new += shift[first + b, axis]
                if not (periodic or lower <= new < upper):
                    new = reflect(new, lower, upper)[0]
                rows[b, axis] = new
                if len(displacement):
                    displacement[first + b, axis] += new - old
                for side in range(2 * reactive):
                    a, c = abs(old - frame[axis, side]), abs(new - frame[axis, side])
                    if 2 * a * c < _FAR * width * width:
                        chance = _lost(a, c, width, frame[axis, REACTIVITY + side])
                        if uniform(stream(key, ids[first + b]), 3 + 2 * axis + side) < chance:
                            met[first + b] = 2 * axis + side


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
