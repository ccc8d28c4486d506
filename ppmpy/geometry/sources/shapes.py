"""Balls, cuboids and cylinders, which serve as compartments and as regions."""

from abc import abstractmethod
from itertools import product
from math import pi

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Measures
from ppmpy.geometry.sources.solids import SolidUnion, balls, cylinders, polyhedra
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.checks import positive, real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

_SUBCELLS = 4


class Shape(SolidUnion):
    """A convex shape with a closed-form ``volume``, ``area`` and signed distance."""

    volume: float
    area: float

    @abstractmethod
    def distance(self, x: np.ndarray) -> np.ndarray:
        """The distance of points (n, 3) from the wall, negative inside."""

    @abstractmethod
    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        """The shape's farthest point in each of the unit ``directions``."""

    def outline(self, axes: tuple[int, int]) -> np.ndarray:
        """The closed outline of its shadow on the plane of two axes."""
        angles = np.linspace(0, 2 * pi, 121) + 1e-6
        return self._farthest(np.c_[np.cos(angles), np.sin(angles)] @ np.eye(3)[list(axes)])[:, list(axes)]

    def _measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return Measures(self.volume, self.area, exact_area=True, bodies=1)

    def _overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The fraction that lies inside, of each cell with edges ``size`` around ``centres``."""
        distance = self.distance(centres)
        fraction = (distance < 0).astype(float)
        cut = np.abs(distance) < 0.5 * np.linalg.norm(size)
        if cut.any():
            middles, width = centres[cut], size.mean() / _SUBCELLS
            fraction[cut] = _SUBCELLS**-3 * sum(
                (0.5 - self.distance(middles + np.array(offset) * size) / width).clip(0, 1)
                for offset in product((np.arange(_SUBCELLS) + 0.5) / _SUBCELLS - 0.5, repeat=3)
            )
        return fraction


class Ball(Shape):
    """All points within ``radius`` of ``center``."""

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center, self.radius = point("center", center), positive("radius", radius)
        self.volume, self.area = 4 / 3 * pi * radius**3, 4 * pi * radius**2
        super().__init__(balls(self.center[None], self.radius))

    def distance(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - self.center, axis=1) - self.radius

    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        return self.center + self.radius * directions


class Cuboid(Shape):
    """The axis-aligned block between two corners."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        corners = np.array([point("lower", lower), point("upper", upper)])
        edges = corners[1] - corners[0]
        if not (edges > 0).all():
            raise InputError(
                f"lower {corners[0].tolist()} must be below upper {corners[1].tolist()} on every axis"
            )
        self.volume, self.area = float(edges.prod()), 2 * float(edges @ np.roll(edges, 1))
        normals = np.r_[-np.eye(3), np.eye(3)]
        super().__init__(polyhedra(normals[None], corners.repeat(3, axis=0)[None], corners[None]))

    def distance(self, x: np.ndarray) -> np.ndarray:
        return _from_excesses(np.maximum(self.bounds[0] - x, x - self.bounds[1]))

    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        return np.where(directions > 0, self.bounds[1], self.bounds[0])

    def _overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        lower, upper = (self.bounds[0] - centres) / size, (self.bounds[1] - centres) / size
        return (upper.clip(-0.5, 0.5) - lower.clip(-0.5, 0.5)).round(9).prod(axis=1)


class Cylinder(Shape):
    """A round cylinder with flat ends, whose axis runs from ``start`` to ``end``."""

    def __init__(self, start: ArrayLike, end: ArrayLike, radius: float) -> None:
        self.start, self.end, self.radius = (
            point("start", start),
            point("end", end),
            positive("radius", radius),
        )
        self.length = positive("the distance from start to end", float(np.linalg.norm(self.end - self.start)))
        self.volume, self.area = pi * radius**2 * self.length, 2 * pi * radius * (radius + self.length)
        super().__init__(cylinders(self.start[None], self.end[None], self.radius))

    def distance(self, x: np.ndarray) -> np.ndarray:
        offset, axis = x - (self.start + self.end) / 2, self._solids.axis[0]
        along = offset @ axis
        across = np.linalg.norm(offset - along[:, None] * axis, axis=1)
        return _from_excesses(np.c_[np.abs(along) - self.length / 2, across - self.radius])

    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        along = directions @ self._solids.axis[0][:, None]
        rim = self.radius * unit(directions - along * self._solids.axis[0])
        return np.where(along > 0, self.end, self.start) + rim


def _from_excesses(excess: np.ndarray) -> np.ndarray:
    """The signed distance from how far a point exceeds each of a shape's perpendicular limits."""
    return np.linalg.norm(excess.clip(min=0), axis=1) + excess.max(axis=1).clip(max=0)


def point(name: str, value: ArrayLike) -> np.ndarray:
    coordinates = real_array(name, value).copy()
    if coordinates.shape != (3,) or not np.isfinite(coordinates).all():
        raise InputError(f"{name} must be three finite coordinates, not {value!r}")
    return coordinates
