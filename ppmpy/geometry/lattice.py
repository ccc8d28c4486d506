"""The lattice that particles sit on, and the cells of it that a geometry fills."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppmpy.domain import Box
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

MAX_CELLS_PER_AXIS = 1 << 20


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
        indices = np.empty((len(keys), 3), np.int32)
        for axis in range(3):
            indices[:, axis] = keys // self.strides[axis] % self.shape[axis]
        return indices

    def centres(self, keys: np.ndarray) -> np.ndarray:
        centres = self.indices(keys) + (self.first + 0.5)
        centres *= self.spacing
        return centres


class Cells(NamedTuple):
    """Cells of a lattice that lie at least partly inside a geometry.

    Attributes:
        keys: int64, in any order.
        filled: float32 in (0, 1], the fraction of the cell's volume that is inside.
        open: float32 of shape (n, 3), the fraction of the cell's lower x, y and z face that is inside.
            It counts only where the cell below is there too.
    """

    keys: np.ndarray
    filled: np.ndarray
    open: np.ndarray

    def chosen(self, rows: np.ndarray) -> "Cells":
        return Cells(*(column[rows] for column in self))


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
