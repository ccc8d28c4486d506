"""A model's bleaches and activations, as operations of its simulation."""

from dataclasses import dataclass

from ppmpy.simulation.model.optics import is_resolved
from ppmpy.simulation.model.processes import NEARLY_ALL, Bleach, Event
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.simulation import Simulation
from ppmpy.simulation.triggers import At

_FEW = 10


def add_events(simulation: Simulation, solver: ModelSolver) -> None:
    model = solver.model.description
    for order, (place, event) in enumerate(model.all_events().items()):
        if max(event.at) > model.time.end:
            solver.warnings.append(f"{place}.at: {max(event.at):g} s is after the end, and is not reached")
        solver.warnings += _doubts(place, event, solver)
        if event.duration is None:  # One that lasts is among the model's reactions.
            for repeat, time in enumerate(event.times(model.time.end)):
                simulation.schedule(Flash(solver, place, event, order << 32 | repeat), At(time))


def _doubts(place: str, event: Bleach, solver: ModelSolver) -> list[str]:
    if event.fraction < 1 or event.profile is not None:
        return []
    spacing = solver.model.species[0].compartment.lattice.spacing
    if event.is_measured() or is_resolved(event.blur, spacing).any():
        return [
            f"{place}.fraction: at 1, even the faintest edge of the beam would bleach all, so its edge is taken as "
            f"that of {NEARLY_ALL}; state the fraction"
        ]
    if event.duration and solver.model.description.regions[event.region].least_width() < _FEW * spacing.min():
        return [
            f"{place}: a region that is kept dark acts up to half a spacing smaller than it is, and this one is "
            f"under {_FEW} spacings wide; refine solver.spacing"
        ]
    return []


@dataclass
class Flash:
    """One flash of an event's light. ``number`` tells the flashes of a run apart, for their random numbers."""

    solver: ModelSolver
    place: str
    event: Bleach
    number: int

    def __call__(self, simulation: Simulation) -> None:
        solver, event, model = self.solver, self.event, self.solver.model
        species = list(dict.fromkeys(event.species or model.description.species))
        into = event.into if isinstance(event, Event) else None
        row = simulation.row_now()
        before = solver.observe() if row else {}
        with solver.booking_changes(self.place):
            for name in species:
                solver.convert(model.named(name), model.named(into) if into else None, event, self.number)
        if row:
            row[1:] = self._row(dict(zip(before, row[1:], strict=True)), before, species, into).values()

    def _row(
        self, shown: dict[str, float], before: dict[str, float], species: list[str], into: str | None
    ) -> dict[str, float]:
        """The row after the flash, from the one that was ``shown``, and what was observed just ``before`` it.

        Particles that straddle the region's edge average over both sides, but the region's own mean is known
        exactly. An earlier flash at this time has made use of that, which is where the two rows differ.
        """
        region, fraction, row = self.event.region, self.event.fraction, {}
        for column, now in self.solver.observe().items():
            old, was = shown[column], before[column]
            row[column] = now * (old / was) if 0 <= old < was else now + (old - was)
        sharp = all(
            self.solver.sees_just_the_region(self.event, self.solver.model.named(one)) for one in species
        )
        if not sharp or (self.solver.random and (into or fraction < 1)):
            return row
        sources = [f"{name}.{region}" for name in species]
        for column in sources:
            row[column] = shown[column] * (1 - fraction) + 0.0
        if into:
            row[f"{into}.{region}"] = shown[f"{into}.{region}"] + fraction * sum(
                shown[one] for one in sources
            )
        return row
