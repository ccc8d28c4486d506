"""The walls of a compartment, binned into the cells that they cut, and the test for lying inside them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Lattice, lower_bound
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.jit import jit

#: The bins are the lattice's cells, lowered by this share, so that no flat wall lies on their faces.
_LOWERED = np.array([0.613, 0.587, 0.631])
#: In cells: by how much triangles overlap their neighbours, so that rounding opens no gap between them.
SLACK = 1e-7
_HOLE = 1 << 10  # what a hole's wall counts for, so that it outweighs any overlap of the compartment's bodies
_PROBES = np.array([[0.2, 0.2, 0.2], [0.8, 0.8, 0.2], [0.8, 0.2, 0.8], [0.2, 0.8, 0.8]])
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Enclosure(NamedTuple):
    """Triangles that face out of the space in which molecules move, in bins that start at ``origin``.

    Attributes:
        planes: For each triangle, its plane and those through its edges, as (n, d) with n·x <= d inside.
        weights: What crossing each triangle outwards takes from the winding number.
        keys: The sorted keys of the bins. Bin ``b`` holds the triangles ``members[starts[b]:starts[b + 1]]``.
        faces: The plane of each member again, so that a bin's lie together in memory.
        table: A hash table of (key, bin), with -1 in the free slots.
        buried: For each member, whether some in its bin lie inside a fold of the wall, and so are no wall.
    """

    origin: np.ndarray
    spacing: np.ndarray
    strides: np.ndarray
    planes: np.ndarray
    weights: np.ndarray
    keys: np.ndarray
    starts: np.ndarray
    members: np.ndarray
    faces: np.ndarray
    table: np.ndarray
    buried: np.ndarray


def enclose(
    geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice, corners: np.ndarray, width: float
) -> Enclosure:
    """The walls of a geometry and its ``holes`` in the box between two ``corners``.

    Walls at lower x are included too, since they tell inside from outside. ``width`` is the standard deviation
    of a molecule's step. It sizes the bins if the triangles do not depend on the lattice.
    """
    if geometry.facet_size and all(hole.facet_size for hole in holes):
        side = max(min(2 * width, 2.5 * geometry.facet_size), lattice.spacing.min())
        lattice = Lattice.covering(np.array([lattice.box.lower, lattice.box.upper]), np.full(3, side))
    origin, spacing = lattice.origin - _LOWERED * lattice.spacing, lattice.spacing
    block = np.floor((corners - origin) / spacing) + np.array([[-2], [3]])
    block = block.clip(0, lattice.shape).astype(np.int64)
    block[0, 0] = 0
    planes, weights, entries = [np.empty((0, 4, 4))], [np.empty(0, np.int16)], [np.empty((0, 2), np.int64)]
    count = 0
    for number, one in enumerate([geometry, *holes]):
        for part, triangles in one.reflecting_facets(lattice, block[None]):
            triangles, found = _planes(triangles[:, ::-1] if number else triangles)
            grid = origin, spacing, lattice.strides, part
            listed = np.empty(
                (_bin(triangles, found, *grid, entries[0]), 2), np.int64
            )  # This pass only counts.
            _bin(triangles, found, *grid, listed)
            listed[:, 1] += count
            planes.append(found)
            weights.append(np.full(len(found), _HOLE if number else 1, np.int16))
            entries.append(listed)
            count += len(found)
    listed = np.concatenate(entries)
    listed = listed[np.argsort(listed[:, 0], kind="stable")]
    starts = np.flatnonzero(np.diff(listed[:, 0], prepend=-1, append=-1))
    keys = listed[starts[:-1], 0]
    members, every = listed[:, 1].astype(np.uint32), np.concatenate(planes)
    table, buried = _hash(keys, 2 << len(keys).bit_length()), np.zeros(len(members), bool)
    walls = Enclosure(
        origin,
        spacing,
        lattice.strides,
        every,
        np.concatenate(weights),
        keys,
        starts,
        members,
        every[members, 0],
        table,
        buried,
    )
    if geometry.facet_size:  # Only a surface can pass through itself.
        _find_buried(walls, lattice.indices(keys))
    return walls


def _planes(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles that have an area, and their planes."""
    edges = np.roll(triangles, -1, axis=1) - triangles
    normals = np.cross(edges[:, 0], edges[:, 1])
    solid = (normals**2).sum(axis=1) > 1e-24 * (edges**2).sum(axis=(1, 2)) ** 2
    triangles, normals = triangles[solid], normals[solid, None]
    normals = unit(np.concatenate([normals, np.cross(edges[solid], normals)], axis=1))
    offsets = (normals * triangles[:, [0, 0, 1, 2]]).sum(axis=2, keepdims=True)
    return np.ascontiguousarray(triangles), np.concatenate([normals, offsets], axis=2)


@jit(forceinline=True, _nrt=False)
def height(planes: np.ndarray, triangle: int, side: int, x: float, y: float, z: float) -> float:
    """How far a point lies outside one of a triangle's four planes."""
    along = planes[triangle, side, 0] * x + planes[triangle, side, 1] * y + planes[triangle, side, 2] * z
    return along - planes[triangle, side, 3]


@jit(forceinline=True, _nrt=False)
def beside(planes: np.ndarray, triangle: int, x: float, y: float, z: float) -> float:
    """How far a point lies beyond a triangle's edges; negative if it is over the triangle."""
    first = height(planes, triangle, 1, x, y, z)
    return max(first, height(planes, triangle, 2, x, y, z), height(planes, triangle, 3, x, y, z))


@jit(forceinline=True, _nrt=False)
def _moved(
    planes: np.ndarray, t: int, side: int, by: float, x: float, y: float, z: float
) -> tuple[float, ...]:
    """A point, moved along the normal of one of a triangle's four planes."""
    return x + by * planes[t, side, 0], y + by * planes[t, side, 1], z + by * planes[t, side, 2]


@jit(forceinline=True, _nrt=False)
def slot_of(table: np.ndarray, key: int) -> int:
    """The slot that holds ``key``, or else the free one where it would go."""
    mask = np.uint64(len(table) - 1)
    slot = (np.uint64(key) * _GOLDEN >> np.uint64(32)) & mask
    while (table[slot, 0] != key) & (table[slot, 0] >= 0):
        slot = (slot + np.uint64(1)) & mask
    return slot  # type: ignore[return-value]


@jit
def _hash(keys: np.ndarray, size: int) -> np.ndarray:
    table = np.full((size, 2), -1, np.int64)
    for number in range(len(keys)):
        slot = slot_of(table, keys[number])
        table[slot, 0], table[slot, 1] = keys[number], number
    return table


@jit
def _bin(
    triangles: np.ndarray,
    planes: np.ndarray,
    o: np.ndarray,
    h: np.ndarray,
    strides: np.ndarray,
    part: np.ndarray,
    listed: np.ndarray,
) -> int:
    """Count the pairs of a bin in ``part`` and a triangle that may cut it, and list as many as there is room for."""
    count, span = 0, np.empty((2, 3), np.int64)
    for t in range(len(triangles)):
        for axis in range(3):
            a, b, c = triangles[t, 0, axis], triangles[t, 1, axis], triangles[t, 2, axis]
            span[0, axis] = max(math.floor((min(a, b, c) - o[axis]) / h[axis] - 10 * SLACK), part[0, axis])
            span[1, axis] = min(
                math.floor((max(a, b, c) - o[axis]) / h[axis] + 10 * SLACK) + 1, part[1, axis]
            )
        for k in range(span[0, 2], span[1, 2]):
            for j in range(span[0, 1], span[1, 1]):
                for i in range(span[0, 0], span[1, 0]):
                    x, y, z = o[0] + (i + 0.5) * h[0], o[1] + (j + 0.5) * h[1], o[2] + (k + 0.5) * h[2]
                    for side in range(4):
                        extent = 0.0
                        for axis in range(3):
                            extent += abs(planes[t, side, axis]) * h[axis] * (0.5 + 10 * SLACK)
                        above = height(planes, t, side, x, y, z)
                        if above > extent or (side == 0 and above < -extent):
                            break
                    else:
                        if count < len(listed):
                            listed[count, 0], listed[count, 1] = i + j * strides[1] + k * strides[2], t
                        count += 1
    return count


@jit
def is_inside(walls: Enclosure, x: float, y: float, z: float) -> bool:
    """Whether the winding number is positive, counted along the point's row of bins from the lowest x."""
    o, h, planes, keys = walls.origin, walls.spacing, walls.planes, walls.keys
    row = math.floor((y - o[1]) / h[1]) * walls.strides[1] + math.floor((z - o[2]) / h[2]) * walls.strides[2]
    b, winding = lower_bound(keys, row), 0
    while b < len(keys) and keys[b] - row <= (x - o[0]) / h[0]:
        for entry in range(walls.starts[b], walls.starts[b + 1]):
            t = walls.members[entry]
            if planes[t, 0, 0] != 0:
                cross = -height(planes, t, 0, 0.0, y, z) / planes[t, 0, 0]
                here = np.floor((cross - o[0]) / h[0]) == keys[b] - row
                if here and cross < x and beside(planes, t, cross, y, z) < 0:
                    winding += walls.weights[t] if planes[t, 0, 0] < 0 else -walls.weights[t]
        b += 1
    return winding > 0


@jit
def is_buried(walls: Enclosure, triangle: int, x: float, y: float, z: float) -> bool:
    """Whether this point of a triangle lies inside the space itself, so that it is no wall."""
    x, y, z = _moved(walls.planes, triangle, 0, 10 * SLACK * walls.spacing[0], x, y, z)
    return is_inside(walls, x, y, z)


@jit
def _find_buried(walls: Enclosure, cells: np.ndarray) -> None:
    """Probe each triangle of each bin below a few points of the bin, moved into the triangle if they miss it."""
    o, h, planes = walls.origin, walls.spacing, walls.planes
    for b in range(len(cells)):
        for entry in range(walls.starts[b], walls.starts[b + 1]):
            t = walls.members[entry]
            for probe in range(len(_PROBES) * (not walls.buried[entry])):
                x = o[0] + (cells[b, 0] + _PROBES[probe, 0]) * h[0]
                y = o[1] + (cells[b, 1] + _PROBES[probe, 1]) * h[1]
                z = o[2] + (cells[b, 2] + _PROBES[probe, 2]) * h[2]
                for side in range(4):
                    out = height(planes, t, side, x, y, z)
                    out = out if side == 0 else max(out + 0.01 * h[0], 0.0)
                    x, y, z = _moved(planes, t, side, -out, x, y, z)
                if beside(planes, t, x, y, z) < 0 and is_buried(walls, t, x, y, z):
                    for member in range(walls.starts[b], walls.starts[b + 1]):
                        walls.buried[member] = True


@jit
def inside(walls: Enclosure, x: np.ndarray) -> np.ndarray:
    """Whether each of the points (n, 3) lies inside."""
    found = np.empty(len(x), np.bool_)
    for p in range(len(x)):
        found[p] = is_inside(walls, x[p, 0], x[p, 1], x[p, 2])
    return found
