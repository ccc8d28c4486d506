"""The cells inside a smooth wall, with the connectivity and the volume of the mask.

The wall of `level` takes a little from voxels inside and gives a little to those outside. Two rules keep
that from changing what the mask says: `allowed_links` on which voxels may exchange, and `_balance` on volume.
"""

import numpy as np

from ppmpy.geometry.sources.voxels import level as wall
from ppmpy.geometry.sources.voxels.cut import cut
from ppmpy.geometry.sources.voxels.fractions import Fractions
from ppmpy.geometry.sources.voxels.links import allowed_links, attached
from ppmpy.geometry.sources.voxels.mask import Block, Mask
from ppmpy.runtime.jit import jit

_MARGIN = wall.MARGIN + 6  # One to cut, four to balance, one for the other side of a face.
# No cell of a voxel inside loses quite all of its volume, nor a face between two of them all its area.
_MOST_TAKEN = np.float32(0.999)
_DUST = 1e-4


def smooth_fractions(mask: Mask, block: Block, split: np.ndarray) -> Fractions:
    """The fractions of a block whose voxels are each cut into ``split`` cells along x, y and z."""
    outer = block.grown(_MARGIN)
    inside = np.ascontiguousarray(mask.read(outer))
    links = allowed_links(inside)
    level = wall.level(inside, links)
    whole = cut(level, links, wall.MARGIN + 1)
    # What a voxel is given must fit into the cells that the wall cuts, and finer ones have less room.
    scale = _balance(inside, whole.filled, 1 + 1 / int(split.max()))

    near = block.grown(2).slices(outer)
    inside, scale = inside[near], scale[near]
    if (split == 1).all():
        filled, faces = whole.filled[near], whole.open[:, *near]
    else:
        filled, faces = cut(level[near].copy(), links[near].copy(), 1, split)
        for axis in range(3):
            inside, scale = inside.repeat(split[axis], axis), scale.repeat(split[axis], axis)
    inside, scale, filled, faces = map(np.ascontiguousarray, (inside, scale, filled, faces))
    _apply_scale(inside, scale, filled, faces)
    filled *= attached(inside, (filled > _DUST) | inside, faces > 0, split)
    core = tuple(slice(2 * n, -2 * n) for n in split)
    return Fractions(filled[core], faces[:, *core])


def _balance(inside: np.ndarray, filled: np.ndarray, growth: float) -> np.ndarray:
    """A factor on what each voxel gives or takes, such that all that is given is taken close by.

    With t taken from voxels inside, g given to those outside, and a symmetric blur G, voxel i passes
    a_i G_ij g_j to voxel j, where a = t / max(G g, G t / growth). So what is taken stands, unless the
    voxels nearby were given too little to make up for it; there the wall moves back to the faces.
    """
    taken, given = (1 - filled) * inside, filled * ~inside
    given_nearby = wall.blur(given)
    # A voxel inside keeps over half its volume, so that even a lone one stays a piece in its own right.
    divisor = np.maximum(given_nearby * np.maximum(taken / 0.49, 1), wall.blur(taken) / growth)
    rate = _MOST_TAKEN / np.maximum(divisor, np.float32(1e-6))
    return np.where(inside, given_nearby * rate, wall.blur(taken * rate))


@jit
def _apply_scale(inside: np.ndarray, scale: np.ndarray, filled: np.ndarray, faces: np.ndarray) -> None:
    """Scale what each cell and its lower faces give or take. The first layer of faces is spoilt."""
    one, half = np.float32(1), np.float32(0.5)
    within, factors, volumes = inside.reshape(-1), scale.reshape(-1), filled.reshape(-1)
    for axis, step in enumerate((inside.shape[1] * inside.shape[2], inside.shape[2], 1)):
        here, own, shares = within[step:], factors[step:], faces[axis].reshape(-1)[step:]
        for n in range(len(here)):
            mean = half * (own[n] + factors[n])
            outward = shares[n] * (factors[n] if here[n] else own[n] if within[n] else mean)
            shares[n] = one - (one - shares[n]) * mean if here[n] & within[n] else min(outward, one)
    for n in range(len(within)):
        volumes[n] = one - (one - volumes[n]) * factors[n] if within[n] else min(volumes[n] * factors[n], one)
