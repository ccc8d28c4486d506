"""Convolution by a distributed real FFT, on slabs."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ppmpy.mesh.layout import Layout, Slabs
from ppmpy.runtime.route import Route

#: A symbol as a function of the modes: their indices along each axis, in arrays that broadcast to 2D.
Symbol = Callable[[Sequence[np.ndarray]], np.ndarray]

_PIECE = 1 << 14  # complex numbers transformed at a time, so that a piece and its copies stay in the cache


def wavenumbers(count: int, spacing: float) -> np.ndarray:
    """The angular wavenumber of each of the ``count`` modes of an axis."""
    return 2 * np.pi * np.fft.fftfreq(count, spacing)


class Convolution:
    """Transform, multiply by a symbol, and transform back, with zeros added up to ``padded``. Collective.

    Each rank transforms its planes, and then an equal share of the columns that run across all planes.
    A column goes forward and back in one visit, and only the parts that change rank are sent.
    """

    def __init__(self, layout: Layout, padded: Sequence[int]) -> None:
        comm = self._comm = layout.comm
        self._slabs = Slabs(layout, min(comm.size, layout.shape[0]))
        self._shape, self._padded = layout.shape, tuple(padded)
        self._modes = (*padded[1:-1], padded[-1] // 2 + 1) if len(padded) > 1 else ()
        self._columns = prod(self._modes)
        self._share = -(-self._columns // comm.size)
        self._first, planes = self._slabs.layout.offset[0], self._slabs.layout.block[0]
        self._others = [rank for rank in range(comm.size) if rank != comm.rank]
        self._out = Route(comm, np.repeat(np.array(self._others, int), planes))
        self._back = Route(comm, self._out.sources)
        self._own = np.zeros((planes, self._share), complex)
        self._lent = np.zeros((len(self._others) * planes, self._share), complex)
        self._borrowed = np.zeros((self._out.received, self._share), complex)
        self._width = max(_PIECE // padded[0], 8)

    def tabulate(self, symbol: Symbol) -> list[np.ndarray]:
        """The symbol on this rank's columns, in the pieces that ``apply`` takes. Not collective."""
        start = self._comm.rank * self._share
        columns = np.arange(start, min(start + self._share, self._columns))
        table = []
        for first in range(0, len(columns), self._width):
            piece = columns[first : first + self._width]
            across = np.unravel_index(piece, self._modes) if self._modes else ()
            table.append(symbol([np.arange(self._padded[0])[:, None], *across]))
        return table

    def apply(self, values: np.ndarray, table: list[np.ndarray]) -> np.ndarray:
        """Convolve a rank's block of scalars."""
        slab = self._slabs.forward(values)
        result = np.empty(slab.shape)
        step = max(_PIECE // self._columns, 1)
        batches = [slice(first, first + step) for first in range(0, len(slab), step)]
        shares = self._shares()
        for batch in batches:
            spectrum = self._planes_forward(slab[batch]).reshape(-1, self._columns)
            for columns, store in shares:
                store[batch] = spectrum[:, columns]
        self._out.send_packed(self._lent, self._borrowed)
        self._across_planes(table)
        self._back.send_packed(self._borrowed, self._lent)
        for batch in batches:
            spectrum = np.concatenate([store[batch] for _, store in shares], axis=1)
            self._planes_backward(spectrum.reshape(-1, *self._modes), result[batch])
        return self._slabs.backward(result)

    def _shares(self) -> list[tuple[slice, np.ndarray]]:
        """For each rank, its columns, and where this rank's planes keep them."""
        stores = list(self._lent.reshape(len(self._others), *self._own.shape))
        stores.insert(self._comm.rank, self._own)
        starts = range(0, self._columns, self._share)
        return [
            (slice(start, start + self._share), store[:, : self._columns - start])
            for start, store in zip(starts, stores, strict=False)
        ]

    def _planes_forward(self, planes: np.ndarray) -> np.ndarray:
        from scipy import fft

        for axis in range(planes.ndim - 1, 0, -1):
            if axis == planes.ndim - 1:
                planes = fft.rfft(planes, self._padded[axis], axis)
            else:
                planes = fft.fft(planes, self._padded[axis], axis, overwrite_x=True)
        return planes

    def _planes_backward(self, planes: np.ndarray, out: np.ndarray) -> None:
        from scipy import fft

        if planes.ndim == 3:
            planes = fft.ifft(planes, axis=1, overwrite_x=True)[:, : self._shape[1]]
        out[...] = fft.irfft(planes, self._padded[-1])[..., : self._shape[-1]] if self._modes else planes.real

    def _across_planes(self, table: list[np.ndarray]) -> None:
        from scipy import fft

        stores = [self._borrowed[: self._first], self._own, self._borrowed[self._first :]]
        ends = np.cumsum([0, *map(len, stores)]).tolist()
        for number, symbol in enumerate(table):
            columns = slice(number * self._width, number * self._width + symbol.shape[1])
            piece = np.concatenate([store[:, columns] for store in stores])
            piece = fft.fft(piece, self._padded[0], axis=0, overwrite_x=True)
            piece *= symbol
            piece = fft.ifft(piece, axis=0, overwrite_x=True)
            for store, start, stop in zip(stores, ends, ends[1:], strict=False):
                store[:, columns] = piece[start:stop]
