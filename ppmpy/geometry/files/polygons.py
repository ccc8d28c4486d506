"""What every surface reader returns: vertices, and polygons cut into triangles."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Triangles = tuple[NDArray[np.float64], NDArray[np.int64]]


def triangulate(vertices: ArrayLike, corners: ArrayLike, sizes: ArrayLike) -> Triangles:
    """Cut each polygon into a fan. ``corners`` lists ``sizes[i]`` vertices for each in turn."""
    corners = np.asarray(corners, dtype=np.int64).ravel()
    sizes = np.asarray(sizes, dtype=np.int64)
    if sizes.sum() != corners.size or (sizes < 3).any():
        raise ValueError("a face lacks corners")
    fans = sizes - 2
    first = np.repeat(np.cumsum(sizes) - sizes, fans)
    turn = np.arange(first.size) - np.repeat(np.cumsum(fans) - fans, fans)
    faces = corners[np.stack([first, first + turn + 1, first + turn + 2], axis=1)]
    return np.array(vertices, dtype=np.float64).reshape(-1, 3), faces
