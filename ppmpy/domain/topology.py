"""A box cut into subdomains, each assigned to a rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.bisection import bisect
from ppmpy.domain.box import Box
from ppmpy.domain.cuts import Cuts, grid_cuts, locate
from ppmpy.domain.hilbert import hilbert_order
from ppmpy.domain.layers import Layers, placements
from ppmpy.runtime.checks import per_axis, whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective, world

_RESOLUTION = 1 << 24  # cuts between free particles fall on a grid of this many cells per axis


class GhostTargets(NamedTuple):
    """Row ``rows[k]`` is a ghost on rank ``ranks[k]``."""

    rows: np.ndarray
    ranks: np.ndarray


class Topology:
    """A decomposition of ``box`` over the ranks of ``comm``. Collective, as are the other constructors.

    This one gives each rank an equal volume. Subdomain ``s`` spans ``lower[s]`` to ``upper[s]``
    and belongs to rank ``ranks[s]``. A point on a cut belongs to the upper side. ``cuts`` is the tree of
    cuts whose leaves are the subdomains.
    """

    def __init__(self, box: Box, *, comm: Comm | None = None) -> None:
        comm = world(comm)
        self._assign(box, comm, _bisect(box, comm, np.empty((0, box.dimension)), None, comm.size))

    @classmethod
    def from_cuts(cls, box: Box, comm: Comm, cuts: Cuts, ranks: ArrayLike | None = None) -> "Topology":
        """The topology of a tree of cuts that all ranks hold. Subdomain s goes to ``ranks[s]``, or to rank s."""
        topology = cls.__new__(cls)
        topology._assign(box, comm, cuts, ranks)
        return topology

    def _assign(self, box: Box, comm: Comm, cuts: Cuts, ranks: ArrayLike | None = None) -> None:
        self.box, self.comm, self.cuts = box, comm, cuts
        self.lower, self.upper = cuts.boxes(box.lower, box.upper)
        self.ranks = np.asarray(np.arange(len(self.lower)) if ranks is None else ranks, np.int32)

    @classmethod
    def slab(cls, box: Box, *, axis: int = -1, comm: Comm | None = None) -> "Topology":
        """One slab per rank, stacked along ``axis``."""
        return cls.cartesian(box, shape=_grid(box, world(comm).size, _axis_mask(box, axis)), comm=comm)

    @classmethod
    def pencil(cls, box: Box, *, axis: int = 0, comm: Comm | None = None) -> "Topology":
        """One pencil per rank, each spanning the box along ``axis``. A box in 1D is cut along its only axis."""
        across = ~_axis_mask(box, axis) | (box.dimension == 1)
        return cls.cartesian(box, shape=_grid(box, world(comm).size, across), comm=comm)

    @classmethod
    def cartesian(
        cls, box: Box, *, shape: int | Sequence[int] | None = None, comm: Comm | None = None
    ) -> "Topology":
        """A grid of equal subdomains: by default one per rank, in the shape with the least surface.

        If ``shape`` has more, they are dealt out along a Hilbert curve.
        """
        size = world(comm).size
        if shape is None:
            shape = _grid(box, size, np.ones(box.dimension, bool))
        shape = per_axis("shape", shape, box.dimension)
        cuts, count = grid_cuts(box.lower, box.upper, shape), int(np.prod(shape))
        ranks = None if count <= size else _along_curve(box, cuts, np.ones(count), size)
        return cls.from_cuts(box, world(comm), cuts, ranks)

    @classmethod
    def bisection(
        cls,
        box: Box,
        x: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        previous: "Topology | None" = None,
        comm: Comm | None = None,
    ) -> "Topology":
        """Give each rank an equal share of the points ``x``, of which any rank holds any part.

        The cuts keep the directions that they had in ``previous`` where they can, so that few particles move.
        """
        comm = world(comm)
        return cls.from_cuts(
            box, comm, _bisect(box, comm, *_checked(box, comm, x, weights), comm.size, previous)
        )

    @classmethod
    def curve(
        cls,
        box: Box,
        x: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        per_rank: int = 8,
        previous: "Topology | None" = None,
        comm: Comm | None = None,
    ) -> "Topology":
        """Bisect into ``per_rank`` subdomains for each rank, and deal them out as ``reassigned`` does."""
        comm = world(comm)
        count = whole("per_rank", per_rank) * comm.size
        cuts = _bisect(box, comm, *_checked(box, comm, x, weights), count, previous)
        return cls.from_cuts(box, comm, cuts, np.zeros(count)).reassigned(x, weights=weights)

    def reassigned(self, x: ArrayLike, *, weights: ArrayLike | None = None) -> "Topology":
        """The same subdomains, with a stretch of the Hilbert curve of equal cost for each rank. Collective.

        A subdomain costs the sum of ``weights`` over the points ``x`` in it.
        """
        x, weights = _checked(self.box, self.comm, x, weights)
        subdomains = locate(self.cuts, x, np.arange(len(self.ranks), dtype=np.int32))
        costs = allreduce(self.comm, np.bincount(subdomains, weights, len(self.ranks)).astype(float))
        ranks = _along_curve(self.box, self.cuts, costs if costs.any() else costs + 1, self.comm.size)
        return Topology.from_cuts(self.box, self.comm, self.cuts, ranks)

    def stretched(self, box: Box) -> "Topology":
        """The same subdomains on the same ranks, stretched to fill another box. Not collective."""
        if not self.box.periodic.tolist() == box.periodic.tolist():
            raise InputError(
                f"the new box must have the same axes, periodic or not, as {self.box}, not {box}"
            )
        axis = self.cuts.axis.clip(min=0)
        position = (
            box.lower[axis]
            + (self.cuts.position - self.box.lower[axis]) * (box.lengths / self.box.lengths)[axis]
        )
        return Topology.from_cuts(box, self.comm, self.cuts._replace(position=position), self.ranks)

    def owner(self, x: np.ndarray) -> np.ndarray:
        """The rank that owns each position, of shape (n, dimension), inside the box."""
        return locate(self.cuts, np.ascontiguousarray(x, float), self.ranks)

    def ghost_targets(self, x: np.ndarray, *, below: ArrayLike, above: ArrayLike) -> GhostTargets:
        """Where this rank's positions ``x`` and their periodic images are ghosts, when every subdomain has
        a layer ``below`` wide at its lower faces and ``above`` wide at its upper ones."""
        layers = Layers.around(self.box, below, above)
        rows, ranks, _ = placements(self.cuts, self.ranks, x, layers, skip=self.comm.rank)
        return GhostTargets(rows, ranks)

    def require_same_space(self, other: "Topology") -> None:
        """Refuse a topology of another box, or of other ranks."""
        if other.box != self.box:
            raise InputError(f"both topologies must cut the same box, not {self.box} and {other.box}")
        if self.comm.Compare(other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                "both topologies must be on the same ranks, in the same order; pass the same comm"
            )


def _axis_mask(box: Box, axis: int) -> np.ndarray:
    if axis not in range(-box.dimension, box.dimension):
        raise InputError(f"a box in {box.dimension} dimensions has no axis {axis!r}")
    return np.arange(box.dimension) == axis % box.dimension


def _grid(box: Box, count: int, may_cut: np.ndarray) -> tuple[int, ...]:
    """The grid of ``count`` subdomains with the least surface, cut only along the given axes."""
    divisors = [n for n in range(1, count + 1) if count % n == 0]
    shapes: list[tuple[int, ...]] = [()]
    for free in may_cut:
        shapes = [
            (*s, n) for s in shapes for n in (divisors if free else [1]) if count % (n * np.prod(s)) == 0
        ]
    return min((s for s in shapes if np.prod(s) == count), key=lambda s: (s / box.lengths).sum())


def _along_curve(box: Box, cuts: Cuts, costs: np.ndarray, size: int) -> np.ndarray:
    lower, upper = cuts.boxes(box.lower, box.upper)
    order = hilbert_order(box, (lower + upper) / 2)
    middle = np.empty(len(costs))
    middle[order] = costs[order].cumsum() - costs[order] / 2
    return np.minimum(middle / costs.sum() * size, size - 1).astype(np.int32)


def _checked(
    box: Box, comm: Comm, x: ArrayLike, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None]:
    with collective(comm):
        x = box.as_positions(x).copy()
        box.confine(x)
        if weights is not None:
            weights = np.asarray(weights, float)
            if weights.shape != (len(x),):
                raise InputError(
                    f"{len(x)} points need as many weights, not an array of shape {weights.shape}"
                )
            if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
                raise InputError(f"a weight must be finite and not negative, not {weights[bad][0]}")
    return x, weights


def _bisect(
    box: Box,
    comm: Comm,
    x: np.ndarray,
    weights: np.ndarray | None,
    parts: int,
    previous: Topology | None = None,
) -> Cuts:
    spacing = box.lengths / _RESOLUTION
    cells = ((x - box.lower) / spacing).clip(0, _RESOLUTION - 1).astype(np.int32)
    shape = np.full(box.dimension, _RESOLUTION)
    return bisect(
        comm,
        cells,
        weights,
        parts=parts,
        shape=shape,
        origin=box.lower,
        spacing=spacing,
        previous_axes=previous.cuts.axis if previous else None,
    )
