"""What the linear operators on scattered particles share: their scales, walls and stored weights."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.operators.scattered import moments
from ppmpy.operators.scattered.images import Images
from ppmpy.operators.scattered.system import System, assemble
from ppmpy.particles import Particles
from ppmpy.particles.columns import as_column
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.checks import finite_array, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective, offset_and_total
from ppmpy.runtime.timers import timers

_MOST_NEIGHBOURS = 10**6
_DRIFT = (
    1.05  # the factor by which particles may outgrow a spacing that the user has fixed, without a warning
)


class KernelOperator(ABC):
    """A weight for each listed pair, worked out again when the particles move or a property in it changes.

    A spacing that comes from the mean volume follows it, and so do the width and the cutoff unless they were given.
    """

    def __init__(
        self, particles: Particles, volume: str | float | None, spacing: ArrayLike | None, images: Images
    ) -> None:
        dimension = particles.topology.box.dimension
        self.particles = particles
        self._images = images
        self._follows_volume = spacing is None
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
        self._fitted_to: float | None = None  # the mean volume, where that can change
        self._system: tuple[tuple[float, float], np.ndarray, System] | None = None

    def __call__(self, u: str | np.ndarray) -> np.ndarray:
        """Apply the operator to a property, or to an array with a row for each owned particle. Collective."""
        values = checked_rows(self.particles, u)
        self._prepare()
        return self._apply(values)

    def matrix(self) -> Any:
        """The operator as a new ``petsc4py.PETSc.Mat`` A, whose rows on a rank are its particles in their order.

        Walls that hold a value other than 0 add a constant: ``op(u)`` is A u + ``op(0 * u)``. Collective.
        """
        self._prepare()
        halo, (slots, sign, _) = self._neighbours.halos[0], self._mirrored
        first, total = offset_and_total(self.particles.comm, len(self.particles))
        numbers, signs = halo.get(first + np.arange(len(self.particles))), np.ones(len(halo))
        signs[slots] = sign
        i, j, values = self._entries()
        # Every row has its diagonal, even that of a particle without neighbours, so that it can be shifted.
        real, own = ~halo.mirrored[i] & (values != 0), first + np.arange(len(self.particles))
        rows, columns = np.r_[own, numbers[i[real]]], np.r_[own, numbers[j[real]]]
        values = np.r_[np.zeros(len(own)), (values * signs[j])[real]]
        return assemble(self.particles.comm, len(own), total, rows, columns, values)

    def solve(
        self,
        right: str | ArrayLike,
        *,
        identity: float = 0.0,
        factor: float = 1.0,
        fixed: str | ArrayLike = False,
        values: str | ArrayLike = 0.0,
        guess: str | ArrayLike | None = None,
        tolerance: float = 1e-10,
    ) -> np.ndarray:
        """The u with ``identity * u + factor * op(u) = right``, and with ``values`` where ``fixed``. Collective.

        A Poisson problem fixes the particles on its boundary, or has a Dirichlet wall. An implicit Euler step is
        ``solve("u", identity=1, factor=-dt)``. Each array has a row for each owned particle, or is a property's
        name, or one number for all. ``tolerance`` is the factor by which the residual is reduced.
        """
        self._prepare()
        particles, comm = self.particles, self.particles.comm
        with collective(comm):
            if not 0 < tolerance < 1:
                raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}")
            terms = tuple(finite_array("identity and factor", [identity, factor]).tolist())
            b = _per_particle(particles, "right", right, None)
            held = _per_particle(particles, "fixed", fixed, np.empty(0, bool))
            if held.any() and not isinstance(values, str) and np.shape(values) == b.shape:
                values = np.where(
                    held.reshape(-1, *[1] * (b.ndim - 1)), values, 0.0
                )  # the others may be anything
            given = _per_particle(particles, "values", values if held.any() else 0.0, b)
            start = None if guess is None else _per_particle(particles, "guess", guess, b)
        if not (identity or (self._images.sign < 0).any() or allreduce(comm, int(held.sum()))):
            raise InputError(
                "any constant can be added to the solution; pass fixed= for at least one particle, or give the "
                "operator a Dirichlet wall"
            )
        same = self._system is not None and self._system[0] == terms and np.array_equal(self._system[1], held)
        if not allreduce(comm, int(same), MPI.MIN) or self._system is None:
            self._system = terms, held, System(comm, self.matrix(), identity, factor, held)
        walls = factor * self._apply(np.zeros(len(particles)))
        result = np.empty(columns_of(b).shape)
        for k, (column, at_fixed) in enumerate(zip(columns_of(b), columns_of(given), strict=True)):
            first = None if start is None else columns_of(start)[k]
            result[k] = self._system[2].solve(column - walls, at_fixed, first, tolerance)
        return np.ascontiguousarray(result.T).reshape(b.shape)

    @abstractmethod
    def _fit(self) -> None:
        """Choose the width and the cutoff for the spacing, find the neighbours, and fit the kernel. Collective."""

    @abstractmethod
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``_sum`` as a matrix over the slots: the rows, columns and values of entries that add up."""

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
        self.particles.agree_on_properties()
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
        self._follow(volumes)
        self._system = None
        self._mirrored = self._images.image_values(self._neighbours.halos[0].images)
        self._compute_weights(volumes)
        self._builds, self._seen = self._neighbours.builds, [values.copy() for values in current]

    def _follow(self, volumes: np.ndarray) -> None:
        """Fit the kernel anew if the particles have grown or shrunk, or else warn that it no longer fits them."""
        if not isinstance(self._volume, str):
            return
        total, count = allreduce(self.particles.comm, [volumes.sum(), len(volumes)])
        if not count:
            return
        mean, before = float(total / count), self._fitted_to or float(total / count)
        stretch, self._fitted_to = (mean / before) ** (1 / len(self.spacing)), before
        if self._follows_volume and abs(stretch - 1) > 1e-12:
            self.spacing = np.full(len(self.spacing), mean ** (1 / len(self.spacing)))
            self._builds = 0
            self._fit()
            self._fitted_to = mean
        elif (
            not 1 / _DRIFT < stretch < _DRIFT and self._needs_its_spacing() and self.particles.comm.rank == 0
        ):
            warnings.warn(
                f"the particles' mean volume has changed, and no longer fits the spacing {self.spacing.max():.4g} "
                "that was given; leave spacing= out so that it follows, or make the operator anew",
                stacklevel=1,
            )

    def _needs_its_spacing(self) -> bool:
        """Whether the operator is wrong on particles of another spacing."""
        return True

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


def _per_particle(
    particles: Particles, what: str, given: str | ArrayLike, like: np.ndarray | None
) -> np.ndarray:
    values = as_column(what, particles[given] if isinstance(given, str) else given, len(particles), like)
    return values.copy() if values.dtype == bool and like is not None else finite_array(what, values)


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
