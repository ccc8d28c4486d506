"""How much of a wall lies inside the space that it encloses, where one shell passes through itself."""

import numpy as np

from ppmpy.geometry.sources.rays import side_of
from ppmpy.geometry.vectors import triangle_normals, unit
from ppmpy.runtime.jit import jit

_PROBES = 1000


def folded_share(corners: np.ndarray, areas: np.ndarray) -> float:
    """An estimate from points spread evenly over the area: just outside a true wall, nothing winds around them."""
    total = areas.cumsum()
    chosen = corners[np.searchsorted(total, (np.arange(_PROBES) + 0.5) * total[-1] / _PROBES)]
    step = 1e-6 * np.sqrt(total[-1] / len(areas))
    points = np.array([0.31, 0.33, 0.36]) @ chosen + step * unit(triangle_normals(chosen))
    return float(np.mean(windings(corners, points) != 0))


def windings(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How many times a closed surface encloses each point."""
    order, found = np.argsort(points[:, 1]), np.empty(len(points), np.int64)
    found[order] = _windings(corners, points[order])
    return found


@jit
def _windings(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The winding number, by a ray along x, of points that are sorted by y."""
    found, ys = np.zeros(len(points), np.int64), points[:, 1].copy()
    for t in corners:
        low, high = min(t[0, 2], t[1, 2], t[2, 2]), max(t[0, 2], t[1, 2], t[2, 2])
        p, last = np.searchsorted(ys, min(t[0, 1], t[1, 1], t[2, 1])), max(t[0, 1], t[1, 1], t[2, 1])
        while p < len(ys) and ys[p] <= last:
            x, y, z = points[p, 0], points[p, 1], points[p, 2]
            if low <= z <= high:
                a, side_a = side_of(t[1, 1] - y, t[1, 2] - z, t[2, 1] - y, t[2, 2] - z)
                b, side_b = side_of(t[2, 1] - y, t[2, 2] - z, t[0, 1] - y, t[0, 2] - z)
                c, side_c = side_of(t[0, 1] - y, t[0, 2] - z, t[1, 1] - y, t[1, 2] - z)
                ahead = a * (t[0, 0] - x) + b * (t[1, 0] - x) + c * (t[2, 0] - x)
                found[p] += side_a * (abs(side_a + side_b + side_c) == 3 and ahead * side_a > 0)
            p += 1
    return found
