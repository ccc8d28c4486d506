"""Exact volumes and open areas beside oblique flat walls that run along x.

Such a wall meets the rays alike in cell after cell. Their errors then add up instead of cancelling, as if the wall were
moved by up to a thirtieth of a spacing, which is an error of first order.
"""

from collections.abc import Sequence
from itertools import product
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
from ppmpy.runtime.mpi import allreduce, collective
from ppmpy.runtime.route import Route

_TETRAHEDRON = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) - 0.5
_ACROSS = np.array([[0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]])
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
        _, y, z = self.normal.T
        half_width = np.c_[0 * y, z, -y] * (np.abs(y) + np.abs(z))[:, None] / 2
        foot, holds = -self.height[:, None] * self.normal, np.ones(len(y), bool)
        # At the corners of the cell's shadow on the wall. They are under two cells apart, so nothing passes between.
        for x, across, side in product((-0.5, 0.5), (-1, 1), (-1, 1)):
            offset = foot + across * half_width + side * self.normal + np.array([x, 0, 0])
            expected = side + x * self.normal[:, 0]
            values = _values(level, self.centres + spacing * offset)
            holds &= np.abs(values / (spacing * self.slope) - expected) < _FLAT
        return holds

    def cut(self, steps: np.ndarray) -> np.ndarray:
        """Whether each plane passes through the cells that lie ``steps`` (n, 3) from its own."""
        return np.abs(self.height[:, None] + self.normal @ steps.T) < np.abs(self.normal).sum(1)[:, None] / 2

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
    keys, exact = _follow(cells, geometry, others, lattice, topology)
    rows = rows_in(cells.keys, keys)
    known, errors = rows >= 0, exact.copy()
    errors[known] -= np.c_[cells.filled[rows[known]], cells.open[rows[known]]]
    errors[~known, 1:] = 0  # The faces of a cell without a volume were not kept.
    mended = (exact[:, 0] > 0) & (np.abs(errors).max(axis=1) < _RAYS_ERROR)
    fault = "oblique flat walls along x are misplaced by a few hundredths of a spacing"
    if not mended.any() or keeps_fault(fault, mended_in=2):
        return cells
    old, new = mended & known, mended & ~known
    cells.filled[rows[old]], cells.open[rows[old]] = exact[old, 0], exact[old, 1:]
    places, slivers = np.searchsorted(cells.keys, keys[new]), (keys[new], exact[new, 0], exact[new, 1:])
    return Cells(*(np.insert(column, places, more, 0) for column, more in zip(cells, slivers, strict=True)))


def _follow(
    cells: Cells, geometry: Geometry, others: Sequence[Geometry], lattice: Lattice, topology: Topology
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted keys and their ``measures``, from the cut cells on to those whose corner the rays missed. Collective."""
    comm, found = topology.comm, [(cells.keys[:0], np.empty((0, 4)))]
    rows = np.flatnonzero(cells.filled < 1)
    seen = asked = cells.keys[rows[np.abs(cells.filled[rows] - cells.open[rows, 0]) < _RAYS_ERROR]]
    while allreduce(comm, len(asked)):
        beside = [asked[:0]]
        with collective(comm):
            for start in range(0, len(asked), _BATCH):
                keys, planes = _lone_planes(geometry, others, lattice, asked[start : start + _BATCH])
                found.append((keys, planes.measures()))
                beside.append((keys[:, None] + _ACROSS @ lattice.strides)[planes.cut(_ACROSS)])
        near = np.concatenate(beside)
        near = near[rows_in(seen, near) < 0]
        asked = np.setdiff1d(Route(comm, topology.owner(lattice.centres(near))).send(near), seen)
        seen = np.insert(seen, np.searchsorted(seen, asked), asked)
    keys, measures = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(keys)
    return keys[order], measures[order]


def _lone_planes(
    geometry: Geometry, others: Sequence[Geometry], lattice: Lattice, keys: np.ndarray
) -> tuple[np.ndarray, _Planes]:
    """Those of the ``keys`` that lie by such a wall and by no other, and its planes there."""
    level, spacing = geometry.implicit().distance, lattice.spacing[0]
    planes = _Planes.fitted(level, lattice.centres(keys), spacing)
    rows = np.flatnonzero(are_oblique_along_x(planes.normal))
    rows = rows[planes.chosen(rows).hold(level, spacing)]
    for other in others:
        level, own = other.implicit().distance, planes.chosen(rows)
        theirs = _Planes.fitted(level, own.centres, spacing)
        is_clear = np.abs(theirs.height) * theirs.slope.clip(max=1) > _CLEAR
        one, two = np.c_[own.normal, own.height], np.c_[theirs.normal, theirs.height]
        is_same = np.minimum(np.abs(one - two).max(axis=1), np.abs(one + two).max(axis=1)) < 1 / UNIT
        is_same[is_same] = theirs.chosen(is_same).hold(level, spacing)
        rows = rows[is_clear | is_same]
    return keys[rows], planes.chosen(rows)


def _values(level: Level, x: np.ndarray) -> np.ndarray:
    return level(x.reshape(-1, 3)).reshape(x.shape[:-1]) if len(x) else np.empty(x.shape[:-1])


def _share_inside(height: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Of a unit square, given a linear level's ``height`` at its centre and its ``slopes`` (n, 2) along the sides."""
    low, high = np.sort(np.abs(slopes).clip(min=1e-12), axis=1).T
    reach = ((low + high) / 2 - np.abs(height)).clip(min=0)  # of the wall past the nearest corner
    lesser = np.where(reach < low, reach**2 / (2 * low), reach - low / 2) / high
    return np.where(height > 0, lesser, 1 - lesser)
