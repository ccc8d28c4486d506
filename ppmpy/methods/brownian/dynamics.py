"""Brownian dynamics of several species in a box."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box, Topology
from ppmpy.methods.brownian import spheres
from ppmpy.methods.brownian.potentials import Potential
from ppmpy.methods.brownian.species import by_species, diffusivities
from ppmpy.methods.brownian.step import NO_ROWS, free_step
from ppmpy.methods.brownian.walls import Walls
from ppmpy.particles import Particles
from ppmpy.particles.columns import as_column
from ppmpy.particles.neighbours import Neighbours
from ppmpy.reactions.molecular.channels import corners_within, describe_reactions
from ppmpy.reactions.molecular.reactor import Reactor
from ppmpy.reactions.network import Network, species_number
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime import random
from ppmpy.runtime.checks import one_of, positive, whole
from ppmpy.runtime.errors import InputError, RunError
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.simulation.solver import Solver
from ppmpy.stepping.step_warnings import check_range

_SKIN = 12.0  # step widths: half of it is about the longest way that a molecule goes in four steps


class Brownian(Solver):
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
        self.particles = particles = Particles(box if isinstance(box, Topology) else Topology(box, comm=comm))
        super().__init__(dt, comm=particles.comm)
        self.box = particles.topology.box
        self.diffusivities, self.species = diffusivities(species), list(species)
        self.seed = seed
        random.key(seed, "")
        self._widths = np.sqrt(2 * self.diffusivities * self.dt)
        self._walls = Walls(self.box, walls, self.dt, self.comm)
        no_rows = np.empty((0, self.box.dimension))
        self._further_drift: Callable[[Particles], ArrayLike] | None = None
        self._drift = (
            drift
            if drift is None or callable(drift)
            else by_species("drift", drift, self.species, size=self.box.dimension)
        )
        tamed = one_of("scheme", scheme, ("euler", "tamed")) == "tamed"
        self._taming = positive("taming", taming) if tamed else None
        self._elastic = one_of("choice collisions =", collisions, ("correction", "elastic")) == "elastic"
        self._radii = by_species("diameters", diameters, self.species) / 2
        self._potentials = self._pair_up(potential)
        self._lists: dict[float, Neighbours] = {}
        self._network = Network(reactions or (), self.species)
        self._reactor = Reactor(self._network, particles, self.diffusivities, self.dt) if reactions else None
        particles["species"], particles["displacement"] = np.empty(0, np.int32), no_rows
        if self._potentials or self._radii.any():
            particles["force"] = no_rows
        for a, b in zip(*np.nonzero(self._radii[:, None] + self._radii), strict=True):
            both, contact = self.diffusivities[[a, b]].sum(), self._radii[[a, b]].sum()
            check_range(self.comm, self.dt, both, contact, "the contact distance")

    def add(
        self, species: str, x: ArrayLike, *, ids: ArrayLike | None = None, **properties: ArrayLike
    ) -> None:
        """Add molecules at ``x``, of which any rank hands in any share, as ``Particles.add`` does."""
        self.particles.add(x, ids=ids, species=species_number(species, self.species), **properties)

    def scatter(self, species: str, count: int, *, region: Box | None = None) -> None:
        """Add ``count`` molecules in all, uniformly at random in the box or in a region of it."""
        whole("the count", count, least=0)
        (lower, upper), comm = corners_within(self.box, region), self.comm
        key = random.key(self.seed, f"scatter after {self.particles.count()} of {species}", self.steps)
        mine = np.arange(comm.rank * count // comm.size, (comm.rank + 1) * count // comm.size)
        self.add(species, lower + (upper - lower) * random.uniforms(key, mine, self.box.dimension))

    def synchronise(self) -> None:
        self.particles.migrate()

    def step_with(self, drift: Callable[[Particles], ArrayLike]) -> None:
        """Take one step with a further ``drift``, such as that up a chemical's gradient."""
        self._further_drift = drift
        try:
            self.step()
        finally:
            self._further_drift = None

    def take_step(self) -> None:
        """Move, meet the walls, react, and part the spheres."""
        particles, key = self.particles, random.key(self.seed, "brownian", self.steps)
        shift, elastic = self._shift(), self._elastic and bool(self._radii.any())
        if elastic:  # the whole move must be known beforehand; "force" carries it through the migration
            particles["force"] = 0.0 if shift is None else shift
            particles.migrate()
            moves = particles["force"].copy()
            free_step(None, key, NO_ROWS, moves, particles.ids, particles["species"], self._widths, 1)
            shift = spheres.collide(particles, moves, self._radii, self.diffusivities)
        molecules = particles.x, particles.ids, particles["species"], self._widths
        kept = self._walls.step(
            key, *molecules, noise=not elastic, shift=shift, displacement=particles["displacement"]
        )
        if len(kept):
            particles.remove(np.bincount(kept, minlength=len(particles)) > 0)
        if self._reactor:
            self._reactor.step(random.stream(key, -2), self._push, self._create)
        if self._radii.any():
            near = self._neighbours(2 * self._radii.max())
            if left := spheres.correct_overlaps(near, self._radii, self.diffusivities, self._push):
                raise RunError(
                    f"{left} pairs of spheres cannot be parted at t = {self.time:g}; they are too crowded"
                )

    def observe(self) -> dict[str, float]:
        """The number of molecules of each species, as "NAME.total"."""
        return {f"{name}.total": count for name, count in self.counts().items()}

    def get_state(self) -> dict[str, Any]:
        return {"particles": self.particles, "walls": self._walls.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self._walls.set_state(state["walls"])

    def fixed_settings(self) -> dict[str, Any]:
        return super().fixed_settings() | {
            "seed": self.seed,
            "species": list(zip(self.species, self.diffusivities, strict=True)),
            "drift": "a function" if callable(self._drift) else self._drift,
            "potential": [[one.parameters, one.cutoff, pairs] for one, pairs in self._potentials.items()],
            "taming": self._taming,
            "diameters": 2 * self._radii,
            "elastic collisions": self._elastic,
            "reactions": describe_reactions(self._network),
        }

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
            squares = squares[self.particles["species"] == species_number(species, self.species)]
        total, count = allreduce(self.comm, [squares.sum(), len(squares)])
        return float(total / count) if count else math.nan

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
            a, b = (species_number(name, self.species) for name in pair)
            between.setdefault(potential, np.zeros((len(self.species),) * 2, bool))[[a, b], [b, a]] = True
        for potential, pairs in between.items():
            fastest = (self.diffusivities[:, None] + self.diffusivities)[pairs].max()
            check_range(self.comm, self.dt, fastest, potential.length, "the interaction range")
        return between

    def _neighbours(self, cutoff: float) -> Neighbours:
        if cutoff not in self._lists:
            room = self.box.lengths[self.box.periodic].min(initial=np.inf) / 2
            skin = min(_SKIN * self._widths.max(), cutoff, room)
            self._lists[cutoff] = Neighbours(self.particles, cutoff, skin=skin)
        return self._lists[cutoff]

    def _shift(self) -> np.ndarray | None:
        """(drift + forces) dt, or None if there is neither."""
        particles, terms = self.particles, []
        if self._potentials:
            particles["force"][:] = 0
            for potential, between in self._potentials.items():
                neighbours = self._neighbours(potential.cutoff)
                neighbours.update()
                neighbours.apply(potential.kernel, between=between, parameters=potential.parameters)
            terms.append(particles["force"])
        if isinstance(self._drift, np.ndarray):
            terms.append(self._drift.take(particles["species"], axis=0))
        for function in filter(callable, (self._drift, self._further_drift)):
            with collective(self.comm):
                terms.append(as_column("drift", function(particles), len(particles), particles.x))
        if not terms:
            return None
        shift = self.dt * sum(terms[1:], terms[0])
        if self._taming:
            shift /= 1 + np.linalg.norm(shift, axis=1, keepdims=True) / self._taming
        return np.ascontiguousarray(shift)

    def _push(self, shift: np.ndarray) -> None:
        self._walls.push(self.particles.x, shift, self.particles["displacement"])

    def _create(
        self, x: np.ndarray, shift: np.ndarray, ids: np.ndarray, species: np.ndarray, **others: np.ndarray
    ) -> None:
        if allreduce(self.comm, len(ids)):
            self._walls.push(x, shift)
            self.particles.add(x, ids=ids, species=species.astype(np.int32), **others)
