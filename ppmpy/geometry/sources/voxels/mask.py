"""A boolean mask over an image's voxels, computed and cached page by page on first use."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

#: Masks are counted and searched in cubes of this many voxels a side.
BRICK = 64
#: A mask keeps this much of itself, at one bit per voxel of the pages that are not empty.
CACHE_BYTES = 1 << 27


class Block(NamedTuple):
    """The voxels from ``lower`` up to but excluding ``upper``, both in x, y, z order."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def shape(self) -> np.ndarray:
        return self.upper - self.lower

    def grown(self, margin: np.ndarray | int) -> "Block":
        return Block(self.lower - margin, self.upper + margin)

    def within(self, other: "Block") -> "Block":
        return Block(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def slices(self, outer: "Block") -> tuple[slice, ...]:
        """Where this block lies in an array over ``outer``."""
        return tuple(map(slice, self.lower - outer.lower, self.upper - outer.lower))

    def tile(self, index: np.ndarray, side: np.ndarray | int) -> "Block":
        """The part of this block in tile ``index`` of a grid that starts at voxel 0."""
        return Block(index * side, (index + 1) * side).within(self)

    def tiles(self, side: np.ndarray | int) -> Iterator[np.ndarray]:
        """The indices of the tiles that this block touches, with x fastest as in files."""
        spans = map(range, self.lower // side, -(-self.upper // side))
        return (np.array(index[::-1]) for index in itertools.product(*list(spans)[::-1]))


class Mask:
    """The voxels of ``window`` that ``select`` says are inside. Beyond the window it is mirrored."""

    def __init__(self, window: Block, page: np.ndarray | int, select: Callable[[Block], np.ndarray]) -> None:
        self.window = window
        self.page = page
        self._select = select
        self._pages: dict[tuple[int, ...], np.ndarray | None] = {}
        self._bytes = 0
        # Never less than the pages under one brick and its margins, or each brick would unpack them anew.
        across = np.minimum(2 * BRICK + page, window.shape)
        self._room = max(CACHE_BYTES, int((across + np.array([8, 0, 0])).prod()) // 8)

    def read(self, block: Block) -> np.ndarray:
        """Booleans over a block that overlaps the window, indexed [x, y, z]."""
        held = block.within(self.window)
        inside = np.zeros(held.shape, bool, order="F")
        for index in held.tiles(self.page):
            bits = self._bits(index)
            if bits is not None:
                page = self.window.tile(index, self.page)
                x, y, z = held.within(page).slices(page)
                rows = np.unpackbits(bits[z, y, x.start // 8 : -(-x.stop // 8)], axis=2)
                inside[held.within(page).slices(held)] = rows.T[x.start % 8 :][: x.stop - x.start]
        beyond = np.stack([held.lower - block.lower, block.upper - held.upper], axis=1)
        return np.pad(inside, beyond, "symmetric") if beyond.any() else inside

    def read_padded(self, block: Block) -> np.ndarray:
        """As ``read``, for any block, with nothing inside beyond the window."""
        inside, held = np.zeros(block.shape, bool), block.within(self.window)
        if (held.shape > 0).all():
            inside[held.slices(block)] = self.read(held)
        return inside

    def remember(self, index: np.ndarray, inside: np.ndarray) -> None:
        """Cache a page, dropping the least recently used ones if there is no room."""
        bits = np.packbits(inside.T, axis=2) if inside.any() else None
        self._bytes += 0 if bits is None else bits.nbytes
        while self._bytes > self._room and self._pages:
            oldest = self._pages.pop(next(iter(self._pages)))
            self._bytes -= 0 if oldest is None else oldest.nbytes
        self._pages[tuple(index)] = bits

    def _bits(self, index: np.ndarray) -> np.ndarray | None:
        key = tuple(index)
        if key not in self._pages:
            self.remember(index, self._select(self.window.tile(index, self.page)))
        bits = self._pages[key] = self._pages.pop(key)
        return bits


def share(costs: np.ndarray, part: int, parts: int) -> np.ndarray:
    """The indices (n, 3) of the tiles in share ``part``. Shares cost the same, and run in a file's order."""
    tiles = np.argwhere(costs.T > 0)[:, ::-1]
    cost = costs[tuple(tiles.T)].astype(np.float64)
    return tiles[((np.cumsum(cost) - cost / 2) * parts / cost.sum()).astype(np.int64) == part]
