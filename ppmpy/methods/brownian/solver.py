"""A model's species as Brownian molecules inside the walls of their compartments."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ppmpy.geometry.enclosure import Enclosure, enclose
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.shapes import Shape
from ppmpy.methods.brownian import placing
from ppmpy.methods.brownian.bouncing import walk
from ppmpy.methods.model import Model, Species
from ppmpy.methods.solver import Solver
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers

_STEPS_BETWEEN_PAUSES = 1e7  # molecule-steps on the busiest rank
#: Steps that a molecule takes at a stretch: few enough that its neighbours find the same walls in the cache.
#: Where molecules are few, they take more, up to so many molecule-steps.
_BATCH, _LEAST_WORK = 50, 200_000
_BYTES_PER_MOLECULE = 200
#: In step widths: how far a molecule may stray from its rank's subdomain, and the longest step it can take.
_STRAY, _LONGEST = 8.0, 10.0


class BrownianSolver(Solver):
    """Each species starts as ``molecules`` of equal amount, drawn from its concentration. Collective.

    Args:
        shapes: The model's regions, in which molecules are counted exactly.
        step: By default, one that moves the fastest species by half of volume / area, or two spacings if less.
        holes: For each compartment, the geometries that are cut out of it.
    """

    random = True

    def __init__(
        self,
        model: Model,
        shapes: Mapping[str, Shape],
        *,
        molecules: int,
        seed: int = 0,
        step: float | None = None,
        holes: Mapping[SampledCompartment, Sequence[Geometry]] | None = None,
    ) -> None:
        super().__init__(model)
        self._shapes, self._seed, self._sizes = shapes, seed, [one.region_sizes() for one in model.species]
        needed, free = molecules * len(model.species) * _BYTES_PER_MOLECULE, available_bytes(model.comm)
        if needed > free:
            raise InputError(
                f"solver.molecules: {molecules:,} need {needed / 1e9:.3g} GB of memory "
                f"where {free / 1e9:.3g} GB are free"
            )
        self.dt = step or min(_step(one) for one in model.species)
        self.warnings = [
            f"solver.step: in {self.dt:.3g} s, {one.name} moves further than the details of its compartment, which "
            f'slows its way through necks and bends; step = "{_step(one):.2g} s" would do'
            for one in model.species
            if self.dt > 4 * _step(one)
        ]
        #: Steps in all, and the time and number at which they last began anew, after a shortened one.
        self._steps, self._leg = 0, (0.0, 0)
        self._width = math.sqrt(
            2 * self.dt * max(one.diffusivity for one in model.species) if self.dt < np.inf else 0
        )
        self._walls: dict[SampledCompartment, Enclosure] = {}
        self._sets: dict[str, Particles] = {}
        #: The amount that a molecule stands for, by its ``origin``: the species that it began as.
        self._amounts = np.array([one.amounts()[0] / molecules for one in model.species])
        for number, one in enumerate(model.species):
            self._sets[one.name] = self._place(one, number, molecules, holes or {})
        self._publish()

    def observe(self) -> list[float]:
        counts = []
        for molecules in self._sets.values():
            within = [shape.distance(molecules.x) < 0 for shape in self._shapes.values()]
            groups = [molecules["origin"], *(molecules["origin"][rows] for rows in within)]
            counts.append([np.bincount(group, minlength=len(self._amounts)) for group in groups])
        return self.model.observe(list(allreduce(self.model.comm, counts) @ self._amounts))

    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        start, pending = self.time, self._pending(records, until)
        for target in sorted({*pending, until}):
            while self.time < target:
                self._go_towards(target)
                if self.time == target and target in pending:
                    self.rows.append([target, *self.observe()])
                if self.time < until:
                    yield (self.time - start) / (until - start)
        self._publish()

    def convert(
        self, source: Species, target: Species | None, region: str, share: float, number: int
    ) -> None:
        molecules = self._sets[source.name]
        hit = self._shapes[region].distance(molecules.x) < 0
        hit &= random.uniforms(random.key(self._seed, "conversion", number), molecules.ids) < share
        x, ids, origin = molecules.x[hit], molecules.ids[hit], molecules["origin"][hit]
        molecules.remove(hit)
        if target is not None:
            self._sets[target.name].add(x, ids=ids, origin=origin)
        self._publish()

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"steps": self._steps, "leg": list(self._leg), "amounts": self._amounts}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self._steps, self._leg, self._amounts = memory["steps"], tuple(memory["leg"]), memory["amounts"]

    def particle_sets(self) -> dict[str, Particles]:
        """The molecules of each species."""
        return dict(self._sets)

    def take_particle_sets(self, sets: Mapping[str, Particles]) -> None:
        """Go on with these molecules, whichever ranks they are on. Collective."""
        for name, old in self._sets.items():
            new = self._sets[name] = Particles.from_owned(
                old.topology, sets[name].x, sets[name].ids, origin=sets[name]["origin"]
            )
            new.migrate()

    def _place(
        self,
        species: Species,
        number: int,
        count: int,
        holes: Mapping[SampledCompartment, Sequence[Geometry]],
    ) -> Particles:
        home, comm = species.compartment, self.model.comm
        if not isinstance(home, SampledCompartment):
            raise InputError(f"species.{species.name}: Brownian molecules move in volumes, not on membranes")
        if (lowest := allreduce(comm, species.concentration.min(initial=0), MPI.MIN)) < 0:
            raise InputError(
                f"species.{species.name}.initial: molecules cannot show a concentration of {lowest:g}"
            )
        if home not in self._walls:
            with timers("walls"):
                self._walls[home] = enclose(
                    home.geometry,
                    holes.get(home, ()),
                    home.lattice,
                    self._around(home, _STRAY + _LONGEST),
                    self._width,
                )
        x, ids = np.empty((0, 3)), np.empty(0, np.int64)
        if self._amounts[number] > 0:
            key = random.key(self._seed, f"place {species.name}")
            x, ids = placing.place(home, self._walls[home], species.concentration, count, key)
        return Particles.from_owned(
            home.particles.topology, x, ids, origin=np.full(len(ids), number, np.int32)
        )

    def _around(self, home: SampledCompartment, widths: float) -> np.ndarray:
        """The corners of this rank's subdomain, grown by so many step widths."""
        topology = home.particles.topology
        mine, margin = topology.ranks == topology.comm.rank, widths * self._width
        return np.array(
            [topology.lower[mine].min(axis=0) - margin, topology.upper[mine].max(axis=0) + margin]
        )

    def _go_towards(self, target: float) -> None:
        """Take a batch of whole steps, or else the short one that lands on ``target``."""
        began, first = self._leg
        whole = math.ceil((target - began) / self.dt - 1e-9) - 1 - (self._steps - first)
        if whole > 0:
            busiest = int(allreduce(self.model.comm, sum(map(len, self._sets.values())), MPI.MAX))
            batch = min(
                math.ceil(_STEPS_BETWEEN_PAUSES / (busiest + 1)), _BATCH + _LEAST_WORK // (busiest + 1)
            )
            self._walk(min(whole, batch), self.dt)
            self.time = began + (self._steps - first) * self.dt
        else:
            self._walk(1, target - self.time)
            self.time, self._leg = target, (target, self._steps)

    def _walk(self, count: int, dt: float) -> None:
        key, comm = random.key(self._seed, "bounce"), self.model.comm
        for one in self.model.species:
            molecules, home, width = (
                self._sets[one.name],
                one.compartment,
                math.sqrt(2 * one.diffusivity * dt),
            )
            assert isinstance(home, SampledCompartment)
            molecules.reorder()
            molecules["step"] = np.full(len(molecules), self._steps)
            walls, known, stopped = self._walls[home], self._around(home, _STRAY), width > 0
            while stopped:
                with timers("molecules"):
                    left = walk(
                        walls,
                        key,
                        molecules.x,
                        molecules.ids,
                        molecules["step"],
                        self._steps + count,
                        width,
                        known,
                    )
                molecules.migrate()
                stopped = bool(allreduce(comm, left))
            del molecules["step"]
        self._steps += count

    def _publish(self) -> None:
        for one in self.model.species:
            molecules, home = self._sets[one.name], one.compartment
            assert isinstance(home, SampledCompartment)
            one.concentration[:] = placing.concentrations(
                home, molecules.x, self._amounts[molecules["origin"]]
            )


def _step(species: Species) -> float:
    """The step that resolves a species' compartment, to two digits, which no rank count changes."""
    home = species.compartment
    if not (isinstance(home, SampledCompartment) and species.diffusivity):
        return np.inf
    width = min(home.volume / home.area / 2, 2 * home.lattice.spacing.max())
    return float(f"{width**2 / (2 * species.diffusivity):.2g}")
