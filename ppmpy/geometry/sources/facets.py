"""A wall as triangles, handed out for one block of a lattice's cells at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.marching import Triangles
from ppmpy.geometry.vectors import bounding_box

T = TypeVar("T")
#: Blocks of cells, as their lower and upper index (2, 3), each with triangles.
Facets = Iterator[tuple[np.ndarray, Triangles]]

#: The most cells, nodes or voxels along a block.
BLOCK_SIDE = 64


def split(
    blocks: np.ndarray, side: np.ndarray | int, narrow: Callable[[np.ndarray, T], T | None], start: T
) -> Iterator[tuple[np.ndarray, T]]:
    """Halve blocks until they are at most ``side`` long, and give each with its contents.

    ``narrow(block, outer)`` picks a block's contents from its parent's, which are ``start`` at first. If it
    returns None, the block is dropped.
    """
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


def reach_of(lattice: Lattice, block: np.ndarray) -> np.ndarray:
    """The corners, in µm, of a block together with the layer of cells below it and a small margin."""
    return lattice.origin + (block + np.array([[-1.01], [0.01]])) * lattice.spacing


def mesh_facets(vertices: np.ndarray, faces: np.ndarray, lattice: Lattice, blocks: np.ndarray) -> Facets:
    """As ``Geometry.facets``, for a mesh of triangles."""
    low, high = np.ascontiguousarray(bounding_box(vertices[faces]).transpose(1, 2, 0))

    def touching(block: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        lower, upper = reach_of(lattice, block)
        for axis in range(3):
            rows = rows[(high[axis, rows] >= lower[axis]) & (low[axis, rows] <= upper[axis])]
        return rows if len(rows) else None

    for block, rows in split(blocks, BLOCK_SIDE, touching, np.arange(len(faces))):
        yield block, Triangles(vertices[faces[rows]], faces[rows])
