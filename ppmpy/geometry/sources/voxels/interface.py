"""The true area of the interface between two masks that touch.

A face between them stands for the area a |n · e|, where a is its own area, e its axis, and n the mean normal of such
faces around it. That is exact for any plane, where the faces themselves have up to √3 times too much.
"""

import numpy as np

from ppmpy.geometry.sources.voxels.level import blur
from ppmpy.geometry.vectors import unit

#: The layers of voxels on each side in which the areas are spoilt.
MARGIN = 8
#: For each direction, the step from a voxel to the one across its face.
_OUTWARD = np.kron(np.eye(3, dtype=np.int64), [[-1], [1]])


class Interface:
    """Between the masks ``inside`` and ``beyond``, whose voxels have the sides ``voxel``.

    Faces are indexed [direction, x, y, z], by the voxel that they lead out of, going from inside to beyond.

    Attributes:
        own: Those that leave ``inside``.
        shared: Those of them that enter ``beyond``.
    """

    def __init__(self, inside: np.ndarray, beyond: np.ndarray, voxel: np.ndarray) -> None:
        self.own = np.stack([inside & ~_across(inside, step) for step in _OUTWARD])
        self._theirs = np.stack([~beyond & _across(beyond, step) for step in _OUTWARD])
        self.shared, self._voxel, self._face = self.own & self._theirs, voxel, voxel.prod() / voxel

    def areas(self) -> np.ndarray:
        """What the faces of each voxel stand for."""
        areas = np.zeros(self.own.shape[1:])
        if not self.shared.any():
            return areas
        density = self._density(self.shared)
        near, core = density.any(axis=0), (slice(1, -1),) * 3
        direction, *at = np.nonzero(((self.own | self._theirs) & near)[:, *core])
        voxels, rows = np.stack(at, axis=1) + 1, np.arange(len(direction))
        here, there = tuple(voxels.T), tuple((voxels + _OUTWARD[direction]).T)
        around = (density[:, *here] + density[:, *there]).T
        # Along a face's own axis the opposite faces do not count, or the two sides of a thin sheet would cancel.
        normals = around[:, 1::2] - around[:, ::2]
        normals[rows, direction // 2] = around[rows, direction] * (2 * (direction % 2) - 1)
        normals, counts = unit(normals), 1.0 * self.shared[direction, *here]
        if len(free := np.flatnonzero(counts == 0)):
            counts[free] = self._on_rim(direction[free], voxels[free], normals[free]) / 2
        np.add.at(areas, here, counts * self._face[direction // 2] * np.abs(normals[rows, direction // 2]))
        return areas

    def _density(self, faces: np.ndarray) -> np.ndarray:
        """The area of such faces around each voxel's centre, by direction."""
        blurred = [blur(blur(one)) * size for one, size in zip(faces, self._face.repeat(2), strict=True)]
        return np.stack([one + _across(one, -step) for one, step in zip(blurred, _OUTWARD, strict=True)])

    def _on_rim(self, direction: np.ndarray, voxels: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Whether the interface, carried on, would pass through some faces of which one voxel is in neither mask.

        Such a face is half within the rim. That holds only where the free walls of the two masks are flush.
        """
        at, is_own = tuple(voxels.T), self.own[direction, *voxels.T]
        mine, theirs = (self._density(one & ~self.shared)[:, *at].T for one in (self.own, self._theirs))
        facing = (unit(mine[:, 1::2] - mine[:, ::2]) * unit(theirs[:, ::2] - theirs[:, 1::2])).sum(axis=1)
        count = self.shared.sum(axis=0, dtype=np.float32)
        halves = np.tensordot(_OUTWARD.T.astype(np.float32) / 2, self.shared.astype(np.float32), 1)
        places = np.indices(count.shape, sparse=True)
        moments = [blur(blur(count * place + half))[at] for place, half in zip(places, halves, strict=True)]
        weight = blur(blur(count))[at]
        missing = voxels + is_own[:, None] * _OUTWARD[direction]
        offsets = missing - np.stack(moments, axis=1) / weight[:, None].clip(min=1e-30)
        height = (offsets * self._voxel * normals).sum(axis=1) * np.where(is_own, 1, -1)
        # A ramp, so that a voxel whose centre lies in the plane counts by half.
        return (
            (0.5 + 4 * height / self._voxel.min()).clip(0, 1) * (4 * facing - 2.6).clip(0, 1) * (weight > 0)
        )


def _across(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The values of the voxels one ``step`` on."""
    return np.roll(values, tuple(-step), (0, 1, 2))
