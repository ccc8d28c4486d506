"""Booleans of closed shells, by the Manifold library. Walls within ``gap`` of each other count as touching."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ppmpy.geometry.vectors import triangle_normals, unit
from ppmpy.runtime.errors import InputError

#: Vertices, and the faces of one shell, facing out of it.
Mesh = tuple[np.ndarray, np.ndarray]

_SEAM = 50  # Growth by g buries less than this times g √area of a shell that touches others only along lines.


class Union(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    bodies: int
    buried: float


def unite(
    shells: Mapping[int, Mesh], bodies: Mapping[int, Sequence[int]], gap: float, name: str
) -> Union | None:
    """The union of ``bodies``, each without the cavities that it maps to; or None if that buries nothing."""
    from manifold3d import Manifold, OpType

    def attempt(growth: float) -> tuple[Any, float, np.ndarray]:
        solids = {number: _solid(mesh, growth, name) for number, mesh in shells.items()}
        areas = np.array([one.surface_area() for one in solids.values()])
        hollow = [
            Manifold.batch_boolean([solids[n] for n in (body, *bodies[body])], OpType.Subtract)
            for body in bodies
        ]
        whole = Manifold.batch_boolean(hollow, OpType.Add)
        return whole, areas.sum() - whole.surface_area(), areas

    whole, buried, areas = attempt(0.0)
    # Rounding leaves a slit between oblique walls that touch. Growing the shells a little closes it.
    grown, buried_then, _ = attempt(2 * gap)
    if buried_then - buried > _SEAM * 2 * gap * np.sqrt(areas).sum():
        whole, buried = grown, buried_then
    if buried < 1e-10 * areas.sum():
        return None
    mesh = whole.to_mesh64()
    count = sum(one.volume() > 0.1 * gap * one.surface_area() for one in whole.decompose())
    return Union(np.array(mesh.vert_properties), np.array(mesh.tri_verts, np.int64), int(count), buried)


def reaches_wall(inner: Mesh, outer: Mesh, gap: float, name: str) -> bool:
    """Whether a shell within another lies on its wall or passes through it, at more than a line."""
    grown = _solid(inner, 2 * gap, name)
    beyond = grown - _solid(outer, 0.0, name)
    return bool(beyond.surface_area() > _SEAM * 2 * gap * np.sqrt(grown.surface_area()))


def _solid(mesh: Mesh, growth: float, name: str) -> Any:
    import manifold3d

    used, faces = np.unique(mesh[1], return_inverse=True)
    vertices, faces = mesh[0][used], faces.reshape(-1, 3)
    if growth:
        corners, normals = vertices[faces], np.zeros_like(vertices)
        sides = unit(np.roll(corners, -1, axis=1) - corners)
        angles = np.arccos(-(sides * np.roll(sides, 1, axis=1)).sum(axis=2).clip(-1, 1))
        np.add.at(normals, faces, angles[:, :, None] * unit(triangle_normals(corners))[:, None])
        vertices = vertices + growth * unit(normals)
    try:
        return manifold3d.Manifold(manifold3d.Mesh64(vertices, faces.astype(np.uint64)))
    except manifold3d.ManifoldError as error:
        raise InputError(
            f"the bodies of {name} meet, and cannot be united ({error}); unite them in a mesh editor"
        ) from None
