"""A sparse matrix whose entries any rank may give, for the terms that tie one set of particles to another."""

import numpy as np

from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.route import Route


class Numbering:
    """Numbers the entries of all ranks' vectors in a row, where this rank's has some ``length``. Collective."""

    def __init__(self, comm: Comm, length: int) -> None:
        self.comm, self._ends = comm, np.cumsum(comm.allgather(length))
        self.first, self.total = int(self._ends[comm.rank]) - length, int(self._ends[-1])

    def own(self) -> np.ndarray:
        """This rank's numbers, as floats, which the transfers between levels and walls can carry."""
        return np.arange(self.first, self._ends[self.comm.rank], dtype=float)

    def to_owners(self, numbers: np.ndarray) -> Route:
        return Route(self.comm, np.searchsorted(self._ends, numbers, "right"))


class SparseTerms:
    """Entries at the ``rows`` and ``columns`` of a ``numbering``. Those in one place add up. All is collective.

    Attributes:
        rows, columns, values: The distinct entries in this rank's rows, which count from its own first.
    """

    def __init__(self, numbering: Numbering, rows: np.ndarray, columns: np.ndarray) -> None:
        self._is_empty = not allreduce(numbering.comm, len(rows))
        self._giving = numbering.to_owners(rows)
        rows, columns = self._giving.send(rows) - numbering.first, self._giving.send(columns)
        places, self._slots = np.unique(rows * numbering.total + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(places, numbering.total)
        self.values = np.zeros(len(places))
        wanted, self._among_wanted = np.unique(self.columns, return_inverse=True)
        self._asking = numbering.to_owners(wanted)
        self._asked = self._asking.send(wanted) - numbering.first

    def fill(self, values: np.ndarray) -> None:
        """One for each entry that this rank gave."""
        if not self._is_empty:
            self.values = np.bincount(self._slots, self._giving.send(values), len(self.rows)).astype(float)

    def subtract(self, u: np.ndarray, out: np.ndarray) -> None:
        """out -= matrix u."""
        if not self._is_empty:
            _subtract(self.rows, self._among_wanted, self.values, self._fetch(u), out)

    def coarser(self, parents: np.ndarray, numbering: Numbering) -> "SparseTerms":
        """The terms among the ``parents`` of a vector's entries. ``values`` of the present ones fill them."""
        return SparseTerms(numbering, parents[self.rows], self._fetch(parents)[self._among_wanted])

    def _fetch(self, u: np.ndarray) -> np.ndarray:
        return self._asking.send_back(u.take(self._asked))


@jit
def _subtract(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, u: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(rows)):
        out[np.uint64(rows[k])] -= values[k] * u[np.uint64(columns[k])]
