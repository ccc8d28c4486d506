"""The face-connected pieces of a mask, found brick by brick and joined across ranks."""

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.sources.voxels.mask import BRICK, Block, Mask, share
from ppmpy.runtime.mpi import Comm, collective


class Pieces:
    """The pieces of ``mask``, which has ``counts`` voxels in each brick. Collective.

    Each brick is labelled with one more layer on its upper sides, so that two neighbours both see the
    plane between them. The first voxel of each patch in that plane ties their fragments together.

    Attributes:
        sizes: The voxels in each piece.
    """

    def __init__(self, comm: Comm, mask: Mask, counts: np.ndarray) -> None:
        self._mask = mask
        self._bricks = counts.shape
        with collective(comm):
            mine = [self._fragments(brick) for brick in share(counts, comm.rank, comm.size)]
        bricks, sizes, keys, tied = zip(*(row for rows in comm.allgather(mine) for row in rows), strict=True)
        starts = np.cumsum([0, *map(len, sizes)])
        self._spans = dict(zip(bricks, map(slice, starts, starts[1:]), strict=False))
        key = np.concatenate(keys)
        order = np.argsort(key)
        fragment = np.concatenate([start + t for start, t in zip(starts, tied, strict=False)])[order]
        pair = np.flatnonzero(np.diff(key[order]) == 0)
        self._piece = component_roots(starts[-1], [(fragment[pair], fragment[pair + 1])])
        self._size = np.concatenate(sizes)
        self._totals = np.bincount(self._piece, self._size).astype(np.int64)
        self.sizes = self._totals[self._totals > 0]

    def largest(self) -> tuple[Mask, np.ndarray]:
        """The mask of the piece with most voxels, and its counts by brick."""
        kept = self._piece == self._totals.argmax()
        counts = np.zeros(self._bricks, np.int32)
        for brick, span in self._spans.items():
            counts[brick] = self._size[span][kept[span]].sum()

        def select(block: Block) -> np.ndarray:
            brick = tuple(block.lower // BRICK)
            if not counts[brick]:
                return np.zeros(block.shape, bool)
            return np.append(False, kept[self._spans[brick]])[self._label(block)[0][block.slices(block)]]

        return Mask(self._mask.window, BRICK, select), counts

    def _label(self, block: Block) -> tuple[np.ndarray, int]:
        from scipy.ndimage import label

        labels, count = label(
            self._mask.read(Block(block.lower, block.upper + 1).within(self._mask.window)).T
        )
        return labels.T, count

    def _fragments(self, brick: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, np.ndarray]:
        """A brick's index, the sizes of its fragments, and the keys of its patches with their fragments."""
        from scipy.ndimage import label

        block = self._mask.window.tile(brick, BRICK)
        labels, count = self._label(block)
        own = labels[block.slices(block)].T
        keys, tied = [], []
        for axis in range(3):
            for at in {0, min(block.shape[axis], labels.shape[axis] - 1)}:
                plane = labels.swapaxes(0, axis)[at]
                patches, first = np.unique(label(plane)[0], return_index=True)
                where = np.array([np.full_like(first, at), *np.unravel_index(first, plane.shape)])
                where[[0, axis]] = where[[axis, 0]]
                where = where[:, patches > 0]
                keys.append(
                    np.ravel_multi_index(tuple(where + block.lower[:, None]), self._mask.window.upper)
                )
                tied.append(labels[tuple(where)] - 1)
        sizes = np.bincount(own[own > 0], minlength=count + 1)[1:]
        return tuple(brick), sizes, np.concatenate(keys), np.concatenate(tied)
