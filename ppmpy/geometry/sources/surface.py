"""The space inside a closed surface of triangles."""

from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Measures
from ppmpy.geometry.sources.rays import OFFSETS, RAYS, TracedGeometry, note_crossing
from ppmpy.geometry.sources.shells import close_shells
from ppmpy.runtime.checks import positive, real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm


class Surface(TracedGeometry):
    """A closed triangle surface with ``vertices`` in µm. ``name`` is for messages.

    Triangles may face either way, and need not share vertices. Bodies may touch or overlap, but
    the ``area`` and a membrane then include the triangles that lie inside another body.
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
        self.vertices, self.faces, self._bodies = close_shells(
            vertices, faces.astype(np.int64, copy=False), name
        )
        corners = self.vertices[self.faces]
        self.bounds = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self.area = float(np.linalg.norm(normals, axis=1).sum() / 2)
        self.volume = float((normals * (corners[:, 0] - self.bounds[0])).sum() / 6)

    @classmethod
    def read(cls, path: str | PathLike[str], *, unit: float) -> "Surface":
        """Read a file whose coordinates are in multiples of ``unit`` µm."""
        from ppmpy.geometry.files import read_triangles

        vertices, faces = read_triangles(Path(path))
        return cls(vertices * positive("the unit, in um,", unit), faces, name=Path(path).name)

    def _measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return Measures(self.volume, self.area, exact_area=True, bodies=self._bodies)

    def describe(self) -> list[str]:
        return [f"{len(self.faces):,} triangles enclosing {self.volume:.6g} um^3"]

    def _primitive_bounds(self) -> np.ndarray:
        corners = self.vertices[self.faces]
        return np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)

    def _trace(self, chosen: np.ndarray, spans: np.ndarray, lattice: Lattice, found: np.ndarray) -> int:
        corners = (self.vertices[self.faces[chosen]] - lattice.origin) / lattice.spacing
        return trace_triangles(corners, spans, found, 0)


@jit
def trace_triangles(corners: np.ndarray, spans: np.ndarray, found: np.ndarray, count: int) -> int:
    """Add to the ``count`` crossings in ``found`` those of triangles whose corners are given in cells."""
    for p in range(len(corners)):
        ax, ay, az = corners[p, 0, 0], corners[p, 0, 1], corners[p, 0, 2]
        bx, by, bz = corners[p, 1, 0], corners[p, 1, 1], corners[p, 1, 2]
        cx, cy, cz = corners[p, 2, 0], corners[p, 2, 1], corners[p, 2, 2]
        for k in range(spans[p, 0, 1], spans[p, 1, 1]):
            for j in range(spans[p, 0, 0], spans[p, 1, 0]):
                for ray in range(RAYS):
                    y, z = j + OFFSETS[ray, 0], k + OFFSETS[ray, 1]
                    a, side_a = side_of(by - y, bz - z, cy - y, cz - z)
                    b, side_b = side_of(cy - y, cz - z, ay - y, az - z)
                    c, side_c = side_of(ay - y, az - z, by - y, bz - z)
                    if abs(side_a + side_b + side_c) == 3:
                        x = (a * ax + b * bx + c * cx) / (a + b + c) if a + b + c != 0 else ax
                        count = note_crossing(found, count, j, k, ray, x, side_a < 0)
    return count


@jit
def side_of(py: float, pz: float, qy: float, qz: float) -> tuple[float, int]:
    """Twice the signed area of (ray, p, q), and its sign. Swapping p and q flips both exactly, and a ray on
    the edge counts as moved a little, so the two triangles at an edge never both claim it or both miss it."""
    area = py * qz - pz * qy
    lean = area if area != 0 else pz - qz if pz != qz else qy - py
    return area, (lean > 0) - (lean < 0)
