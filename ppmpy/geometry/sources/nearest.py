"""Distances from many triangles or solids, and pairs of them that are close, through a tree of their bounding boxes."""

import math
from collections.abc import Callable

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.hilbert import hilbert_order
from ppmpy.geometry.sources.probes import written
from ppmpy.geometry.sources.rays import side_of
from ppmpy.geometry.vectors import bounding_box
from ppmpy.runtime.jit import jit


def _box_tree(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boxes of a tree over primitives with ``bounds`` (n, 2, 3), and the order of the primitives in it.

    Node ``n`` has the children 2n and 2n + 1, and the root is 1. The second half of the nodes are leaves,
    which hold the primitives and then empty boxes.
    """
    order = hilbert_order(Box(bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)), bounds.mean(axis=1))
    width = 1 << (len(bounds) - 1).bit_length()
    boxes = np.full((2 * width, 2, 3), np.array([[np.inf], [-np.inf]]))
    boxes[width : width + len(bounds)] = bounds[order]
    while width := width // 2:
        pairs = boxes[2 * width : 4 * width].reshape(width, 2, 2, 3)
        boxes[width : 2 * width] = np.stack([pairs[:, :, 0].min(axis=1), pairs[:, :, 1].max(axis=1)], axis=1)
    return boxes, order


def meeting_boxes(bounds: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The pairs (k, 2) of boxes (n, 2, 3) that meet, and of which the first has the lower owner."""
    tree = _box_tree(bounds)
    return written(lambda pairs: _meetings(*tree, bounds, owners, pairs), 4 * len(bounds), 2)


@jit
def _meetings(
    boxes: np.ndarray, order: np.ndarray, bounds: np.ndarray, owners: np.ndarray, pairs: np.ndarray
) -> int:
    count, stack = 0, np.empty(64, np.int64)
    for one in range(len(bounds)):
        depth, stack[0] = 1, 1
        while depth:
            depth -= 1
            node, meets = stack[depth], True
            for axis in range(3):
                meets &= boxes[node, 0, axis] <= bounds[one, 1, axis]
                meets &= boxes[node, 1, axis] >= bounds[one, 0, axis]
            if meets and node < len(boxes) // 2:
                stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
            elif meets and owners[one] < owners[order[node - len(boxes) // 2]]:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = one, order[node - len(boxes) // 2]
                count += 1
    return count


class TriangleDistance:
    """The exact signed distance of points (n, 3) from closed triangles (m, 3, 3) that face outwards."""

    def __init__(self, corners: np.ndarray) -> None:
        self._arrays = (*_box_tree(bounding_box(corners)), corners)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return _least_triangle(*self._arrays, x) * _signs(*self._arrays, x)


class SolidDistance:
    """A function of points (n, 3) that is negative inside a union of ``Solids``, with a slope of at most 1."""

    def __init__(self, solids: tuple[np.ndarray, ...]) -> None:
        centre, axis, radius, taper, planes, bounds = solids
        rows = np.c_[centre, axis, radius, taper, planes.reshape(len(planes), -1)]
        self._arrays = (*_box_tree(bounds), rows)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return _least_solid(*self._arrays, x)


@jit(forceinline=True, _nrt=False)
def _from_box(boxes: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    """The distance from a box; within it, where a primitive's value can be anything, minus infinity."""
    dx = max(boxes[node, 0, 0] - x, x - boxes[node, 1, 0], 0.0)
    dy = max(boxes[node, 0, 1] - y, y - boxes[node, 1, 1], 0.0)
    dz = max(boxes[node, 0, 2] - z, z - boxes[node, 1, 2], 0.0)
    return math.sqrt(dx * dx + dy * dy + dz * dz) if dx + dy + dz > 0 else -np.inf


def _search(value: Callable[..., float]) -> Callable[..., np.ndarray]:
    """A kernel for the least ``value`` over all primitives, each at least the distance from its box."""

    @jit
    def least(boxes: np.ndarray, order: np.ndarray, primitives: np.ndarray, points: np.ndarray) -> np.ndarray:
        found, stack, gaps = np.empty(len(points)), np.empty(64, np.int64), np.empty(64)
        for p in range(len(points)):
            x, y, z = points[p, 0], points[p, 1], points[p, 2]
            best, depth, stack[0], gaps[0] = np.inf, 1, 1, _from_box(boxes, 1, x, y, z)
            while depth:
                depth -= 1
                node, gap = stack[depth], gaps[depth]
                if not gap < best:
                    continue
                if node >= len(boxes) // 2:
                    best = min(best, max(gap, value(primitives, order[node - len(boxes) // 2], x, y, z)))
                    continue
                left, right = _from_box(boxes, 2 * node, x, y, z), _from_box(boxes, 2 * node + 1, x, y, z)
                stack[depth], gaps[depth] = 2 * node + (left < right), max(left, right)
                stack[depth + 1], gaps[depth + 1] = 2 * node + (left >= right), min(left, right)
                depth += 2
            found[p] = best
        return found

    return least


@jit(forceinline=True, _nrt=False)
def _from_solid(rows: np.ndarray, s: int, x: float, y: float, z: float) -> float:
    dx, dy, dz = x - rows[s, 0], y - rows[s, 1], z - rows[s, 2]
    along = dx * rows[s, 3] + dy * rows[s, 4] + dz * rows[s, 5]
    value = math.sqrt(max(dx * dx + dy * dy + dz * dz - along * along, 0.0)) - rows[s, 6]
    if rows[s, 7] != 0:
        value = (value - rows[s, 7] * along) / math.sqrt(1 + rows[s, 7] ** 2)
    for at in range(8, rows.shape[1], 4):
        if rows[s, at] == 0 and rows[s, at + 1] == 0 and rows[s, at + 2] == 0:
            break
        value = max(value, rows[s, at] * x + rows[s, at + 1] * y + rows[s, at + 2] * z - rows[s, at + 3])
    return value


@jit(_nrt=False)
def _from_triangle(corners: np.ndarray, t: int, x: float, y: float, z: float) -> float:
    """The distance from its plane if the point lies over the triangle, or else from the nearest side."""
    c = corners[t]
    ux, uy, uz = c[1, 0] - c[0, 0], c[1, 1] - c[0, 1], c[1, 2] - c[0, 2]
    vx, vy, vz = c[2, 0] - c[0, 0], c[2, 1] - c[0, 1], c[2, 2] - c[0, 2]
    nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
    over, square = True, np.inf
    for a in range(3):
        b = (a + 1) % 3
        ex, ey, ez = c[b, 0] - c[a, 0], c[b, 1] - c[a, 1], c[b, 2] - c[a, 2]
        px, py, pz = x - c[a, 0], y - c[a, 1], z - c[a, 2]
        over &= nx * (ey * pz - ez * py) + ny * (ez * px - ex * pz) + nz * (ex * py - ey * px) > 0
        along = min(max((px * ex + py * ey + pz * ez) / (ex * ex + ey * ey + ez * ez + 1e-300), 0.0), 1.0)
        square = min(square, (px - along * ex) ** 2 + (py - along * ey) ** 2 + (pz - along * ez) ** 2)
    if over:
        height = nx * (x - c[0, 0]) + ny * (y - c[0, 1]) + nz * (z - c[0, 2])
        square = height * height / (nx * nx + ny * ny + nz * nz)
    return math.sqrt(square)


_least_solid, _least_triangle = _search(_from_solid), _search(_from_triangle)


@jit
def _signs(boxes: np.ndarray, order: np.ndarray, corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """-1 where a ray along x leaves the surface more often than it enters, else 1."""
    signs, stack = np.empty(len(points)), np.empty(64, np.int64)
    for p in range(len(points)):
        x, y, z = points[p, 0], points[p, 1], points[p, 2]
        winding, depth, stack[0] = 0, 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _from_box(boxes, node, max(x, boxes[node, 0, 0]), y, z) > 0 or boxes[node, 1, 0] < x:
                continue
            if node < len(boxes) // 2:
                stack[depth], stack[depth + 1], depth = 2 * node, 2 * node + 1, depth + 2
                continue
            t = corners[order[node - len(boxes) // 2]]
            a, side_a = side_of(t[1, 1] - y, t[1, 2] - z, t[2, 1] - y, t[2, 2] - z)
            b, side_b = side_of(t[2, 1] - y, t[2, 2] - z, t[0, 1] - y, t[0, 2] - z)
            c, side_c = side_of(t[0, 1] - y, t[0, 2] - z, t[1, 1] - y, t[1, 2] - z)
            if (
                abs(side_a + side_b + side_c) == 3
                and (a * t[0, 0] + b * t[1, 0] + c * t[2, 0]) / (a + b + c) > x
            ):
                winding += side_a
        signs[p] = -1.0 if winding > 0 else 1.0
    return signs
