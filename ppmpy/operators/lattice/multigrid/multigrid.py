"""Solving (K + s V) x = b, where -K / V is an exchange operator, at a cost in proportion to the particles.

A cycle takes a weighted Jacobi step on each level before and after it corrects by the next, and solves the coarsest
directly. It preconditions conjugate gradients. Where that is cheap, a coarser level is itself solved by two steps of
conjugate gradients (Notay's K-cycle), which keeps the iterations from growing with the number of levels. Unlike two
plain visits, these steps cannot overshoot, however badly the aggregates fit the geometry.

In single precision, one value that is rounded the other way soon changes the rounding of all. So a solve is made to
give the same bits on any rank count: sums whose order varies are taken in double precision, and the factors that come
from sums over the ranks are cut short.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ppmpy.operators.lattice.exchange import PADDING, Exchange
from ppmpy.operators.lattice.multigrid.coarsen import Blocks, LinkTable, Transfer, coarsen
from ppmpy.operators.lattice.multigrid.level import Edges, Level
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.rows import chunks
from ppmpy.runtime.timers import timers

#: Of a Jacobi step. Two steps on each side gain just what they cost.
_WEIGHT = 0.9
#: Piecewise constants are about twice too stiff. The steps on the coarser levels make up for most of that, and this
#: factor on the coarse weights for the rest.
_SOFTENING = 0.85
#: A level takes two steps if it is this many times smaller than the last one that did.
_SHRINK_FOR_TWO_STEPS = 3.0
#: Nor does it where the shift makes up this share of the diagonal, since one cycle then solves it well.
_SHIFT_FOR_ONE_STEP = 0.02
#: A second step is left out if less than this share of it is new, since that is rounding.
_LEAST_NEW = 1e-5
_MOST_ITERATIONS = 200
_FACTOR_BITS = 16  # of a step's length in single precision
#: By what factor an iteration is taken to lower the energy: the first one, and the limits for later ones.
_FIRST_GAIN, _GAINS = 0.2, (0.05, 0.9)


class Multigrid:
    """The levels of an ``operator``. They serve any shift and precision. Collective, as are all methods.

    Attributes:
        sizes: The particles on each level, over all ranks.
    """

    def __init__(
        self, operator: Exchange, coarsest: int | None = None, softening: float = _SOFTENING
    ) -> None:
        self.operator, self.comm, placement = operator, operator.ghosts.comm, operator.placement
        self.levels, self.transfers, names = [_finest(operator)], list[Transfer](), placement.ids
        is_last = False
        while not is_last:
            blocks = Blocks(placement, len(self.levels))
            level, names, transfer, is_last = coarsen(
                self.levels[-1], names, blocks, softening, operator.has_contrast, coarsest
            )
            self.levels.append(level)
            self.transfers.append(transfer)
        self.sizes = allreduce(self.comm, [level.ghosts.owned for level in self.levels])
        self._coarsest = _matrix(self.levels[-1])

    def vector(self, depth: int, dtype: Any) -> np.ndarray:
        """Zeros for a level's particles, with room for their ghosts."""
        plans = [self.levels[depth].ghosts, *([self.transfers[depth - 1].ghosts] if depth else [])]
        return np.zeros(plans[0].owned + max(plan.count for plan in plans) + PADDING, dtype)

    def restrict(
        self, depth: int, values: np.ndarray, out: np.ndarray, factors: np.ndarray | None = None
    ) -> np.ndarray:
        """The sum of a level's ``values``, times any ``factors``, over each aggregate."""
        group, ghosts = self.transfers[depth]
        out[:] = 0
        _restrict(group, values, factors, out)
        ghosts.put(out)
        return out

    def prolong(self, depth: int, coarse: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add to a level's ``values`` those of their aggregates."""
        group, ghosts = self.transfers[depth]
        ghosts.get(coarse)
        _prolong(group, coarse, values)
        return values

    def on_all_levels(self, values: np.ndarray, dtype: Any) -> list[np.ndarray]:
        """Amounts on the finest level, and their sums on the others."""
        found, last = [self.vector(0, dtype)], values
        found[0][: len(values)] = values
        for depth in range(len(self.transfers)):
            last = self.restrict(depth, last, self.vector(depth + 1, float))
            found.append(last.astype(dtype))
        return found

    def body_means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of ``values`` over each owned particle's connected body, as a table and each one's row in it.

        That is what diffusion leaves in the end. Bodies that leak are left with nothing.
        """
        from scipy.sparse.csgraph import connected_components

        def coarsest(amounts: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
            for depth in range(len(self.transfers)):
                amounts = self.restrict(
                    depth, amounts, self.vector(depth + 1, float), None if depth else factors
                )
            return amounts[: len(body)]

        sizes, losses = self.operator.sizes, self.operator.losses
        body = connected_components(self._coarsest)[1] if self._coarsest.shape[0] else np.empty(0, int)
        means = np.bincount(body, coarsest(sizes, values)) / np.bincount(body, coarsest(sizes))
        if losses is not None:
            means *= np.bincount(body, coarsest(losses)) == 0
        found = self.vector(len(self.transfers), float)
        found[: len(body)] = means[body]
        for depth in range(len(self.transfers) - 1, 0, -1):
            found = self.prolong(depth, found, self.vector(depth, float))
        self.transfers[0].ghosts.get(found)
        return found, self.transfers[0].group

    def solver(self, dtype: Any = np.float64) -> "ShiftedSolver":
        """Single precision is faster and smaller, and reaches about 1e-4."""
        return ShiftedSolver(self, dtype)

    def direct(self, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """What solves the coarsest level, with this added to its diagonal."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if not len(diagonal):
            return np.copy
        # The small extra keeps a pivot where the shift is lost in rounding.
        matrix = self._coarsest + sparse.diags_array(diagonal + 1e-14 * self._coarsest.diagonal())
        return splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        ).solve


class ShiftedSolver:
    """Conjugate gradients for M = K + s V, on vectors from ``vector``. Collective, as are all methods.

    Attributes:
        residual: Holds b - M x. A caller sets it, and ``improve`` keeps it up to date.
        spare: Free for a caller to use between calls.
    """

    def __init__(self, multigrid: Multigrid, dtype: Any) -> None:
        self._grid, self._dtype, self._operator = multigrid, dtype, multigrid.operator
        self._sizes = multigrid.on_all_levels(self._operator.sizes, dtype)
        depths = range(len(multigrid.levels))
        self._b, self._x, self._other = (
            [multigrid.vector(depth, dtype) for depth in depths] for _ in range(3)
        )
        self.residual, self.spare, self.iterations = self._b[0], self.vector(), 0
        self._sums = np.zeros(max(map(len, self._b[1:]))) if dtype == np.float32 else None
        #: For each level that may take two steps: room for the first, and the shift from which one step does.
        self._kept, self._easy_from = dict[int, np.ndarray](), np.zeros(len(depths))
        last = multigrid.sizes[0]
        for depth in depths[1:-1]:
            if multigrid.sizes[depth] * _SHRINK_FOR_TWO_STEPS <= last:
                self._kept[depth], last = multigrid.vector(depth, dtype), multigrid.sizes[depth]
                self._easy_from[depth] = _SHIFT_FOR_ONE_STEP * self._mean_rate(depth)

    def _mean_rate(self, depth: int) -> float:
        """The diagonal of K over V, each summed over a level."""
        level = self._grid.levels[depth]
        sums = [one[: level.ghosts.owned].sum(dtype=float) for one in (level.diagonal, self._sizes[depth])]
        diagonal, size = allreduce(self._grid.comm, sums)
        return float(diagonal / size)

    def vector(self) -> np.ndarray:
        return self._grid.vector(0, self._dtype)

    def set_shift(self, shift: float) -> None:
        """``shift`` is s, which must be positive."""
        self._masses, self._shift, losses = self._sizes, shift, self._operator.losses
        if losses is not None:
            self._masses = self._grid.on_all_levels(self._operator.sizes + losses / shift, self._dtype)
        count = self._grid.levels[-1].ghosts.owned
        self._direct = self._grid.direct(shift * self._masses[-1][:count].astype(float))

    def product(self, u: np.ndarray, out: np.ndarray, shifted: bool = True) -> float:
        """Set ``out`` to M u, or to K u if not ``shifted``. Returns this rank's part of u · out."""
        operator, owned, shift = self._operator, self._operator.ghosts.owned, self._shift * shifted
        if operator.tables() is not None and operator.losses is None:
            timers.local_particle_sweeps += owned
            return self._grid.levels[0].sweep(self._sizes[0], shift, u, u, out, (0, 0, -1, 0))[1]
        # The finest level has only rounded copies of the weights.
        result = np.zeros(owned)
        total = operator.sweep(u.astype(float, copy=False), result, -1.0, shift)[2]
        np.multiply(result, operator.sizes, out=out[:owned])
        return total

    def improve(self, x: np.ndarray, enough: Callable[[float], bool]) -> float | None:
        """Add to ``x`` until the energy r · M⁻¹ r of what is left is ``enough``, but for at least one iteration.

        Returns the energy at the start, or None if the iteration has failed.
        """
        owned, comm, direction = self._operator.ghosts.owned, self._grid.comm, self.spare
        first = before = np.inf
        for iteration in range(_MOST_ITERATIONS):
            energy = float(allreduce(comm, self._cycle(0)))
            first = first if iteration else energy
            if not energy > 0:
                return first if energy == 0 else None
            _mix(self._cut_short(energy / before), direction[:owned], 1.0, self._x[0])
            curvature = float(allreduce(comm, self.product(direction, self._other[0])))
            if not curvature > 0:
                return None
            _step(self._cut_short(energy / curvature), direction[:owned], self._other[0], x, self.residual)
            self.iterations += 1
            # The next energy would cost a cycle, so it is foretold from the gains so far. The worse those are, the
            # more of the energy a cycle fails to see.
            gain = float(np.clip((energy / first) ** (1 / iteration), *_GAINS)) if iteration else _FIRST_GAIN
            # Where the diffusivity has contrast, it may see next to none of the energy between two fast regions.
            if enough(
                self._energy_bound() if self._operator.has_contrast else energy * gain / (1 - gain) ** 2
            ):
                return first
            before = energy
        return None

    def _energy_bound(self) -> float:
        """r · (s V)⁻¹ r, which the energy cannot exceed. It is far above it, and so takes several more iterations."""
        local = _weighted_square(self.residual, self._operator.sizes)
        return float(allreduce(self._grid.comm, local)) / self._shift

    def _cycle(self, depth: int) -> float:
        """Set a level's x to a rough solution. Returns this rank's part of x · b."""
        grid, b, x, other = self._grid, self._b[depth], self._x[depth], self._other[depth]
        level, mass, shift = grid.levels[depth], self._masses[depth], self._shift
        owned = level.ghosts.owned
        if depth == len(grid.transfers):
            x[:owned] = self._direct(b[:owned].astype(float))
            return 0.0
        _first_step(_WEIGHT, level.diagonal[:owned], shift, mass, b, other)
        level.sweep(mass, shift, b, other, x, (0, 0, 1, 1))
        self._restrict(depth, x, self._b[depth + 1])
        (self._two_steps if shift < self._easy_from[depth + 1] else self._cycle)(depth + 1)
        grid.prolong(depth, self._x[depth + 1], other)
        timers.local_particle_sweeps += 2 * owned
        return level.sweep(mass, shift, b, other, x, (1, _WEIGHT, 0, 1))[0]

    def _two_steps(self, depth: int) -> None:
        """Set a level's x to the best sum of a cycle, and of a second cycle on what that leaves. Overwrites its b."""
        level, mass, b, product = (
            self._grid.levels[depth],
            self._masses[depth],
            self._b[depth],
            self._other[depth],
        )
        owned, comm = level.ghosts.owned, self._grid.comm
        timers.local_particle_sweeps += 2 * owned

        def curvatures(u: np.ndarray, v: np.ndarray) -> tuple[float, float]:
            """This rank's part of v · M u and of u · M u. Leaves M u in ``product``."""
            return level.sweep(mass, self._shift, v, u, product, (0, 0, -1, 0))

        energy = self._cycle(depth)
        first = self._x[depth]
        energy, curvature = allreduce(comm, [energy, curvatures(first, first)[1]])
        if not curvature > 0:
            return
        length = self._cut_short(energy / curvature)
        _mix(1.0, b[:owned], -length, product)

        second = self._x[depth] = self._kept[depth]
        self._kept[depth] = first
        energy, overlap, whole = allreduce(comm, [self._cycle(depth), *curvatures(second, first)])
        new = whole - overlap**2 / curvature
        further = energy / new if new > _LEAST_NEW * whole else 0.0
        length -= self._cut_short(further * overlap / curvature)
        _mix(self._cut_short(further), second[:owned], length, first)

    def _restrict(self, depth: int, values: np.ndarray, out: np.ndarray) -> None:
        if self._sums is None:
            self._grid.restrict(depth, values, out)
        else:
            out[:] = self._grid.restrict(depth, values, self._sums[: len(out)])

    def _cut_short(self, factor: float) -> float:
        if self.residual.dtype != np.float32 or not math.isfinite(factor):
            return float(factor)
        mantissa, exponent = math.frexp(factor)
        return math.ldexp(round(math.ldexp(mantissa, _FACTOR_BITS)), exponent - _FACTOR_BITS)


def _finest(operator: Exchange) -> Level:
    ghosts = operator.ghosts
    if (tables := operator.tables()) is not None:
        return Level(ghosts, *tables)
    starts, other, weight = operator.links()
    names = ghosts.extended(operator.placement.ids)
    keys = Blocks(operator.placement, 0).keys(names)
    table, same = LinkTable(keys, names, ghosts.owned), np.arange(len(keys), dtype=np.int32)
    # Weights near 1 keep their digits in single precision, whatever the units.
    unit = float(allreduce(ghosts.comm, np.abs(weight).max(initial=0), MPI.MAX)) or 1.0
    unit = 2.0 ** round(np.log2(unit))
    for rows in chunks(ghosts.owned):
        links = slice(starts[rows.start], starts[rows.stop])
        row = same[rows].repeat(np.diff(starts[rows.start : rows.stop + 1]))
        table.add(Edges(row, other[links], weight[links] / unit), same)
    return table.level(ghosts, same, unit)


def _matrix(level: Level) -> Any:
    """K as a SciPy array, for a level that one rank holds whole."""
    from scipy import sparse

    row, other, weight = map(np.concatenate, zip(*level.edges(), strict=True))
    weights = sparse.csr_array((level.unit * weight.astype(float), (row, other)), (level.ghosts.owned,) * 2)
    return (sparse.diags_array(weights.sum(axis=1), shape=weights.shape) - weights).tocsr()


@jit
def _restrict(group: np.ndarray, values: np.ndarray, factors: np.ndarray | None, out: np.ndarray) -> None:
    for row in range(len(group)):
        out[np.uint32(group[row])] += values[row] if factors is None else values[row] * factors[row]


@jit
def _prolong(group: np.ndarray, coarse: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(group)):
        values[row] += coarse[np.uint32(group[row])]


@jit(fastmath=FAST)
def _first_step(
    weight: float, diagonal: np.ndarray, shift: float, mass: np.ndarray, b: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(diagonal)):
        out[row] = weight * b[row] / (diagonal[row] + shift * mass[row])


@jit(fastmath=FAST)
def _mix(kept: float, values: np.ndarray, added: float, others: np.ndarray) -> None:
    for row in range(len(values)):
        values[row] = kept * values[row] + added * others[row]


@jit(fastmath=FAST)
def _step(
    length: float, direction: np.ndarray, product: np.ndarray, x: np.ndarray, residual: np.ndarray
) -> None:
    for row in range(len(direction)):
        x[row] += length * direction[row]
        residual[row] -= length * product[row]


@jit(fastmath=FAST)
def _weighted_square(residual: np.ndarray, sizes: np.ndarray) -> float:
    total = 0.0
    for row in range(len(sizes)):
        total += np.float64(residual[row]) ** 2 / sizes[row]
    return total
