"""Any derivative on scattered particles.

Eq. 9 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology", with the correction of Schrader,
Reboux and Sbalzarini known as DC-PSE.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Conditions
from ppmpy.operators.scattered import moments
from ppmpy.operators.scattered.images import Images
from ppmpy.operators.scattered.kernel_operator import KernelOperator
from ppmpy.operators.scattered.moments import GAUSSIAN, monomials, profile
from ppmpy.particles import Particles
from ppmpy.runtime.checks import positive, whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import collective
from ppmpy.runtime.timers import timers


class Derivative(KernelOperator):
    """∂^β u ≈ Σ_q V_q (u_q ± u_p) η(x_q - x_p), where η is a Gaussian times a polynomial. Collective.

    >>> du_dy = Derivative(particles, (0, 1), spacing=h)("u")
    >>> laplacian = Derivative(particles, {(2, 0): 1, (0, 2): 1}, order=4, spacing=h)

    Args:
        terms: β, the number of derivatives along each axis; or a mapping from several β to their factors.
        order: Of accuracy.
        corrected: Fit the polynomial to each particle's own neighbours. The order then holds on any particles,
            and next to free walls. Otherwise one polynomial, fitted to a lattice, serves all, and the sign is +
            for odd derivatives, so that the sum conserves Σ V u.
        volume, spacing, width, cutoff, walls: As for ``PSE``; the width and cutoff grow with the order.
    """

    def __init__(
        self,
        particles: Particles,
        terms: Sequence[int] | Mapping[tuple[int, ...], float],
        *,
        order: int = 2,
        corrected: bool = True,
        volume: str | float | None = None,
        spacing: ArrayLike | None = None,
        width: float | None = None,
        cutoff: float | None = None,
        walls: Conditions = "free",
    ) -> None:
        super().__init__(particles, volume, spacing, Images(particles.topology.box, walls, "free"))
        dimension = len(self.spacing)
        factors = dict(terms) if isinstance(terms, Mapping) else {tuple(np.atleast_1d(terms).tolist()): 1.0}
        for beta in factors or [()]:
            if (
                np.shape(beta) != (dimension,)
                or not all(isinstance(n, Integral) and int(n) >= 0 for n in beta)
                or not any(beta)
            ):
                raise InputError(
                    f"a derivative is a count for each of {dimension} axes, not all 0, not {beta}"
                )
        whole("the order", order)
        self._degree = max(map(sum, factors)) + order - 1
        self._corrected, self._powers = corrected, moments.exponents(dimension, range(1, self._degree + 1))
        self._factors, self._chosen = factors, (width, cutoff)
        self._fit()
        self._prepare()

    def _fit(self) -> None:
        width, cutoff = self._chosen
        natural = self.spacing.max() * max(1, (self._degree + 1) / 2.5)
        width = positive("the width", natural if width is None else width)
        self._find_neighbours(
            width, (2.5 if self._corrected else 3.5) * width if cutoff is None else cutoff, "one-sided"
        )
        wanted = moments.wanted_moments(self._powers, self._factors, width)
        self._given = (
            wanted if self._corrected else self._fit_to_lattice(GAUSSIAN, 0, self._powers, wanted[None])[0]
        )

    def _needs_its_spacing(self) -> bool:
        return not self._corrected

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lists, slots = self._neighbours.lists, np.arange(len(self._own))
        i, j = lists.firsts(), lists.partners.astype(np.int64)
        diagonal = self._own - np.bincount(i, self._weights, len(slots))
        return np.r_[i, slots], np.r_[j, slots], np.r_[self._weights, diagonal]

    def _compute_weights(self, volumes: np.ndarray) -> None:
        halo = self._neighbours.halos[0]
        x, real = halo.positions(self.particles.x), ~(self._neighbours.outside | halo.mirrored)
        volumes = halo.get(volumes)
        kernel = self.width, self._powers, self._given, bool(self._corrected)
        starts, partners = self._neighbours.lists
        with timers("pairs"):
            self._weights, self._own, failed = _weights(starts, partners, x, volumes, real, *kernel)
        ids = halo.get(self.particles.ids)
        with collective(self.particles.comm):
            if failed >= 0:
                raise InputError(
                    f"the {starts[failed + 1] - starts[failed]} neighbours of particle {ids[failed]} within "
                    f"{self.cutoff:.4g} are too few, or too nearly aligned, to meet {len(self._powers)} moment "
                    "conditions; use a larger width or a lower order"
                )

    def _sum(self, u: np.ndarray) -> np.ndarray:
        return _weighted_sum(*self._neighbours.lists, self._weights, self._own, u)


@jit(fastmath=FAST)
def _weights(
    starts: np.ndarray,
    partners: np.ndarray,
    x: np.ndarray,
    volumes: np.ndarray,
    real: np.ndarray,
    width: float,
    powers: np.ndarray,
    given: np.ndarray,
    corrected: bool,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The weights of u_q - u_p, that of u_p, and a slot that has none, or -1.

    ``given`` holds the moments to meet if ``corrected``, and else the polynomial.
    """
    size = len(powers)
    weights, own = np.zeros(len(partners)), np.zeros(len(x))
    terms, gram, polynomial = np.empty(size), np.empty((size, size)), given.copy()
    for i in range(len(x)):
        if not real[i]:
            continue
        if corrected:
            gram[:] = 0
            for k in range(starts[i], starts[i + 1]):
                weight = volumes[partners[k]] * profile(
                    GAUSSIAN, monomials(x, i, partners[k], width, powers, terms)
                )
                for a in range(size):
                    for b in range(a + 1):
                        gram[a, b] += weight * terms[a] * terms[b]
            if not _solve(gram, given, polynomial):
                return weights, own, i
        for k in range(starts[i], starts[i + 1]):
            weight = volumes[partners[k]] * profile(
                GAUSSIAN, monomials(x, i, partners[k], width, powers, terms)
            )
            for a in range(size):
                weights[k] += weight * polynomial[a] * terms[a]
                if not corrected and powers[a].sum() % 2:
                    own[i] += 2 * weight * polynomial[a] * terms[a]
    return weights, own, -1


@jit(fastmath=FAST)
def _solve(lower: np.ndarray, right: np.ndarray, out: np.ndarray) -> bool:
    """Cholesky's method on the lower triangle, in place. False if the matrix is singular to rounding."""
    for a in range(len(out)):
        for b in range(a + 1):
            rest = lower[a, b]
            for c in range(b):
                rest -= lower[a, c] * lower[b, c]
            if a == b and not rest > 1e-11 * lower[a, a]:
                return False
            lower[a, b] = math.sqrt(rest) if a == b else rest / lower[b, b]
        out[a] = right[a]
        for b in range(a):
            out[a] -= lower[a, b] * out[b]
        out[a] /= lower[a, a]
    for a in range(len(out) - 1, -1, -1):
        out[a] /= lower[a, a]
        for b in range(a):
            out[b] -= lower[a, b] * out[a]
    return True


@jit(fastmath=FAST)
def _weighted_sum(
    starts: np.ndarray, partners: np.ndarray, weights: np.ndarray, own: np.ndarray, u: np.ndarray
) -> np.ndarray:
    sums = np.empty(len(u))
    for i in range(len(u)):
        total = own[i] * u[i]
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += weights[k] * (u[partners[k]] - u[i])
        sums[i] = total
    return sums
