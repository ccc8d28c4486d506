"""The gradient random walk for u_t = D laplace(u) + f(u), after Sherman and Mascagni."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.methods.brownian.step import NO_ROWS, free_step
from ppmpy.methods.gradient.initial import InitialGradient
from ppmpy.methods.gradient.rezone import rezone
from ppmpy.nbody import inputs, sums
from ppmpy.nbody.line import step_sum
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.checks import finite_array, one_of, positive, whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective, world
from ppmpy.simulation.solver import Solver

_SCHEMES = ("replicate", "grow")
_REZONED_SHARE = 0.8  # of max_particles, so that the next rezoning is some steps away
_DIFFERENCE = 1e-5  # relative to the size of u


class GradientWalk(Solver):
    """Particles carry the gradient of u as vector masses. They walk at random, and their mass changes at the
    rate f'(u), where u is the potential of the masses as dipoles. All calls are collective.

    Args:
        initial: The function at time 0.
        dt: The time step.
        reaction: f, as a function of an array; None for the heat equation.
        scheme: "replicate" kills and copies particles at random; "grow" changes their masses.
        smoothing: The distance within which a particle's singularity is cut off; by default
            sqrt(diffusivity dt), and 0 in 1D.
        wall: A no-flux wall at this x. The domain lies above it, and initial particles below are left out.
        rezone_every: Rezone after this many steps, again and again.
        max_particles: Rezone to fewer, heavier particles whenever there are more than this.
        method, tolerance: For the sums in 2D and 3D, as in ``ppmpy.nbody.evaluate``.

    Attributes:
        particles: The particles, with the property "mass"; a new set after every step.
        background: u far away; in 1D to the left, or with a wall to the right.
    """

    particles: Particles

    def __init__(
        self,
        initial: InitialGradient,
        *,
        dt: float,
        reaction: Callable[[np.ndarray], np.ndarray] | None = None,
        diffusivity: float = 1.0,
        scheme: str = "replicate",
        smoothing: float | None = None,
        wall: float | None = None,
        rezone_every: int | None = None,
        max_particles: int | None = None,
        method: str = "fmm",
        tolerance: float = 1e-3,
        seed: int = 0,
        comm: Comm | None = None,
    ) -> None:
        comm = world(comm)
        with collective(comm):
            if not isinstance(initial, InitialGradient):
                raise InputError(f"the initial data must be an InitialGradient, not {type(initial).__name__}")
            if reaction is not None and not callable(reaction):
                raise InputError(f"the reaction must be a function of u, not {reaction!r}")
            super().__init__(dt, comm=comm)
            one_of("scheme", scheme, _SCHEMES)
            self._diffusivity = positive("the diffusivity", diffusivity)
            self._wall = None if wall is None else float(finite_array("the wall's place", wall))
            self._rezone_every = math.inf if rezone_every is None else whole("rezone_every", rezone_every)
            self._most = math.inf if max_particles is None else whole("max_particles", max_particles)
            random.key(seed, "check")
            ids = np.arange(*(initial.count * np.array([comm.rank, comm.rank + 1]) // comm.size))
            x, masses = initial.place(ids)
            self._dimension, self._reach = x.shape[1], math.sqrt(diffusivity * dt)
            self._smoothing = self._reach * (self._dimension > 1) if smoothing is None else smoothing
            sums.check_options(method, tolerance, self._smoothing)
        self._reaction, self._scheme, self._seed = reaction, scheme, seed
        self._method, self._tolerance = method, tolerance
        self._mass = float(allreduce(comm, np.linalg.norm(masses, axis=1).sum())) / initial.count
        self.background = initial.background
        if wall is not None:
            self.background += float(allreduce(comm, masses.sum())) if self._dimension == 1 else 0.0
            inside = x[:, 0] > wall
            if not allreduce(comm, inside.sum()):
                raise InputError(
                    f"no initial particle lies above the wall at x = {wall}, where the domain is"
                )
            x, ids, masses = x[inside], ids[inside], masses[inside]
        self._distribute(x, ids, masses)

    def step(self) -> None:
        """Walk and react, and then rezone if that is due."""
        super().step()
        if self.steps % self._rezone_every == 0:
            self.rezone()
        while self._most < math.inf and self.particles.count() > self._most:
            self.rezone()

    def at(self, points: ArrayLike) -> np.ndarray:
        """u at this rank's ``points``, of shape (n, dimension). Behind a wall it is the mirror image."""
        with collective(self.comm):
            x = finite_array("the points", points)
            x = x[:, None] if self._dimension == 1 and x.ndim == 1 else x
            inputs.positions(x, "points", (self._dimension,))
        return self._values(x)

    def rezone(self, *, spacing: float | None = None) -> None:
        """Merge the particles in each cell of a grid, by default 2 sqrt(diffusivity dt) wide, and share them
        out again with the initial mass, or a larger one if ``max_particles`` demands it."""
        spacing = 2 * self._reach if spacing is None else positive("the spacing", spacing)
        key, most = self._key("rezone"), _REZONED_SHARE * self._most
        self._distribute(*rezone(self.particles, spacing=spacing, mass=self._mass, most=most, key=key))

    def observe(self) -> dict[str, float]:
        """The number of "particles", the sum of the lengths of their masses as "mass", and the "background"."""
        mass = float(allreduce(self.comm, np.linalg.norm(self.particles["mass"], axis=1).sum()))
        return {"particles": self.particles.count(), "mass": mass, "background": self.background}

    def get_state(self) -> dict[str, Any]:
        return {"particles": self.particles, "background": self.background}

    def fixed_settings(self) -> dict[str, Any]:
        return {
            "dt": self.dt,
            "seed": self._seed,
            "diffusivity": self._diffusivity,
            "initial particles": self.particles.count(),
            "mass of a particle": self._mass,
            "scheme": self._scheme if self._reaction else "without a reaction",
            "wall": self._wall,
            "rezone_every and max_particles": [self._rezone_every, self._most],
            "method, tolerance and smoothing": [self._method, self._tolerance, self._smoothing],
        }

    def take_step(self) -> None:
        ids, masses, dt = self.particles.ids, self.particles["mass"], self.dt
        x, width = self.particles.x.copy(), math.sqrt(2 * self._diffusivity * dt)
        free_step(None, self._key("walk"), NO_ROWS, x, ids, NO_ROWS, np.array([width]), 1)
        if self._wall is not None:
            crossed = x[:, 0] < self._wall  # such a particle and its image change places
            x[crossed], masses[crossed] = self._images(x[crossed], masses[crossed])
        self._distribute(x, ids, masses)
        if self._reaction is not None:
            self._react(dt)

    def _react(self, dt: float) -> None:
        particles = self.particles
        factors = self._growth(self._values(None), dt)
        if self._scheme == "grow":
            particles["mass"] *= factors[:, None]
            return
        copies = (factors + random.uniforms(self._key("fate"), particles.ids)).astype(np.int64)
        kept, parents = np.flatnonzero(copies > 0), np.flatnonzero(copies > 1)
        rows = np.r_[kept, parents]
        ids = np.r_[particles.ids[kept], random.child_ids(self._key("birth"), particles.ids[parents])]
        x, masses = particles.x.take(rows, axis=0), particles["mass"].take(rows, axis=0)
        self.particles = Particles.from_owned(particles.topology, x, ids, mass=masses)

    def _growth(self, u: np.ndarray, dt: float) -> np.ndarray:
        """exp(f' dt), with f' half a step on: second order, and never negative. Advances the background."""
        f, u = self._reaction, np.r_[u, self.background]
        assert f is not None
        delta = _DIFFERENCE * float(allreduce(self.comm, np.abs(u).max(), MPI.MAX)) or _DIFFERENCE
        with collective(self.comm), np.errstate(all="ignore"):
            halfway = u + dt / 2 * f(u)
            rates = np.broadcast_to(f(halfway + delta) - f(halfway - delta), u.shape)[:-1] / (2 * delta)
            background = u[-1] + dt * np.broadcast_to(f(halfway[-1:]), 1)[0]
            if len(bad := np.flatnonzero(~np.isfinite(np.r_[rates, background]))):
                raise InputError(
                    f"the reaction is not finite near u = {u[bad[0]]:.3g}; noise takes u beyond its exact "
                    "range, so define f there too"
                )
            if rates.max(initial=0) * dt > math.log(2):
                raise InputError(
                    f"f' is {rates.max():.3g} near u = {u[rates.argmax()]:.3g}, so a step of {dt:g} would "
                    f"more than double a mass; keep dt well below {math.log(2) / rates.max():.3g}"
                )
        self.background = float(background)
        return np.exp(rates * dt)

    def _values(self, targets: np.ndarray | None) -> np.ndarray:
        """u at the targets, or for None at the particles."""
        x, masses = self.particles.x, self.particles["mass"]
        if targets is None and (self._wall is not None or self._dimension == 1):
            targets = x
        if self._wall is not None:
            x, masses = map(np.concatenate, zip((x, masses), self._images(x, masses), strict=True))
        if self._dimension == 1:
            assert targets is not None
            return self.background + step_sum(
                self.comm, x[:, 0], masses[:, 0], targets[:, 0], self._smoothing
            )
        return self.background + sums.potential(
            self.particles if targets is None else x,
            dipoles=masses,
            targets=targets,
            smoothing=self._smoothing,
            method=self._method,
            tolerance=self._tolerance,
            comm=self.comm,
        )

    def _images(self, x: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._wall is not None
        x, masses = x.copy(), masses.copy()
        x[:, 0], masses[:, 0] = 2 * self._wall - x[:, 0], -masses[:, 0]
        return x, masses

    def _distribute(self, x: np.ndarray, ids: np.ndarray, masses: np.ndarray) -> None:
        """Space has no bounds, so the box and its shares follow the particles."""
        self.particles = Particles.from_owned(sums.balanced_topology(self.comm, x), x, ids, mass=masses)
        self.particles.migrate()

    def _key(self, purpose: str) -> int:
        return random.key(self._seed, f"gradient {purpose}", self.steps)
