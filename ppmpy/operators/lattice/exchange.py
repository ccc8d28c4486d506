"""Diffusion as a symmetric exchange of strength between linked particles."""

from functools import cached_property
from math import ceil, floor, log10
from typing import Any, NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Lattice
from ppmpy.operators.lattice.strips import Spurs
from ppmpy.particles import Particles
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.stepping.operator import Series

#: Spare rows at the end of a work vector, which kernels may read but never depend on.
PADDING = 4
_BLOCK = 2048  # rows that are summed apart, which keeps rounding errors small
_BOUND_SWEEPS = 12


class Links(NamedTuple):
    """Owned particle ``i`` is linked to rows ``other[starts[i]:starts[i + 1]]``, owned or ghost, by ``weight``.

    Every link is listed from both of its ends with the same weight. Types: int64, int32, float64.
    """

    starts: np.ndarray
    other: np.ndarray
    weight: np.ndarray


class Placement(NamedTuple):
    """Where an operator's owned particles lie: in the cells ``ids // ids_per_cell`` of a lattice."""

    ids: np.ndarray
    ids_per_cell: int
    lattice: Lattice
    topology: Topology

    @classmethod
    def of(cls, particles: Particles, lattice: Lattice, ids_per_cell: int = 1) -> "Placement":
        return cls(particles.ids, ids_per_cell, lattice, particles.topology)


class Exchange:
    """The operator (A u)_i = Σ_j w_ij (u_j - u_i) / V_i, with w_ij = w_ji, which stands for the Laplacian.

    It conserves Σ V u, is self-adjoint in the product Σ V u v, and must have no positive eigenvalue.
    ``sizes`` holds V for the owned particles: volumes, or areas on a membrane.
    """

    #: The time of one sweep, in products of a CSR matrix with the same links.
    sweep_cost = 1.0
    #: If particles also lose what they hold, each one's size times its rate.
    losses: np.ndarray | None = None
    #: Whether the diffusivity varies so much, by place or direction, that a multigrid may overlook slow modes.
    has_contrast = False
    #: The search for ``bound`` stops once it is this low.
    _good_bound = 0.0

    def __init__(self, ghosts: GhostPlan, sizes: np.ndarray, links: Links, placement: Placement) -> None:
        self.ghosts, self.sizes, self._links, self.placement = ghosts, sizes, links, placement

    def vector(self, values: np.ndarray | float = 0.0) -> np.ndarray:
        """A work vector for ``sweep``: the owned particles' values, then room for the ghosts."""
        vector = np.zeros(self.ghosts.owned + self.ghosts.count + PADDING)
        vector[: self.ghosts.owned] = values
        return vector

    def sweep(
        self, u: np.ndarray, v: np.ndarray, a: float, b: float = 0.0, c: float = 0.0
    ) -> tuple[float, ...]:
        """Set v = a A u + b u + c v on the owned particles, after refreshing the ghosts of ``u``. Collective.

        Returns this rank's part of Σ V v, Σ V v² and Σ V v u. ``v`` must be finite, and needs no ghost rows.
        """
        return tuple(self.recur(u, v, a, b, c, 1)[0].tolist())

    def recur(
        self,
        u: np.ndarray,
        v: np.ndarray,
        a: float,
        b: float,
        c: float,
        sweeps: int,
        series: Series | None = None,
    ) -> np.ndarray:
        """Several sweeps, with u and v changing roles after each. Returns a row of sums for each. Collective."""
        sums = np.empty((sweeps, 3))
        for k in range(sweeps):
            self.ghosts.get(u)
            sums[k] = _sweep(self._links, self.sizes, u, v, float(a), float(b), float(c))
            if series is not None and k % 2:
                total, shares = series
                _add_two(total, shares[k - 1], u, shares[k], v)
            u, v = v, u
        timers.local_particle_sweeps += sweeps * self.ghosts.owned
        return sums

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A u, for the owned particles' values. Collective."""
        result = np.zeros(self.ghosts.owned)
        self.sweep(self.vector(values), result, 1.0)
        return result

    def links(self) -> Links:
        """The weights w_ij of the owned particles."""
        return self._links

    def tables(self) -> tuple[np.ndarray, np.ndarray, Spurs, float] | None:
        """If it keeps its links in strips: those, their patterns, the spurs, and the unit of the weights."""
        return None

    def matrix(self) -> Any:
        """V A as a SciPy CSR array, with a row per owned particle and a column per owned particle and ghost."""
        from scipy import sparse

        starts, other, weight = self.links()
        shape = (self.ghosts.owned, self.ghosts.owned + self.ghosts.count)
        weights = sparse.csr_array((weight, other, starts), shape=shape)
        return (weights - sparse.diags_array(weights.sum(axis=1), shape=shape)).tocsr()

    @cached_property
    def bound(self) -> float:
        """A proven upper bound on |eigenvalue|, rounded up so that it is the same on any rank count. Collective.

        Gershgorin's circles of A scaled by any positive x give max (|A| x)_i / x_i, and a few power
        iterations find an x that makes this nearly sharp.
        """
        owned, x, y = self.ghosts.owned, self.vector(1.0), self.vector()
        bound = np.inf
        for _ in range(_BOUND_SWEEPS):
            self._apply_magnitudes(x, y)
            bound = min(bound, float(allreduce(self.ghosts.comm, _largest_ratio(y, x, owned), MPI.MAX)))
            if bound == 0:
                return 0.0
            if bound <= self._good_bound:
                break
            _mix(
                x, 0.05, y, 1 / bound
            )  # A part of x stays, to keep it positive where a particle has no links.
        digit = 10.0 ** (floor(log10(bound)) - 2)
        return ceil(bound / digit + 0.0137) * digit  # the margin keeps a round bound clear of a jump

    def _apply_magnitudes(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = |A| x, with the magnitude of each entry."""
        self.ghosts.get(x)
        _magnitudes(self._links, self.sizes, x, y)


@jit(fastmath=FAST)
def _sweep(
    links: Links, sizes: np.ndarray, u: np.ndarray, v: np.ndarray, a: float, b: float, c: float
) -> tuple[float, float, float]:
    starts, other, weight = links
    total = square = cross = 0.0
    for first in range(0, len(sizes), _BLOCK):
        part = part_square = part_cross = 0.0
        for i in range(first, min(first + _BLOCK, len(sizes))):
            flux, own = 0.0, u[i]
            for link in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                flux += weight[link] * (u[np.uint32(other[link])] - own)
            v[i] = new = a * flux / sizes[i] + (b * own + c * v[i])
            amount = sizes[i] * new
            part += amount
            part_square += amount * new
            part_cross += amount * own
        total, square, cross = total + part, square + part_square, cross + part_cross
    return total, square, cross


@jit
def _add_two(total: np.ndarray, a: float, u: np.ndarray, b: float, v: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += a * u[i] + b * v[i]


@jit
def _magnitudes(links: Links, sizes: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    starts, other, weight = links
    for i in range(len(sizes)):
        diagonal = rest = 0.0
        for link in range(starts[i], starts[i + 1]):
            diagonal += weight[link]
            rest += abs(weight[link]) * x[other[link]]
        y[i] = (abs(diagonal) * x[i] + rest) / sizes[i]


@jit(fastmath=True)  # All values are finite, and only so does the loop vectorise.
def _largest_ratio(y: np.ndarray, x: np.ndarray, count: int) -> float:
    largest = 0.0
    for i in range(count):
        ratio = y[i] / x[i]
        largest = ratio if ratio > largest else largest
    return largest


@jit
def _mix(x: np.ndarray, a: float, y: np.ndarray, b: float) -> None:
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]
