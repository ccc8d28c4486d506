"""Particle strength exchange: diffusion on arbitrary particles, which conserves mass.

After Degond and Mas-Gallic, as in Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology", Eq. 28.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Conditions
from ppmpy.domain.layers import INSIDE, places
from ppmpy.operators.diffusivity import diffusivities
from ppmpy.operators.scattered import moments
from ppmpy.operators.scattered.images import Images
from ppmpy.operators.scattered.kernel_operator import KernelOperator, floats_to_diffuse
from ppmpy.operators.scattered.moments import monomials, profile
from ppmpy.particles import Particles
from ppmpy.runtime.checks import one_of, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.stepping.explicit import Stepper, longest_step, rk2


class PSE(KernelOperator):
    """div(D grad u) ≈ Σ_q V_q (u_q - u_p) η(x_q - x_p; (D_p + D_q) / 2), for concentrations u. Collective.

    η is scaled so that its moments are exact when summed over a lattice of the given spacing.

    >>> pse = PSE(particles, 0.1, spacing=h)
    >>> rate = pse("u")
    >>> pse.advance("u", 2.0)

    Args:
        diffusivity: A number, a tensor or its diagonal, or the name of a property that holds one of those.
        volume: A number or a property; by default that of a cell of ``spacing``, or else the property "volume".
        spacing: Between particles, one number or one per axis; by default from their mean volume.
        width: The kernel's core size ε; by default the spacing.
        cutoff: By default 3ε at order 2, and 4ε at order 4.
        kernel: The profile, "gaussian" or "algebraic".
        order: 2 or 4. At order 4, and with a tensor, some weights are negative.
        walls: "neumann", "dirichlet", ``Dirichlet(value)`` or "free"; or a dict of those by wall.
    """

    def __init__(
        self,
        particles: Particles,
        diffusivity: str | ArrayLike = 1.0,
        *,
        volume: str | float | None = None,
        spacing: ArrayLike | None = None,
        width: float | None = None,
        cutoff: float | None = None,
        kernel: str = "gaussian",
        order: int = 2,
        walls: Conditions = "neumann",
    ) -> None:
        one_of("kernel", kernel, moments.PROFILES)
        if order not in ((2, 4) if kernel == "gaussian" else (2,)):
            raise InputError(f"the Gaussian kernel has order 2 or 4, and the algebraic one 2, not {order!r}")
        super().__init__(particles, volume, spacing, Images(particles.topology.box, walls, "neumann"))
        self._diffusivity, self._kind = diffusivity, moments.PROFILES[kernel]
        self._watched += [diffusivity] if isinstance(diffusivity, str) else []
        self._powers = moments.exponents(len(self.spacing), range(2, int(order) + 1, 2))
        self._order, self._chosen = order, (width, cutoff)
        self._fit()
        self._prepare()

    def max_step(self, *, stepper: Stepper = rk2) -> float:
        """The longest step that Gershgorin's bound proves stable. Collective."""
        self._prepare()
        return longest_step(stepper, self._fastest)

    def advance(self, name: str, duration: float, *, dt: float | None = None, stepper: Stepper = rk2) -> None:
        """Let the property ``name`` diffuse for ``duration``, in equal steps of at most ``dt``. Collective.

        The default is half of ``max_step``, at which weights that are positive keep u positive.
        Volumes and diffusivities stay as they are at the start.
        """
        u, limit = floats_to_diffuse(self.particles, name), self.max_step(stepper=stepper)
        if dt is not None and positive("the step", dt) > limit:
            raise InputError(f"the step {dt} may be unstable; the limit for these particles is {limit:.6g}")
        steps = (
            math.ceil(positive("the duration", duration) / (dt or limit / 2) * (1 - 1e-12)) if duration else 0
        )
        for _ in range(steps):
            u[...] = stepper(lambda t, values: self._apply(values), 0.0, u, duration / steps)

    def _fit(self) -> None:
        width, cutoff = self._chosen
        width = positive("the width", self.spacing.max() if width is None else width)
        self._find_neighbours(width, (2 + self._order / 2) * width if cutoff is None else cutoff, "diagonal")
        # One polynomial for each entry D_ab, whose term in the operator is ∂_a ∂_b.
        unit = np.eye(len(self.spacing), dtype=int)
        wanted = [moments.wanted_moments(self._powers, {tuple(a + b): 1}, width) for a in unit for b in unit]
        self._polynomials = self._fit_to_lattice(self._kind, 2, self._powers, np.array(wanted))

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lists, slots = self._neighbours.lists, np.arange(len(self._volumes))
        i, j = lists.firsts(), lists.partners.astype(np.int64)
        rows, weights = np.r_[i, j], np.tile(self._weights, 2)
        values = np.r_[weights, -np.bincount(rows, weights, len(slots))]
        return np.r_[rows, slots], np.r_[j, i, slots], values / self._volumes[np.r_[rows, slots]]

    def _compute_weights(self, volumes: np.ndarray) -> None:
        halo, dimension = self._neighbours.halos[0], len(self.spacing)
        values = diffusivities(self.particles, self._diffusivity)
        values = halo.get(values) if isinstance(self._diffusivity, str) else values
        if values.ndim == 1:
            powers, polynomials = self._powers, self._polynomials[:: dimension + 1].sum(axis=0, keepdims=True)
            used = (powers % 2 == 0).all(axis=1)  # the others vanish by symmetry
            powers, polynomials = powers[used], polynomials[:, used]
        else:
            # A tensor's mirror image is mirrored too, which keeps the exchange through a wall symmetric.
            flips = np.where(
                (places(halo.images, dimension) != INSIDE) & ~self.particles.topology.box.periodic, -1, 1
            )
            values = values * flips[:, :, None] * flips[:, None, :]
            powers, polynomials = self._powers, self._polynomials
        values = np.broadcast_to(values.reshape(-1, len(polynomials)), (len(halo), len(polynomials)))
        x, self._volumes = halo.positions(self.particles.x), halo.get(volumes)
        kernel = self._kind, self.width, self.cutoff, powers, np.ascontiguousarray(polynomials)
        starts, partners = self._neighbours.lists
        with timers("pairs"):
            self._weights, totals = _weights(starts, partners, x, self._volumes, values.copy(), *kernel)
        rates = np.zeros(len(volumes))
        halo.put(totals / self._volumes, rates)
        self._fastest = 2 * float(allreduce(self.particles.comm, rates.max(initial=0), MPI.MAX))

    def _sum(self, u: np.ndarray) -> np.ndarray:
        return _exchange(*self._neighbours.lists, self._weights, u) / self._volumes


@jit(fastmath=FAST)
def _weights(
    starts: np.ndarray,
    partners: np.ndarray,
    x: np.ndarray,
    volumes: np.ndarray,
    diffusivity: np.ndarray,
    kind: int,
    width: float,
    cutoff: float,
    powers: np.ndarray,
    polynomials: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """V_p V_q η for each pair, with η = profile(r) P(z) / r²; and the sum of their sizes for each slot."""
    weights, totals, terms = np.zeros(len(partners)), np.zeros(len(x)), np.empty(len(powers))
    for i in range(len(x)):
        for k in range(starts[i], starts[i + 1]):
            j = partners[k]
            r2, value = monomials(x, i, j, width, powers, terms), 0.0
            if 1e-20 < r2 < (cutoff / width) ** 2:
                for entry in range(len(polynomials)):
                    mean = (diffusivity[i, entry] + diffusivity[j, entry]) / 2
                    for term in range(len(terms)):
                        value += mean * polynomials[entry, term] * terms[term]
                weights[k] = volumes[i] * volumes[j] * profile(kind, r2) * value / r2
                totals[i] += abs(weights[k])
                totals[j] += abs(weights[k])
    return weights, totals


@jit(fastmath=FAST)
def _exchange(starts: np.ndarray, partners: np.ndarray, weights: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The strength that each slot gains per time: what one of a pair gains, the other loses."""
    gains = np.zeros(len(u))
    for i in range(len(u)):
        own, gain = u[i], 0.0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            flux = weights[k] * (u[partners[k]] - own)
            gain += flux
            gains[partners[k]] -= flux
        gains[i] += gain
    return gains
