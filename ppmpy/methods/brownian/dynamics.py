"""Brownian dynamics of several species in a box."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box, Topology
from ppmpy.methods.brownian import advice, spheres
from ppmpy.methods.brownian.kinetics import Reaction, corners_within
from ppmpy.methods.brownian.motion import move
from ppmpy.methods.brownian.potentials import Potential
from ppmpy.methods.brownian.reacting import Reactor
from ppmpy.methods.brownian.walls import Walls
from ppmpy.particles import Particles
from ppmpy.particles.columns import as_column
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime import random
from ppmpy.runtime.checks import not_negative, one_of, positive, whole
from ppmpy.runtime.errors import InputError, RunError
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.stepping.loop import FixedSteps

_NO_WALL = np.empty(0, np.int8)
_SKIN = 12.0  # step widths: half of it is about the longest way that a molecule goes in four steps


class Brownian(FixedSteps):
    """dX = (drift + forces) dt + sqrt(2 D) dW, with walls and reactions. Collective, as are all methods.

    Args:
        box: A box, or a topology of one.
        species: The diffusivity of each species, by name.
        walls: "reflecting", "absorbing", a reactivity or ``Adsorbing``; or a dict of those, by "x", "x-", ...
        drift: A velocity; a dict of them by species; or a function of the particles, with a row for each.
        potential: One for all pairs, or a dict of them by pairs of names.
        scheme: "euler", or "tamed", which bounds the move that drift and forces make by ``taming``.
        diameters: Of hard spheres: one for all, or a dict by species, in which the others are points.
        collisions: "correction" mirrors overlaps after each step; "elastic" also foresees them.

    Attributes:
        particles: With ``species``, a number that counts through ``species``, and the unwrapped
            ``displacement``. After ``run`` they are wrapped into the box, and on their owners' ranks.
    """

    def __init__(
        self,
        box: Box | Topology,
        species: Mapping[str, float],
        *,
        dt: float,
        seed: int = 0,
        walls: Any = "reflecting",
        drift: ArrayLike | Mapping[str, ArrayLike] | Callable[[Particles], ArrayLike] | None = None,
        potential: Potential | Mapping[tuple[str, str], Potential] | None = None,
        scheme: str = "euler",
        taming: float = 1.0,
        diameters: float | Mapping[str, float] = 0.0,
        collisions: str = "correction",
        reactions: Sequence[Reaction] = (),
        comm: Comm | None = None,
    ) -> None:
        super().__init__(dt)
        self.particles = particles = Particles(box if isinstance(box, Topology) else Topology(box, comm=comm))
        self.box, self.comm = particles.topology.box, particles.comm
        self.diffusivities, self.species = advice.diffusivities(species), list(species)
        self.seed = seed
        random.key(seed, "")
        self._widths = np.sqrt(2 * self.diffusivities * self.dt)
        self._walls = Walls(self.box, walls, self.dt, self.comm)
        self._no_rows = np.empty((0, self.box.dimension))
        self._drift = (
            drift if drift is None or callable(drift) else self._by_species(drift, "drift", vector=True)
        )
        tamed = one_of("scheme", scheme, ("euler", "tamed")) == "tamed"
        self._taming = positive("taming", taming) if tamed else None
        self._elastic = one_of("choice collisions =", collisions, ("correction", "elastic")) == "elastic"
        self._radii = self._by_species(diameters, "diameters") / 2
        self._potentials = self._pair_up(potential)
        self._lists: dict[float, Neighbours] = {}
        self._reactor = (
            Reactor(particles, reactions, self.species, self.diffusivities, self.dt) if reactions else None
        )
        particles["species"], particles["displacement"] = np.empty(0, np.int32), self._no_rows
        if self._potentials or self._radii.any():
            particles["force"] = self._no_rows
        for a, b in zip(*np.nonzero(self._radii[:, None] + self._radii), strict=True):
            both, contact = self.diffusivities[[a, b]].sum(), self._radii[[a, b]].sum()
            advice.check_range(self.comm, self.dt, both, contact, "the contact distance")

    def add(
        self, species: str, x: ArrayLike, *, ids: ArrayLike | None = None, **properties: ArrayLike
    ) -> None:
        """Add molecules at ``x``, of which any rank hands in any share, as ``Particles.add`` does."""
        self.particles.add(x, ids=ids, species=advice.number_of(species, self.species), **properties)

    def scatter(self, species: str, count: int, *, region: Box | None = None) -> None:
        """Add ``count`` molecules in all, uniformly at random in the box or in a region of it."""
        whole("the count", count, least=0)
        (lower, upper), comm = corners_within(self.box, region), self.comm
        key = random.key(self.seed, f"scatter after {self.particles.count()} of {species}", self.steps)
        mine = np.arange(comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size)
        self.add(species, lower + (upper - lower) * random.uniforms(key, mine, self.box.dimension))

    def _pause(self) -> None:
        self.particles.migrate()

    def _step(self, velocity: Callable[[Particles], ArrayLike] | None = None) -> None:
        """Move, meet the walls, part the spheres, and react. ``velocity`` is a further drift, for this step."""
        particles, key = self.particles, random.key(self.seed, "brownian", self.steps)
        shift, elastic = self._shift(velocity), self._elastic and bool(self._radii.any())
        if elastic:
            particles["force"] = shift if len(shift) else 0.0
            particles.migrate()
            noise = self._widths[particles["species"], None] * random.normals(
                key, particles.ids, self.box.dimension
            )
            shift = spheres.collide(particles, particles["force"] + noise, self._radii, self.diffusivities)
        met = np.empty(len(particles), np.int8) if self._walls.reactive else _NO_WALL
        self._move(shift, key=key, noise=not elastic, met=met)
        if self._walls.reactive:
            gone = np.zeros(len(particles), bool)
            gone[self._walls.take(random.stream(key, -1), particles.x, particles.ids, met)] = True
            particles.remove(gone)
        if self._reactor:
            self._reactor.step(random.stream(key, -2), self._move, self._bear)
        if self._radii.any():
            near = self._neighbours(2 * self._radii.max())
            if left := spheres.correct_overlaps(near, self._radii, self.diffusivities, self._move):
                raise RunError(
                    f"{left} pairs of spheres cannot be parted at t = {self.time:g}; they are too crowded"
                )

    def counts(self) -> dict[str, int]:
        """The number of molecules of each species."""
        counts = allreduce(self.comm, np.bincount(self.particles["species"], minlength=len(self.species)))
        return dict(zip(self.species, counts.tolist(), strict=True))

    def absorbed(self) -> dict[str, int]:
        """How many molecules each closed wall has kept, under "x-", "x+" and so on."""
        return self._walls.taken()

    def mean_squared_displacement(self, species: str | None = None) -> float:
        """Of one species or of all, from where each molecule was added or born; NaN if there is none."""
        squares = (self.particles["displacement"] ** 2).sum(axis=1)
        if species is not None:
            squares = squares[self.particles["species"] == advice.number_of(species, self.species)]
        total, count = allreduce(self.comm, [squares.sum(), len(squares)])
        return float(total / count) if count else math.nan

    def _by_species(self, given: Any, what: str, *, vector: bool = False, signed: bool = False) -> np.ndarray:
        """A row for each species, from one value or from a dict in which the others have 0. Not collective."""
        table = np.zeros((len(self.species), *(self.box.dimension,) * vector))
        for name, value in (
            given.items() if isinstance(given, Mapping) else ((s, given) for s in self.species)
        ):
            if vector and (np.size(value) != self.box.dimension or not np.isfinite(value).all()):
                raise InputError(f"{what} must be {self.box.dimension} finite numbers, not {value!r}")
            if not vector:
                not_negative(what, abs(value) if signed else value)
            table[advice.number_of(name, self.species)] = value
        return table

    def _pair_up(self, given: Any) -> dict[Potential, np.ndarray]:
        """For each potential, the pairs of species that it acts between."""
        if not isinstance(given, Mapping):
            given = {} if given is None else {(a, b): given for a in self.species for b in self.species}
        between: dict[Potential, np.ndarray] = {}
        for pair, potential in given.items():
            if not (isinstance(potential, Potential) and isinstance(pair, tuple) and len(pair) == 2):
                raise InputError(
                    f"a Potential is needed for each pair of names, not {potential!r} for {pair!r}"
                )
            a, b = (advice.number_of(name, self.species) for name in pair)
            between.setdefault(potential, np.zeros((len(self.species),) * 2, bool))[[a, b], [b, a]] = True
        for potential, pairs in between.items():
            fastest = (self.diffusivities[:, None] + self.diffusivities)[pairs].max()
            advice.check_range(self.comm, self.dt, fastest, potential.length, "the interaction range")
        return between

    def _neighbours(self, cutoff: float) -> Neighbours:
        if cutoff not in self._lists:
            room = self.box.lengths[self.box.periodic].min(initial=np.inf) / 2
            skin = min(_SKIN * self._widths.max(), cutoff, room)
            self._lists[cutoff] = Neighbours(self.particles, cutoff, skin=skin)
        return self._lists[cutoff]

    def _shift(self, velocity: Callable[[Particles], ArrayLike] | None) -> np.ndarray:
        """(drift + forces) dt, or no rows if there is neither."""
        particles, terms = self.particles, []
        if self._potentials:
            particles["force"][:] = 0
            for potential, between in self._potentials.items():
                neighbours = self._neighbours(potential.cutoff)
                neighbours.update()
                neighbours.apply(potential._kernel, between=between, parameters=potential.parameters)
            terms.append(particles["force"])
        if isinstance(self._drift, np.ndarray):
            terms.append(self._drift.take(particles["species"], axis=0))
        for function in filter(callable, (self._drift, velocity)):
            with collective(self.comm):
                terms.append(as_column("drift", function(particles), len(particles), particles.x))
        if not terms:
            return self._no_rows
        shift = self.dt * sum(terms[1:], terms[0])
        if self._taming:
            shift /= 1 + np.linalg.norm(shift, axis=1, keepdims=True) / self._taming
        return np.ascontiguousarray(shift)

    def _move(
        self, shift: np.ndarray, *, key: int = 0, noise: bool = False, met: np.ndarray = _NO_WALL
    ) -> None:
        p = self.particles
        move(
            key,
            p.x,
            p.ids,
            p["species"],
            self._widths,
            noise,
            shift,
            self._walls.frame,
            p["displacement"],
            met,
        )

    def _bear(
        self, x: np.ndarray, shift: np.ndarray, ids: np.ndarray, species: np.ndarray, **others: np.ndarray
    ) -> None:
        if allreduce(self.comm, len(ids)):
            species = species.astype(np.int32)
            move(0, x, ids, species, self._widths, False, shift, self._walls.frame, self._no_rows, _NO_WALL)
            self.particles.add(x, ids=ids, species=species, **others)
