"""The particles that a case's species live on, with their operators, regions and initial values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ppmpy.case.schema import Case, Home
from ppmpy.case.table import at
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sources.shapes import Shape
from ppmpy.methods.model import Species
from ppmpy.operators.diffusivity import per_particle
from ppmpy.operators.lattice.choice import exchange_on
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import evaluate, variables_of
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective
from ppmpy.runtime.rows import chunks

if TYPE_CHECKING:
    from ppmpy.geometry.membrane.membrane import Membrane


class Homes:
    """Makes each membrane, operator and set of regions when it is first asked for. All methods are collective."""

    def __init__(
        self,
        case: Case,
        comm: Comm,
        compartments: Mapping[str, SampledCompartment],
        shapes: Mapping[str, Shape],
    ) -> None:
        self._case, self.comm, self.compartments, self.shapes = case, comm, compartments, shapes
        self._membranes: dict[str, Membrane] = {}
        self._regions: dict[Home, dict[str, Region]] = {}
        self._operators: dict[tuple[Home, str], tuple[Exchange, float]] = {}

    def get(self, home: Home) -> "SampledCompartment | Membrane":
        return self.membrane(home.compartment) if home.membrane else self.compartments[home.compartment]

    def membrane(self, name: str) -> "Membrane":
        from ppmpy.geometry.membrane.membrane import Membrane

        if name not in self._membranes:
            with at(f"compartments.{name}"):
                self._membranes[name] = Membrane(self.compartments[name])
        return self._membranes[name]

    def regions(self, home: Home) -> dict[str, Region]:
        if home not in self._regions:
            where = self.get(home)
            self._regions[home] = {
                name: Region.covered_by(shape, where.particles.x, where.lattice.spacing)
                if isinstance(where, SampledCompartment)
                else where.region(shape)
                for name, shape in self.shapes.items()
            }
        return self._regions[home]

    def operator(self, species: str) -> tuple[Exchange, float]:
        """A species' operator, and the diffusivity to multiply it by."""
        home, given = self._case.home(species), self._case.species[species].diffusivity
        kind = (home, "" if isinstance(given, float) else str(given))
        if kind not in self._operators:
            values, largest = self._varying(species) if kind[1] else (None, 1.0)
            self._operators[kind] = exchange_on(self.get(home), values, self._case.solver.operator), largest
        return (self._operators[kind][0], given) if isinstance(given, float) else self._operators[kind]

    def _varying(self, species: str) -> tuple[np.ndarray, float]:
        """A diffusivity at each particle, as a share of its largest value, and that value."""
        particles = self.get(self._case.home(species)).particles
        with at(f"species.{species}.diffusivity"):
            values = per_particle(particles, diffusivity_at(self._case, species, particles.x))
        largest = float(f"{allreduce(self.comm, values.max(initial=0.0), MPI.MAX):.6g}")
        return values / (largest or 1.0), largest


def diffusivity_at(case: Case, species: str, x: np.ndarray) -> np.ndarray:
    """A number, or a 3 × 3 tensor, for each point."""
    trees, coordinates = case.diffusivity(species), dict(zip("xyz", x.T, strict=True))
    values = np.array(
        [[np.broadcast_to(evaluate(tree, coordinates), len(x)) for tree in row] for row in trees]
    )
    return values[0, 0] if len(trees) == 1 else values.transpose(2, 0, 1)


def fill(case: Case, species: Species) -> None:
    """Set a species to its initial values. Collective."""
    tree, particles = case.initial(species.name), species.compartment.particles
    if isinstance(tree, float):
        species.concentration[:] = tree
        return
    with at(f"species.{species.name}.initial"), collective(particles.comm):
        for rows in chunks(len(particles)):
            values = dict(zip("xyz", particles.x[rows].T, strict=True))
            if "noise" in variables_of(tree):
                from ppmpy.runtime.random import key, uniforms

                values["noise"] = uniforms(
                    key(case.solver.seed, f"noise of {species.name}"), particles.ids[rows]
                )
            species.concentration[rows] = evaluate(tree, values)
        if len(bad := np.flatnonzero(~np.isfinite(species.concentration))):
            place = ", ".join(f"{value:.4g}" for value in particles.x[bad[0]])
            given = case.species[species.name].initial
            raise InputError(f"{given!r} is {species.concentration[bad[0]]} at ({place}) um")
