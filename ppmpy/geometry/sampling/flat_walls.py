"""Exact volumes and open areas beside oblique flat walls that run along x.

Such a wall meets the rays alike in cell after cell. Their errors then add up instead of cancelling, as if the wall were
moved by up to a thirtieth of a spacing, which is an error of first order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.lattice import Cells, Lattice, rows_in
from ppmpy.geometry.ray_patterns import are_oblique_along_x
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.rays import UNIT
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.mpi import collective
from ppmpy.runtime.route import Route

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
_TETRAHEDRON = _CORNERS[[0, 3, 5, 6]]
_FLAT = 1e-3  # cells by which a wall may depart from its plane
_CLEAR = 2.0  # cells from a centre, beyond which a wall is in neither the cell nor those across its faces
_RAYS_ERROR = 0.1  # of a cell or a face: rays that differ by more have seen something else than the plane
_BATCH = 1 << 14


class _Planes(NamedTuple):
    """A level set in cells, as ``slope * (height + normal · x)``, with x in cells from their ``centres``."""

    centres: np.ndarray
    normal: np.ndarray
    height: np.ndarray
    slope: np.ndarray

    @classmethod
    def fitted(cls, level: Level, centres: np.ndarray, spacing: float) -> "_Planes":
        values = _values(level, centres[:, None] + spacing * _TETRAHEDRON) / spacing
        gradient = values @ _TETRAHEDRON
        slope = np.linalg.norm(gradient, axis=1).clip(min=1e-100)
        return cls(centres, unit(gradient), values.mean(axis=1) / slope, slope)

    def chosen(self, rows: np.ndarray) -> "_Planes":
        return _Planes(*(column[rows] for column in self))

    def hold(self, level: Level, spacing: float) -> np.ndarray:
        """Whether the level set is still that a cell before and behind the wall, where a slit or a fin would show."""
        normal, holds = self.normal[:, None], np.ones(len(self.height), bool)
        feet = _CORNERS - normal * (self.height[:, None] + self.normal @ _CORNERS.T)[:, :, None]
        for side in (-1, 1):
            values = _values(level, self.centres[:, None] + spacing * (feet + side * normal))
            holds &= (np.abs(values / (spacing * self.slope[:, None]) - side) < _FLAT).all(axis=1)
        return holds

    def measures(self) -> np.ndarray:
        """The share inside of each cell, and of its three lower faces, rounded as the rays' crossings are."""
        faces = [
            _share_inside(self.height - self.normal[:, axis] / 2, np.delete(self.normal, axis, 1))
            for axis in range(3)
        ]
        return (
            np.rint(UNIT * np.column_stack([_share_inside(self.height, self.normal[:, 1:]), *faces])) / UNIT
        )


def with_exact_flat_walls(
    cells: Cells, geometry: Geometry, others: Sequence[Geometry], lattice: Lattice, topology: Topology
) -> Cells:
    """This rank's sorted ``cells``, corrected and with the slivers that the rays missed. Collective.

    Where two walls come close their measures must add up, and the rays tell what hangs together. So cells near any
    other wall, of the geometry or of the ``others`` on the lattice, stay as they are.
    """
    alike = (cells.filled < 1) & (np.abs(cells.filled - cells.open[:, 0]) < _RAYS_ERROR)
    steps = np.r_[0, lattice.strides[1:], -lattice.strides[1:]]
    near = np.unique(cells.keys[alike, None] + steps)
    near = np.unique(Route(topology.comm, topology.owner(lattice.centres(near))).send(near))
    with collective(topology.comm):
        found = [
            _measure(geometry, others, lattice, near[start : start + _BATCH])
            for start in range(0, len(near), _BATCH)
        ]
    keys, exact = map(np.concatenate, zip((near[:0], np.empty((0, 4))), *found, strict=True))
    rows = rows_in(cells.keys, keys)
    known, errors = rows >= 0, exact.copy()
    errors[known] -= np.c_[cells.filled[rows[known]], cells.open[rows[known]]]
    errors[~known, 1:] = 0  # The faces of a cell without a volume were not kept.
    mended = np.abs(errors).max(axis=1) < _RAYS_ERROR
    fault = "oblique flat walls along x are misplaced by a few hundredths of a spacing"
    if not mended.any() or keeps_fault(fault, mended_in=2):
        return cells
    old, new = mended & known, mended & ~known
    cells.filled[rows[old]], cells.open[rows[old]] = exact[old, 0], exact[old, 1:]
    places, slivers = np.searchsorted(cells.keys, keys[new]), (keys[new], exact[new, 0], exact[new, 1:])
    return Cells(*(np.insert(column, places, more, 0) for column, more in zip(cells, slivers, strict=True)))


def _measure(
    geometry: Geometry, others: Sequence[Geometry], lattice: Lattice, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the ``keys`` whose cells such a wall alone cuts, and their ``measures``."""
    level, spacing = geometry.implicit().distance, lattice.spacing[0]
    planes = _Planes.fitted(level, lattice.centres(keys), spacing)
    measures = planes.measures()
    is_cut = (measures[:, 0] > 0) & (measures.min(axis=1) < 1)
    rows = np.flatnonzero(is_cut & are_oblique_along_x(planes.normal))
    rows = rows[planes.chosen(rows).hold(level, spacing)]
    for other in others:
        level, own = other.implicit().distance, planes.chosen(rows)
        theirs = _Planes.fitted(level, own.centres, spacing)
        is_clear = np.abs(theirs.height) * theirs.slope.clip(max=1) > _CLEAR
        one, two = np.c_[own.normal, own.height], np.c_[theirs.normal, theirs.height]
        is_same = np.minimum(np.abs(one - two).max(axis=1), np.abs(one + two).max(axis=1)) < 1 / UNIT
        is_same[is_same] = theirs.chosen(is_same).hold(level, spacing)
        rows = rows[is_clear | is_same]
    return keys[rows], measures[rows]


def _values(level: Level, x: np.ndarray) -> np.ndarray:
    return level(x.reshape(-1, 3)).reshape(x.shape[:2]) if len(x) else np.empty(x.shape[:2])


def _share_inside(height: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Of a unit square, given a linear level's ``height`` at its centre and its ``slopes`` (n, 2) along the sides."""
    low, high = np.sort(np.abs(slopes).clip(min=1e-12), axis=1).T
    reach = ((low + high) / 2 - np.abs(height)).clip(min=0)  # of the wall past the nearest corner
    lesser = np.where(reach < low, reach**2 / (2 * low), reach - low / 2) / high
    return np.where(height > 0, lesser, 1 - lesser)
