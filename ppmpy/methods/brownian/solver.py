"""A model's species as Brownian molecules inside the walls of their compartments."""

import math
from collections.abc import Iterator

import numpy as np

from ppmpy.geometry.enclosure import Enclosure, enclose
from ppmpy.geometry.sampling.combine import nesting
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Geometry
from ppmpy.methods.brownian import conversion
from ppmpy.methods.brownian.bouncing import walk
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.simulation.model.optics import beam, blurred
from ppmpy.simulation.model.processes import Bleach
from ppmpy.simulation.sampled.light import seen_blur
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.sampled.space import exclusions

_STEPS_BETWEEN_PAUSES = 1e7  # molecule-steps on the busiest rank
#: Steps that a molecule takes at a stretch: few enough that its neighbours find the same walls in the cache.
#: Where molecules are few, they take more, up to so many molecule-steps.
_BATCH, _LEAST_WORK = 50, 200_000
_BYTES_PER_MOLECULE = 200
#: In step widths: how far a molecule may stray from its rank's subdomain, and the longest step it can take.
_STRAY, _LONGEST = 8.0, 10.0


class BrownianSolver(ModelSolver):
    """Each species starts as ``molecules`` of equal amount, drawn from its concentration. Collective.

    The default step moves the fastest species by half of volume / area, or by two spacings if that is less.
    """

    random = True
    stored = ("time", "steps", "leg", "amounts")

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "brownian")
        settings = model.description.solver
        molecules, self._seed, self._shapes = (
            settings.molecules or 0,
            settings.seed,
            model.description.regions,
        )
        home = model.species[0].compartment  # all compartments share one lattice
        blur = seen_blur(model.description, home)
        #: For each region, how much of a molecule at some place is seen in it.
        self._seen = [
            blurred(one, blur, home.lattice) if blur else one.contains for one in self._shapes.values()
        ]
        needed, free = molecules * len(model.species) * _BYTES_PER_MOLECULE, available_bytes(model.comm)
        if needed > free:
            raise InputError(
                f"solver.molecules: {molecules:,} need {needed / 1e9:.3g} GB of memory "
                f"where {free / 1e9:.3g} GB are free"
            )
        self.dt = settings.step or min(_default_step(one) for one in model.species)
        self.dt = min(self.dt, settings.max_step or np.inf)
        self.warnings += [
            f"solver.step: in {self.dt:.3g} s, {one.name} moves further than the details of its compartment, which "
            f'slows its way through necks and bends; step = "{_default_step(one):.2g} s" would do'
            for one in model.species
            if self.dt > 4 * _default_step(one)
        ]
        #: ``leg`` is the time and the count of steps after the last step that was shortened to meet a target.
        self.steps, self.leg = 0, (0.0, 0)
        self._width = math.sqrt(
            2 * self.dt * max(one.diffusivity for one in model.species) if self.dt < np.inf else 0
        )
        self._walls: dict[SampledCompartment, Enclosure] = {}
        self._sets: dict[str, Particles] = {}
        #: The amount that a molecule stands for, by its ``origin``: the species that it began as.
        self.amounts = np.array([one.amounts()[0] / molecules for one in model.species])
        for number, one in enumerate(model.species):
            self._sets[one.name] = self._place(one, number, molecules)
        self.write_model()

    def observe(self) -> dict[str, float]:
        counts = []
        for molecules in self._sets.values():
            weights = [np.ones(len(molecules)), *(seen(molecules.x) for seen in self._seen)]
            counts.append(
                [np.bincount(molecules["origin"], one, len(self.amounts)).astype(float) for one in weights]
            )
        return self.model.observe(list(allreduce(self.model.comm, counts) @ self.amounts))

    def totals(self) -> np.ndarray:
        row = self.observe()
        return np.array([row[f"{name}.total"] for name in self._sets])

    def observed_row(self) -> dict[str, float]:
        """The molecules are counted as they are, so the concentrations need not be worked out."""
        return self.observe()

    def step_to(self, target: float) -> Iterator[None]:
        while self.time < target:
            self._go_towards(target)
            yield

    def convert(
        self, source: SampledSpecies, target: SampledSpecies | None, light: Bleach, number: int
    ) -> None:
        molecules = self._sets[source.name]
        shape = self._shapes[light.region]
        if intensity := beam(light, shape, source.compartment.lattice):
            chance = -np.expm1(-light.dose() * intensity(molecules.x))
        else:
            chance = light.fraction * shape.contains(molecules.x)
        hit = random.uniforms(random.key(self._seed, "conversion", number), molecules.ids) < chance
        x, ids, origin = molecules.x[hit], molecules.ids[hit], molecules["origin"][hit]
        molecules.remove(hit)
        if target is not None:
            self._sets[target.name].add(x, ids=ids, origin=origin)
        self.write_model()

    def particle_sets(self) -> dict[str, Particles]:
        """The molecules of each species."""
        return self._sets

    def _holes(self, compartment: SampledCompartment) -> list[Geometry]:
        """The geometries that are cut out of a compartment."""
        every = list(self.model.compartments.values())
        holes = nesting(len(every), exclusions(self.model.description))
        return [every[inner].geometry for inner in holes[every.index(compartment)]]

    def _place(self, species: SampledSpecies, number: int, count: int) -> Particles:
        compartment, comm = species.compartment, self.model.comm
        assert isinstance(compartment, SampledCompartment)
        if (lowest := allreduce(comm, species.concentration.min(initial=0), MPI.MIN)) < 0:
            raise InputError(
                f"species.{species.name}.initial: molecules cannot show a concentration of {lowest:g}"
            )
        if compartment not in self._walls:
            with timers("walls"):
                self._walls[compartment] = enclose(
                    compartment.geometry,
                    self._holes(compartment),
                    compartment.lattice,
                    self._around(compartment, _STRAY + _LONGEST),
                    self._width,
                )
        x, ids = np.empty((0, 3)), np.empty(0, np.int64)
        if self.amounts[number] > 0:
            key = random.key(self._seed, f"place {species.name}")
            x, ids = conversion.place(
                compartment, self._walls[compartment], species.concentration, count, key
            )
        return Particles.from_owned(
            compartment.particles.topology, x, ids, origin=np.full(len(ids), number, np.int32)
        )

    def _around(self, compartment: SampledCompartment, widths: float) -> np.ndarray:
        """The corners of this rank's subdomain, grown by so many step widths."""
        topology = compartment.particles.topology
        mine, margin = topology.ranks == topology.comm.rank, widths * self._width
        return np.array(
            [topology.lower[mine].min(axis=0) - margin, topology.upper[mine].max(axis=0) + margin]
        )

    def _go_towards(self, target: float) -> None:
        """Take a batch of whole steps, or else the short one that lands on ``target``."""
        began, first = self.leg
        whole = math.ceil((target - began) / self.dt - 1e-9) - 1 - (self.steps - first)
        if whole > 0:
            busiest = int(allreduce(self.model.comm, sum(map(len, self._sets.values())), MPI.MAX))
            batch = min(
                math.ceil(_STEPS_BETWEEN_PAUSES / (busiest + 1)), _BATCH + _LEAST_WORK // (busiest + 1)
            )
            self._walk(min(whole, batch), self.dt)
            self.time = began + (self.steps - first) * self.dt
        else:
            self._walk(1, target - self.time)
            self.time, self.leg = target, (target, self.steps)

    def _walk(self, count: int, dt: float) -> None:
        key, comm = random.key(self._seed, "bounce"), self.model.comm
        for one in self.model.species:
            molecules, compartment, width = (
                self._sets[one.name],
                one.compartment,
                math.sqrt(2 * one.diffusivity * dt),
            )
            assert isinstance(compartment, SampledCompartment)
            molecules.reorder()
            molecules["step"] = np.full(len(molecules), self.steps)
            walls, known, stopped = self._walls[compartment], self._around(compartment, _STRAY), width > 0
            while stopped:
                with timers("molecules"):
                    left = walk(
                        walls,
                        key,
                        molecules.x,
                        molecules.ids,
                        molecules["step"],
                        self.steps + count,
                        width,
                        known,
                    )
                molecules.migrate()
                stopped = bool(allreduce(comm, left))
            del molecules["step"]
        self.steps += count

    def write_model(self) -> None:
        for one in self.model.species:
            molecules, compartment = self._sets[one.name], one.compartment
            assert isinstance(compartment, SampledCompartment)
            one.concentration[:] = conversion.concentrations(
                compartment, molecules.x, self.amounts[molecules["origin"]]
            )


def _default_step(species: SampledSpecies) -> float:
    """The step that resolves a species' compartment, to two digits, which no rank count changes."""
    compartment = species.compartment
    if not (isinstance(compartment, SampledCompartment) and species.diffusivity):
        return np.inf
    width = min(compartment.volume / compartment.closed_area / 2, 2 * compartment.lattice.spacing.max())
    return float(f"{width**2 / (2 * species.diffusivity):.2g}")
