"""The fractions of cells and faces in which a trilinear level set is positive."""

import numpy as np

from ppmpy.geometry.sources.voxels.fractions import Fractions
from ppmpy.runtime.jit import jit


def cut(level: np.ndarray, links: np.ndarray, margin: int, split: np.ndarray | int = 1) -> Fractions:
    """The fractions inside the wall, for the voxels that ``links`` allows. The outer ``margin`` layers stay 0."""
    split = np.full(3, split)
    shape = tuple(level.shape * split)
    cells = Fractions(np.zeros(shape, np.float32), np.zeros((3, *shape), np.float32))
    _fill(level, links, split, margin, _nodes_for(split), *cells)
    return cells


def filled_voxels(level: np.ndarray, links: np.ndarray, margin: int) -> np.ndarray:
    """As ``cut(...).filled``, which is far quicker without the faces."""
    split, filled = np.ones(3, np.int64), np.zeros(level.shape, np.float32)
    _fill(level, links, split, margin, _nodes_for(split), filled, np.empty((0, 0, 0, 0), np.float32))
    return filled


def _nodes_for(split: np.ndarray) -> np.ndarray:
    """Cells are halved where a voxel's centre would cut them, so that the level is trilinear in each box."""
    return np.empty((split << split % 2) + 1)


@jit(_nrt=False)
def _fill(
    level: np.ndarray,
    links: np.ndarray,
    split: np.ndarray,
    margin: int,
    nodes: np.ndarray,
    filled: np.ndarray,
    faces: np.ndarray,
) -> None:
    hx, hy, hz = split[0] % 2, split[1] % 2, split[2] % 2
    bx, by, bz = split[0] << hx, split[1] << hy, split[2] << hz
    wx, wy, wz = 1 - hx / 2, 1 - hy / 2, 1 - hz / 2
    for i in range(margin, level.shape[0] - margin):
        for j in range(margin, level.shape[1] - margin):
            for k in range(margin, level.shape[2] - margin):
                link = links[i, j, k]
                if not link:
                    continue
                is_deep = _lowest_around(level, i, j, k) > 0
                lowest, highest = (1.0, 1.0) if is_deep else _interpolate(level, i, j, k, nodes)
                if highest <= 0:
                    continue
                if is_deep or (lowest > 0 and (link & 7 == 7 or not len(faces))):
                    for x in range(i * split[0], (i + 1) * split[0]):
                        for y in range(j * split[1], (j + 1) * split[1]):
                            for z in range(k * split[2], (k + 1) * split[2]):
                                filled[x, y, z] = 1
                                for axis in range(len(faces)):
                                    faces[axis, x, y, z] = 1
                    continue
                for a in range(bx):
                    for b in range(by):
                        for c in range(bz):
                            x, y, z = (i * bx + a) >> hx, (j * by + b) >> hy, (k * bz + c) >> hz
                            filled[x, y, z] += _box(nodes, a, b, c, a + 1, b + 1, c + 1) * wx * wy * wz
                            if not len(faces):
                                continue
                            if a & hx == 0 and (a or link & 1):
                                faces[0, x, y, z] += _box(nodes, a, b, c, a, b + 1, c + 1) * wy * wz
                            if b & hy == 0 and (b or link & 2):
                                faces[1, x, y, z] += _box(nodes, a, b, c, a + 1, b, c + 1) * wx * wz
                            if c & hz == 0 and (c or link & 4):
                                faces[2, x, y, z] += _box(nodes, a, b, c, a + 1, b + 1, c) * wx * wy


@jit(forceinline=True, _nrt=False)
def _lowest_around(level: np.ndarray, i: int, j: int, k: int) -> float:
    lowest, low, middle, high = level[i, j, k], np.uint64(k - 1), np.uint64(k), np.uint64(k + 1)
    for n in range(9 if lowest > 0 else 0):
        a, b = (
            np.uint64(i - 1 + n // 3),
            np.uint64(j - 1 + n % 3),
        )  # unsigned, which spares a test at each index
        lowest = min(lowest, level[a, b, low], level[a, b, middle], level[a, b, high])
    return lowest


@jit(forceinline=True, _nrt=False)
def _interpolate(level: np.ndarray, i: int, j: int, k: int, nodes: np.ndarray) -> tuple[float, float]:
    """The level on an even grid of nodes from the lower to the upper corner of voxel (i, j, k), and its extremes."""
    lowest, highest = np.inf, -np.inf
    along_x, along_y, along_z = 1 / (nodes.shape[0] - 1), 1 / (nodes.shape[1] - 1), 1 / (nodes.shape[2] - 1)
    for a in range(nodes.shape[0]):
        u = a * along_x - 0.5
        p, u = (i - 1, -u) if u < 0 else (i + 1, u)
        for b in range(nodes.shape[1]):
            v = b * along_y - 0.5
            q, v = (j - 1, -v) if v < 0 else (j + 1, v)
            w00, w01, w10, w11 = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
            low, middle, high = 0.0, 0.0, 0.0
            for r in range(k - 1, k + 2):
                value = (
                    w00 * level[i, j, r] + w01 * level[i, q, r] + w10 * level[p, j, r] + w11 * level[p, q, r]
                )
                low, middle, high = middle, high, value
            for c in range(nodes.shape[2]):
                w = c * along_z - 0.5
                nodes[a, b, c] = value = middle + abs(w) * ((low if w < 0 else high) - middle)
                lowest, highest = min(lowest, value), max(highest, value)
    return lowest, highest


@jit(forceinline=True, _nrt=False)
def _box(nodes: np.ndarray, a: int, b: int, c: int, p: int, q: int, r: int) -> float:
    """The positive share of the box from node (a, b, c) to node (p, q, r), which may be flat.

    Four rays run along the axis of the steepest change, each exact along its length.
    """
    v0, v1, v2, v3 = nodes[a, b, c], nodes[a, b, r], nodes[a, q, c], nodes[a, q, r]
    v4, v5, v6, v7 = nodes[p, b, c], nodes[p, b, r], nodes[p, q, c], nodes[p, q, r]
    if min(v0, v1, v2, v3, v4, v5, v6, v7) > 0:
        return 1.0
    if max(v0, v1, v2, v3, v4, v5, v6, v7) <= 0:
        return 0.0
    dx = abs(v4 + v5 + v6 + v7 - v0 - v1 - v2 - v3)
    dy = abs(v2 + v3 + v6 + v7 - v0 - v1 - v4 - v5)
    dz = abs(v1 + v3 + v5 + v7 - v0 - v2 - v4 - v6)
    if dy > dx and dy >= dz:
        v2, v3, v4, v5 = v4, v5, v2, v3
    elif dz > dx:
        v1, v3, v4, v6 = v4, v6, v1, v3
    share = 0.0
    for s in (0.2113, 0.7887):  # Gauss points
        for t in (0.2113, 0.7887):
            start = (1 - s) * (v0 + t * (v1 - v0)) + s * (v2 + t * (v3 - v2))
            end = (1 - s) * (v4 + t * (v5 - v4)) + s * (v6 + t * (v7 - v6))
            share += (max(start, 0.0) + max(end, 0.0)) / (abs(start) + abs(end) + 1e-30)
    return share / 4
