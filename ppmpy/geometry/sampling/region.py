"""The part of a set of particles that a geometry covers."""

from typing import NamedTuple

import numpy as np

from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.geometry.vectors import lie_within
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.rows import chunks


class Region(NamedTuple):
    """The owned particles ``rows`` (int32), each of which counts by its ``fraction`` (float32) inside."""

    rows: np.ndarray
    fraction: np.ndarray

    @classmethod
    def covered_by(cls, shape: Geometry, x: np.ndarray, cell: np.ndarray) -> "Region":
        """For particles at ``x`` that each stand for a cell with edges ``cell``."""
        rows, fractions = [np.empty(0, np.int32)], [np.empty(0, np.float32)]
        box = bounds_of(shape) + np.array([-cell, cell])
        for chunk in chunks(len(x)):
            near = chunk.start + np.flatnonzero(lie_within(x[chunk], box))
            fraction = shape.cell_overlap(x[near], cell).astype(np.float32)
            rows.append(near[fraction > 0].astype(np.int32))
            fractions.append(fraction[fraction > 0])
        return cls(np.concatenate(rows), np.concatenate(fractions))

    @classmethod
    def of_sizes(cls, rows: np.ndarray, covered: np.ndarray, sizes: np.ndarray) -> "Region":
        """From the volume or area that is ``covered`` of some particles."""
        fraction = np.minimum(covered / sizes[rows], 1).astype(np.float32)
        return cls(rows[fraction > 0].astype(np.int32), fraction[fraction > 0])

    def dense(self, count: int) -> np.ndarray:
        """The fraction of each of all ``count`` particles."""
        fractions = np.zeros(count)
        fractions[self.rows] = self.fraction
        return fractions

    def replacing(self, rows: np.ndarray, fraction: np.ndarray) -> "Region":
        """With other fractions for some particles."""
        kept = ~np.isin(self.rows, rows)
        rows, fraction = np.r_[self.rows[kept], rows], np.r_[self.fraction[kept], fraction]
        order = np.argsort(rows, kind="stable")
        order = order[fraction[order] > 0]
        return Region(rows[order].astype(np.int32), fraction[order].astype(np.float32))

    def local_size(self, sizes: np.ndarray) -> float:
        """Σ fraction V on this rank."""
        return float(self.fraction @ sizes[self.rows])

    def local_amount(self, sizes: np.ndarray, values: np.ndarray) -> float:
        """Σ fraction V u on this rank."""
        return _weighted_sum(self.rows, self.fraction, sizes, values)


@jit(fastmath=FAST)
def _weighted_sum(rows: np.ndarray, fraction: np.ndarray, sizes: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(rows)):
        row = np.uint32(rows[k])
        total += fraction[k] * sizes[row] * values[row]
    return total
