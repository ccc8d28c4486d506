"""The smooth wall of an image: as triangles, closed at the image's border, and as a barrier to what is outside."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.marching import Triangles, march
from ppmpy.geometry.sources.voxels.links import HOLDS, allowed_links
from ppmpy.geometry.sources.voxels.mask import BRICK, Block
from ppmpy.runtime.rows import chunks

if TYPE_CHECKING:
    from ppmpy.geometry.sources.image import LabelImage

_AROUND = 3  # voxels that the rule for a voxel's links reads


def window(image: "LabelImage") -> np.ndarray:
    """The lower and upper index of the image's voxels."""
    return np.round(image.bounds / image.voxel).astype(np.int64)


def wall_between(image: "LabelImage", span: np.ndarray) -> Triangles:
    """The wall between the centres of the voxels ``span[0]`` up to ``span[1]``, and out to a border beside them."""
    if not image._inside(*span).any():
        return Triangles.none()
    # At the border come two more layers of nodes, both on it: a copy of the last one, and one outside.
    limits = window(image)
    ends = (span == limits).T.astype(int)
    values = np.pad(np.pad(-image._level(*span), ends, "edge"), ends, constant_values=1.0)
    axes = [np.arange(span[0, a] - 2 * ends[a, 0], span[1, a] + 2 * ends[a, 1]) + 0.5 for a in range(3)]
    return march(values, [axes[a].clip(*limits[:, a]) * image.voxel[a] for a in range(3)])


def whole_wall(image: "LabelImage") -> np.ndarray:
    """The corners of all its triangles."""
    lower, upper = window(image)
    starts = product(
        *(range(low, max(high - 1, low + 1), BRICK) for low, high in zip(lower, upper, strict=True))
    )
    spans = (np.array([start, np.minimum(np.add(start, BRICK + 1), upper)]) for start in starts)
    return np.concatenate([wall_between(image, span).corners for span in spans])


def seal(cells: Cells, image: "LabelImage", lattice: Lattice) -> Cells:
    """Keep the ``cells`` that are left around an image from exchanging through it.

    A smooth wall leaves them a part of the image's own voxels, which would pierce a sheet one voxel thick.
    Those parts obey the rule by which the image takes parts of theirs.
    """
    split = np.round(image.voxel / lattice.spacing).astype(np.int64)
    if image.walls != "smooth" or (lattice.spacing > image.voxel * (1 + 1e-6)).any():
        return cells
    tiles = np.empty(len(cells.keys), np.int64)
    for part in chunks(len(tiles)):
        tiles[part] = (lattice.indices(cells.keys[part]) // (split * BRICK)) @ lattice.strides
    order, kept = np.argsort(tiles, kind="stable"), np.ones(len(tiles), bool)
    for rows in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)[: len(tiles)]:
        voxels, within = np.divmod(lattice.indices(cells.keys[rows]) + lattice.first, split)
        block = Block(voxels.min(axis=0), voxels.max(axis=0) + 1).grown(_AROUND)
        if (inside := image._inside(*block)).any():
            links = allowed_links(np.ascontiguousarray(~inside))[tuple((voxels - block.lower).T)]
            kept[rows] = links & HOLDS > 0
            cells.open[rows] *= (links[:, None] >> np.arange(3) & 1 > 0) | (within > 0)
    return Cells(*(column[kept] for column in cells))
