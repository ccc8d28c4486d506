"""Which rank owns which block of a mesh's nodes."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.route import Route

#: Layers of ghost nodes, enough for kernels of up to five nodes. No block is thinner.
GHOSTS = 2
_THINNEST_SLAB = 8


class Layout:
    """Blocks between ``cuts`` along each axis, given to the ranks in C order. Further ranks own nothing.

    Attributes:
        offset, block: The first node that this rank owns, and how many along each axis.
    """

    def __init__(self, comm: Comm, cuts: Sequence[np.ndarray]) -> None:
        self.comm, self.cuts = comm, list(cuts)
        self.shape = tuple(int(along[-1]) for along in cuts)
        self.parts = tuple(len(along) - 1 for along in cuts)
        self.idle = comm.rank >= prod(self.parts)
        place = np.unravel_index(0 if self.idle else comm.rank, self.parts)
        self.offset = tuple(int(along[part]) for along, part in zip(cuts, place, strict=True))
        block = [int(along[part + 1] - along[part]) for along, part in zip(cuts, place, strict=True)]
        self.block = (0 if self.idle else block[0], *block[1:])

    @classmethod
    def even(cls, comm: Comm, shape: tuple[int, ...], parts: Sequence[int] | None = None) -> "Layout":
        """Equal blocks: slabs, which the FFT takes as they are, or pencils where slabs would be thin."""
        parts = [*(parts or _parts(comm.size, shape)), 1, 1]
        return cls(comm, [np.arange(p + 1) * n // p for n, p in zip(shape, parts, strict=False)])

    def coarsened(self, shape: Sequence[int]) -> "Layout":
        """Blocks of a mesh of another shape that cover the same places, as nearly as can be."""
        return Layout(self.comm, [along * n // along[-1] for along, n in zip(self.cuts, shape, strict=True)])

    def indices(self) -> list[np.ndarray]:
        """Per axis, the indices of the nodes owned here."""
        return [np.arange(first, first + n) for first, n in zip(self.offset, self.block, strict=True)]

    def part(self, axis: int, index: np.ndarray) -> np.ndarray:
        """The block along ``axis`` that holds each index."""
        return np.searchsorted(self.cuts[axis], index, side="right") - 1

    def numbers(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """PETSc's numbers, which run through one block after another, of the grid that ``indices`` span."""
        before, inside, size = np.zeros((3, 1), np.int64) + np.array([[0], [0], [1]])
        for axis, index in enumerate(np.ix_(*indices)):
            part = self.part(axis, index)
            first, width = self.cuts[axis][part], np.diff(self.cuts[axis])[part]
            before = before * self.shape[axis] + size * first
            inside, size = inside * width + (index - first), size * width
        return before + inside


def _parts(ranks: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) < 3 or shape[0] >= _THINNEST_SLAB * ranks:
        return (min(ranks, shape[0] // GHOSTS),)
    choices = [(p, min(ranks // p, shape[1] // GHOSTS)) for p in range(min(ranks, shape[0] // GHOSTS), 0, -1)]
    return min(choices, key=lambda parts: prod(n / p + GHOSTS for n, p in zip(shape, parts, strict=False)))


class Slabs:
    """A plan that moves a mesh's values into ``count`` slabs along the first axis, and back. Collective."""

    def __init__(self, source: Layout, count: int) -> None:
        self.source = source
        self.layout = Layout.even(source.comm, source.shape, [count])
        self._route = None
        if source.parts != self.layout.parts:
            # The last axis is never cut, so whole lines along it travel.
            self._axes = max(len(source.shape) - 1, 1)
            grid = np.broadcast_arrays(*np.ix_(*source.indices()[: self._axes]))
            self._route = Route(source.comm, self.layout.part(0, grid[0].ravel()))
            lines = np.ravel_multi_index(grid, source.shape[: self._axes]).ravel()
            self._order = np.argsort(self._route.send(lines))

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self._route is None:
            return values
        lines = self._route.send(self._lines(values))[self._order]
        return lines.reshape(self.layout.block + values.shape[len(self.source.shape) :])

    def backward(self, values: np.ndarray) -> np.ndarray:
        if self._route is None:
            return values
        lines = np.empty_like(self._lines(values))
        lines[self._order] = self._lines(values)
        # Lines leave in the order of their destinations already, so they return in their own.
        return self._route.send_back(lines).reshape(
            self.source.block + values.shape[len(self.source.shape) :]
        )

    def _lines(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(prod(values.shape[: self._axes]), *values.shape[self._axes :])
