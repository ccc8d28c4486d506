"""Bringing sampled cells to their ranks, and into order.

Cells come in *runs* of consecutive keys. Balancing, routing and sorting work on those, which are far fewer.
"""

from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.bisection import bisect
from ppmpy.domain.cuts import Cuts
from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.route import Route

#: The relative cost of a cut across x, y and z. Particles are stored along x, so a cut across x scatters its ghosts.
_CUT_COST = (2.0, 1.2, 1.0)
_STEPS_PER_RANK = 128  # For balancing, runs end at this many places along x.


class Runs(NamedTuple):
    """The row and the key of each run's first cell, and its length."""

    row: np.ndarray
    key: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, ends: np.ndarray) -> "Runs":
        """A run also begins at each index along x at which ``ends`` is true."""
        rows = np.empty(len(keys) + 1, np.int64)  # Only what is written takes memory.
        rows = rows[: _find_runs(keys, ends, rows)]
        return cls(rows[:-1].copy(), keys[rows[:-1]], np.diff(rows))


def balance(comm: Comm, lattice: Lattice, keys: list[np.ndarray]) -> Topology:
    """Subdomains with equal shares of the cells, of which each rank gives some. Collective."""
    if comm.size == 1:
        return Topology(lattice.box, comm=comm)
    return Topology.from_cuts(lattice.box, comm, cut_lattice(comm, lattice, keys, comm.size))


def cut_lattice(comm: Comm, lattice: Lattice, keys: list[np.ndarray], parts: int) -> Cuts:
    """As ``balance``, for any number of ``parts``. Collective."""
    ends = np.arange(lattice.shape[0]) % max(lattice.shape[0] // (_STEPS_PER_RANK * parts), 1) == 0
    runs = [Runs.of(one, ends) for one in keys]
    cells = np.concatenate([lattice.indices(one.key + one.length // 2) for one in runs])
    weights = np.concatenate([one.length for one in runs], dtype=float)
    del runs
    grid = {"shape": lattice.shape, "origin": lattice.origin, "spacing": lattice.spacing}
    return bisect(comm, cells, weights, parts=parts, cost=_CUT_COST, **grid)


def to_owners(columns: list[np.ndarray], lattice: Lattice, topology: Topology) -> Cells:
    """Send the columns of ``Cells`` to their owners, and return this rank's, sorted by key. Collective.

    ``columns`` is emptied on the way.
    """
    ends, cuts = np.zeros(lattice.shape[0], bool), topology.cuts
    planes = np.rint((cuts.position[cuts.axis == 0] - lattice.origin[0]) / lattice.spacing[0]).astype(int)
    ends[planes % len(ends)] = ends[0] = True
    row, key, length = Runs.of(columns.pop(0), ends)
    if topology.comm.size > 1:
        route = Route(topology.comm, topology.owner(lattice.centres(key)))
        row, key, sent, length = row[route.rows], route.send(key), length[route.rows], route.send(length)
        of_cells = route.expanded(sent, length)
        for k in range(len(columns)):
            columns[k] = _gathered(columns[k], row, sent)
            columns[k] = of_cells.send_packed(columns[k])
        row = length.cumsum() - length
    order = np.argsort(key, kind="stable")
    row, key, length = row[order], key[order], length[order]
    filled, open_ = (_gathered(columns.pop(0), row, length) for _ in range(2))
    return Cells(_count_up(key, length, np.empty(len(filled), np.int64)), filled, open_)


def _gathered(values: np.ndarray, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    found = np.empty_like(values)  # NumPy asks for huge pages, which numba does not.
    _gather(values.reshape(-1), rows, lengths, int(np.prod(values.shape[1:])), found.reshape(-1))
    return found


@jit
def _find_runs(keys: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> int:
    count = i = 0
    for row in range(len(keys)):
        follows = row > 0 and keys[row] == keys[row - 1] + 1 and i + 1 < len(ends)
        i = i + 1 if follows else keys[row] % len(ends)
        rows[count] = row
        count += not follows or ends[i]
    rows[count] = len(keys)
    return count + 1


@jit
def _gather(values: np.ndarray, rows: np.ndarray, lengths: np.ndarray, width: int, out: np.ndarray) -> None:
    place = np.uint64(0)
    for run in range(len(rows)):
        start, count = np.uint64(width * rows[run]), np.uint64(width * lengths[run])
        for k in range(count):
            out[place + k] = values[start + k]
        place += count


@jit
def _count_up(firsts: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> np.ndarray:
    place = 0
    for run in range(len(firsts)):
        for k in range(lengths[run]):
            out[np.uint64(place + k)] = firsts[run] + k
        place += lengths[run]
    return out
