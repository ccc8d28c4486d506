"""The base class of all geometries."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.ray_patterns import as_shares
from ppmpy.geometry.sources.facets import Facets
from ppmpy.geometry.sources.implicit import Implicit, Tally, as_bounds, as_points, gradient
from ppmpy.geometry.sources.level_probe import cells_with_a_ridge, level_crossings
from ppmpy.geometry.sources.probes import Probe
from ppmpy.geometry.sources.voxels.mask import Mask
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

_SMALL = 6.0  # spacings; a region this wide is measured cell by cell
_MOST_CELLS_TO_FILL = 1 << 15
_OUTLINE_CELLS = 32  # per axis, of the lattice on which the wall is found for an outline


class Measures(NamedTuple):
    """What a geometry knows of itself before it is sampled.

    Attributes:
        volume: In µm³. An estimate will do: it only sizes the memory that sampling needs.
        area: In µm².
        exact_area: Whether ``area`` is exact; if not, the area is measured on the particles.
        bodies: The number of separate bodies, or None if that is unknown or sampling cannot change it.
    """

    volume: float
    area: float
    exact_area: bool
    bodies: int | None


class Border(NamedTuple):
    """A plane, normal to ``axis`` at ``place`` µm, where an image ends. What lies in it is no wall.

    Attributes:
        area: Of the geometry's face in it, in µm².
        is_cut: Whether the body goes on beyond it, as it does not above and below a 2D image.
    """

    axis: int
    place: float
    area: float
    is_cut: bool


class VoxelMask(NamedTuple):
    """The voxels inside an image, their sides in µm, and whether the wall through them is smooth."""

    mask: Mask
    voxel: np.ndarray
    smooth: bool


class Geometry(ABC):
    """A closed region of space, with lengths in µm. It serves as a compartment or as a region.

    A subclass sets ``bounds`` and defines ``distance``. All other methods follow from those two, and the
    built-in kinds override them to be faster or exact. Only ``measure`` communicates.

    ``a | b``, ``a & b`` and ``a - b`` are the union, intersection and difference.

    Attributes:
        bounds: The lower and upper corner of a box that holds the whole body, of shape (2, 3).
        has_voxels: Whether it is an image, whose voxels set the spacing for all that is sampled with it.
    """

    bounds: np.ndarray
    has_voxels = False
    #: Whether a model holds each species at its initial value where an image's border cuts it.
    has_open_border = False
    #: Whether it is just the box ``bounds``, so that ``cell_overlap`` is exact however small it is.
    fills_its_bounds = False
    #: Whether it is sampled by contouring a function, which misses gaps narrower than half a spacing.
    is_contoured = True

    def __init_subclass__(cls, **options: object) -> None:
        """A user's ``distance`` describes another body than its built-in parent, so drop the parent's hooks."""
        super().__init_subclass__(**options)

        def is_built_in(name: str) -> bool:
            return next(base for base in cls.__mro__ if name in vars(base)).__module__.startswith("ppmpy.")

        if not is_built_in("distance"):
            for name, default in vars(Geometry).items():
                if not name.startswith("_") and is_built_in(name):
                    setattr(cls, name, default)

    def __setattr__(self, name: str, value: object) -> None:
        """A built-in kind works from what it derived when it was made, and would ignore a new size."""
        is_fixed = name in vars(self) and not name.startswith("_") and name != "warnings"
        if is_fixed and type(self).__module__.startswith("ppmpy."):
            raise InputError(f"the {name} of a {type(self).__name__} cannot be changed; make a new one")
        super().__setattr__(name, value)

    @abstractmethod
    def distance(self, x: np.ndarray) -> np.ndarray:
        """The distance of points (n, 3) from the wall, negative inside."""

    def contains(self, x: np.ndarray) -> np.ndarray:
        """Whether each of the points (n, 3) lies inside."""
        return self.as_region().distance(as_points(x)) < 0

    def outline(self, axes: tuple[int, int]) -> np.ndarray:
        """A closed line (n, 2) around its shadow on the plane of two axes: the shadow's convex hull."""
        angles = np.linspace(0, 2 * np.pi, 121) + 1e-6
        directions = np.c_[np.cos(angles), np.sin(angles)] @ np.eye(3)[list(axes)]
        return self.farthest_points(directions)[:, list(axes)]

    def describe(self) -> list[str]:
        """Lines on what was read, for ``ppmpy check``."""
        return []

    @cached_property
    def warnings(self) -> list[str]:
        """What the user should check. The list is complete once the geometry is sampled."""
        return []

    def __or__(self, other: "Geometry") -> "Geometry":
        return self._combine(Implicit.union, other)

    def __and__(self, other: "Geometry") -> "Geometry":
        return self._combine(Implicit.intersection, other)

    def __sub__(self, other: "Geometry") -> "Geometry":
        return self._combine(Implicit.difference, other)

    def _combine(self, operation: Callable[[Implicit, Implicit], Implicit], other: "Geometry") -> "Geometry":
        if isinstance(other, Geometry) and hasattr(other, "__rsub__"):
            return NotImplemented  # A LevelSet does it, so that the result is a LevelSet too.
        return ImplicitGeometry(operation(self.implicit(), implicit_of(other)), (self, other))

    # The remaining members are the hooks through which the rest of ppmpy uses a geometry.

    def implicit(self) -> Implicit:
        """Its level set: a function that is negative inside."""
        return Implicit.of_user(self.distance, bounds_of(self), f"{type(self).__name__}.distance")

    def holds_an_image(self) -> bool:
        """Whether it is an image, or is made of one."""
        return self.has_voxels

    def wall_directions(self) -> np.ndarray:
        """Normals (n, 3) of its wall, each as long as the share that it stands for. Curved parts may be left out."""
        return np.empty((0, 3)) if self.holds_an_image() else as_shares(self.implicit().wall_normals())

    def is_thin(self, spacing: np.ndarray) -> bool:
        """Whether opposite walls often share a cell, so that its area must be measured through ``wall_probe``."""
        return False

    def lattice_spacing(self, wanted: float | None) -> np.ndarray:
        """The lattice spacing along x, y and z that comes closest to the one wanted, or the natural one."""
        if wanted is None:
            raise InputError(
                'solver.spacing is needed for surfaces and shapes, such as "4 nm" (0.004 in Python)'
            )
        return np.full(3, wanted, float)

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        """Its size and number of bodies, ahead of sampling it on ``lattice``. Collective."""
        return Measures(*self.implicit().rough_size(), exact_area=False, bodies=None)

    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        """Share number ``part`` of the cells inside, in batches of bounded size.

        The shares are disjoint and about equally costly, and a cell's values do not depend on ``parts``.
        """
        self._tally = Tally()
        return self.implicit().cells(lattice, part, parts, self._tally)

    def tally(self) -> Tally:
        """That of the last ``cells``, if it ``is_contoured``."""
        return getattr(self, "_tally", Tally())

    def crowded_cells(self, lattice: Lattice, keys: np.ndarray, outside: bool) -> np.ndarray:
        """For the cells with the sorted ``keys``, whether its inside, or its ``outside``, may be in several pieces."""
        level = self.implicit().distance
        return cells_with_a_ridge((lambda x: -level(x)) if outside else level, lattice, keys)

    def wall_probe(self, lattice: Lattice, keys: np.ndarray) -> Probe:
        """What finds its wall along lines in the cells with the sorted ``keys``."""
        level = self.implicit().distance
        return lambda _, start, end: level_crossings(level, start, end)

    def voxel_mask(self) -> VoxelMask | None:
        """If it is an image, its voxels. They then stand in for the two hooks above."""
        return None

    def borders(self) -> Sequence[Border]:
        """Those that it reaches. They are known once it has been measured."""
        return ()

    def seal(self, cells: Cells, lattice: Lattice) -> Cells:
        """The ``cells`` of a compartment that excludes this geometry, closed where they would leak through it."""
        return cells

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        """Split ``blocks``, and give for each part the triangles that reach it or the layer of cells below it.

        Triangles that two parts share come in the same order and with the same bits.
        """
        return self.implicit().facets(lattice, blocks)

    def reflecting_facets(
        self, lattice: Lattice, blocks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As ``facets``, for the wall that molecules bounce off, and with only the triangles' corners."""
        return ((block, triangles.corners) for block, triangles in self.facets(lattice, blocks))

    @property
    def facet_size(self) -> float | None:
        """The root of the mean area of its own triangles, or None if they are made anew for each lattice."""
        return None

    def membrane_area(self, of_facets: float) -> float:
        """The area that its membrane is scaled to, given the area of its facets."""
        return of_facets

    def as_region(self) -> Implicit:
        """The level set that decides what it covers as a region."""
        return self.implicit()

    def cell_overlap(self, centres: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The fraction that lies inside, of each cell with edges ``size`` around ``centres``."""
        return self.as_region().cell_overlap(centres, size)

    def wall_overlap(self, boxes: np.ndarray, margin: float) -> np.ndarray | None:
        """The fraction that lies inside, of flat elements with the bounds ``boxes`` (n, 2, 3), if those tell.

        An element that lies in the border, to within ``margin``, counts as inside.
        """
        return None

    def is_small_region(self, spacing: np.ndarray) -> bool:
        """Whether it is too thin to be measured cell by cell, and few enough points measure it from within."""
        return (
            self.least_width() < _SMALL * spacing.max() and self.cells_to_fill(spacing) < _MOST_CELLS_TO_FILL
        )

    def cells_to_fill(self, spacing: np.ndarray) -> float:
        """About how many cells ``spread_points`` spreads its points over."""
        return float((np.ptp(bounds_of(self), axis=0) / spacing + 1).prod())

    def least_width(self) -> float:
        """About how thick it is at its thinnest."""
        volume, area = self.as_region().rough_size()
        return min(np.ptp(bounds_of(self), axis=0).min(), 6 * volume / area if area else np.inf)

    def spread_points(self, uniform: np.ndarray) -> tuple[np.ndarray, float]:
        """Points that fill it evenly, and the volume of each, from points (n, 3) that fill the unit cube so."""
        lower, upper = bounds_of(self)
        x = lower + uniform * (upper - lower)
        return x[self.contains(x)], float((upper - lower).prod()) / len(x)

    def is_faceted(self) -> bool:
        """Whether its facets are its wall, and do not just stand for a curved one."""
        return self.has_voxels or self.facet_size is not None

    def onto_wall(self, x: np.ndarray) -> np.ndarray:
        """Points of its facets, moved on to the curved wall that those stand for."""
        if self.is_faceted():
            return x
        level = self.implicit()
        for _ in range(2):
            slope = gradient(level.distance, x, np.full(3, 1e-3 * level.step))
            x = x - slope * (level.distance(x) / (slope**2).sum(axis=1).clip(min=0.01))[:, None]
        return x

    def farthest_points(self, directions: np.ndarray) -> np.ndarray:
        """Its farthest point in each of the unit ``directions``."""
        bounds = bounds_of(self)
        lattice = Lattice.covering(bounds, np.ptp(bounds, axis=0) / _OUTLINE_CELLS)
        found = [part.corners.reshape(-1, 3) for _, part in self.facets(lattice, lattice.block[None])]
        if not sum(map(len, found)):
            raise InputError(f"the {type(self).__name__} is too thin to be drawn within {bounds.tolist()} um")
        points = np.concatenate(found)
        return points[[(points @ direction).argmax() for direction in directions]]


class ImplicitGeometry(Geometry):
    """The geometry of a level set, such as the union of two ``parts``."""

    def __init__(self, level: Implicit, parts: Sequence[Geometry] = ()) -> None:
        if any(part.has_open_border for part in parts):
            raise InputError(
                'an image with border = "open" cannot be a part of another geometry; use exclude'
            )
        self.level, self.bounds, self._parts = level, level.bounds, parts

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(warning for part in self._parts for warning in part.warnings))

    def holds_an_image(self) -> bool:
        return any(part.holds_an_image() for part in self._parts)

    def distance(self, x: np.ndarray) -> np.ndarray:
        """An estimate with the right sign. ``LevelSet.of`` gives the true distance."""
        return self.level.distance(as_points(x))

    def implicit(self) -> Implicit:
        return self.level


def bounds_of(geometry: Geometry) -> np.ndarray:
    """The bounds of what a user gave as a geometry, checked and as an array."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"{geometry!r} is not a geometry; read a file with Surface.read or LabelImage")
    bounds = getattr(geometry, "bounds", None)
    try:
        return as_bounds(*bounds)  # type: ignore[misc]
    except (TypeError, InputError):
        raise InputError(
            f"{type(geometry).__name__}.bounds must be the lower and upper corner of a box around the body, "
            f"such as [[-1, -1, -1], [1, 1, 1]], not {bounds!r}"
        ) from None


def implicit_of(geometry: Geometry) -> Implicit:
    """The level set of what a user gave as a geometry."""
    if not isinstance(geometry, Geometry):
        raise InputError(f"a level set is made of a shape, a surface or an image, not of {geometry!r}")
    return geometry.implicit()
