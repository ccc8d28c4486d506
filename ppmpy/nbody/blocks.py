"""The plain arrays that the tree hands to the pair loops."""

from typing import NamedTuple

import numpy as np


class Sources(NamedTuple):
    """One column per source: its coordinates, then its charge if any, then its dipole moment if any."""

    table: np.ndarray
    dimension: int
    has_charges: bool
    has_dipoles: bool

    @property
    def x(self) -> np.ndarray:
        return self.table[: self.dimension]

    @property
    def charges(self) -> np.ndarray:
        """One row, or none."""
        return self.table[self.dimension : self.dimension + self.has_charges]

    @property
    def dipoles(self) -> np.ndarray:
        """One row per axis, or none."""
        return self.table[self.dimension + self.has_charges :]


class Blocks(NamedTuple):
    """The span ``targets[b]`` meets the spans ``sources[offsets[b]:offsets[b + 1]]``.

    A span is a row (start, stop) that counts columns of a table.
    """

    targets: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray

    @classmethod
    def all_pairs(cls, targets: int, sources: int) -> "Blocks":
        return cls(np.array([[0, targets]]), np.array([0, 1]), np.array([[0, sources]]))
