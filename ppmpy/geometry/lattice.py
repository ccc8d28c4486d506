"""The lattice that particles sit on, and the cells of it that a geometry fills."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Box
from ppmpy.geometry.ray_patterns import USUAL_RAYS
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

MAX_CELLS_PER_AXIS = 1 << 20
#: The steps (i, j, k) from a cell to itself and to the 26 around it.
AROUND = np.indices((3, 3, 3)).reshape(3, -1).T - 1


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cell (i, j, k) spans ``(first + (i, j, k)) * spacing`` to one spacing above, so that faces lie on
    multiples of the spacing, as those of voxels do. Its key is ``(k * shape[1] + j) * shape[0] + i``.

    A particle's id is its cell's key. Further pieces in the same cell add multiples of ``size`` to that. What
    takes keys takes ids too.

    The lattice is only arithmetic: nothing is ever stored for its empty cells.
    """

    spacing: np.ndarray
    first: np.ndarray
    shape: np.ndarray
    #: The pattern of the rays that measure its cells. Geometries that are sampled together must meet the same.
    rays: np.ndarray = field(default_factory=USUAL_RAYS.copy)

    @classmethod
    def covering(cls, bounds: np.ndarray, spacing: np.ndarray) -> "Lattice":
        """The lattice over the corners ``bounds``, with one empty layer all round."""
        lower, upper = np.floor(bounds[0] / spacing + 1e-6) - 1, np.ceil(bounds[1] / spacing - 1e-6) + 1
        if not (upper - lower < MAX_CELLS_PER_AXIS).all():
            raise InputError(
                f"a spacing of {spacing.min():.3g} um gives {(upper - lower).max():.3g} cells on one axis, "
                f"and the limit is {MAX_CELLS_PER_AXIS}; check the spacing and the geometry's unit"
            )
        return cls(spacing, lower.astype(np.int64), (upper - lower).astype(np.int64))

    @property
    def origin(self) -> np.ndarray:
        return self.first * self.spacing

    @property
    def box(self) -> Box:
        return Box(self.origin, self.origin + self.shape * self.spacing)

    @property
    def block(self) -> np.ndarray:
        """The lower and upper index of all cells, of shape (2, 3)."""
        return np.array([0 * self.shape, self.shape])

    @property
    def strides(self) -> np.ndarray:
        """What a step along x, y and z adds to a key."""
        return np.array([1, self.shape[0], self.shape[0] * self.shape[1]])

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(self.shape.prod())

    @property
    def most_pieces(self) -> int:
        """That one cell can be split into, for ids to fit in 62 bits."""
        return (1 << 62) // self.size

    def keys_of(self, ids: np.ndarray) -> np.ndarray:
        return ids % self.size

    @property
    def cell_volume(self) -> float:
        return float(self.spacing.prod())

    def indices(self, keys: np.ndarray) -> np.ndarray:
        """(i, j, k) of each key, as int32."""
        return _places(
            np.asarray(keys, np.int64),
            self.shape,
            np.zeros(3),
            np.ones(3),
            np.empty((len(keys), 3), np.int32),
        )

    def block_around(self, keys: np.ndarray) -> np.ndarray:
        """As ``block``, for some sorted keys, of which there is at least one."""
        return _block_around(keys, self.shape)

    def centres(self, keys: np.ndarray) -> np.ndarray:
        return _places(
            np.asarray(keys, np.int64), self.shape, self.first + 0.5, self.spacing, np.empty((len(keys), 3))
        )


@jit
def _places(
    keys: np.ndarray, shape: np.ndarray, shift: np.ndarray, scale: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """(index + shift) × scale for each key."""
    start, j, k = -(1 << 62), 0, 0
    for n in range(len(keys)):
        # Divisions are slow, and most cells share a line with the one before.
        if not 0 <= keys[n] - start < shape[0]:
            line = keys[n] // shape[0]
            start, j, k = line * shape[0], line % shape[1], line // shape[1] % shape[2]
        out[n, 0] = (keys[n] - start + shift[0]) * scale[0]
        out[n, 1], out[n, 2] = (j + shift[1]) * scale[1], (k + shift[2]) * scale[2]
    return out


@jit
def _block_around(keys: np.ndarray, shape: np.ndarray) -> np.ndarray:
    block, n = np.empty((2, 3), np.int64), 0
    for axis in range(3):
        block[0, axis], block[1, axis] = shape[axis], 0
    while n < len(keys):
        line, first = keys[n] // shape[0], keys[n] % shape[0]
        while n < len(keys) and keys[n] < (line + 1) * shape[0]:
            n += 1
        j, k = line % shape[1], line // shape[1]
        for axis, (low, high) in enumerate(((first, keys[n - 1] - line * shape[0]), (j, j), (k, k))):
            block[0, axis], block[1, axis] = min(block[0, axis], low), max(block[1, axis], high + 1)
    return block


class Cells(NamedTuple):
    """Cells of a lattice that lie at least partly inside a geometry.

    Attributes:
        keys: int64, in any order.
        filled: float32, the fraction of the cell's volume that is inside. It is 0 in a cell that is only *grazed*:
            one of its lower faces is open, but too little lies behind that to be measured.
        open: float32 of shape (n, 3), the fraction of the cell's lower x, y and z face that is inside.
            It counts only where the cell below is there too.
    """

    keys: np.ndarray
    filled: np.ndarray
    open: np.ndarray

    def chosen(self, rows: np.ndarray) -> "Cells":
        return Cells(*(column[rows] if rows.dtype == bool else column.take(rows, axis=0) for column in self))


class RowIndex(NamedTuple):
    """Sorted ``keys``, and the row of each."""

    keys: np.ndarray
    rows: np.ndarray


def row_index(keys: np.ndarray) -> RowIndex:
    order = np.argsort(keys, kind="stable")
    return RowIndex(keys[order], order)


@jit(forceinline=True, _nrt=False)
def lower_bound(keys: np.ndarray, key: int) -> int:
    """The place of the first of the sorted ``keys`` that is not below ``key``."""
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@jit
def find_row(index: RowIndex, key: int) -> int:
    """The row of a key, or -1."""
    place = lower_bound(index.keys, key)
    return index.rows[place] if place < len(index.keys) and index.keys[place] == key else -1


@jit
def find_rows(index: RowIndex, keys: np.ndarray) -> np.ndarray:
    """The row of each key, or -1."""
    rows = np.empty(len(keys), np.int64)
    for k in range(len(keys)):
        rows[k] = find_row(index, keys[k])
    return rows


@jit
def rows_in(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each of the ``wanted`` among the sorted ``keys``, or -1."""
    rows = np.empty(len(wanted), np.int64)
    for k in range(len(wanted)):
        place = lower_bound(keys, wanted[k])
        rows[k] = place if place < len(keys) and keys[place] == wanted[k] else -1
    return rows
