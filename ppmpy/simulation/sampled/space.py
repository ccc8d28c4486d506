"""Sampling a model's compartments, and warning where the spacing changes their connectivity."""

import contextlib
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ppmpy.geometry.membrane.membrane import Membrane, NoWallError
from ppmpy.geometry.membrane.wall import Wall
from ppmpy.geometry.sampling.combine import find_overlap
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sampling.sampling import BYTES_PER_PARTICLE, require_particles, sample_together
from ppmpy.geometry.sources.base import Geometry
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime.errors import InputError, at, point
from ppmpy.runtime.mpi import Comm, collective
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.rates import share_of
from ppmpy.simulation.model.species import Location

#: Per particle and species, what a stepper needs beyond the Chebyshev series' one value.
_STEPPER_BYTES = {"stabilised": 48, "euler": 24, "rk4": 48, "implicit": 700, "gillespie": 40}
_BYTES_PER_SPECIES, _BYTES_FOR_HOPS, _BYTES_FOR_FIELD, _BYTES_FOR_TENSOR = 8, 300, 200, 700
_TRIAL_PARTICLES = 3e6  # a finer spacing is tried out before it is named, while it stays this cheap


class SampledSpace:
    """The particles of a model's compartments, and of the membranes that are asked for. All is collective."""

    def __init__(self, model: Model, comm: Comm) -> None:
        self._model, self.comm = model, comm
        self.compartments = _sample_compartments(model, build_geometries(model, comm), comm)
        self.warnings = [text for item in self.compartments.items() for text in _warnings_about(*item)]
        if model.solver.method == "brownian":
            for name in self.compartments:
                self._warn_of_hidden_parts(name, "molecules may miss its walls")
        self._membranes: dict[str, Membrane] = {}
        self._regions: dict[Location, dict[str, Region]] = {}

    def at(self, location: Location) -> SampledCompartment | Membrane:
        return (
            self.membrane(location.compartment)
            if location.membrane
            else self.compartments[location.compartment]
        )

    def membrane(self, name: str) -> Membrane:
        with at(f"compartments.{name}"):
            self._add_membrane(name)
        return self._membranes[name]

    def wall(self, name: str) -> Wall | None:
        """None if the compartment fills its image."""
        with at(f"compartments.{name}"), contextlib.suppress(NoWallError):
            self._add_membrane(name)
        return self._membranes[name].wall if name in self._membranes else None

    def wall_particles(self) -> int:
        return sum(one.particles.count() for one in self._membranes.values())

    def regions(self, location: Location) -> dict[str, Region]:
        """The particles at a location that each of the model's regions covers."""
        if location not in self._regions:
            self._regions[location] = {
                name: self.at(location).region(shape) for name, shape in self._model.regions.items()
            }
        return self._regions[location]

    def shares(self, location: Location, reactions: Sequence[Reaction]) -> dict[str, np.ndarray]:
        """For the regions of some reactions, the variable that says how much of each particle lies within."""
        names, count = {one.region for one in reactions if one.region}, len(self.at(location).particles)
        return {share_of(name): self.regions(location)[name].dense(count) for name in names}

    def _add_membrane(self, name: str) -> None:
        if name not in self._membranes:
            self._membranes[name] = Membrane(self.compartments[name])
            self._warn_of_hidden_parts(name, "its walls may be missing from the membrane")

    def _warn_of_hidden_parts(self, name: str, consequence: str) -> None:
        if self.compartments[name].has_hidden_parts:
            self.warnings.append(
                f"{name}: its level set has a gap or a part thinner than half a spacing, and {consequence}; "
                "give it as a surface, cut the gap out with `exclude`, or use a spacing below twice that width"
            )


def build_geometries(model: Model, comm: Comm) -> dict[str, Geometry]:
    """Each compartment's geometry, which may have to be read or generated first. Collective."""
    geometries = {}
    for name, compartment in model.compartments.items():
        with at(f"compartments.{name}"), collective(comm):
            geometries[name] = compartment.geometry
    return geometries


def exclusions(model: Model) -> dict[int, list[int]]:
    """For each compartment, those that it excludes, all by their numbers."""
    names = list(model.compartments)
    return {k: list(map(names.index, one.exclude)) for k, one in enumerate(model.compartments.values())}


def bytes_per_particle(model: Model, stepper: str | None = None) -> float:
    """An estimate of the peak memory, with the model's own stepper or another."""
    stepper, count = stepper or model.stepper(), len(model.species)
    total = BYTES_PER_PARTICLE + _BYTES_PER_SPECIES * (count - 1) + _STEPPER_BYTES.get(stepper, 0) * count
    if stepper == "implicit" and model.processes():
        total += sum(implicit_bytes(model, name) - _STEPPER_BYTES[stepper] for name in model.species)
    for one in model.species.values():
        if not one.on and not isinstance(one.diffusivity, float):
            total += _BYTES_FOR_FIELD if isinstance(one.diffusivity, str) else _BYTES_FOR_TENSOR
    if model.solver.operator == "pse":
        from ppmpy.operators.lattice import pse as pse_compartment

        total += pse_compartment.BYTES_PER_PARTICLE
    return total + _BYTES_FOR_HOPS * (stepper == "gillespie")


def implicit_bytes(model: Model, species: str) -> int:
    """For each particle of a species, what implicit steps with rates need: their vectors, and a row of its block."""
    return 300 + 10 * sum(model.location(other) == model.location(species) for other in model.species)


def _sample_compartments(
    model: Model, geometries: dict[str, Geometry], comm: Comm
) -> dict[str, SampledCompartment]:
    names = list(geometries)
    sampled = sample_together(
        list(geometries.values()),
        model.solver.spacing,
        comm,
        bytes_per_particle(model),
        exclude=exclusions(model),
    )
    for name, compartment in zip(geometries, sampled, strict=True):
        if compartment.volume == 0 and model.compartments[name].exclude:
            raise InputError(f"compartments.{name}.exclude: nothing of {name} is left")
        with at(f"compartments.{name}"):
            require_particles(compartment)
    for (first, one), (second, other) in combinations(zip(names, sampled, strict=True), 2):
        if overlap := find_overlap(one, other):
            inner, outer = (first, second) if one.volume < other.volume else (second, first)
            raise InputError(
                f"compartments.{outer}: it overlaps compartments.{inner} by {overlap.volume:.3g} um^3, as at "
                f'{point(overlap.place)} um; move them apart, or add exclude = ["{inner}"] to it'
            )
    return dict(zip(geometries, sampled, strict=True))


def _warnings_about(name: str, compartment: SampledCompartment) -> list[str]:
    warnings = [f"{name}: {text}" for text in compartment.geometry.warnings]
    bodies, pieces = compartment.bodies, compartment.components
    if bodies is not None and pieces != bodies:
        change = "merges or loses bodies" if pieces < bodies else "breaks thin connections"
        warnings.append(
            f"{name}: a spacing of {1e3 * compartment.lattice.spacing.min():.4g} nm {change}: the geometry "
            f"has {bodies}, and the particles form {pieces}; {_finer_spacing(compartment)}"
        )
    return warnings


def _finer_spacing(compartment: SampledCompartment) -> str:
    """The end of a warning: a spacing that keeps the bodies as they are, or that is worth trying."""
    comm, spacing = compartment.particles.comm, float(compartment.lattice.spacing.min())
    particles, tried = compartment.particles.count(), 0
    while True:
        spacing = float(f"{spacing / 2:.2g}")
        if 8 * particles > _TRIAL_PARTICLES or tried == 8:
            touching = ", unless the bodies really touch" if tried else ""
            return f'try spacing = "{1e3 * spacing:.4g} nm"{touching}'
        (trial,) = sample_together([compartment.geometry], spacing, comm)
        if trial.bodies in (None, trial.components):
            return (
                f'try spacing = "{1e3 * trial.lattice.spacing.min():.6g} nm", which gives {trial.components}'
            )
        particles, tried = trial.particles.count(), tried + 1
