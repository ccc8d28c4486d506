"""Turning a case into a model with its initial state, and a timeline that is ready to run."""

import numpy as np

from ppmpy.case.compartments import build_geometries, sample_compartments, warnings_about
from ppmpy.case.homes import Homes, fill
from ppmpy.case.processes import EventTable
from ppmpy.case.schema import Case, Home
from ppmpy.case.solvers import choose_stepper, make_solver, solver_warnings
from ppmpy.case.table import at
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.shapes import Shape
from ppmpy.methods.model import Model, Species
from ppmpy.methods.timeline import Conversion, Timeline
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.timers import timers


class Simulation:
    """A case, set up on the ranks of ``comm``, before any event. Collective.

    ``stepper`` overrides the case's choice, for a run that is taken up again. ``geometries`` are the
    compartments', if they have been built already.

    Attributes:
        homes: All compartments, and then the membranes on which species live.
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
            self.model = self._model()
            for species in self.model.species:
                fill(case, species)
            events, snapshots = self._events(), sorted(set(case.output.snapshots))
            stops = {*snapshots, *(event.time for event in events), case.time.end} - {0.0}
            self.stepper = stepper or choose_stepper(case, self.model, stops)
            solver = make_solver(case, self.model, self.compartments, self.stepper, len(stops))
            self.warnings += solver_warnings(case, solver)
        self.timeline = Timeline(solver, case.time.end, case.time.records(), snapshots, events)

    def _model(self) -> Model:
        case, homes = self.case, Homes(self.case, self.comm, self.compartments, self.shapes)
        used = {name: case.home(name) for name in case.species}
        self.homes = {home: homes.get(home) for home in (*map(Home, self.compartments), *used.values())}
        operators = {name: homes.operator(name) for name in used}
        kinetics = []
        if case.processes():
            from ppmpy.case.kinetics import build_kinetics

            kinetics = build_kinetics(case, homes)
        for compartment in self.compartments.values():
            compartment.release_faces()
        species = [
            Species(name, homes.get(home), *operators[name], homes.regions(home))
            for name, home in used.items()
        ]
        on_walls = {table.region for table in case.processes().values()}  # these may only touch a compartment
        for region in self.shapes:
            if region not in on_walls:
                self._check_reach(f"regions.{region}", region, species)
                self._warn_if_grazing(region, species)
        for place, light in case.lights().items():
            lit = [one for one in species if one.name in (light.species or case.species)]
            self._check_reach(f"{place}.region", light.region, lit)
        return Model(species, kinetics)

    def _check_reach(self, place: str, region: str, species: list[Species]) -> None:
        if allreduce(self.comm, sum(len(one.regions[region].rows) for one in species)):
            return
        spans = " and ".join(
            f"{'the membrane of' if membrane else 'the compartment'} {name}, "
            f"within {span(self.compartments[name].geometry.bounds)}"
            for name, membrane in dict.fromkeys(self.case.home(one.name) for one in species)
        )
        raise InputError(f"{place}: at {span(self.shapes[region].bounds)}, it misses {spans}")

    def _warn_if_grazing(self, region: str, species: list[Species]) -> None:
        """A region just outside a wall still covers part of the cells that the wall cuts."""
        covered = 0
        for one in species:
            half = 0.0 if self.case.home(one.name).membrane else one.compartment.lattice.cell_volume / 2
            covered += int((one.operator.sizes[one.regions[region].rows] >= half).sum())
        if not allreduce(self.comm, covered):
            self.warnings.append(
                f"regions.{region}: it touches only cells that lie mostly outside the wall, and may miss the "
                "compartment; move it, or refine solver.spacing"
            )

    def _events(self) -> list[Conversion]:
        case, events = self.case, []
        for order, (place, light) in enumerate(case.lights().items()):
            species = list(dict.fromkeys(light.species or case.species))
            into = light.into if isinstance(light, EventTable) else None
            if max(light.at) > case.time.end:
                self.warnings.append(f"{place}.at: {max(light.at):g} s is after the end, and is not reached")
            events += [
                Conversion(light.region, species, into, light.fraction, time, order << 32 | repeat)
                for repeat, time in enumerate(light.times(case.time.end))
                if time <= case.time.end
            ]
        return events


def span(bounds: np.ndarray) -> str:
    lower, upper = (", ".join(f"{value:.4g}" for value in corner) for corner in bounds)
    return f"({lower}) to ({upper}) um"
