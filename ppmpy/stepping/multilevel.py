"""exp(τ A) u by projection on a small basis, at a cost that depends neither on τ nor on the spacing.

With K = -V A, and u less the mean of each connected body, the basis holds solutions of (K + s V) x = V u, for shifts s
that cover the rates 1 / τ of interest. Multigrid gives each, as a correction to what the basis holds already. On the
basis, K and V are small matrices, whose exponential gives the field at every τ.

The error falls by a steady factor with each round of shifts. So the change over the last round, times the factor that
is observed, estimates what is left. If u is the shape of the only region, as after a bleach, that region's curve errs
by the square of the basis's error, and needs about half the vectors.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppmpy.geometry.sampling.region import Region
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.rows import chunks
from ppmpy.stepping import basis
from ppmpy.stepping.chebyshev import Chebyshev, level_and_depth
from ppmpy.stepping.costs import FIELD_MARGIN, WORK_VECTORS, basis_accuracy, expected_vectors, precision_for
from ppmpy.stepping.operator import Hierarchy, ShiftedSolves

_MOST_VECTORS = 120
#: The shifts lie from this over the last τ to that over the first. With a lower top, the first time converges
#: more slowly than the change over a round shows.
_LOW, _HIGH = 1.5, 35.0
_ANGLE = 1.7  # of the complex shifts, which lie on a contour that gives exp(τ A)
_SHIFT_APART = 3.0  # in the logarithm: a round has shifts no farther apart than this
_LEAST_FACTOR = 0.15  # by which a round is believed to lower the error
#: Some rounds change less than they leave, if there are many, as below this tolerance, or if D has contrast.
_LOOSE, _CONTRAST_MARGIN = 1e-5, 4.0
_SOLVE_MARGIN = 0.1  # a solve's error, beside what is allowed of the whole
_PEAK_MARGIN = 0.2  # for single particles, whose error falls more slowly and less steadily
_ROUNDING = 1e-12
_LAST_STRETCH = 100.0  # over the fastest rate
_LEAST_CHANGE = 0.02  # of the round before: a smaller change is taken for luck
_STIFFEST = 1e13  # the spread of rates that double precision can tell apart


class ProjectionError(Exception):
    """The tolerance cannot be reached. All ranks raise it together, and the field is as it was."""


class Projection:
    """As ``Chebyshev``, whose bound on the field's error holds here as an estimate. Collective.

    The mean over a region, and each value of the field, also err by at most ``tolerance`` times the range of the start.
    """

    def __init__(
        self,
        multigrid: Hierarchy,
        field: np.ndarray,
        regions: Sequence[Region],
        tolerance: float,
        field_at: float | None = None,
    ) -> None:
        self._grid, self._field, self._regions, self._field_at = multigrid, field, regions, field_at
        self._operator = operator = multigrid.operator
        self._comm, self._sizes, self._asked = operator.ghosts.comm, operator.sizes, tolerance
        self._shifts: list[float] = []
        self._matrices, self._loads = np.empty((2, 0, 0)), np.empty((2 + len(regions), 0))
        self._vectors = np.empty((0, len(field)))
        self._span, self._since = (math.inf, 0.0), 0

    def extend(self, first: float, last: float) -> Iterator[float]:
        """Grow the basis until the amounts from τ = ``first`` to ``last`` are right. Yields the share done."""
        self._take_stock()
        if self._is_settled or last <= 0:
            return
        span = min(first, self._span[0]), max(last, self._span[1])
        self._since, self._span = self._since if span == self._span else len(self._shifts), span
        solves: ShiftedSolves | None = None
        expected = expected_vectors(self._accuracy(), span[1] / span[0])
        while not self._error() <= 1:  # which also holds if it is not a number
            if solves is None:
                self._make_room(self._precision(), expected)
                solves = self._grid.solver(self._vectors.dtype)
            if (count := len(self._shifts)) == len(self._vectors):
                raise ProjectionError(
                    "its basis does not fit in memory"
                    if count < _MOST_VECTORS
                    else "its basis does not converge"
                )
            self._add_vector(solves)
            yield min((count + 1) / expected, 1 - 1 / (count + 2) ** 2)
        solves = None  # which frees their memory
        if self._field_at is not None:
            # A solve hardly sees its error in a sliver. That is gone after a short last stretch by the series.
            rest = min(self._field_at / 10, _LAST_STRETCH / self._operator.bound)
            self._field[:] = self.field(self._field_at - rest)
            list(
                Chebyshev(
                    self._operator, self._field, [], self._tolerance / 10, rest, leaks=self._leaks
                ).extend(rest)
            )

    def amounts(self, taus: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each τ that ``extend`` has reached: Σ V u over all particles, then over each region."""
        taus = np.asarray(taus, float)
        if not self._shifts:
            return np.tile(self._start, (len(taus), 1))
        found = self._settled + self._changing(self._shares(taus, len(self._shifts)))
        return np.where(taus[:, None] > 0, found, self._start)

    def field(self, tau: float) -> np.ndarray:
        """The field at any τ. It is within the tolerance only near ``field_at``."""
        if not self._shifts or not tau:
            return self._field.copy()
        values = np.empty(len(self._field))
        basis.combine(self._vectors, self._shares(np.array([tau]), len(self._shifts)), (values,))
        # What the basis has moved from one body to another is put back.
        means = self._means - self._grid.body_means(values)[0]
        for rows in chunks(len(values)):
            values[rows] += means[self._bodies[rows]]
        return values

    def vectors(self) -> dict[str, np.ndarray]:
        """Views of what a checkpoint must keep per particle, beside the field."""
        return {f"basis {k}": self._vectors[k] for k in range(len(self._shifts))}

    def get_state(self) -> dict[str, Any]:
        return {
            "shifts": self._shifts,
            "matrices": self._matrices,
            "loads": self._loads,
            "span": list(self._span),
            "since": self._since,
            "single": self._vectors.dtype == np.float32,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """The ``vectors`` are to be filled in afterwards."""
        self._span, self._since = (state["span"][0], state["span"][1]), state["since"]
        self._vectors = np.empty(
            (len(state["shifts"]), len(self._field)), np.float32 if state["single"] else float
        )
        self._shifts, self._matrices, self._loads = list(state["shifts"]), state["matrices"], state["loads"]

    def _take_stock(self) -> None:
        """Look at the start. A resumed run fills that in only after the projection is made."""
        operator, field, regions = self._operator, self._field, self._regions
        self._means, self._bodies = self._grid.body_means(field)
        self._leaks = operator.losses is not None
        # What leaks has a total that changes, and so is one more region.
        self._depth = 0.0 if self._leaks else level_and_depth(operator, field, regions)[1]
        total, square = basis.settled_and_rest(self._sizes, field, self._means, self._bodies)
        within = [
            one.fraction @ (self._sizes[one.rows] * self._means[self._bodies[one.rows]]) for one in regions
        ]
        self._settled = allreduce(self._comm, [total, *within])
        self._start = allreduce(self._comm, self._amounts_in(field))
        self._norm = math.sqrt(allreduce(self._comm, square))
        volumes = allreduce(
            self._comm, [self._sizes.sum(), *(one.local_size(self._sizes) for one in regions)]
        )
        high, low = allreduce(self._comm, [field.max(initial=-np.inf), -field.min(initial=np.inf)], MPI.MAX)
        # Of a field that has nearly mixed, the rest is not worked out more exactly than rounding has left it.
        rounding = _ROUNDING * max(high, low) * math.sqrt(volumes[0])
        self._is_settled = self._norm <= rounding
        self._tolerance = max(self._asked, min(rounding / (self._norm or 1.0), 0.1))
        spread = max(high, low) if self._leaks else high + low
        #: The error that each amount may have.
        self._allowed = self._tolerance * np.minimum(spread * volumes, self._norm * np.sqrt(volumes))
        self._volume, self._spread = float(volumes[0]), float(spread)

    def _is_squared(self) -> bool:
        return bool(self._depth) and self._field_at is None

    def _accuracy(self) -> float:
        return basis_accuracy(self._tolerance, self._is_squared())

    def _precision(self) -> Any:
        return precision_for(self._operator, self._accuracy(), self._span[1] * self._operator.bound)

    def _make_room(self, dtype: Any, expected: float) -> None:
        """Pages that are never written take no memory, so room is made for all the vectors that would fit."""
        count = len(self._shifts)
        dtype = np.result_type(dtype, self._vectors.dtype if count else dtype)
        largest = int(allreduce(self._comm, len(self._field), MPI.MAX))
        room = (
            0.95 * available_bytes(self._comm) / self._comm.size / (largest * dtype.itemsize) - WORK_VECTORS
        )
        if room < max(0.8 * expected, count):
            raise ProjectionError("its basis does not fit in memory")
        kept = self._vectors[:count]
        self._vectors = np.empty((int(min(room, _MOST_VECTORS)), len(self._field)), dtype)
        self._vectors[:count] = kept

    def _shift_range(self) -> tuple[float, float]:
        """Its logarithms."""
        bound = self._operator.bound
        high = math.log(np.clip(_HIGH / self._span[0], bound / _STIFFEST, 10 * bound))
        return min(math.log(max(_LOW / self._span[1], bound / _STIFFEST)), high - 1), high

    def _one_round(self) -> int:
        low, high = self._shift_range()
        return max(3, math.ceil((high - low) / _SHIFT_APART))

    def _next_shift(self) -> float:
        """Each round runs down the range in even steps, and the golden ratio keeps the rounds apart."""
        (low, high), steps = self._shift_range(), self._one_round()
        rounds, step = divmod(len(self._shifts) - self._since, steps)
        return math.exp(high - (high - low) * (step + (0.5 + 0.381966 * rounds) % 1) / steps)

    def _add_vector(self, solves: ShiftedSolves) -> None:
        count, owned, shift = len(self._shifts), len(self._field), self._next_shift()
        x = self._vectors[count]
        # The source is scaled so that the solution is about 1, in any units.
        source = self._sizes, self._field, self._means, self._bodies
        scale = shift * math.sqrt(self._volume) / self._norm
        solves.set_shift(shift)
        weight, shares, slopes = self._residual_at(shift)
        basis.combine(self._vectors, scale * np.array([shares, slopes]), (solves.spare, x))
        solves.product(solves.spare, solves.residual, shifted=False)
        basis.subtract_from_source(*source, scale * weight, x, solves.residual)
        x[:] = 0
        accuracy = basis_accuracy(_SOLVE_MARGIN * self._tolerance, self._is_squared())
        enough = accuracy**2 * shift * self._volume
        if solves.improve(x, lambda energy: energy <= enough) is None:
            raise ProjectionError("a solve does not converge")
        solves.spare[:owned] = x  # It has room for the ghosts.
        solves.product(solves.spare, solves.residual, shifted=False)
        local = basis.overlaps(self._vectors[: count + 1], self._sizes, x, solves.residual)
        loads = [basis.source_overlap(*source, x), *self._amounts_in(x)]
        found = allreduce(self._comm, np.r_[local.ravel(), loads])
        self._matrices = np.pad(self._matrices, ((0, 0), (0, 1), (0, 1)))
        self._matrices[:, -1] = self._matrices[:, :, -1] = found[: local.size].reshape(2, -1)
        self._loads = np.c_[self._loads, found[local.size :]]
        self._shifts.append(shift)

    def _residual_at(self, shift: float) -> tuple[float, np.ndarray, np.ndarray]:
        """(c, a, b) for which c V u - K Q a - V Q b is what the basis Q leaves of a solve with a complex shift.

        After exact solves, all such residuals would be multiples of one vector. But exp(τ A) is far more sensitive to
        a solve's error than any real shift is, so only a complex one shows what needs mending. Of its real parts,
        the one is taken in which that one vector is largest.
        """
        if not self._shifts:
            return 1.0, np.empty(0), np.empty(0)
        point, (rates, modes) = shift * np.exp(1j * _ANGLE), self._modes(len(self._shifts))
        turn = np.exp(-1j * (np.angle(point - np.array(self._shifts)) - np.angle(point + rates)).sum())
        shares = turn * modes @ (self._loads[0] @ modes / (rates + point))
        return turn.real, shares.real, (point * shares).real

    def _shares(self, taus: np.ndarray, count: int) -> np.ndarray:
        """The field's coefficients at each τ, by the first ``count`` vectors."""
        rates, modes = self._modes(count)
        shares = np.exp(-np.outer(taus, rates)) * (self._loads[0, :count] @ modes) @ modes.T
        return np.pad(shares, ((0, 0), (0, len(self._shifts) - count)))

    def _modes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the modes, of norm 1, on the first ``count`` vectors."""
        from scipy.linalg import LinAlgError, eigh

        mass, stiffness = self._matrices[:, :count, :count]
        # In this form slow and fast rates both keep their digits.
        middle = math.exp(sum(self._shift_range()) / 2)
        shifted = stiffness + middle * mass
        scale = np.diag(shifted) ** -0.5
        try:
            inverse, modes = eigh(mass * np.outer(scale, scale), shifted * np.outer(scale, scale))
        except (LinAlgError, ValueError):
            raise ProjectionError("its basis does not converge") from None
        inverse = inverse.clip(1e-100 / middle, 1 / middle)
        return (1 / inverse - middle).clip(min=0), modes * scale[:, None] / np.sqrt(inverse)

    def _changing(self, shares: np.ndarray) -> np.ndarray:
        """The part of the amounts that has not settled."""
        amounts = shares @ self._loads[1:].T
        amounts[:, 0] *= self._leaks
        if self._depth:
            amounts[:, 1] = shares @ self._loads[0] / self._depth
        return amounts

    def _error(self) -> float:
        """An estimate, as a multiple of what is allowed."""
        count, one_round = len(self._shifts), self._one_round()
        if count <= 2 * one_round or count < self._since + one_round:
            return math.inf
        first, last = self._span
        taus = np.r_[np.geomspace(first, last, int(3 * math.log(last / first)) + 1), self._field_at or last]
        now, before, earlier = (self._shares(taus, count - rounds * one_round) for rounds in range(3))

        def size(change: np.ndarray) -> float:
            curves = np.abs(self._changing(change)) / self._allowed.clip(min=1e-300)
            square = max(change[-1] @ self._matrices[0] @ change[-1], 0.0) * (self._field_at is not None)
            return max(curves.max(), math.sqrt(square) / (FIELD_MARGIN * self._tolerance * self._norm))

        previous = max(size(before - earlier), 1e-300)
        latest = max(size(now - before), _LEAST_CHANGE * previous)
        factor = 2 * latest / previous
        error = latest * min(max(factor, _LEAST_FACTOR if self._is_squared() else 1.0), 3.0)
        error *= np.clip((_LOOSE / self._tolerance) ** 0.3, 1, 30)
        if not error <= 1 or self._field_at is None:
            return error
        # Slivers and small bodies hardly count in a mean square, so the field is also looked at point by point.
        peak = basis.largest(self._vectors, now[-1] - before[-1])
        peak *= _CONTRAST_MARGIN if self._operator.has_contrast else 1
        return float(allreduce(self._comm, peak, MPI.MAX)) / (_PEAK_MARGIN * self._tolerance * self._spread)

    def _amounts_in(self, values: np.ndarray) -> list[float]:
        total = basis.amount(self._sizes, values)
        return [total, *(region.local_amount(self._sizes, values) for region in self._regions)]
