"""Tables of convex solids, each a ball, an endless cylinder or a cone, cut by planes."""

from typing import NamedTuple

import numpy as np

from ppmpy.geometry.vectors import unit

_MAX_PLANES = 6


class Solids(NamedTuple):
    """Solid ``s`` is where |p - centre|² - t² <= (radius + taper t)², with t = (p - centre) · axis, and
    n · p <= d for each row (n, d) of ``planes[s]``.

    A ball has a zero axis, a polyhedron an infinite radius; spare planes are zero.
    """

    centre: np.ndarray
    axis: np.ndarray
    radius: np.ndarray
    taper: np.ndarray
    planes: np.ndarray
    bounds: np.ndarray


def balls(centres: np.ndarray, radius: float | np.ndarray) -> Solids:
    n, radii = len(centres), np.full(len(centres), radius)
    bounds = np.stack([centres - radii[:, None], centres + radii[:, None]], axis=1)
    return Solids(centres, np.zeros((n, 3)), radii, np.zeros(n), np.zeros((n, _MAX_PLANES, 4)), bounds)


def cylinders(starts: np.ndarray, ends: np.ndarray, radius: float) -> Solids:
    return cones(np.stack([starts, ends], axis=1), np.full((len(starts), 2), radius))


def cones(ends: np.ndarray, radii: np.ndarray) -> Solids:
    """Truncated cones, from the centres (n, 2, 3) and the radii (n, 2) of their two ends."""
    axis, length = unit(ends[:, 1] - ends[:, 0]), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    reach = radii[:, :, None] * np.sqrt((1 - axis**2).clip(min=0))[:, None]
    bounds = np.stack([(ends - reach).min(axis=1), (ends + reach).max(axis=1)], axis=1)
    taper = (radii[:, 1] - radii[:, 0]) / length.clip(min=1e-300)
    return Solids(
        ends[:, 0], axis, radii[:, 0], taper, _planes(np.stack([-axis, axis], axis=1), ends), bounds
    )


def polyhedra(normals: np.ndarray, points: np.ndarray, bounds: np.ndarray) -> Solids:
    """From the outward unit normal of each side and a point on it, both of shape (n, sides, 3)."""
    n = len(bounds)
    planes = _planes(normals, points)
    return Solids(np.zeros((n, 3)), np.zeros((n, 3)), np.full(n, np.inf), np.zeros(n), planes, bounds)


def _planes(normals: np.ndarray, points: np.ndarray) -> np.ndarray:
    planes = np.zeros((len(normals), _MAX_PLANES, 4))
    planes[:, : normals.shape[1]] = np.concatenate([normals, (normals * points).sum(2, keepdims=True)], 2)
    return planes
