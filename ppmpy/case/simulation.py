"""Turning a case into a model with its initial state, and a timeline that is ready to run."""

import numpy as np

from ppmpy.case.compartments import build_geometries, sample_compartments, warnings_about
from ppmpy.case.reader import at
from ppmpy.case.schema import Case
from ppmpy.case.solvers import choose_stepper, make_solver
from ppmpy.geometry.base import Geometry
from ppmpy.geometry.compartment import Compartment, chunks
from ppmpy.geometry.region import Region
from ppmpy.geometry.shapes import Shape
from ppmpy.methods.model import Model, Species
from ppmpy.methods.timeline import Bleach, Event, Timeline
from ppmpy.operators.compact import CompactExchange
from ppmpy.operators.exchange import Exchange
from ppmpy.runtime.errors import InputError, collective
from ppmpy.runtime.expression import Expression
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.timers import timers


class Simulation:
    """A case, set up on the ranks of ``comm``, before any event. Collective.

    ``stepper`` overrides the case's choice, for a run that is taken up again. ``geometries`` are the
    compartments', if they have been built already.
    """

    def __init__(
        self,
        case: Case,
        comm: Comm,
        *,
        stepper: str | None = None,
        geometries: dict[str, Geometry] | None = None,
    ) -> None:
        self.case, self.comm = case, comm
        self.shapes: dict[str, Shape] = {}
        for name, table in case.regions.items():
            with at(f"regions.{name}"):
                self.shapes[name] = table.build()
        with timers("sampling"):
            self.compartments = sample_compartments(case, geometries or build_geometries(case, comm), comm)
            self.warnings = [text for item in self.compartments.items() for text in warnings_about(*item)]
        with timers("operators"):
            self.model = Model(self._species())
            for species in self.model.species:
                with at(f"species.{species.name}.initial"), collective(comm):
                    _fill(species, case.species[species.name].initial)
            self.stepper = stepper or choose_stepper(case, self.model)
            events: list[Event] = [Bleach(case.bleach.region)] if case.bleach else []
            snapshots = sorted(set(case.output.snapshots))
            stretches = len({*snapshots, *(event.time for event in events), case.time.end} - {0.0})
            solver = make_solver(case, self.model, self.stepper, stretches)
        self.timeline = Timeline(solver, case.time.end, case.time.records(), snapshots, events)

    def _species(self) -> list[Species]:
        case = self.case
        operators: dict[str, Exchange] = {}
        for name, compartment in self.compartments.items():
            if name in map(case.home, case.species):
                operators[name] = CompactExchange(compartment)
            compartment.release_faces()
        regions = {name: self._regions(self.compartments[name]) for name in operators}
        for region in self.shapes:
            if not allreduce(self.comm, sum(len(regions[name][region].rows) for name in operators)):
                raise self._miss(region, list(operators))
        homes = {name: case.home(name) for name in case.species}
        return [
            Species(
                name, self.compartments[home], operators[home], case.species[name].diffusivity, regions[home]
            )
            for name, home in homes.items()
        ]

    def _regions(self, compartment: Compartment) -> dict[str, Region]:
        x, cell = compartment.particles.x, compartment.lattice.spacing
        return {name: Region.covered_by(shape, x, cell) for name, shape in self.shapes.items()}

    def _miss(self, region: str, homes: list[str]) -> InputError:
        spans = " and ".join(
            f"{name}, within {span(self.compartments[name].geometry.bounds)}" for name in homes
        )
        return InputError(
            f"regions.{region}: at {span(self.shapes[region].bounds)}, it misses the compartment {spans}"
        )


def span(bounds: np.ndarray) -> str:
    lower, upper = (", ".join(f"{value:.4g}" for value in corner) for corner in bounds)
    return f"({lower}) to ({upper}) um"


def _fill(species: Species, initial: float | str) -> None:
    if not isinstance(initial, str):
        species.concentration[:] = initial
        return
    expression, x = Expression(initial, "xyz"), species.compartment.particles.x
    for rows in chunks(len(x)):
        species.concentration[rows] = expression(dict(zip("xyz", x[rows].T, strict=True)))
    if len(bad := np.flatnonzero(~np.isfinite(species.concentration))):
        place = ", ".join(f"{value:.4g}" for value in x[bad[0]])
        raise InputError(f"{initial!r} is {species.concentration[bad[0]]} at ({place}) um")
