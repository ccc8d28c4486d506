"""How much of each cell of a block, and of its lower faces, is inside; and the same on another lattice."""

from typing import NamedTuple

import numpy as np

from ppmpy.geometry.sources.voxels.mask import Block, Mask


class Fractions(NamedTuple):
    """``filled[x, y, z]`` and ``open[axis, x, y, z]``, as in `Cells` but for every cell of a block."""

    filled: np.ndarray
    open: np.ndarray


def below(values: np.ndarray, axis: int) -> np.ndarray:
    """Each cell's lower neighbour along ``axis``. The first layer wraps round, and must be discarded."""
    return np.roll(values, 1, axis)


def voxel_fractions(mask: Mask, block: Block) -> Fractions:
    """Walls on voxel faces: a face is open where the voxels on both sides are inside."""
    inside = mask.read(Block(block.lower - 1, block.upper))
    filled = inside[1:, 1:, 1:]
    return Fractions(filled, np.stack([filled & below(inside, axis)[1:, 1:, 1:] for axis in range(3)]))


def wall_faces(mask: Mask, block: Block) -> np.ndarray:
    """The number of faces normal to x, y and z that close off the voxels of a block."""
    inside = mask.read(Block(block.lower - 1, block.upper))
    filled = inside[1:, 1:, 1:]
    runs = np.zeros(3, np.int64)
    for axis in range(3):
        starts = filled & ~below(inside, axis)[1:, 1:, 1:]
        if block.lower[axis] == mask.window.lower[axis]:
            starts.swapaxes(0, axis)[0] = filled.swapaxes(0, axis)[0]
        runs[axis] = np.count_nonzero(starts)
    return 2 * runs


def border_faces(mask: Mask, block: Block) -> np.ndarray:
    """How many of those faces lie on the lower and on the upper border of the window, along each axis."""
    counts = np.zeros((3, 2), np.int64)
    for side, axis in np.argwhere(np.array(block) == np.array(mask.window)):
        layer = np.array(block)
        layer[1 - side, axis] = layer[side, axis] + 1 - 2 * side
        counts[axis, side] = np.count_nonzero(mask.read(Block(*layer)))
    return counts


def overlaps(lower: np.ndarray, upper: np.ndarray, count: int) -> np.ndarray:
    """The length that each interval from ``lower`` to ``upper`` shares with [j, j + 1), for j < count."""
    j = np.arange(count)
    return (np.minimum(upper[:, None], j + 1) - np.maximum(lower[:, None], j)).clip(0).astype(np.float32)


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """``matrix`` applied to one axis of ``values``."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def resample(fine: Fractions, edges: list[np.ndarray]) -> Fractions:
    """The fractions of cells whose faces lie at ``edges``, measured in cells of ``fine`` along each axis.

    A face that cuts through a cell of ``fine`` is as open as that cell is filled.
    """
    filled, faces = fine.filled, list(fine.open)
    for axis, edge in enumerate(edges):
        count = filled.shape[axis]
        if np.array_equal(edge, np.arange(count + 1)):
            continue
        mean = overlaps(edge[:-1], edge[1:], count) / np.diff(edge).astype(np.float32)[:, None]
        hit = (np.floor(edge[:-1, None]) == np.arange(count)).astype(np.float32)
        on_face = (edge[:-1, None] % 1 == 0).astype(np.float32)
        # Averages along the other axes commute with this, so ``filled`` may already have had some.
        through = along(hit * on_face, faces[axis], axis) + along(hit * (1 - on_face), filled, axis)
        faces = [through if a == axis else along(mean, faces[a], axis) for a in range(3)]
        filled = along(mean, filled, axis)
    return Fractions(filled, np.stack(faces))
