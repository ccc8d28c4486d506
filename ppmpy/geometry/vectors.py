"""Arithmetic on many vectors or triangles at once. Triangles are given by their corners, (n, 3, 3)."""

import numpy as np

from ppmpy.runtime.jit import jit


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1. A zero vector stays zero."""
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors))[..., None].clip(min=1e-300)


def triangle_normals(corners: np.ndarray) -> np.ndarray:
    """The normal of each triangle, with twice the triangle's area as its length."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def bounding_box(points: np.ndarray) -> np.ndarray:
    """The lower and upper corner (..., 2, 3) around each group of points (..., n, 3)."""
    if points.ndim == 3 and points.shape[1] == 3:  # NumPy reduces along a short axis several times as slowly.
        a, b, c = points.swapaxes(0, 1)
        return np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)], axis=1)
    if points.ndim == 2 and len(points) > 100:
        return np.array([[axis.min(), axis.max()] for axis in points.T]).T.copy()
    return np.stack([points.min(axis=-2), points.max(axis=-2)], axis=-2)


@jit
def shifted(x: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each of the points (n, 3) plus each of the ``shifts`` (m, 3), as (n × m, 3)."""
    points = np.empty((len(x), len(shifts), 3))
    for n in range(len(x)):
        for m in range(len(shifts)):
            for axis in range(3):
                points[n, m, axis] = x[n, axis] + shifts[m, axis]
    return points.reshape(-1, 3)


@jit
def lie_within(x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether each point (n, 3) lies strictly between the lower and upper corner of a box."""
    found = np.empty(len(x), np.bool_)
    for n in range(len(x)):
        inside = True
        for axis in range(3):
            inside &= (box[0, axis] < x[n, axis]) & (x[n, axis] < box[1, axis])
        found[n] = inside
    return found
