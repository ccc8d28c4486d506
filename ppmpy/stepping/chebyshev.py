"""exp(τ A) u as a series of Chebyshev polynomials: the cheapest way to take pure diffusion far in time.

With the eigenvalues of A in [-λ, 0] and X = 1 + 2A/λ,

    exp(τ A) = Σ_k c_k T_k(X),   c_k = (2 - δ_k0) exp(-z) I_k(z),   z = τ λ / 2.

The vectors T_k(X) u do not depend on τ, so their sums over the regions, the *moments*, give the regions'
amounts at every τ. About sqrt(2 z ln(1 / tolerance)) terms are needed, and none needs a reduction.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppmpy.geometry.sampling.region import Region
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.rows import chunks
from ppmpy.stepping.operator import Series, SymmetricOperator

MAX_TERMS = 20_000_000
_PARTICLES_BETWEEN_PAUSES = 2e7
#: The sweeps that are asked for at once: many, to spread the cost of the call, or else one pass through memory.
_MANY, _DEEP = 64, 8
_BATCH = 16  # terms that are added to several fields at once


def check_reach(z: float) -> None:
    """Refuse a series that would never end."""
    if not 4 * math.sqrt(z) < MAX_TERMS:
        raise InputError(
            f"time.end: reaching it takes over {MAX_TERMS:,} sweeps; check it, the diffusivity and the spacing, "
            'or use stepper = "multilevel"'
        )


def coefficients(z: float, tolerance: float) -> np.ndarray:
    """The c_k of a series that errs by at most ``tolerance`` on [-1, 1]. They sum to 1, which conserves mass."""
    check_reach(z)
    return _scaled_bessel(z, int(12 * math.sqrt(z)) + 40, tolerance) if z > 0 else np.ones(1)


@jit
def _scaled_bessel(z: float, terms: int, tolerance: float) -> np.ndarray:
    """By Miller's downward recurrence for I_k / I_(k-1), which holds at any z; SciPy's ive stops at 1e9."""
    c = np.zeros(terms + 1)
    for k in range(terms - 1, 0, -1):
        c[k] = 1 / (2 * k / z + c[k + 1])
    c[0], total = 2.0, 1.0
    for k in range(1, terms):
        c[k] *= c[k - 1]
        total += c[k]
    # Rescaling can double the tail's error; the other factor 4 is for peaks above the mean square.
    c[0], tail = 1.0, 0.0
    while terms > 1 and tail + c[terms - 1] <= tolerance / 8 * total:
        terms -= 1
        tail += c[terms]
    for k in range(terms):
        c[k] /= total - tail
    return c[:terms]


class Chebyshev:
    """The recurrence T_(k+1) = 2 X T_k - T_(k-1) from the values ``field``. Collective.

    ``extend`` runs it, as often as needed, and ``amounts`` reads the result. If ``field_at`` is given,
    ``field`` is overwritten, and holds the solution at that τ once ``extend`` has finished.
    The root-mean-square error is at most ``tolerance`` times the standard deviation of the start.
    An operator that ``leaks`` conserves nothing, and takes every field to 0.
    """

    def __init__(
        self,
        operator: SymmetricOperator,
        field: np.ndarray,
        regions: Sequence[Region],
        tolerance: float,
        field_at: float | None = None,
        *,
        leaks: bool = False,
    ) -> None:
        self._operator, self._field, self._regions, self._tolerance = operator, field, regions, tolerance
        self._comm, sizes = operator.ghosts.comm, operator.sizes
        self._bound = operator.bound
        weights = np.empty(0) if field_at is None else self._coefficients(field_at)
        self._weights = np.pad(weights, (0, len(weights) % 2))  # terms are added two at a time
        self._sizes = allreduce(self._comm, [sizes.sum(), *(region.local_size(sizes) for region in regions)])
        # A constant does not change, so the series runs on the rest. If that is the region's own shape,
        # T_2k = 2 T_k² - 1 and T_(2k+1) = 2 T_(k+1) T_k - T_1 give two moments per sweep.
        self._level, self._depth = (0.0, 0.0) if leaks else level_and_depth(operator, field, regions)
        self._current, self._previous = operator.vector(field), operator.vector()
        self._current[: len(field)] -= self._level
        self._current += 1e-100  # where it is zero, the front would fade through slow subnormal numbers
        self._done = 0
        sums = operator.sweep(self._current, self._previous, 0.0, 1.0)
        self._moments = self._rows(np.array([sums]))

    def sweeps_for(self, tau: float) -> int:
        """The number of sweeps after which the amounts up to ``tau``, and the field, are known."""
        terms = len(self._coefficients(tau))
        return max(terms // 2 if self._depth else terms - 1, len(self._weights) - 1)

    def extend(self, tau: float) -> Iterator[float]:
        """Sweep as far as ``tau`` needs, pausing now and then, on all ranks alike, to yield the share done."""
        last = self.sweeps_for(tau)
        self._moments = np.pad(self._moments, ((0, max(0, last + 1 - len(self._moments))), (0, 0)))
        most = int(allreduce(self._comm, len(self._field), MPI.MAX))
        stride = max(1, int(_PARTICLES_BETWEEN_PAUSES / (most + 2e4)))
        while self._done < last:
            sweeps = self._sweeps_at_once(last - self._done, stride)
            weights, shares = self._weights[self._done + 1 :][:sweeps], np.zeros(sweeps)
            shares[: len(weights)] = weights
            series = (self._field, shares) if self._done and len(weights) else None
            sums, k = self._advance(sweeps, series), self._done
            self._moments[k + 1 - sweeps : k + 1] = self._rows(sums)
            if k == 1 and len(self._weights):
                for rows in chunks(len(self._field)):
                    terms = self._weights[0] * self._previous[rows] + self._weights[1] * self._current[rows]
                    self._field[rows] = self._level + terms
            if k % stride < sweeps and k < last:
                yield k / last

    def terms(self) -> Iterator[np.ndarray]:
        """In place of ``extend``: views of T_k(X) u for k = 0, 1, ..., each valid until the next is asked for.

        Unless the operator ``leaks``, u is the start less a constant.
        """
        while True:
            yield self._current[: len(self._field)]
            self._advance(1, None)

    def _advance(self, sweeps: int, series: Series | None) -> np.ndarray:
        """Take the recurrence on, and return the sums of each sweep."""
        operator, scale = self._operator, 2 / (self._bound or 1.0)
        a, b, c = (2 * scale, 2.0, -1.0) if self._done else (scale, 1.0, 0.0)
        is_fused = operator.losses is None  # The sweeps of an operator with losses cannot add to a series.
        sums = operator.recur(self._current, self._previous, a, b, c, sweeps, series if is_fused else None)
        if sweeps % 2:
            self._current, self._previous = self._previous, self._current
        if series is not None and not is_fused:
            total, shares = series
            for share, term in zip(shares[::-1], (self._current, self._previous), strict=False):
                total += share * term[: len(total)]
        self._done += sweeps
        return sums

    def _sweeps_at_once(self, left: int, stride: int) -> int:
        """Only the last two vectors survive, so more at once are possible only if the sums are all that counts."""
        if self._done % 2 == 0 or left == 1:
            return 1
        adds_apart = len(self._weights) and self._operator.losses is not None
        sums_suffice = (self._depth or not self._regions) and not adds_apart
        if not sums_suffice or left < _DEEP:
            return 2
        return _MANY if min(left, stride) >= _MANY else _DEEP

    def amounts(self, taus: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each τ that ``extend`` has reached: Σ V u over all particles, then over each region. Collective."""
        moments = allreduce(self._comm, self._moments[: self._done + 1])
        if self._depth:
            total, square, cross = moments.T
            moments = np.empty((2 * self._done + 1, 2))
            moments[0::2] = np.c_[2 * total - total[0], (2 * square - square[0]) / self._depth]
            moments[1::2] = np.c_[2 * total[1:] - total[1:2], (2 * cross[1:] - cross[1:2]) / self._depth]
        series = map(self._coefficients, taus)
        changing = np.array([c @ moments[: len(c)] for c in series]).reshape(len(taus), len(self._sizes))
        return changing + self._level * self._sizes

    def vectors(self) -> dict[str, np.ndarray]:
        """Views of what a checkpoint must keep per particle, beside the field."""
        return {"current": self._current[: len(self._field)], "previous": self._previous[: len(self._field)]}

    def get_state(self) -> dict[str, Any]:
        """The rest of the recurrence's state. Collective."""
        moments = allreduce(self._comm, self._moments[: self._done + 1])
        series = {"bound": self._bound, "weights": self._weights, "moments": moments}
        return series | {"level": self._level, "depth": self._depth}

    def set_state(self, state: dict[str, Any]) -> None:
        self._level, self._depth, self._done = state["level"], state["depth"], len(state["moments"]) - 1
        self._bound, self._weights = state["bound"], state["weights"]
        self._moments = np.array(state["moments"]) * (self._comm.rank == 0)

    def _coefficients(self, tau: float) -> np.ndarray:
        return coefficients(tau * self._bound / 2, self._tolerance)

    def _rows(self, sums: np.ndarray) -> np.ndarray:
        """The moments of the latest sweeps, from their sums."""
        if self._depth:
            return sums
        if not self._regions:
            return sums[:, :1]
        vectors, sizes = (self._previous, self._current)[-len(sums) :], self._operator.sizes
        amounts = [[region.local_amount(sizes, vector) for region in self._regions] for vector in vectors]
        return np.concatenate([sums[:, :1], amounts], axis=1)


def series_fields(
    operator: SymmetricOperator,
    field: np.ndarray,
    taus: np.ndarray,
    tolerance: float,
    *,
    as_source: bool = False,
) -> np.ndarray:
    """exp(τ A) ``field``, with a row for each of the rising, positive ``taus``, from one recurrence. Collective.

    With ``as_source`` it is the integral of that up to τ: what a steady source has built up by then.
    """
    from scipy.fft import dct

    bound = operator.bound or 1.0
    lengths = np.maximum.accumulate([len(coefficients(tau * bound / 2, tolerance)) for tau in taus])
    count = int(lengths[-1]) + 1
    # The Chebyshev coefficients of a function are the cosine transform of its values at these rates.
    exponents = np.outer(taus, bound * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2)
    values = -np.expm1(-exponents) / exponents * taus[:, None] if as_source else np.exp(-exponents)
    weights = dct(values) / count
    weights[:, 0] /= 2
    # The integral of a constant grows, so none is taken out of the series.
    terms = Chebyshev(operator, field, [], tolerance, leaks=True).terms()
    results, batch = np.zeros((len(taus), len(field))), np.empty((_BATCH, len(field)))
    for first in range(0, count, _BATCH):
        used = min(_BATCH, count - first)
        for k in range(used):
            batch[k] = next(terms)
        active = slice(int(np.searchsorted(lengths, first)), None)
        results[active] += weights[active, first : first + used] @ batch[:used]
    return results


def level_and_depth(
    operator: SymmetricOperator, field: np.ndarray, regions: Sequence[Region]
) -> tuple[float, float]:
    """(a, b) if the field is a + b × the fraction inside the only region, as after a bleach; else (mean, 0)."""
    comm, sizes = operator.ghosts.comm, operator.sizes
    amount, size = allreduce(comm, [sizes @ field, sizes.sum()])
    if len(regions) == 1:
        rows, fraction = regions[0]
        outside = np.ones(len(field), bool)
        outside[rows] = False
        extremes = [field.max(initial=-np.inf, where=outside), -field.min(initial=np.inf, where=outside)]
        level, negated = allreduce(comm, extremes, MPI.MAX)
        if level == -negated:
            pieces = [(field[rows[part]] - level, fraction[part].astype(float)) for part in chunks(len(rows))]
            along, norm = allreduce(comm, sum((np.array([u @ r, r @ r]) for u, r in pieces), np.zeros(2)))
            depth = along / norm if norm else 0.0
            misfit = max((np.abs(u - depth * r).max() for u, r in pieces), default=0.0)
            if allreduce(comm, misfit, MPI.MAX) < 1e-13 * abs(depth):
                return float(level), float(depth)
    return float(amount / size), 0.0
