"""A model on particles: the equations that its solvers advance, and what is observed of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ppmpy.geometry.edition import LATEST_EDITION, using_edition
from ppmpy.geometry.membrane.membrane import Membrane
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.diffusivity import per_particle
from ppmpy.operators.lattice.choice import exchange_on
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.reactions.deterministic import Layout
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError, at, point
from ppmpy.runtime.expression import evaluate, variables_of
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective
from ppmpy.runtime.random import key, uniforms
from ppmpy.runtime.rows import chunks
from ppmpy.runtime.timers import timers
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.species import Location
from ppmpy.simulation.sampled.cuts import cut_within_reach
from ppmpy.simulation.sampled.light import as_imaged
from ppmpy.simulation.sampled.sites import build_kinetics
from ppmpy.simulation.sampled.space import SampledSpace
from ppmpy.simulation.sampled.wall_sites import narrow_channel_warnings, stochastic_wall_warnings


@dataclass(eq=False)
class SampledSpecies:
    """One species. ``concentration`` is for the owned particles, and is a view of the model's state.

    A diffusivity that varies is part of ``operator``, as a share of its largest value, ``diffusivity``.
    """

    name: str
    compartment: SampledCompartment | Membrane
    operator: Exchange
    diffusivity: float
    regions: dict[str, Region]
    concentration: np.ndarray = field(init=False)

    @property
    def on_membrane(self) -> bool:
        return not isinstance(self.compartment, SampledCompartment)

    def region_sizes(self) -> np.ndarray:
        """The volume of the compartment, or the area of the membrane, within each region. Collective."""
        sizes = [region.local_size(self.operator.sizes) for region in self.regions.values()]
        return allreduce(self.operator.ghosts.comm, np.array(sizes, float))

    def amounts(self) -> np.ndarray:
        """The amount in all, then in each region. Collective."""
        sizes, values = self.operator.sizes, self.concentration
        local = [
            (sizes * values).sum(),
            *(region.local_amount(sizes, values) for region in self.regions.values()),
        ]
        return allreduce(self.operator.ghosts.comm, local)


class SampledModel:
    """du/dt = D A u + R(t, u) for a checked ``Model``, with u at its initial values. Collective.

    Attributes:
        state: All concentrations, one species after the other.
        layout: Where each species begins in ``state``.
        edition: That of the rules by which its files became particles.
        wall_particles: How many the walls that were sampled have, on all ranks.
        kinetics: The terms of R: the reactions of each compartment, membrane and wall.
        changes: The stoichiometric matrix of all their ``reactions``, indexed [reaction, species].
        locations: All compartments, and then the membranes on which species live.
    """

    def __init__(self, description: Model, comm: Comm, edition: int = LATEST_EDITION) -> None:
        self.description, self.comm = description, comm
        if not 1 <= edition <= LATEST_EDITION:
            raise InputError(
                "the stored run was sampled by a newer release of ppmpy; upgrade to go on with it"
            )
        if edition < LATEST_EDITION:
            for compartment in description.compartments.values():
                compartment.forget_geometry()
        with using_edition(edition) as kept:
            self._sample()
        faults = sorted(set().union(*comm.allgather(kept)))
        self.edition = edition if faults else LATEST_EDITION
        self.warnings += [
            f"the run goes on with a fault of the release that began it: {fault}; start it again to be rid of that"
            for fault in faults
        ]
        spacing = next(iter(self.compartments.values())).spacing
        if edition < 2 and (
            any(one.sites.couplings for one in self.kinetics)
            or any(one.is_small_region(spacing) for one in description.regions.values())
        ):
            self.warnings.append(
                "the release that began this run was less exact for rates on walls and for small regions; its "
                "curves may bend where this one takes over. Start it again to be rid of that"
            )

    def _sample(self) -> None:
        description, comm = self.description, self.comm
        with timers("sampling"):
            space = SampledSpace(description, comm)
        self.compartments, self.warnings = space.compartments, space.warnings
        with timers("operators"):
            used = {name: description.location(name) for name in description.species}
            self.locations = {
                one: space.at(one) for one in (*map(Location, self.compartments), *used.values())
            }
            self._operators: dict[tuple[Location, str], tuple[Exchange, float]] = {}
            operators = {name: self._operator(name) for name in used}
            self.kinetics = build_kinetics(description, space)
            for compartment in self.compartments.values():
                compartment.release_faces()
            self.species = [
                SampledSpecies(name, space.at(one), *operators[name], space.regions(one))
                for name, one in used.items()
            ]
            self._check_regions()
            self._ends = np.cumsum([one.operator.ghosts.owned for one in self.species])
            self.state = np.zeros(self._ends[-1])
            for one, part in zip(self.species, self.split(self.state), strict=True):
                one.concentration = part
                one.regions = as_imaged(description, one.compartment, one.regions)
                self._set_initial_values(one)
        self.wall_particles = space.wall_particles()
        self.reactions = [reaction for one in self.kinetics for reaction in one.network.reactions]
        changes = [[reaction.changes().get(name, 0) for name in used] for reaction in self.reactions]
        self.changes = np.array(changes, float).reshape(-1, len(used))
        self.layout = {name: int(start) for name, start in zip(used, [0, *self._ends], strict=False)}
        spacing = next(iter(self.compartments.values())).spacing
        self.warnings += narrow_channel_warnings(
            description, self.kinetics, self.state, self.layout, spacing, comm
        )
        self.warnings += [
            f"{reaction.place}: {name} in its law is the species {name}, not the "
            f"{'time' if name == 't' else 'coordinate'}; rename the species to leave no doubt"
            for reaction in self.reactions
            for name in reaction.reads()
            if name in ("y", "z", "t") and name not in reaction.changes()
        ]
        if description.solver.method == "gillespie":
            self.warnings += stochastic_wall_warnings(self.kinetics, self.state, self.layout, comm)
        self._region_sizes = [one.region_sizes() for one in self.species]

    def cut_warnings(self, spreads: Mapping[str, float] | None = None) -> list[str]:
        """Where an image's border is within reach of a region, given D t for some species. Collective."""
        model = self.description
        if spreads is None:
            spreads = {one.name: one.diffusivity * model.time.end for one in self.species}
        held = {one.species for one in model.boundaries if one.region}
        reach: dict[str, float] = {}
        for name in spreads.keys() - held:
            home = model.location(name).compartment
            reach[home] = max(reach.get(home, 0.0), spreads[name])
        return [
            text
            for home in sorted(reach)
            for text in cut_within_reach(home, self.compartments[home], model.regions, reach[home])
        ]

    def unresolved_warnings(self) -> list[str]:
        """Of the laws on walls that had to be held back so far. Collective."""
        limited = [place for one in self.kinetics for place in one.limited_reactions()]
        return [
            f"{place}: it feeds itself faster than diffusion crosses half a spacing, so its rise is not resolved; "
            "refine solver.spacing until the curves stay as they are"
            for place in sorted(set().union(*self.comm.allgather(limited)))
        ]

    def named(self, name: str) -> SampledSpecies:
        return self.species[list(self.layout).index(one_of("species", name, self.layout))]

    def split(self, state: np.ndarray) -> list[np.ndarray]:
        """Views of each species' part of a vector like ``state``."""
        return np.split(state, self._ends[:-1])

    @property
    def bound(self) -> float:
        """An upper bound on the fastest rate of diffusion, in 1/s. Collective."""
        return max(one.diffusivity * one.operator.bound for one in self.species)

    def rates(self, time: float, state: np.ndarray, turnover: np.ndarray | None = None) -> np.ndarray:
        """du/dt. ``turnover`` gets Σ size × rate of each of ``reactions`` on this rank. Collective."""
        rates = np.zeros_like(state)
        for one, values, out in zip(self.species, self.split(state), self.split(rates), strict=True):
            one.operator.sweep(one.operator.vector(values), out, one.diffusivity)
        sums = [
            one.add(time, state, self.layout, rates, np.ones(len(one.network.reactions)))
            for one in self.kinetics
        ]
        if turnover is not None:
            turnover[:] = np.concatenate([[], *sums])
        return rates

    def stiffness(self, time: float, y: np.ndarray, layout: Layout) -> np.ndarray:
        """The fastest rate at which each of ``reactions`` relaxes, in 1/s. Collective."""
        local = [one.local_stiffness(time, y, layout) for one in self.kinetics]
        return allreduce(self.comm, np.concatenate([[], *local]), MPI.MAX)

    def blow_up(self, time: float, y: np.ndarray, layout: Layout) -> InputError:
        """The error for a solution that cannot be followed further, which blames the fastest rate. Collective."""
        local = [(-1.0, "solver", [0.0])]
        for kinetics in self.kinetics:
            rate, row, x = kinetics.local_fastest(time, y, layout)
            local.append((rate, kinetics.network.reactions[row].place, x))
        rate, place, x = max(self.comm.allgather(max(local)))
        if rate < 0:
            return InputError(
                f"solver: the solution blows up at t = {round(time, 15):.6g} s; check the initial values"
            )
        return runaway(
            place, time, x, f"has reached {rate:.3g}" if rate < np.inf else "is not a finite number"
        )

    def observe(self, amounts: Sequence[np.ndarray] | None = None) -> dict[str, float]:
        """Each species' mean in each region and its total, now or for the given ``amounts``. Collective.

        The mean over a region that misses a species' compartment is NaN.
        """
        row: dict[str, float] = {}
        amounts = amounts or [one.amounts() for one in self.species]
        for one, (total, *within), sizes in zip(self.species, amounts, self._region_sizes, strict=True):
            for region, amount, size in zip(one.regions, within, sizes, strict=True):
                row[f"{one.name}.{region}"] = float(amount / size) if size > 0 else np.nan
            row[f"{one.name}.total"] = float(total)
        return row

    def _operator(self, species: str) -> tuple[Exchange, float]:
        """A species' operator, which those of one location share if they can, and the factor on it."""
        model = self.description
        location, given = model.location(species), model.species[species].diffusivity
        kind, where = (location, "" if isinstance(given, float) else str(given)), self.locations[location]
        if kind not in self._operators:
            shares, largest = None, 1.0
            if not isinstance(given, float):
                with at(f"species.{species}.diffusivity"):
                    values = per_particle(where.particles, model.diffusivity_at(species, where.particles.x))
                largest = float(f"{allreduce(self.comm, values.max(initial=0.0), MPI.MAX):.6g}")
                shares = values / (largest or 1.0)
            self._operators[kind] = exchange_on(where, shares, model.solver.operator), largest
        return (self._operators[kind][0], given) if isinstance(given, float) else self._operators[kind]

    def _set_initial_values(self, species: SampledSpecies) -> None:
        model, particles = self.description, species.compartment.particles
        tree, noise = model.initial(species.name), key(model.solver.seed, f"noise of {species.name}")
        with at(f"species.{species.name}.initial"), collective(self.comm):
            for rows in chunks(len(particles)):
                values = dict(zip("xyz", particles.x[rows].T, strict=True))
                if "noise" in variables_of(tree):
                    values["noise"] = uniforms(noise, particles.ids[rows])
                species.concentration[rows] = evaluate(tree, values)
            if len(bad := np.flatnonzero(~np.isfinite(species.concentration))):
                given = model.species[species.name].initial
                raise InputError(
                    f"{given!r} is {species.concentration[bad[0]]} at {point(particles.x[bad[0]])} um"
                )

    def _check_regions(self) -> None:
        model = self.description
        on_walls = {one.region for one in model.processes().values()}  # these may only touch a compartment
        for region in model.regions:
            if region not in on_walls:
                self._require_overlap(f"regions.{region}", region, self.species)
                self._warn_if_grazing(region)
        for place, event in model.all_events().items():
            lit = [one for one in self.species if one.name in (event.species or model.species)]
            self._require_overlap(f"{place}.region", event.region, lit)

    def _require_overlap(self, place: str, region: str, species: list[SampledSpecies]) -> None:
        if allreduce(self.comm, sum(len(one.regions[region].rows) for one in species)):
            return
        spans = " and ".join(
            f"{'the membrane of' if membrane else 'the compartment'} {name}, "
            f"within {span(self.compartments[name].geometry.bounds)}"
            for name, membrane in dict.fromkeys(self.description.location(one.name) for one in species)
        )
        raise InputError(f"{place}: at {span(self.description.regions[region].bounds)}, it misses {spans}")

    def _warn_if_grazing(self, region: str) -> None:
        """A region just outside a wall still covers part of the cells that the wall cuts."""
        if self.description.regions[region].is_small_region(self.species[0].compartment.lattice.spacing):
            return  # which is measured against the wall itself
        covered = 0
        for one in self.species:
            half = 0.0 if one.on_membrane else one.compartment.lattice.cell_volume / 2
            rows, fraction = one.regions[
                region
            ]  # A sheet thinner than a cell counts where its cell is covered.
            covered += int(np.count_nonzero((one.operator.sizes[rows] >= half) | (fraction > 0.99)))
        if not allreduce(self.comm, covered):
            self.warnings.append(
                f"regions.{region}: it touches only cells that lie mostly outside the wall, and may miss the "
                "compartment; move it, or refine solver.spacing"
            )


def span(bounds: np.ndarray) -> str:
    return f"{point(bounds[0])} to {point(bounds[1])} um"


def runaway(place: str, time: float, x: Sequence[float], symptom: str) -> InputError:
    """The error for a reaction whose rate has got out of hand."""
    return InputError(
        f"{place}: the solution blows up at t = {round(time, 15):.6g} s, where this rate {symptom} at {point(x)} um; "
        "check its value, sign and unit, or end the run earlier"
    )
