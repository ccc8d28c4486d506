"""Coulomb potentials and forces in a periodic box, by the particle-particle particle-mesh method.

1 / r is split into erfc(αr) / r, summed over pairs, and a smooth rest, solved on a mesh with Hockney and
Eastwood's influence function and differentiated in Fourier space.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ppmpy.domain import Box
from ppmpy.mesh.field import Field
from ppmpy.mesh.fourier import Convolution, wavenumbers
from ppmpy.mesh.mesh import Mesh
from ppmpy.mesh.placement import Placement
from ppmpy.particles import Particles
from ppmpy.particles.kernels import pair_kernel
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce

_KERNEL, _ORDER = "quartic", 5
#: Deserno and Holm's series in (hα)² for the square of the mesh's force error, at this order.
_MESH_ERROR = (1 / 23232, 7601 / 13628160, 143 / 69120, 517231 / 106536960, 106640677 / 11737571328)
_PAIRS_PER_NODE = 3.0  # the pairs that take as long as a mesh node


class Coulomb(NamedTuple):
    """The potential at and the force on the owned particles, and the energy of all."""

    potential: np.ndarray
    force: np.ndarray
    energy: float


class P3M:
    """Sums q / (4 pi r) over all other particles and all periodic images, in three dimensions. Collective.

    >>> potential, force, energy = P3M(particles, "charge", tolerance=1e-5).evaluate()

    Args:
        tolerance: The root-mean-square error of the forces, as a fraction of the force between two typical
            charges at the mean spacing. It is estimated for charges that fill the box evenly.
        cutoff: The range of the pairs; by default the cheapest for this tolerance.
        neutralise: Offset a net charge by a uniform background instead of refusing it.

    Attributes:
        cutoff, alpha, mesh: What was chosen.
    """

    def __init__(
        self,
        particles: Particles,
        charge: str,
        *,
        tolerance: float = 1e-4,
        cutoff: float | None = None,
        neutralise: bool = False,
    ) -> None:
        box = particles.topology.box
        if box.dimension != 3 or not box.periodic.all():
            raise InputError(f"P3M needs a periodic box in 3D, not {box}; in open space use ppmpy.nbody")
        if not 1e-9 <= tolerance <= 0.1:
            raise InputError(f"the tolerance must lie between 1e-9 and 0.1, not {tolerance}")
        if cutoff is not None and not 0 < cutoff < box.lengths.min() / 2:
            raise InputError(
                f"the cutoff must lie between 0 and half of the shortest edge of {box}, not {cutoff}"
            )
        self._particles, self._charge, self._neutralise = particles, charge, neutralise
        self.cutoff, self.alpha, shape = _tune(box, particles.count(), tolerance, cutoff)
        self.mesh = Mesh(box, shape, comm=particles.comm)
        self._convolution = Convolution(self.mesh.layout, shape)
        self._symbols = [self._convolution.tabulate(partial(self._symbol, axis)) for axis in (None, 0, 1, 2)]

    def evaluate(self) -> Coulomb:
        """For the particles as they are now; they need not have migrated."""
        particles, mesh = self._particles, self.mesh
        placement = Placement(mesh, particles, _KERNEL)
        q = placement.strengths(self._charge)
        if q.ndim != 1:
            raise InputError(f"a charge is one number, but {self._charge!r} has the shape {q.shape[1:]}")
        net, gross = allreduce(mesh.comm, [q.sum(), abs(q).sum()])
        if abs(net) > 1e-6 * gross and not self._neutralise:
            raise InputError(f"the charges sum to {net:.6g}; balance them, or pass neutralise=True")

        density = placement.deposit(q, {}) / mesh.cell_volume
        smooth = np.stack([self._convolution.apply(density, symbol) for symbol in self._symbols], axis=-1)
        far = placement.interpolate(Field(mesh, smooth, mesh.walls).ghosted())
        # The mesh includes each particle's own cloud, and its mean is zero where that of the whole should be.
        own = q * self.alpha / (2 * np.pi**1.5) + net / (4 * self.alpha**2 * mesh.box.lengths.prod())
        sums = {"potential": far[:, 0] - own, "force": q[:, None] * far[:, 1:]}
        near = Particles.from_owned(particles.topology, particles.x, particles.ids, charge=q, **sums)
        Neighbours(near, self.cutoff).apply(_short_range, alpha=self.alpha)
        return Coulomb(
            near["potential"], near["force"], float(allreduce(mesh.comm, q @ near["potential"])) / 2
        )

    def _symbol(self, axis: int | None, modes: Sequence[np.ndarray]) -> np.ndarray:
        """The influence function for the potential, or for the field along ``axis``."""
        factor: Any = 1.0
        square: Any = 0.0
        for a, (n, h, mode) in enumerate(zip(self.mesh.shape, self.mesh.spacing, modes, strict=True)):
            k, aliases = wavenumbers(n, h), np.fft.fftfreq(n) + np.arange(-8, 9)[:, None]
            power = np.sinc(aliases) ** (2 * _ORDER)
            along = np.exp(-((k / (2 * self.alpha)) ** 2)) * power[8] / power.sum(axis=0) ** 2
            if a == axis:
                along = -1j * k * along * (2 * np.arange(n) != n)  # the shortest wave has no direction
            factor, square = factor * along[mode], square + k[mode] ** 2
        return factor / np.where(square > 0, square, np.inf)


@pair_kernel(reads="charge", adds=("potential", "force"))
def _short_range(p: Any, q: Any, dx: Any, r2: float, alpha: float) -> None:
    """The potential erfc(αr) / (4 pi r), and its force."""
    r = math.sqrt(r2)
    potential = math.erfc(alpha * r) / (4 * math.pi * r)
    push = p.charge * q.charge * (potential + alpha / (2 * math.pi**1.5) * math.exp(-alpha * alpha * r2)) / r2
    p.potential += q.charge * potential
    q.potential += p.charge * potential
    p.force -= push * dx
    q.force += push * dx


def _tune(box: Box, count: int, tolerance: float, cutoff: float | None) -> tuple[float, float, list[int]]:
    """The cheapest cutoff, α and mesh for which the pairs and the mesh each err by half of ``tolerance``."""
    from scipy.fft import next_fast_len

    spacing = (box.lengths.prod() / max(count, 1)) ** (1 / 3)  # the unit of length in the estimates
    error, longest = tolerance / 2, 0.499 * box.lengths.min() / spacing
    products = np.geomspace(1e-3, 1.2, 200)  # of h and α
    mesh_errors = products**_ORDER * np.sqrt(
        math.sqrt(2 * np.pi) * np.polyval(_MESH_ERROR[::-1], products**2)
    )
    choices = []
    for reach in [cutoff / spacing] if cutoff else np.geomspace(min(1, longest), min(12, longest), 40):
        # Kolafa and Perram: the pairs left out make an error of 2 exp(-α² reach²) / sqrt(reach).
        alpha = math.sqrt(max(math.log(2 / error / math.sqrt(reach)), 2)) / reach
        h = np.interp(error / math.sqrt(alpha), mesh_errors, products) / alpha
        shape = [next_fast_len(max(math.ceil(edge / spacing / h), 6), real=True) for edge in box.lengths]
        cost = count * 2 * np.pi / 3 * reach**3 + _PAIRS_PER_NODE * math.prod(shape)
        choices.append((cost, float(reach * spacing), float(alpha / spacing), shape))
    return min(choices)[1:]
