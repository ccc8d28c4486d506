"""The space inside a closed surface of triangles."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.ray_patterns import as_shares
from ppmpy.geometry.sources.base import Geometry, Measures
from ppmpy.geometry.sources.bodies import enclosed
from ppmpy.geometry.sources.facets import Facets, mesh_facets
from ppmpy.geometry.sources.folds import folded_share
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.sources.probes import Probe
from ppmpy.geometry.sources.rays import trace_triangles, traced_cells
from ppmpy.geometry.sources.shells import find_shells, orient_alike, rims, weld
from ppmpy.geometry.sources.triangle_probe import cells_of_several_patches, triangle_probe
from ppmpy.geometry.vectors import bounding_box, triangle_normals
from ppmpy.runtime.checks import positive, real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

_FOLDED = 0.002  # the share of the area inside a body that is worth a warning


class Surface(Geometry):
    """A closed triangle surface with ``vertices`` in µm. ``name`` is for messages.

    Triangles may face either way, and need not share vertices. Bodies that overlap or touch face to face are
    united, and ``bodies`` counts those that remain. A shell inside a body bounds a cavity, unless ``parts``, a
    number for each face, tells the two apart. An open surface is refused, or closed with ``holes="fill"``.
    """

    is_contoured = False

    def __init__(
        self,
        vertices: ArrayLike,
        faces: ArrayLike,
        *,
        name: str = "the surface",
        holes: str = "refuse",
        parts: ArrayLike | None = None,
    ) -> None:
        if holes not in ("refuse", "fill"):
            raise InputError(f'holes must be "refuse" or "fill", not {holes!r}')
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
        vertices, faces, gaps = weld(*_by_part(vertices, faces.astype(np.int64, copy=False), parts))
        vertices, part = np.ascontiguousarray(vertices[:, :3]), vertices[:, 3:].sum(axis=1)
        _refuse_flat(vertices, name)
        self.open_edges, self._repairs = len(gaps), []
        if len(gaps) and holes != "fill":
            x, y, z = vertices[gaps[0]].mean(axis=0)
            raise InputError(
                f"{name} is not closed: {len(gaps)} open edges, one near ({x:.4g}, {y:.4g}, {z:.4g}) um; "
                'set holes = "fill", close it in a mesh editor, or use the label image'
            )
        if len(gaps):
            faces = self._filled(vertices, faces, name)
        faces, shell = find_shells(vertices, faces, name)
        self.vertices, self.faces, self.bodies, buried = enclosed(
            vertices, faces, shell, part[faces[:, 0]], name
        )
        if buried:
            self._repairs.append(f"bodies that overlap or touch were united, which buried {buried:.4g} um^2")
        corners = self.vertices[self.faces]
        self.bounds = bounding_box(corners.reshape(-1, 3))
        normals = triangle_normals(corners)
        areas = np.linalg.norm(normals, axis=1)
        self.area = float(areas.sum() / 2)
        self.volume = float((normals * (corners[:, 0] - self.bounds[0])).sum() / 6)
        if (share := folded_share(corners, areas)) > _FOLDED:
            self.warnings.append(
                f"{name} passes through itself, and about {100 * share:.2g} % of its area and membrane lies "
                "inside; remove the self-intersections in a mesh editor, or use the label image"
            )

    def _filled(self, vertices: np.ndarray, faces: np.ndarray, name: str) -> np.ndarray:
        from ppmpy.geometry.files.polygons import triangulate

        faces = orient_alike(faces)
        around = rims(faces)
        caps = triangulate(vertices, np.concatenate(around), list(map(len, around)))[1]
        added, before = (
            np.linalg.norm(triangle_normals(vertices[one]), axis=1).sum() / 2 for one in (caps, faces)
        )
        self._repairs.append(
            f"filling {len(around):,} hole{'s' * (len(around) > 1)} in {name} added {added:.3g} um^2, "
            f"or {100 * added / before:.3g} % of its area"
        )
        self.warnings.append(self._repairs[-1])
        return np.r_[faces, caps]

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        unit: float | None = None,
        labels: Sequence[int | str] | int | str | None = None,
        holes: str = "refuse",
    ) -> "Surface":
        """Read a file whose coordinates are in multiples of ``unit`` µm, which an IMOD model may state itself.

        ``labels`` chooses physical groups of a Gmsh mesh or objects of an IMOD model, by number or name.
        """
        from ppmpy.geometry.files.surfaces import no_unit, read_surface

        path = Path(path)
        found = read_surface(path, labels)
        if (unit := found.unit if unit is None else unit) is None:
            raise no_unit(path)
        vertices = found.vertices * positive("the unit, in um,", unit)
        # A subclass need not know the options that its files do not call for.
        options: dict[str, Any] = {} if holes == "refuse" else {"holes": holes}
        options |= {} if found.parts is None else {"parts": found.parts}
        surface = cls(vertices, found.faces, name=path.name, **options)
        surface.warnings.extend(f"{path.name}: {note}" for note in found.notes)
        return surface

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        return Measures(self.volume, self.area, exact_area=True, bodies=self.bodies)

    def describe(self) -> list[str]:
        return [f"{len(self.faces):,} triangles enclosing {self.volume:.6g} um^3", *self._repairs]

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
            return trace_triangles(corners, spans, lattice.rays, found, 0)

        return traced_cells(bounding_box(self.vertices[self.faces]), trace, lattice, part, parts)

    def wall_directions(self) -> np.ndarray:
        return as_shares(triangle_normals(self.vertices[self.faces[:: len(self.faces) // 5000 + 1]]))

    def crowded_cells(self, lattice: Lattice, keys: np.ndarray, outside: bool) -> np.ndarray:
        return cells_of_several_patches(self.vertices, self.faces, lattice, keys)

    def wall_probe(self, lattice: Lattice, keys: np.ndarray) -> Probe:
        return triangle_probe(self.vertices, self.faces, lattice, keys)

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        return mesh_facets(self.vertices, self.faces, lattice, blocks)

    @property
    def facet_size(self) -> float:
        return math.sqrt(self.area / len(self.faces))


def _by_part(
    vertices: np.ndarray, faces: np.ndarray, parts: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """If there are parts, give each its own vertices, with its number in a fourth column."""
    if parts is None:
        return vertices, faces
    parts = np.asarray(parts)
    if parts.shape != (len(faces),) or parts.dtype.kind not in "iu":
        raise InputError(f"parts must be {len(faces):,} whole numbers, not {parts.shape} of {parts.dtype}")
    return np.c_[vertices[faces.ravel()], parts.repeat(3)], np.arange(faces.size).reshape(-1, 3)


def _refuse_flat(vertices: np.ndarray, name: str) -> None:
    if not len(vertices):
        raise InputError(f"{name} encloses no volume: none of its triangles has an area")
    offsets = vertices - vertices[0]
    offsets /= np.abs(offsets).max()
    if np.abs(offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, 0]).max() < 1e-6:
        raise InputError(f"{name} is flat, and encloses no volume; extrude it, or export a mesh in 3D")
