"""What the linear operators on scattered particles share: their scales, walls and stored weights."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.operators.scattered import moments
from ppmpy.operators.scattered.images import Images
from ppmpy.particles import Particles
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.timers import timers

_MOST_NEIGHBOURS = 10**6


class KernelOperator(ABC):
    """A weight for each listed pair, worked out again when the particles move or a property in it changes."""

    def __init__(
        self, particles: Particles, volume: str | float | None, spacing: ArrayLike | None, images: Images
    ) -> None:
        dimension = particles.topology.box.dimension
        self.particles = particles
        self._images = images
        if spacing is None:
            volume = "volume" if volume is None else volume
            mean = particles.sum(volume) / max(particles.count(), 1) if isinstance(volume, str) else volume
            spacing = positive("the mean volume of the particles", mean) ** (1 / dimension)
        if np.shape(spacing) not in ((), (dimension,)):
            raise InputError(f"the spacing must be one number, or {dimension} of them, not {spacing!r}")
        self.spacing = np.array([positive("the spacing", h) for h in np.full(dimension, spacing).tolist()])
        self._volume = float(self.spacing.prod()) if volume is None else volume
        self._watched = [self._volume] if isinstance(self._volume, str) else []
        self._seen: list[np.ndarray] = []
        self._builds = 0

    def __call__(self, u: str | np.ndarray) -> np.ndarray:
        """Apply the operator to a property, or to an array with a row for each owned particle. Collective."""
        values = checked_rows(self.particles, u)
        self._prepare()
        return self._apply(values)

    @abstractmethod
    def _compute_weights(self, volumes: np.ndarray) -> None:
        """Work out the weights from the owned particles' volumes. Collective."""

    @abstractmethod
    def _sum(self, u: np.ndarray) -> np.ndarray:
        """The operator in each slot, given the value in each."""

    def _find_neighbours(self, width: float, cutoff: float, scheme: str) -> None:
        self.width, cutoff = width, positive("the cutoff", cutoff)
        if np.prod(2 * cutoff / self.spacing) > _MOST_NEIGHBOURS:
            raise InputError(f"the cutoff {cutoff} spans far too many spacings of {self.spacing.min():.3g}")
        self.cutoff = moments.between_shells(self.spacing, cutoff)
        self._neighbours = Neighbours(
            self.particles, self.cutoff, scheme=scheme, mirrors=self._images.mirrors
        )

    def _fit_to_lattice(self, kind: int, falloff: int, powers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Polynomials that, times the profile over r^falloff, have these moments on a lattice of particles."""
        z = moments.lattice_points(self.spacing, self.cutoff) / self.width
        weights = np.array([moments.profile(kind, r2) / r2 ** (falloff / 2) for r2 in (z**2).sum(axis=1)])
        found = moments.lattice_coefficients(z, weights * self.spacing.prod(), powers, wanted)
        if found is None:
            raise InputError(
                f"a width of {self.width:.4g} and a cutoff of {self.cutoff:.4g} reach too few particles "
                f"at a spacing of {self.spacing.max():.4g}; make them larger"
            )
        return found

    def _prepare(self) -> None:
        """Bring the lists and the weights up to date. Collective."""
        self._neighbours.refresh()
        current = [self.particles[name] for name in self._watched]
        same = self._builds == self._neighbours.builds and all(map(np.array_equal, current, self._seen))
        if allreduce(self.particles.comm, int(same), MPI.MIN):
            return
        given = self.particles[self._volume] if isinstance(self._volume, str) else self._volume
        with collective(self.particles.comm):
            if np.ndim(given) > 1:
                raise InputError(f"the volume {self._volume!r} must be one number for each particle")
            volumes = np.full(len(self.particles), given, float)
            if (bad := ~(np.isfinite(volumes) & (volumes > 0))).any():
                row = bad.argmax()
                raise InputError(
                    f"particle {self.particles.ids[row]} needs a positive volume, not {volumes[row]}"
                )
        self._mirrored = self._images.image_values(self._neighbours.halos[0].images)
        self._compute_weights(volumes)
        self._builds, self._seen = self._neighbours.builds, [values.copy() for values in current]

    def _apply(self, values: np.ndarray) -> np.ndarray:
        halo, (slots, sign, offset) = self._neighbours.halos[0], self._mirrored
        columns = columns_of(values)
        result = np.zeros(columns.shape)
        for column, out in zip(columns, result, strict=True):
            u = halo.get(column.astype(float, copy=False))
            u[slots] = sign * u[slots] + offset
            with timers("pairs"):
                sums = self._sum(u)
            halo.put(sums, out)
        return np.ascontiguousarray(result.T).reshape(values.shape)


def checked_rows(particles: Particles, u: str | np.ndarray) -> np.ndarray:
    """A property, or an array once it is known to have a real row for each owned particle. Collective."""
    particles.agree_on_properties()
    with collective(particles.comm):
        values = np.asarray(particles[u] if isinstance(u, str) else u)
        if values.shape[:1] != (len(particles),) or values.dtype.kind not in "biuf":
            raise InputError(
                f"{len(particles)} particles need as many rows of real values, "
                f"not an array of shape {values.shape} and type {values.dtype}"
            )
    return values


def columns_of(values: np.ndarray) -> np.ndarray:
    """One array for each component of the particles' values."""
    return values.reshape(len(values), int(np.prod(values.shape[1:]))).T


def floats_to_diffuse(particles: Particles, name: str) -> np.ndarray:
    """The property ``name``, which must hold floats since it is advanced in place. Collective."""
    particles.agree_on_properties()
    values = particles[name]
    if values.dtype.kind != "f":
        raise InputError(f"{name!r} must hold floats to diffuse, not values of type {values.dtype}")
    return values
