"""The zero set of a function on a grid, as triangles: Lorensen and Cline's marching cubes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.jit import jit

#: A function of points (n, 3) that is negative inside.
Level = Callable[[np.ndarray], np.ndarray]

_GROUP = 4  # nodes along each axis that one value can show to be far from the wall


@dataclass(frozen=True)
class GridLevel:
    """A ``Level`` with a quicker way to its values on the grid between some x, y and z coordinates."""

    at_points: Level
    on_axes: Callable[[list[np.ndarray]], np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.at_points(x)


class Triangles(NamedTuple):
    """``corners`` (n, 3, 3) run anticlockwise seen from outside. Equal ``vertices`` (n, 3) are one vertex."""

    corners: np.ndarray
    vertices: np.ndarray

    @classmethod
    def none(cls) -> "Triangles":
        return cls(np.empty((0, 3, 3)), np.empty((0, 3), np.int64))


def march(values: np.ndarray, axes: list[np.ndarray]) -> Triangles:
    """The wall around the negative ``values``, whose nodes lie at ``axes``, in the order of its cubes.

    Nodes that meet only across an edge or a corner get separate walls.
    """
    xs, ys, zs = axes
    return Triangles(*_march(np.ascontiguousarray(values, float), xs, ys, zs, _table()))


def grid_points(axes: Iterable[np.ndarray]) -> np.ndarray:
    """All points (n, 3) of the grid with these x, y and z coordinates, with z changing fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, 3)


def near_the_wall(level: Level, axes: list[np.ndarray]) -> np.ndarray:
    """On evenly spaced ``axes``, a function that never exceeds the distance from the wall.

    Nodes far from the wall only get a value of the right sign.
    """
    step = np.array([axis[1] - axis[0] for axis in axes])
    middles = [axis[::_GROUP] + (_GROUP - 1) / 2 * gap for axis, gap in zip(axes, step, strict=True)]
    rough = level(grid_points(middles))
    # Beyond this, no node of the group has a neighbour across the wall.
    far = np.abs(rough) > (_GROUP - 1) / 2 * np.linalg.norm(step) + step.max()
    groups = (rough * far).reshape([len(axis) for axis in middles])
    values = groups[np.ix_(*(np.arange(len(axis)) // _GROUP for axis in axes))]
    near = np.nonzero(values == 0)
    values[near] = level(np.stack([axis[index] for axis, index in zip(axes, near, strict=True)], axis=1))
    return values


@cache
def _table() -> np.ndarray:
    """For each pattern of corners inside, its triangles as edges ``3 * lower corner + axis``, then -1."""
    rings = []
    for axis in range(3):
        u, v = 1 << (axis + 1) % 3, 1 << (axis + 2) % 3
        rings += [[0, v, u + v, u], [(1 << axis) + corner for corner in (0, u, u + v, v)]]
    table = np.full((256, 16), -1)
    for pattern in range(256):
        following = {}
        for ring in rings:  # on each face, the wall runs from where the rim enters to where it next leaves
            sides = [
                (a, b)
                for a, b in zip(ring, ring[1:] + ring[:1], strict=True)
                if (pattern >> a ^ pattern >> b) & 1
            ]
            edges = [3 * min(a, b) + (a ^ b).bit_length() - 1 for a, b in sides]
            for n, (_, b) in enumerate(sides):
                if pattern >> b & 1:
                    following[edges[n]] = edges[(n + 1) % len(edges)]
        fans = []
        while following:
            first, edge = following.popitem()
            while (after := following.pop(edge)) != first:
                fans += [first, edge, after]
                edge = after
        table[pattern, : len(fans)] = fans
    return table


@jit
def _march(
    values: np.ndarray, xs: np.ndarray, ys: np.ndarray, zs: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    corners, vertices = np.empty((0, 3, 3)), np.empty((0, 3), np.int64)
    # Of each square across z, a bit for each corner inside. Two of them make a cube's pattern.
    squares = np.empty((len(xs) - 1, len(ys) - 1, len(zs)), np.uint8)
    for i in range(len(xs) - 1):
        for j in range(len(ys) - 1):
            for k in range(len(zs)):
                lower = (values[i, j, k] < 0) + 2 * (values[i + 1, j, k] < 0)
                squares[i, j, k] = lower + 4 * (values[i, j + 1, k] < 0) + 8 * (values[i + 1, j + 1, k] < 0)
    for writing in range(2):
        count = 0
        for i in range(len(xs) - 1):
            for j in range(len(ys) - 1):
                for k in range(len(zs) - 1):
                    pattern, entry = squares[i, j, k] + 16 * np.int64(squares[i, j, k + 1]), 0
                    while table[pattern, entry] >= 0:
                        if writing:
                            corner, axis = table[pattern, entry] // 3, table[pattern, entry] % 3
                            a, b, c = i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2)
                            p, q, r = a + (axis == 0), b + (axis == 1), c + (axis == 2)
                            t = values[a, b, c] / (values[a, b, c] - values[p, q, r])
                            corners[count // 3, count % 3, 0] = xs[a] + t * (xs[p] - xs[a])
                            corners[count // 3, count % 3, 1] = ys[b] + t * (ys[q] - ys[b])
                            corners[count // 3, count % 3, 2] = zs[c] + t * (zs[r] - zs[c])
                            vertices[count // 3, count % 3] = 3 * ((a * len(ys) + b) * len(zs) + c) + axis
                        entry, count = entry + 1, count + 1
        if not writing:
            corners, vertices = np.empty((count // 3, 3, 3)), np.empty((count // 3, 3), np.int64)
    return corners, vertices
