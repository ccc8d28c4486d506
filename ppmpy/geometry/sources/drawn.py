"""Regions as they are drawn on an image: outlines, which reach through all z, and masks."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.runtime.checks import finite_array
from ppmpy.runtime.errors import InputError

MAX_VERTICES = 20_000
#: What stands for all z, in µm. A geometry's bounds must be finite.
_DEEP = 1e4
_SUBCELLS = 8  # along x and y, in a cell that an outline cuts


class _Drawn(Geometry):
    """What outlines and masks share. Both know how much of a cell they cover, however small they are."""

    def implicit(self) -> Implicit:
        return Implicit(self.distance, self.bounds, slope=1.0, exact=True)

    def is_small_region(self, spacing: np.ndarray) -> bool:
        return False

    def least_width(self) -> float:
        return float(np.ptp(self.bounds, axis=0).min())

    def farthest_points(self, directions: np.ndarray) -> np.ndarray:
        corners = self._corners()
        return corners[[(corners @ direction).argmax() for direction in directions]]

    @abstractmethod
    def _corners(self) -> np.ndarray:
        """Points whose convex hull is its own."""


class Polygon(_Drawn):
    """A region within closed outlines in the x-y plane, at every z.

    Each outline is a list of (x, y) in µm. A point is inside if an odd number of them surround it, so an
    outline within another is a hole.
    """

    def __init__(self, *outlines: ArrayLike) -> None:
        rings = [finite_array("an outline", outline) for outline in outlines]
        if not rings or any(ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 for ring in rings):
            raise InputError("a polygon needs three or more vertices, each [x, y]")
        starts, ends = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
        if len(starts) > MAX_VERTICES:
            raise InputError(f"a polygon has {len(starts):,} vertices, and the limit is {MAX_VERTICES:,}")
        if np.linalg.matrix_rank(starts - starts[0]) < 2:
            raise InputError("the vertices of the polygon lie on one line, so it has no area")
        has_length = (starts != ends).any(axis=1)
        self._rings, self._edges = rings, np.hstack([starts, ends])[has_length]
        self.bounds = np.array([[*starts.min(axis=0), -_DEEP], [*starts.max(axis=0), _DEEP]])

    def distance(self, x: np.ndarray) -> np.ndarray:
        places, which = _columns(as_points(x))
        return self._distance_in_plane(places)[which]

    def cell_overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        places, which = _columns(centres)
        distance = self._distance_in_plane(places)
        fraction = (distance < 0).astype(float)
        cut = np.abs(distance) < np.hypot(*size[:2]) / 2
        steps = (np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5
        points = places[cut, None] + (size[0] * steps[:, None] + 1j * size[1] * steps).ravel()
        depths = self._distance_in_plane(points.ravel()).reshape(points.shape)
        fraction[cut] = (0.5 - depths * _SUBCELLS / size[:2].mean()).clip(0, 1).mean(axis=1)
        return fraction[which]

    def outline(self, axes: tuple[int, int]) -> np.ndarray:
        if tuple(axes) == (0, 1) and len(self._rings) == 1:
            return np.vstack([self._rings[0], self._rings[0][:1]])
        return super().outline(axes)

    def _corners(self) -> np.ndarray:
        return np.vstack([np.c_[self._edges[:, :2], np.full(len(self._edges), z)] for z in (-_DEEP, _DEEP)])

    def _distance_in_plane(self, places: np.ndarray) -> np.ndarray:
        """Of points x + i y."""
        nearest, inside = np.full(len(places), np.inf), np.zeros(len(places), bool)
        for x0, y0, x1, y1 in self._edges:
            offset, edge = places - complex(x0, y0), complex(x1 - x0, y1 - y0)
            ratio = offset / edge  # along the edge, and across it
            nearest = np.minimum(nearest, np.abs(offset - ratio.real.clip(0, 1) * edge))
            inside ^= ((places.imag >= y0) != (places.imag >= y1)) & ((ratio.imag > 0) == (y1 > y0))
        return np.where(inside, -nearest, nearest)


class Mask(_Drawn):
    """The voxels that are true in an array [x, y, z]. A single slice reaches through all z.

    Voxel (0, 0, 0) starts at ``origin``, and has the sides ``voxel``, in µm.
    """

    def __init__(self, inside: np.ndarray, voxel: ArrayLike, origin: ArrayLike) -> None:
        if not inside.any():
            raise InputError("the mask is empty")
        self._voxel, start = np.array(voxel, float), np.array(origin, float)
        if inside.shape[2] == 1:
            self._voxel[2], start[2] = 2 * _DEEP, -_DEEP
        used = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        lower, upper = np.array([(along[0], along[-1] + 1) for along in used]).T
        self._inside = inside[tuple(map(slice, lower, upper))].copy()
        self.bounds = start + np.array([lower, upper]) * self._voxel

    def contains(self, x: np.ndarray) -> np.ndarray:
        index = np.floor((as_points(x) - self.bounds[0]) / self._voxel).astype(int) + 1
        return np.pad(self._inside, 1)[tuple(index.clip(0, np.add(self._inside.shape, 1)).T)]

    def distance(self, x: np.ndarray) -> np.ndarray:
        """Interpolated between the voxels' centres, so it rounds their corners."""
        from scipy.ndimage import map_coordinates

        x, flat = as_points(x), self._inside.shape[2] == 1
        near = x.clip(self.bounds[0] - self._voxel / 2, self.bounds[1] + self._voxel / 2)
        index = ((near - self.bounds[0]) / self._voxel + 0.5).T[: 2 if flat else 3]
        return map_coordinates(self._levels, index, order=1, mode="nearest") + np.linalg.norm(
            x - near, axis=1
        )

    def cell_overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Exact, since the volume below a corner is linear between the corners of voxels."""
        from scipy.ndimage import map_coordinates

        axes = 2 if self._inside.shape[2] == 1 else 3
        below = np.pad(self._inside[..., 0] if axes == 2 else self._inside, (1, 0)).astype(float)
        for axis in range(axes):
            below.cumsum(axis=axis, out=below)
        middle, cell = ((centres - self.bounds[0]) / self._voxel)[:, :axes], (size / self._voxel)[:axes]
        covered = np.zeros(len(centres))
        for corner in np.ndindex(*[2] * axes):
            signs = 2 * np.array(corner) - 1
            covered += signs.prod() * map_coordinates(
                below, (middle + signs * cell / 2).T, order=1, mode="nearest"
            )
        return (covered / cell.prod()).round(6).clip(0, 1)

    @cached_property
    def _levels(self) -> np.ndarray:
        from scipy.ndimage import distance_transform_edt

        inside = np.pad(self._inside[..., 0] if self._inside.shape[2] == 1 else self._inside, 1)
        voxel = self._voxel[: inside.ndim]
        levels = distance_transform_edt(~inside, voxel) - distance_transform_edt(inside, voxel)
        return levels - np.sign(levels) * voxel.min() / 2

    def _corners(self) -> np.ndarray:
        from scipy.ndimage import binary_erosion

        rim = np.argwhere(self._inside & ~binary_erosion(self._inside))
        return self.bounds[0] + np.vstack([rim + corner for corner in np.ndindex(2, 2, 2)]) * self._voxel


def _columns(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different x + i y among some points, and which of them each point has."""
    return np.unique(x[:, 0] + 1j * x[:, 1], return_inverse=True)
