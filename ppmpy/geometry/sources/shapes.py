"""Balls, cuboids and cylinders, which serve as compartments and as regions."""

from math import ceil, pi

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Measures
from ppmpy.geometry.sources.convex import balls, cylinders, polyhedra
from ppmpy.geometry.sources.facets import Facets, mesh_facets
from ppmpy.geometry.sources.implicit import Implicit, as_bounds, as_point, as_points, box_distance
from ppmpy.geometry.sources.solids import SolidUnion
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.checks import positive
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm


class Shape(SolidUnion):
    """A convex shape with a closed-form ``volume``, ``area`` and signed distance."""

    volume: float
    area: float

    def implicit(self) -> Implicit:
        return Implicit(self.distance, self.bounds, slope=1.0, exact=True)

    def contains(self, x: np.ndarray) -> np.ndarray:
        return self.distance(x) < 0

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return Measures(self.volume, self.area, exact_area=True, bodies=1)

    def membrane_area(self, of_facets: float) -> float:
        """The closed form: flat triangles fall a little short of a round shape."""
        return self.area


class Ball(Shape):
    """All points within ``radius`` of ``center``."""

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center, self.radius = as_point("center", center), positive("radius", radius)
        self.volume, self.area = 4 / 3 * pi * radius**3, 4 * pi * radius**2
        super().__init__(balls(self.center[None], self.radius))

    def distance(self, x: np.ndarray) -> np.ndarray:
        return _from_ball(as_points(x).ravel(), self.center, self.radius)

    def farthest_points(self, directions: np.ndarray) -> np.ndarray:
        return self.center + self.radius * directions

    def least_width(self) -> float:
        return 2 * self.radius

    def spread_points(self, uniform: np.ndarray) -> tuple[np.ndarray, float]:
        height, angle = 2 * uniform[:, 0] - 1, 2 * pi * uniform[:, 1]
        directions = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], height]
        return self.center + self.radius * np.cbrt(uniform[:, 2:]) * directions, self.volume / len(uniform)


class Cuboid(Shape):
    """The axis-aligned block between two corners."""

    fills_its_bounds = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        corners = as_bounds(lower, upper)
        edges = corners[1] - corners[0]
        self.volume, self.area = float(edges.prod()), 2 * float(edges @ np.roll(edges, 1))
        normals = np.r_[-np.eye(3), np.eye(3)]
        super().__init__(polyhedra(normals[None], corners.repeat(3, axis=0)[None], corners[None]))

    def distance(self, x: np.ndarray) -> np.ndarray:
        return box_distance(self.bounds, x)

    def farthest_points(self, directions: np.ndarray) -> np.ndarray:
        return np.where(directions > 0, self.bounds[1], self.bounds[0])

    def least_width(self) -> float:
        return float(np.ptp(self.bounds, axis=0).min())

    def is_small_region(self, spacing: np.ndarray) -> bool:
        """Its overlap with a cell is exact, so only a block or a rod is small."""
        return bool(np.sort(np.ptp(self.bounds, axis=0) / spacing)[1] < 2)

    def cell_overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        lower, upper = (self.bounds[0] - centres) / size, (self.bounds[1] - centres) / size
        return (upper.clip(-0.5, 0.5) - lower.clip(-0.5, 0.5)).round(9).prod(axis=1)

    def wall_overlap(self, boxes: np.ndarray, margin: float) -> np.ndarray:
        extent = boxes[:, 1] - boxes[:, 0]
        shared = np.minimum(self.bounds[1], boxes[:, 1]) - np.maximum(self.bounds[0], boxes[:, 0])
        along = np.where(extent > margin, shared / extent.clip(min=margin), shared > -margin)
        return along.clip(0, 1).prod(axis=1)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        ring = self.bounds[[[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [0, 1, 2]]
        top = np.c_[ring[:, :2], np.full(4, self.bounds[1, 2])]
        return mesh_facets(*_prism(ring, top), lattice, blocks)


class Cylinder(Shape):
    """A round cylinder with flat ends, whose axis runs from ``start`` to ``end``."""

    def __init__(self, start: ArrayLike, end: ArrayLike, radius: float) -> None:
        self.start, self.end = as_point("start", start), as_point("end", end)
        self.radius = positive("radius", radius)
        self.length = positive("the distance from start to end", float(np.linalg.norm(self.end - self.start)))
        self.volume, self.area = pi * radius**2 * self.length, 2 * pi * radius * (radius + self.length)
        super().__init__(cylinders(self.start[None], self.end[None], self.radius))

    def distance(self, x: np.ndarray) -> np.ndarray:
        offset, axis = x - (self.start + self.end) / 2, self._solids.axis[0]
        along = offset @ axis
        ends, side = np.abs(along) - self.length / 2, _lengths(offset - along[:, None] * axis) - self.radius
        return np.sqrt(ends.clip(min=0) ** 2 + side.clip(min=0) ** 2) + np.maximum(ends, side).clip(max=0)

    def farthest_points(self, directions: np.ndarray) -> np.ndarray:
        along = directions @ self._solids.axis[0][:, None]
        rim = self.radius * unit(directions - along * self._solids.axis[0])
        return np.where(along > 0, self.end, self.start) + rim

    def least_width(self) -> float:
        return min(2 * self.radius, self.length)

    def wall_directions(self) -> np.ndarray:
        return 2 * pi * self.radius**2 / self.area * self._solids.axis

    def cells_to_fill(self, spacing: np.ndarray) -> float:
        return float((2 * self.radius / spacing.min() + 1) ** 2 * (self.length / spacing.min() + 1))

    def spread_points(self, uniform: np.ndarray) -> tuple[np.ndarray, float]:
        across = np.sqrt(uniform[:, 1:2]) * self._rim(2 * pi * uniform[:, 2:])
        return self.start + uniform[:, :1] * (self.end - self.start) + across, self.volume / len(uniform)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        sides = max(64, ceil(2 * pi * self.radius / lattice.spacing.min()))
        rim = self._rim((np.arange(sides)[:, None] + 0.37) * 2 * pi / sides)
        return mesh_facets(*_prism(self.start + rim, self.end + rim), lattice, blocks)

    def _rim(self, angles: np.ndarray) -> np.ndarray:
        """The offsets from the axis to the wall, at ``angles`` (n, 1)."""
        axis = self._solids.axis[0]
        across = unit(np.cross(axis, np.eye(3)[np.abs(axis).argmin()]))
        return self.radius * (np.cos(angles) * across + np.sin(angles) * np.cross(axis, across))


@jit
def _from_ball(flat: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    found, a, b, c = np.empty(len(flat) // 3), center[0], center[1], center[2]
    for n in range(len(found)):
        x, y, z = flat[np.uint64(3 * n)] - a, flat[np.uint64(3 * n + 1)] - b, flat[np.uint64(3 * n + 2)] - c
        found[n] = np.sqrt(x * x + y * y + z * z) - radius
    return found


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Several times as fast as NumPy's norm along a short axis."""
    return np.sqrt(vectors[:, 0] ** 2 + vectors[:, 1] ** 2 + vectors[:, 2] ** 2)


def _prism(ring: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and faces between two polygons. They keep the sharp edges that contouring would cut off."""
    n = len(ring)
    a, b, hub = np.arange(n), (np.arange(n) + 1) % n, np.full(n, 2 * n)
    faces = np.r_[np.c_[a, b, b + n], np.c_[a, b + n, a + n], np.c_[hub, b, a], np.c_[hub + 1, a + n, b + n]]
    return np.vstack([ring, top, ring.mean(axis=0), top.mean(axis=0)]), faces
