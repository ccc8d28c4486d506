"""The wall of an image: as triangles, closed at the image's border, and as a barrier to what is outside.

Each function takes the mask of the voxels inside, and the sides of a ``voxel`` in µm.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.facets import BLOCK_SIDE, Facets, reach_of, split
from ppmpy.geometry.sources.marching import Triangles, march
from ppmpy.geometry.sources.voxels.level import MARGIN, level
from ppmpy.geometry.sources.voxels.links import HOLDS, allowed_links
from ppmpy.geometry.sources.voxels.mask import BRICK, Block, Mask
from ppmpy.runtime.rows import chunks

_AROUND = 3  # voxels that the rule for a voxel's links reads
_SQUARE = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])


def smooth_level(mask: Mask, block: Block) -> np.ndarray:
    """The smooth wall as a level set, at the centres of a block of the image's voxels.

    It is positive exactly in the mask, and the wall is the zero set of its trilinear interpolant.
    """
    outer = block.grown(MARGIN + 1)
    inside = np.ascontiguousarray(mask.read(outer))
    return level(inside, allowed_links(inside))[block.slices(outer)]


def _wall_between(mask: Mask, voxel: np.ndarray, span: np.ndarray) -> Triangles:
    """The smooth wall between the centres of the voxels in ``span``, and out to a border beside them."""
    if not mask.read(Block(*span)).any():
        return Triangles.none()
    # At the border come two more layers of nodes, both on it: a copy of the last one, and one outside.
    limits = np.array(mask.window)
    ends = (span == limits).T.astype(int)
    values = np.pad(np.pad(-smooth_level(mask, Block(*span)), ends, "edge"), ends, constant_values=1.0)
    axes = [np.arange(span[0, a] - 2 * ends[a, 0], span[1, a] + 2 * ends[a, 1]) + 0.5 for a in range(3)]
    return march(values, [axes[a].clip(*limits[:, a]) * voxel[a] for a in range(3)])


def whole_wall(mask: Mask, voxel: np.ndarray) -> np.ndarray:
    """The corners of all triangles of the smooth wall."""
    starts = product(*(range(low, max(high - 1, low + 1), BRICK) for low, high in np.transpose(mask.window)))
    spans = (np.array([start, np.minimum(np.add(start, BRICK + 1), mask.window.upper)]) for start in starts)
    return np.concatenate([_wall_between(mask, voxel, span).corners for span in spans])


def smooth_facets(mask: Mask, voxel: np.ndarray, lattice: Lattice, blocks: np.ndarray) -> Facets:
    """As ``Geometry.facets``, by marching cubes between the centres of the voxels."""

    def voxels(block: np.ndarray, _: np.ndarray) -> np.ndarray | None:
        span = np.floor(reach_of(lattice, block) / voxel - 0.5).astype(np.int64) + np.array([[0], [2]])
        span = span.clip(*mask.window)
        return span if (span[1] > span[0]).all() else None

    for block, span in split(blocks, _block_side(voxel, lattice), voxels, np.array(mask.window)):
        if len((triangles := _wall_between(mask, voxel, span)).corners):
            yield block, triangles


def voxel_facets(
    mask: Mask, voxel: np.ndarray, lattice: Lattice, blocks: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As ``Geometry.reflecting_facets``, on the faces of the voxels."""
    for block, _ in split(blocks, _block_side(voxel, lattice), lambda block, _: True, True):
        reach = (lattice.origin + (block - np.array([[1], [0]])) * lattice.spacing) / voxel
        span = Block(*np.floor(reach).astype(np.int64) + np.array([[-1], [2]]))
        yield block, (_voxel_faces(mask.read_padded(span)) + span.lower) * voxel


def _block_side(voxel: np.ndarray, lattice: Lattice) -> np.ndarray:
    return np.clip(BLOCK_SIDE * voxel / lattice.spacing, 1, BLOCK_SIDE).astype(np.int64)


def _voxel_faces(inside: np.ndarray) -> np.ndarray:
    """Two triangles for each face between a voxel inside and one outside, in voxels."""
    groups = []
    for axis in range(3):
        square = np.ones((2, 3, 3))
        square[:, :, [(axis + 1) % 3, (axis + 2) % 3]] = _SQUARE
        change = np.diff(inside.astype(np.int8), axis=axis)
        for sign, corners in ((-1, square), (1, square[:, ::-1])):
            groups.append((np.argwhere(change == sign)[:, None, None] + corners).reshape(-1, 3, 3))
    return np.concatenate(groups)


def seal(mask: Mask, voxel: np.ndarray, cells: Cells, lattice: Lattice) -> Cells:
    """Keep the ``cells`` that are left around an image from exchanging through it.

    A smooth wall leaves them slivers of the image's own voxels, which would pierce a sheet one voxel thick.
    So those slivers obey `allowed_links`, with inside and outside swapped.
    """
    per_voxel = np.round(voxel / lattice.spacing).astype(np.int64)
    if (lattice.spacing > voxel * (1 + 1e-6)).any():
        return cells
    tiles = np.empty(len(cells.keys), np.int64)
    for part in chunks(len(tiles)):
        tiles[part] = (lattice.indices(cells.keys[part]) // (per_voxel * BRICK)) @ lattice.strides
    order, kept = np.argsort(tiles, kind="stable"), np.ones(len(tiles), bool)
    for rows in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)[: len(tiles)]:
        voxels, within = np.divmod(lattice.indices(cells.keys[rows]) + lattice.first, per_voxel)
        block = Block(voxels.min(axis=0), voxels.max(axis=0) + 1).grown(_AROUND)
        if (inside := mask.read_padded(block)).any():
            links = allowed_links(np.ascontiguousarray(~inside))[tuple((voxels - block.lower).T)]
            kept[rows] = links & HOLDS > 0
            cells.open[rows] *= (links[:, None] >> np.arange(3) & 1 > 0) | (within > 0)
    return cells.chosen(kept)
