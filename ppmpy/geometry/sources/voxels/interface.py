"""The true area of the interface between two masks that touch.

A face between them stands for the area a |n · e|, where a is its own area, e its axis, and n the mean normal of such
faces around it. That is exact for any plane, where the faces themselves have up to √3 times too much.
"""

import numpy as np

from ppmpy.geometry.sources.voxels.staircase import Staircase, blur_widths
from ppmpy.geometry.vectors import unit

_REACH = 3.0  # in widths of a mean
#: The lengths of a mean of unit normals between which a wall goes from sharply bent to nearly flat.
_BENT, _FLAT = 0.8, 0.97
_PARALLEL = 0.9  # the cosine beyond which a free wall is taken to go on in the plane of the interface


def margin(voxel: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The layers of voxels on each side in which the areas are spoilt. ``flat`` marks the axis across a 2D image."""
    return np.ceil(_REACH * blur_widths(voxel, flat).max() / voxel * ~flat).astype(np.int64) + 3


class Interface:
    """Between the masks ``inside`` and ``beyond``, whose voxels have the sides ``voxel``.

    Attributes:
        voxels: For each face between them, the voxel inside.
        areas: The area that it stands for.
        creased: Whether it lies at a sharp edge of the wall.
        bends: How much the normals around it differ: 0 on a plane, and 1 if they cancel.
    """

    def __init__(self, inside: np.ndarray, beyond: np.ndarray, voxel: np.ndarray, flat: np.ndarray) -> None:
        own = Staircase(inside, beyond, voxel, flat)
        shared = own.touches
        self.voxels, self.creased = own.voxels[shared], own.creased[shared]
        self._own, self._voxel, self._flat = own, voxel, flat
        self._normals, self._centres, self.bends = self._planes()
        self.areas = own.area[shared] * np.abs((self._normals * own.outward[shared]).sum(axis=1))
        if own.at_rim.any():
            self.areas += self._rim(Staircase(beyond, inside, voxel, flat))

    def _planes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The normal of the interface at each face, a point on it, and its bend.

        A narrow mean keeps a trace of the steps, and a wide one rounds off bends. So the wide one is for flat parts.
        """
        own, shared = self._own, self._own.touches
        narrow = own.means(np.c_[own.outward, own.x][shared], shared)
        both = own.means(np.c_[narrow, unit(narrow[:, :3])], shared, time=2.0)
        wide, agreement = both[:, :6], np.linalg.norm(both[:, 6:], axis=1, keepdims=True)
        mixed = narrow + (wide - narrow) * ((agreement - _BENT) / (_FLAT - _BENT)).clip(0, 1)
        return unit(mixed[:, :3]), mixed[:, 3:], 1 - agreement[:, 0]

    def _rim(self, theirs: Staircase) -> np.ndarray:
        """What each shared face gains from the free faces close by, of which one voxel is in neither mask.

        Some of those lie across the plane of the interface. If the free walls of the two masks are flush, half of
        them are within its rim. If the walls flare out, by the slopes s and t against its normal, and a face's axis has
        the slope k, that share is (1 - (s + t) / 2k) / 2.
        """
        from scipy.spatial import KDTree

        own, gains = self._own, np.zeros(len(self.areas))
        places = own.x[own.touches]
        if not theirs.at_rim.any():
            return gains
        sides = (own, 1), (theirs, -1)
        leans = np.array([sign * self._lean(one) for one, sign in sides]).clip(-_PARALLEL, _PARALLEL)
        flare = np.where(leans.max(axis=0) < _PARALLEL, (leans / np.sqrt(1 - leans**2)).mean(axis=0), np.inf)
        tree, reach = KDTree(places), _REACH * blur_widths(self._voxel, self._flat).max()
        for one, sign in sides:
            free = np.flatnonzero(~one.touches)
            distance, nearest = tree.query(one.x[free], distance_upper_bound=reach)
            free, nearest = free[distance < reach], nearest[distance < reach]
            normals, outward = sign * self._normals[nearest], one.outward[free]
            cosine = (normals * outward).sum(axis=1).clip(0, 1 - 1e-12)
            missing = one.x[free] + outward * self._voxel / 2
            height = ((missing - self._centres[nearest]) * normals).sum(axis=1)
            # A ramp, so that a voxel whose centre lies in the plane counts by half.
            is_across = (0.5 + 4 * height / self._voxel.min()).clip(0, 1)
            within = (1 - flare[nearest] * (cosine / np.sqrt(1 - cosine**2)).clip(min=1e-9)).clip(0, 1) / 2
            gains += np.bincount(nearest, is_across * within * cosine * one.area[free], len(gains))
        return gains

    def _lean(self, wall: Staircase) -> np.ndarray:
        """At each shared face, the cosine between its normal and that of a free wall at the nearest rim."""
        from scipy.spatial import KDTree

        free = ~wall.touches
        normals = unit(wall.means(1.0 * wall.outward[free], free, time=1.5)[wall.at_rim[free]])
        nearest = KDTree(wall.x[wall.at_rim]).query(self._own.x[self._own.touches])[1]
        return (normals[nearest] * self._normals).sum(axis=1)
