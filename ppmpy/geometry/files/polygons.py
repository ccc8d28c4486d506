"""Polygons, cut into triangles. ``corners`` lists ``sizes[i]`` vertices for each polygon in turn."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.vectors import triangle_normals, unit

Triangles = tuple[NDArray[np.float64], NDArray[np.int64]]

_LARGEST = 1e30  # so that no product of coordinates overflows


def triangulate(vertices: ArrayLike, corners: ArrayLike, sizes: ArrayLike) -> Triangles:
    """Give ``sizes[i] - 2`` triangles for each polygon in turn: a fan, unless that would fold over."""
    vertices = np.array(vertices, dtype=np.float64).reshape(-1, 3)
    corners = np.asarray(corners, dtype=np.int64).ravel()
    sizes = np.asarray(sizes, dtype=np.int64)
    if sizes.sum() != corners.size or (sizes < 3).any():
        raise ValueError("a face lacks corners")
    if corners.size and (corners.min() < 0 or corners.max() >= len(vertices)):
        raise ValueError(f"a face uses a vertex that is not among its {len(vertices):,}")
    if not (np.abs(vertices) < _LARGEST).all():
        raise ValueError(f"a vertex has a coordinate that is not a finite number below {_LARGEST:g}")
    fans = sizes - 2
    starts, rows = np.cumsum(sizes) - sizes, np.cumsum(fans) - fans
    first = np.repeat(starts, fans)
    turn = np.arange(first.size) - np.repeat(rows, fans)
    faces = corners[np.stack([first, first + turn + 1, first + turn + 2], axis=1)]
    if (sizes > 3).any():
        normals = triangle_normals(vertices[faces])
        mean = np.add.reduceat(normals, rows)
        for p in np.flatnonzero(_any_against(normals, mean, fans)):
            if keeps_fault("a concave polygon is cut into a fan that folds over", mended_in=2):
                break
            ring = corners[starts[p] : starts[p] + sizes[p]]
            faces[rows[p] : rows[p] + fans[p]] = ring[_clip_ears(vertices[ring], mean[p])]
    return vertices, faces


def are_concave(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether each polygon, seen along its mean normal, turns the wrong way at some corner."""
    starts, points = np.cumsum(sizes) - sizes, vertices[corners].astype(float)
    after = np.arange(1, len(corners) + 1)
    after[starts + sizes - 1] = starts
    sides = points[after] - points
    mean = np.add.reduceat(np.cross(points - points[starts].repeat(sizes, axis=0), sides), starts)
    return _any_against(np.cross(sides, sides[after]), mean, sizes)


def _any_against(normals: np.ndarray, mean: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether any of each polygon's ``counts`` normals opposes its ``mean``, by more than rounding."""
    along = (normals * mean.repeat(counts, axis=0)).sum(axis=1)
    return np.minimum.reduceat(along, np.cumsum(counts) - counts) < -1e-5 * (mean**2).sum(axis=1)


def _clip_ears(ring: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The triangles of a polygon's shadow along ``normal``, as rows of ``ring``."""
    import manifold3d

    across = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))
    shadow = (ring - ring[0]) @ np.c_[across, np.cross(unit(normal), across)]
    return np.asarray(manifold3d.triangulate([shadow]), np.int64)
