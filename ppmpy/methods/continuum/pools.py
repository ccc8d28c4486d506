"""Making an inexact implicit step conserve every amount to rounding.

A *pool* is one species in one connected body. Diffusion changes no pool's amount, so summed over each pool, the
linearised equation of a step is a small one among the reactions alone. A last correction, with one unknown for each
pool, solves that exactly. Every pool then changes by just what the reactions turn over.
"""

from collections.abc import Sequence

import numpy as np

from ppmpy.geometry.components import component_roots, lowest_ids
from ppmpy.methods.continuum.linearised import Term
from ppmpy.methods.continuum.system import System
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel

#: The correction is even where a species has this share of its size, and below that in proportion to it. So it seeds
#: nothing where there is nothing, such as ahead of a front.
_EVEN_FROM = 1e-3
_MOST_DENSE = 100


class _Runs:
    """The stretches of consecutive items that have the same ``labels``, which have a row for each kind.

    Attributes:
        labels: The distinct columns.
    """

    def __init__(self, labels: np.ndarray) -> None:
        firsts = np.flatnonzero(np.diff(labels, prepend=-2).any(axis=0))
        self.labels, classes = np.unique(labels[:, firsts], axis=1, return_inverse=True)
        self._classes, self._bounds = classes.ravel(), np.append(firsts, labels.shape[1])

    def sums(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Σ a b for each of the distinct labels."""
        return _sums(self._bounds, self._classes, a, b, self.labels.shape[1])

    def add(self, factors: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        """out += factor × values, with a factor for each of the distinct labels."""
        _add(self._bounds, factors[self._classes], values, out)


class Pools:
    """Collective."""

    def __init__(self, model: SampledModel, system: System, terms: Sequence[Term]) -> None:
        self._model, self._system, self._terms, self._count = model, system, terms, 0
        bodies = {
            operator: _bodies(operator) for operator in dict.fromkeys(one.operator for one in model.species)
        }
        pools = []
        for one in model.species:
            body, count = bodies[one.operator]
            pools.append(body + self._count)
            self._count += count
        self._of_species = [_Runs(one[None]) for one in pools]
        # A site that touches no particle of a species gets the pool -1.
        self._of_sites = [
            _Runs(np.array([term.at_sites(own, pools[k] + 1) - 1 for own, k in enumerate(term.members)]))
            for term in terms
        ]

    def conserve(
        self,
        y: np.ndarray,
        change: np.ndarray,
        given: np.ndarray,
        shift: float,
        scales: np.ndarray,
        spare: np.ndarray,
    ) -> np.ndarray:
        """Correct ``y``, which has had its last ``change`` since the residual was taken. That is overwritten.

        Returns the turnover of each reaction over all ranks, which is NaN if the pools' equation is singular.
        """
        system, shape, comm = self._system, spare, self._model.comm
        defects, entries, turnovers, responses = np.zeros(self._count + 1), [], [], []
        for owned, scale in zip(system.owned, scales, strict=True):
            np.minimum(np.abs(y[owned], out=shape[owned]), _EVEN_FROM * scale, out=shape[owned])
        for term, runs in zip(self._terms, self._of_sites, strict=True):
            rooms = [system.owned[k] for k in term.members]
            read = {
                s: [term.at_sites(s, one[rooms[s]]) for one in (change, shape)]
                for s in sorted({*term.entries[:, 1]})
            }
            turnover = np.array([runs.sums(term.kinetics.sites.sizes, rates) for rates in term.rates])
            response = []
            for (row, s), slopes in zip(term.entries, term.slopes, strict=True):
                turnover[row] += runs.sums(slopes, read[s][0])
                response.append(runs.sums(slopes, read[s][1]))
                for i in np.flatnonzero(term.changes[row]):
                    entries.append((runs.labels[i], runs.labels[s], -term.changes[row, i] * response[-1]))
            np.add.at(defects, runs.labels, term.changes.T @ turnover)
            turnovers.append(turnover.sum(axis=1))
            responses.append(response)
        for one, owned, runs in zip(self._model.species, system.owned, self._of_species, strict=True):
            np.subtract(y[owned], given[owned], out=change[owned])
            defects[runs.labels[0]] -= shift * runs.sums(one.operator.sizes, change[owned])
            entries.append(
                (runs.labels[0], runs.labels[0], shift * runs.sums(one.operator.sizes, shape[owned]))
            )

        gathered = comm.allgather([np.concatenate(column) for column in zip(*entries, strict=True)])
        rows, columns, values = (np.concatenate(column) for column in zip(*gathered, strict=True))
        factors = np.append(_solve(rows, columns, values, allreduce(comm, defects[:-1])), 0.0)
        for owned, runs in zip(system.owned, self._of_species, strict=True):
            runs.add(factors[runs.labels[0]], shape[owned], y[owned])
        for term, runs, turnover, response in zip(
            self._terms, self._of_sites, turnovers, responses, strict=True
        ):
            for (row, s), sums in zip(term.entries, response, strict=True):
                turnover[row] += sums @ factors[runs.labels[s]]
            turnover *= term.weights
        return allreduce(comm, np.concatenate([[], *turnovers])) + 0 * factors.sum()


def _bodies(operator: Exchange) -> tuple[np.ndarray, int]:
    """The number of the connected body that each owned particle is in, and how many there are. Collective."""
    ghosts, (starts, other, weight) = operator.ghosts, operator.links()
    rows = np.arange(ghosts.owned, dtype=np.int32).repeat(np.diff(starts))
    roots = component_roots(ghosts.owned + ghosts.count, [(rows, np.where(weight != 0, other, -1))])
    fragments, labels = lowest_ids(ghosts, operator.placement.ids, roots)
    names = np.unique(np.concatenate(ghosts.comm.allgather(np.unique(labels))))
    return np.searchsorted(names, labels)[fragments[: ghosts.owned]], len(names)


def _solve(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, defects: np.ndarray) -> np.ndarray:
    """Entries of the pool -1 are left out, and an empty pool stays as it is."""
    count, used = len(defects), (rows >= 0) & (columns >= 0)
    rows, columns, values = rows[used], columns[used], values[used]
    is_empty = np.bincount(columns, np.abs(values), count) < 1e-250
    empty, used = np.flatnonzero(is_empty), ~is_empty[rows]
    rows, columns, values = (
        np.r_[rows[used], empty],
        np.r_[columns[used], empty],
        np.r_[values[used], empty * 0 + 1],
    )
    defects = np.where(is_empty, 0.0, defects)
    try:
        if count <= _MOST_DENSE:
            matrix = np.bincount(rows * count + columns, values, count * count)
            return np.linalg.solve(matrix.reshape(count, count), defects)
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        return splu(csc_array((values, (rows, columns)), (count, count))).solve(defects)
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(count, np.nan)


@jit(fastmath=FAST)
def _sums(bounds: np.ndarray, classes: np.ndarray, a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros(count)
    for run in range(len(classes)):
        total = 0.0
        for i in range(np.uint64(bounds[run]), np.uint64(bounds[run + 1])):
            total += a[i] * b[i]
        sums[classes[run]] += total
    return sums


@jit
def _add(bounds: np.ndarray, factors: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for run in range(len(factors)):
        for i in range(np.uint64(bounds[run]), np.uint64(bounds[run + 1])):
            out[i] += factors[run] * values[i]
