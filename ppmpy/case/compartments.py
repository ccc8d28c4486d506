"""Sampling a case's compartments, and warning where the spacing changes their connectivity."""

from itertools import combinations

from ppmpy.case.schema import Case
from ppmpy.case.table import at
from ppmpy.geometry.sampling.combine import find_overlap
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.sampling import BYTES_PER_PARTICLE, require_particles, sample, sample_together
from ppmpy.geometry.sources.base import Geometry
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, collective

#: Per particle and species, what a stepper needs beyond the Chebyshev series' one value.
_STEPPER_BYTES = {"stabilised": 48, "euler": 24, "rk4": 48, "implicit": 700, "gillespie": 40}
_BYTES_PER_SPECIES, _BYTES_FOR_HOPS, _BYTES_FOR_FIELD, _BYTES_FOR_TENSOR = 8, 300, 200, 700
_TRIAL_PARTICLES = 3e6  # a finer spacing is tried out before it is named, while it stays this cheap


def build_geometries(case: Case, comm: Comm) -> dict[str, Geometry]:
    """Read or generate each compartment's geometry. Collective."""
    geometries = {}
    for name, table in case.compartments.items():
        with at(f"compartments.{name}"), collective(comm):
            geometries[name] = table.build()
    return geometries


def bytes_per_particle(case: Case) -> float:
    """An estimate of the peak memory."""
    stepper, count = case.stepper(), len(case.species)
    total = BYTES_PER_PARTICLE + _BYTES_PER_SPECIES * (count - 1) + _STEPPER_BYTES.get(stepper, 0) * count
    for one in case.species.values():
        if not one.on and not isinstance(one.diffusivity, float):
            total += _BYTES_FOR_FIELD if isinstance(one.diffusivity, str) else _BYTES_FOR_TENSOR
    if case.solver.operator == "pse":
        from ppmpy.operators.lattice import pse as pse_compartment

        total += pse_compartment.BYTES_PER_PARTICLE
    return total + _BYTES_FOR_HOPS * (stepper == "gillespie")


def sample_compartments(
    case: Case, geometries: dict[str, Geometry], comm: Comm
) -> dict[str, SampledCompartment]:
    """Collective."""
    names = list(geometries)
    exclude = {k: list(map(names.index, case.compartments[name].exclude)) for k, name in enumerate(names)}
    sampled = sample_together(
        list(geometries.values()), case.solver.spacing, comm, bytes_per_particle(case), exclude=exclude
    )
    for name, compartment in zip(geometries, sampled, strict=True):
        if compartment.volume == 0 and case.compartments[name].exclude:
            raise InputError(f"compartments.{name}.exclude: nothing of {name} is left")
        with at(f"compartments.{name}"):
            require_particles(compartment)
    for (first, one), (second, other) in combinations(zip(names, sampled, strict=True), 2):
        if overlap := find_overlap(one, other):
            inner, outer = (first, second) if one.volume < other.volume else (second, first)
            place = ", ".join(f"{value:.4g}" for value in overlap.place)
            raise InputError(
                f"compartments.{outer}: it overlaps compartments.{inner} by {overlap.volume:.3g} um^3, as at "
                f'({place}) um; move them apart, or add exclude = ["{inner}"] to it'
            )
    return dict(zip(geometries, sampled, strict=True))


def warnings_about(name: str, compartment: SampledCompartment) -> list[str]:
    """Collective."""
    warnings = [f"{name}: {text}" for text in getattr(compartment.geometry, "warnings", [])]
    bodies, pieces = compartment.bodies, compartment.components
    if bodies is not None and pieces != bodies:
        change = "merges or loses bodies" if pieces < bodies else "breaks thin connections"
        warnings.append(
            f"{name}: a spacing of {1e3 * compartment.lattice.spacing.min():.4g} nm {change}: the geometry "
            f"has {bodies}, and the particles form {pieces}; {_advice(compartment)}"
        )
    return warnings


def _advice(compartment: SampledCompartment) -> str:
    comm, spacing = compartment.particles.comm, float(compartment.lattice.spacing.min())
    particles, tried = compartment.particles.count(), 0
    while True:
        spacing = float(f"{spacing / 2:.2g}")
        if 8 * particles > _TRIAL_PARTICLES or tried == 8:
            touching = ", unless the bodies really touch" if tried else ""
            return f'try spacing = "{1e3 * spacing:.4g} nm"{touching}'
        trial = sample(compartment.geometry, spacing=spacing, comm=comm)
        if trial.bodies in (None, trial.components):
            return (
                f'try spacing = "{1e3 * trial.lattice.spacing.min():.6g} nm", which gives {trial.components}'
            )
        particles, tried = trial.particles.count(), tried + 1
