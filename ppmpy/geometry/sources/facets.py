"""The wall of any geometry as triangles, block by block of a lattice."""

from collections.abc import Callable, Iterator
from math import ceil, pi
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.levelset.levelset import NODES_PER_CELL, LevelSet
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.image_wall import wall_between, window
from ppmpy.geometry.sources.marching import Triangles, march
from ppmpy.geometry.sources.shapes import Cuboid, Cylinder
from ppmpy.geometry.sources.solids import SolidUnion
from ppmpy.geometry.sources.surface import Surface
from ppmpy.geometry.vectors import unit

if TYPE_CHECKING:
    from ppmpy.geometry.sources.image import LabelImage

T = TypeVar("T")
#: Blocks of cells, as their lower and upper index (2, 3), each with triangles.
Facets = Iterator[tuple[np.ndarray, Triangles]]

_SIDE = 64  # cells, nodes or voxels along a block
_NODES_PER_RADIUS, _MOST_NODES = 3, 8
_GROWN = np.array([[-1.01], [0.01]])


def own_blocks(topology: Topology, lattice: Lattice) -> np.ndarray:
    """This rank's subdomains, as the lower and upper index of the cells whose centres they hold."""
    corners = np.stack([topology.lower, topology.upper], axis=1)[topology.ranks == topology.comm.rank]
    return np.ceil((corners - lattice.origin) / lattice.spacing - 0.5).astype(np.int64)


def facets(geometry: Geometry, lattice: Lattice, blocks: np.ndarray) -> Facets:
    """Split ``blocks``, and give for each part the triangles that reach it or the layer of cells below it.

    Triangles that two parts share come in the same order and with the same bits. It does not communicate.
    """
    if isinstance(geometry, Surface):
        return _of_mesh(geometry.vertices, geometry.faces, lattice, blocks)
    if isinstance(geometry, Cuboid | Cylinder):
        return _of_mesh(*_prism(geometry, lattice.spacing.min()), lattice, blocks)
    if isinstance(geometry, SolidUnion):
        nodes = ceil(_NODES_PER_RADIUS * lattice.spacing.max() / geometry._solids.radius.min() - 1e-6)
        return _of_level(LevelSet.of(geometry), min(max(nodes, 1), _MOST_NODES), lattice, blocks)
    from ppmpy.geometry.sources.image import LabelImage

    if isinstance(geometry, LabelImage):
        return _of_image(geometry, lattice, blocks)
    return _of_level(LevelSet.of(geometry), NODES_PER_CELL, lattice, blocks)


def split(
    blocks: np.ndarray, side: np.ndarray | int, narrow: Callable[[np.ndarray, T], T | None], start: T
) -> Iterator[tuple[np.ndarray, T]]:
    """Halve blocks down to ``side``. ``narrow`` turns what a block's parent knew into its own, or drops it."""
    waiting = [(block, start) for block in blocks if (block[1] > block[0]).all()]
    while waiting:
        block, outer = waiting.pop()
        if (inner := narrow(block, outer)) is None:
            continue
        tiles = -((block[0] - block[1]) // side)
        axis = tiles.argmax()
        if tiles[axis] == 1:
            yield block, inner
            continue
        low, high = block.copy(), block.copy()
        low[1, axis] = high[0, axis] = (
            block[0, axis] + np.ptp(block[:, axis]) * (tiles[axis] // 2) // tiles[axis]
        )
        waiting += [(high, inner), (low, inner)]


def _reach(lattice: Lattice, block: np.ndarray) -> np.ndarray:
    return lattice.origin + (block + _GROWN) * lattice.spacing


def _of_mesh(vertices: np.ndarray, faces: np.ndarray, lattice: Lattice, blocks: np.ndarray) -> Facets:
    low, high = vertices[faces].min(axis=1), vertices[faces].max(axis=1)

    def touching(block: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        lower, upper = _reach(lattice, block)
        rows = rows[((high[rows] >= lower) & (low[rows] <= upper)).all(axis=1)]
        return rows if len(rows) else None

    for block, rows in split(blocks, _SIDE, touching, np.arange(len(faces))):
        yield block, Triangles(vertices[faces[rows]], faces[rows])


def _prism(shape: Cuboid | Cylinder, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and faces that keep the sharp edges, which contouring would cut off."""
    if isinstance(shape, Cuboid):
        ring = shape.bounds[[[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [0, 1, 2]]
        top = np.c_[ring[:, :2], np.full(4, shape.bounds[1, 2])]
    else:
        axis = shape._solids.axis[0]
        across = unit(np.cross(axis, np.eye(3)[np.abs(axis).argmin()]))
        sides = max(64, ceil(2 * pi * shape.radius / spacing))
        angles = (np.arange(sides)[:, None] + 0.37) * 2 * pi / sides
        rim = shape.radius * (np.cos(angles) * across + np.sin(angles) * np.cross(axis, across))
        ring, top = shape.start + rim, shape.end + rim
    n = len(ring)
    a, b, hub = np.arange(n), (np.arange(n) + 1) % n, np.full(n, 2 * n)
    faces = np.r_[np.c_[a, b, b + n], np.c_[a, b + n, a + n], np.c_[hub, b, a], np.c_[hub + 1, a + n, b + n]]
    return np.vstack([ring, top, ring.mean(axis=0), top.mean(axis=0)]), faces


def _of_level(level: LevelSet, nodes: int, lattice: Lattice, blocks: np.ndarray) -> Facets:
    def crossed(block: np.ndarray, _: bool) -> bool | None:
        return level._may_cross(*_reach(lattice, block + np.array([[-1], [1]]))) or None

    for block, _ in split(blocks, _SIDE // nodes, crossed, True):
        yield block, march(*level._nodes(lattice, (block[0] - 1) * nodes - 1, block[1] * nodes, nodes))


def _of_image(image: "LabelImage", lattice: Lattice, blocks: np.ndarray) -> Facets:
    limits = window(image)

    def voxels(block: np.ndarray, _: np.ndarray) -> np.ndarray | None:
        span = np.floor(_reach(lattice, block) / image.voxel - 0.5).astype(np.int64) + np.array([[0], [2]])
        span = span.clip(*limits)
        return span if (span[1] > span[0]).all() else None

    side = np.clip(_SIDE * image.voxel / lattice.spacing, 1, _SIDE).astype(np.int64)
    for block, span in split(blocks, side, voxels, limits):
        if len((triangles := wall_between(image, span)).corners):
            yield block, triangles
