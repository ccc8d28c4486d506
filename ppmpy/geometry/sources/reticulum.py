"""A seeded network of tubules and sheets, like the peripheral endoplasmic reticulum."""

from math import pi

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Measures
from ppmpy.geometry.sources.convex import Solids, balls, cylinders, polyhedra
from ppmpy.geometry.sources.implicit import as_point
from ppmpy.geometry.sources.solids import SolidUnion
from ppmpy.geometry.vectors import bounding_box, triangle_normals, unit
from ppmpy.runtime.checks import not_negative, positive, whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

MAX_JUNCTIONS = 2_000_000
_JITTER = 0.35  # of the pitch, either way
_LOOPS = 0.2  # the chance of a tubule that the spanning tree does not need: three meet at a typical junction
_SHEET_THICKNESS = 1.2  # radii


class Reticulum(SolidUnion):
    """One connected network in the block from the origin to ``size``.

    Junctions sit on a jittered grid, about ``pitch`` apart. Tubules of ``radius`` join them in a random
    spanning tree with added loops, and a share ``sheets`` of the junctions carries a flat, rimmed sheet.
    """

    def __init__(
        self,
        size: ArrayLike,
        *,
        radius: float = 0.03,
        pitch: float = 0.25,
        sheets: float = 0.1,
        seed: int = 0,
    ) -> None:
        edges = as_point("size", np.full(3, size) if np.ndim(size) == 0 else size)
        if not positive("pitch", pitch) >= 3 * positive("radius", radius):
            raise InputError(
                f"a reticulum's pitch ({pitch:g} um) must be at least 3 times its radius ({radius:g} um)"
            )
        if not (edges > 2 * radius).all():
            raise InputError(f"a reticulum's size {edges.tolist()} um must exceed its tubules' diameter")
        if not_negative("sheets", sheets) > 1:
            raise InputError(f"sheets is a share of the junctions, from 0 to 1, not {sheets}")
        counts = np.maximum(np.round(edges / pitch), 1)
        if counts.prod() > MAX_JUNCTIONS:
            raise InputError(
                f"a reticulum of size {edges.tolist()} um has {counts.prod():.3g} junctions, and the limit is "
                f"{MAX_JUNCTIONS}; check the unit of size, or raise the pitch"
            )
        # The raw stream of a bit generator is the same in every NumPy release; its distributions are not.
        chance = np.random.PCG64(whole("seed", seed, least=0)).random_raw((int(counts.prod()), 11)) / 2.0**64
        grid = np.indices(counts.astype(int)).reshape(3, -1).T
        junctions = radius + (grid + 0.5 + _JITTER * (2 * chance[:, :3] - 1)) / counts * (edges - 2 * radius)
        tubules, triangles = _connect(grid, counts.astype(int), chance[:, 3:], sheets)
        starts, ends, corners = junctions[tubules[:, 0]], junctions[tubules[:, 1]], junctions[triangles]
        thickness = _SHEET_THICKNESS * radius
        super().__init__(
            balls(junctions, radius), cylinders(starts, ends, radius), _sheets(corners, thickness)
        )

        length = np.linalg.norm(ends - starts, axis=1).sum() + 2 * radius
        flat = np.linalg.norm(triangle_normals(corners), axis=1).sum() / 2
        volume, area = pi * radius**2 * length + thickness * flat, 2 * pi * radius * length + 2 * flat
        self._measures = Measures(0.9 * volume, 0.8 * area, exact_area=False, bodies=1)  # less the overlaps

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return self._measures


def _connect(
    grid: np.ndarray, counts: np.ndarray, chance: np.ndarray, sheets: float
) -> tuple[np.ndarray, np.ndarray]:
    """The junctions at the ends of each tubule, and at the corners of each sheet."""
    every = np.arange(len(grid))
    below = np.where(grid > 0, every[:, None] - np.array([counts[1] * counts[2], counts[2], 1]), -1)
    # Each junction joins one of its lower neighbours, so all of them lead to the first.
    ranked = np.argsort(np.where(below >= 0, chance[:, :3], 2), axis=1)
    joined = chance[:, 3:6] < _LOOPS
    joined[every, ranked[:, 0]] = True
    triangles = np.c_[every, np.take_along_axis(below, ranked[:, :2], 1)]
    triangles = triangles[(chance[:, 6] < sheets) & (triangles >= 0).all(axis=1)]
    joined[triangles[:, 0], ranked[triangles[:, 0], 1]] = True
    junction, axis = np.nonzero(joined & (below >= 0))
    return np.r_[np.c_[junction, below[junction, axis]], triangles[:, 1:]], triangles


def _sheets(corners: np.ndarray, thickness: float) -> Solids:
    normal = unit(triangle_normals(corners))[:, None]
    sides = unit(np.cross(np.roll(corners, -1, axis=1) - corners, normal))
    top, bottom = corners + thickness / 2 * normal, corners - thickness / 2 * normal
    bounds = bounding_box(np.concatenate([top, bottom], axis=1))
    points = np.concatenate([corners, top[:, :1], bottom[:, :1]], axis=1)
    return polyhedra(np.concatenate([sides, normal, -normal], axis=1), points, bounds)
