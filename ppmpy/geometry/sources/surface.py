"""The space inside a closed surface of triangles."""

import math
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources.base import Geometry, Measures
from ppmpy.geometry.sources.facets import Facets, mesh_facets
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.rays import trace_triangles, traced_cells
from ppmpy.geometry.sources.shells import close_shells
from ppmpy.geometry.vectors import bounding_box, triangle_normals
from ppmpy.runtime.checks import positive, real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm


class Surface(Geometry):
    """A closed triangle surface with ``vertices`` in µm. ``name`` is for messages.

    Triangles may face either way, and need not share vertices. Bodies may touch or overlap, but
    the ``area`` and a membrane then include the triangles that lie inside another body.
    ``bodies`` is their number.
    """

    def __init__(self, vertices: ArrayLike, faces: ArrayLike, *, name: str = "the surface") -> None:
        vertices, faces = real_array(f"the vertices of {name}", vertices), np.asarray(faces)
        if faces.size and (
            vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or faces.dtype.kind not in "iu"
        ):
            raise InputError(
                f"{name} needs vertices of shape (n, 3), and faces of shape (m, 3) that number them, "
                f"not {vertices.shape} and {faces.shape} of {faces.dtype}"
            )
        if (
            not len(faces)
            or faces.min() < 0
            or faces.max() >= len(vertices)
            or not np.isfinite(vertices).all()
        ):
            raise InputError(f"{name} needs triangles whose corners all are vertices with finite coordinates")
        self.vertices, self.faces, self.bodies = close_shells(
            vertices, faces.astype(np.int64, copy=False), name
        )
        corners = self.vertices[self.faces]
        self.bounds = bounding_box(corners.reshape(-1, 3))
        normals = triangle_normals(corners)
        self.area = float(np.linalg.norm(normals, axis=1).sum() / 2)
        self.volume = float((normals * (corners[:, 0] - self.bounds[0])).sum() / 6)

    @classmethod
    def read(cls, path: str | PathLike[str], *, unit: float) -> "Surface":
        """Read a file whose coordinates are in multiples of ``unit`` µm."""
        from ppmpy.geometry.files import read_triangles

        vertices, faces = read_triangles(Path(path))
        return cls(vertices * positive("the unit, in um,", unit), faces, name=Path(path).name)

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return Measures(self.volume, self.area, exact_area=True, bodies=self.bodies)

    def describe(self) -> list[str]:
        return [f"{len(self.faces):,} triangles enclosing {self.volume:.6g} um^3"]

    @cached_property
    def _distance(self) -> Level:
        from ppmpy.geometry.sources.nearest import TriangleDistance

        return TriangleDistance(self.vertices[self.faces])

    def distance(self, x: np.ndarray) -> np.ndarray:
        return self._distance(as_points(x))

    def implicit(self) -> Implicit:
        # The curvature of triangles lies in their edges, so differences must span several triangles.
        step = min(3 * self.facet_size, np.ptp(self.bounds, axis=0).min() / 8)
        return Implicit(self._distance, self.bounds, slope=1.0, step=step, exact=True)

    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        def trace(chosen: np.ndarray, spans: np.ndarray, found: np.ndarray) -> int:
            corners = (self.vertices[self.faces[chosen]] - lattice.origin) / lattice.spacing
            return trace_triangles(corners, spans, found, 0)

        return traced_cells(bounding_box(self.vertices[self.faces]), trace, lattice, part, parts)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        return mesh_facets(self.vertices, self.faces, lattice, blocks)

    @property
    def facet_size(self) -> float:
        return math.sqrt(self.area / len(self.faces))
