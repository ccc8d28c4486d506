"""A reaction-diffusion model as a whole. All quantities are held in µm, s and µM."""

from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field, PlainSerializer, SerializationInfo, model_validator

from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.sources.shapes import Ball, Cuboid, Cylinder
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime.errors import InputError, at, refer, suggestion
from ppmpy.runtime.expression import Tree, evaluate, substitute
from ppmpy.simulation.model.compartment import Compartment, describe_geometry, shape_checksum
from ppmpy.simulation.model.formulas import Formulas
from ppmpy.simulation.model.processes import Bleach, Boundary, Event, Exposure, OpenBorder, Transport
from ppmpy.simulation.model.rates import PlacedReaction, Process, RateReader
from ppmpy.simulation.model.settings import ImagingSettings, OutputSettings, SolverSettings, TimeSettings
from ppmpy.simulation.model.species import DIFFUSIVITY, Location, Species
from ppmpy.simulation.model.table import Formula, Name, Table, explained, number_or_text
from ppmpy.simulation.state import flattened

#: The arrays that a snapshot holds beside the species.
SNAPSHOT_ARRAYS = ("particle_id", "volume_um3", "area_um2", "compartment_index")
_REACTION_KEYS = ("equation", "rate", "reverse", "law", "on", "region")


def _compartment(given: Any) -> Compartment:
    return given.copy() if isinstance(given, Compartment) else Compartment(given)


def _region(given: Any) -> Geometry:
    if not isinstance(given, Geometry):
        raise InputError(
            f"a region is a geometry of ppmpy.geometry, such as a Ball or a Cuboid, not {given!r}"
        )
    return given


def _reaction(given: Any) -> Reaction:
    if not isinstance(given, Reaction):
        raise InputError(f"expected a Reaction, not {given!r}")
    if given.radius or given.separation or not isinstance(given.region, str | None):
        raise InputError("in a Model, a reaction has no radius and no separation, and its region is a name")
    for key in vars(given).keys() - vars(Reaction("a", [], rate=0.0)).keys():
        raise InputError(f"a reaction has no {key!r}; {suggestion(key, list(_REACTION_KEYS[1:]))}")
    return given.with_rates(number_or_text)


def _compartment_keys(compartment: Compartment, info: SerializationInfo) -> dict[str, Any]:
    return compartment.describe(defaults=not info.exclude_defaults)


def _region_keys(region: Geometry, info: SerializationInfo) -> dict[str, Any]:
    return dict([describe_geometry(region, defaults=not info.exclude_defaults)])


def _reaction_keys(reaction: Reaction) -> dict[str, Any]:
    return {key: value for key in _REACTION_KEYS if (value := getattr(reaction, key)) is not None}


class ModelKeys(Table):
    """The parts of a model. A case file has the same keys, and gives four of them as other tables."""

    parameters: dict[str, Formula] = Field(default_factory=dict)
    compartments: dict[
        Name, Annotated[Any, AfterValidator(_compartment), PlainSerializer(_compartment_keys)]
    ] = Field(min_length=1)
    species: dict[Name, Species] = Field(min_length=1)
    regions: dict[Name, Annotated[Any, AfterValidator(_region), PlainSerializer(_region_keys)]] = Field(
        default_factory=dict
    )
    reactions: list[Annotated[Any, AfterValidator(_reaction), PlainSerializer(_reaction_keys)]] = Field(
        default_factory=list
    )
    transport: list[Transport] = Field(default_factory=list)
    boundaries: list[Boundary] = Field(default_factory=list)
    bleach: Bleach | None = None
    events: list[Event] = Field(default_factory=list)
    imaging: ImagingSettings | None = None
    time: TimeSettings
    solver: SolverSettings = Field(default_factory=lambda: SolverSettings.model_validate({}))
    output: OutputSettings = Field(default_factory=lambda: OutputSettings.model_validate({}))


class Model(ModelKeys):
    """Species that diffuse and react in compartments. The keywords are the tables of a case file.

    A compartment is a geometry or a ``Compartment``, and a region is a geometry. ``imaging``, ``time``,
    ``solver`` and ``output`` are given as dicts.
    Every part can be changed afterwards, as in ``model.solver.spacing = "8 nm"``.
    """

    def checked(self) -> "Model":
        """A copy in which all that was changed is checked again, and converted to µm, s and µM."""
        with explained("the model"):
            return Model.model_validate(self)

    def describe(self) -> dict[str, Any]:
        """The model as the tables of a case file, in plain values."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)

    def fixed_keys(self) -> dict[str, Any]:
        """The keys that must stay when a run is resumed. Defaults are left out, so that a release may add keys."""
        tables = self.model_dump(
            mode="json", by_alias=True, exclude_defaults=True, exclude={"time", "output"}
        )
        # A geometry file may move. What it holds is compared once it is sampled.
        keys = {
            key: value
            for key, value in flattened(tables)
            if not (key.startswith("compartments.") and key.endswith(".file"))
        }
        if self.time.start != "initial":
            keys["time.start"] = self.time.start
        for name, region in self.regions.items():
            if type(region) not in (Ball, Cuboid, Cylinder):  # whose keys say all
                keys[f"the checksum of regions.{name}"] = shape_checksum(region)
        return keys | {
            "the order of the species": list(self.species),
            "the order of the regions": list(self.regions),
        }

    def location(self, species: str) -> Location:
        table = self.species[species]
        return Location(table.on or table.inside or next(iter(self.compartments)), bool(table.on))

    def formulas(self) -> Formulas:
        return Formulas(self.parameters, {name: self.location(name).measure()[0] for name in self.species})

    def initial(self, species: str) -> Tree:
        """In x, y, z and noise."""
        with at(f"species.{species}.initial"):
            given, measure = self.species[species].initial, self.location(species).measure()
            return self.formulas().read(given, *measure, ["x", "y", "z", "noise"])

    def diffusivity(self, species: str) -> list[list[Tree]]:
        """One row of one entry, or three of three, in x, y and z."""
        given = self.species[species].diffusivity
        with at(f"species.{species}.diffusivity"):
            rows = given if isinstance(given, list) else [[given]]
            return [[self.formulas().read(entry, *DIFFUSIVITY, "xyz") for entry in row] for row in rows]

    def diffusivity_at(self, species: str, x: np.ndarray) -> np.ndarray:
        """A number, or a 3 × 3 tensor, for each point."""
        trees, coordinates = self.diffusivity(species), dict(zip("xyz", x.T, strict=True))
        values = np.array(
            [[np.broadcast_to(evaluate(tree, coordinates), len(x)) for tree in row] for row in trees]
        )
        return values[0, 0] if len(trees) == 1 else values.transpose(2, 0, 1)

    def processes(self) -> dict[str, Process]:
        """All that has a rate, by its place in the model."""
        keys = ("reactions", "transport", "boundaries")
        found = {f"{key}[{k}]": table for key in keys for k, table in enumerate(getattr(self, key))}
        for name, species in self.species.items():
            home = self.location(name).compartment
            if self.compartments[home].has_open_border() and species.diffusivity != 0:
                mean = substitute(self.initial(name), {"noise": 0.5})
                found[f"compartments.{home}.border for {name}"] = OpenBorder(name, mean)
        for place, event in self.all_events().items():
            into = event.into if isinstance(event, Event) else None
            for name in (event.species or self.species) if event.duration else ():
                found[f"{place}.duration for {name}"] = Exposure(name, into, event)
        if self.imaging and self.imaging.fading:
            for name in self.fluorescent():
                found[f"imaging.fading for {name}"] = Reaction(name, [], rate=self.imaging.fading)
        return found

    def fluorescent(self) -> list[str]:
        """The species that the microscope sees: those that are bleached or made by activation, or else all."""
        seen: list[str] = []
        for event in self.all_events().values():
            seen += [event.into] if isinstance(event, Event) and event.into else event.species or self.species
        return list(dict.fromkeys(seen or self.species))

    def placed_reactions(self) -> list[PlacedReaction]:
        """All ``processes`` as reactions, with their places found and their units checked."""
        locations = {name: self.location(name) for name in self.species}
        reader = RateReader(self.species, locations, self.compartments, self.regions, self.formulas())
        return [reader.read(place, process) for place, process in self.processes().items()]

    def all_events(self) -> dict[str, Bleach]:
        """The bleach and the events, by their places in the model."""
        first = {"bleach": self.bleach} if self.bleach else {}
        return first | {f"events[{k}]": table for k, table in enumerate(self.events)}

    def stepper(self) -> str:
        """The stepper, or the method if that has its own. With rates, "auto" gives the one that it begins with."""
        if self.solver.method != "deterministic":
            return self.solver.method
        return "stabilised" if self.solver.stepper == "auto" and self.processes() else self.solver.stepper

    def rescaling_obstacle(self, species: str) -> str | None:
        """Why a species' curves are not a function of D t alone, for one number D; or None if they are."""
        for place, process in self.processes().items():
            if not isinstance(process, OpenBorder):  # whose flux is proportional to D
                return f"{place} has a rate of its own"
        if (
            self.compartments[self.location(species).compartment].has_open_border()
            and not self.species[species].diffusivity
        ):
            return f"species.{species}.diffusivity is 0, which closes the border"
        for place, event in self.all_events().items():
            if event.at != [0.0] or event.every:
                return f"{place} acts at times of its own"
        if not isinstance(self.species[species].diffusivity, float):
            return f"species.{species}.diffusivity is not one number"
        if self.solver.method != "deterministic":
            return f'solver.method is "{self.solver.method}", which is random'
        return None

    @model_validator(mode="after")
    def _fits_together(self) -> "Model":
        self._check_compartments()
        self._check_species()
        if "total" in self.regions:
            raise InputError(
                "regions.total: this name is taken by the column of total amounts; choose another"
            )
        self._check_events()
        self._check_solver()
        self.placed_reactions()
        for place, times in (
            ("time.record", self.time.record or []),
            ("output.snapshots", self.output.snapshots),
        ):
            if max(times, default=0) > self.time.end:
                raise InputError(f"{place}: {max(times):g} s is after the end, {self.time.end:g} s")
        return self

    def _check_compartments(self) -> None:
        for name, table in self.compartments.items():
            for inner in table.exclude:
                refer(f"compartments.{name}.exclude", "compartment", inner, self.compartments)
        try:
            TopologicalSorter({name: table.exclude for name, table in self.compartments.items()}).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"compartments.{circle[0]}.exclude: {' excludes '.join(circle)}; "
                "only the outer one excludes the inner"
            ) from None

    def _check_species(self) -> None:
        for name, species in self.species.items():
            location = self.location(name)
            if name in (*SNAPSHOT_ARRAYS, "x"):
                raise InputError(f"species.{name}: this name is taken in the snapshots; choose another")
            if species.inside is not None and species.on is not None:
                raise InputError(
                    f"species.{name}: it lives either in a compartment or on its membrane, not both"
                )
            if not (species.inside or species.on) and len(self.compartments) > 1:
                raise InputError(f'species.{name}: say where it lives, such as in = "{location.compartment}"')
            key = "on" if location.membrane else "in"
            refer(f"species.{name}.{key}", "compartment", location.compartment, self.compartments)
        self.formulas()
        for name in self.species:
            self.initial(name)
            self.diffusivity(name)

    def _check_events(self) -> None:
        for place, event in self.all_events().items():
            refer(f"{place}.region", "region", event.region, self.regions)
            for name in event.species or ():
                refer(f"{place}.species", "species", name, self.species)
            if isinstance(event, Event) and event.into is not None:
                refer(f"{place}.into", "species", event.into, self.species)
                for name in event.species or ():
                    if self.location(name) != self.location(event.into):
                        raise InputError(
                            f"{place}.into: {name} lives {self.location(name)}, "
                            f"but {event.into} {self.location(event.into)}"
                        )
            with at(place):
                event.times(self.time.end)

    def _check_brownian(self) -> None:
        if self.solver.molecules is None:
            raise InputError(
                'solver.molecules: method = "brownian" needs their number, such as molecules = 10000'
            )
        if self.time.start == "steady":
            raise InputError(
                'time.start: method = "brownian" places its molecules by the initial values; remove it'
            )
        if self.solver.operator != "compact":
            raise InputError('solver.operator: method = "brownian" moves molecules, and uses none; remove it')
        obstacles = dict.fromkeys(self.processes(), "nothing but diffusion and instant light")
        for name, species in self.species.items():
            if species.on:
                obstacles[f"species.{name}.on"] = "no species on membranes"
            if not isinstance(species.diffusivity, float):
                obstacles[f"species.{name}.diffusivity"] = "one number as a diffusivity"
        for place, limit in obstacles.items():
            raise InputError(f'{place}: method = "brownian" has {limit}; use "deterministic" or "gillespie"')

    def _check_solver(self) -> None:
        solver = self.solver
        if solver.method != "deterministic" and solver.stepper != "auto":
            raise InputError(f'solver.stepper: the method "{solver.method}" takes its own steps; remove it')
        if solver.method == "brownian":
            self._check_brownian()
        elif solver.molecules is not None:
            raise InputError('solver.molecules: this is for method = "brownian"; set that, or remove it')
        if solver.stepper in ("chebyshev", "multilevel") and self.processes():
            raise InputError(
                f'solver.stepper: "{solver.stepper}" is for pure diffusion, and the case has '
                f'{next(iter(self.processes()))}; use "auto"'
            )
        for name, species in self.species.items():
            if solver.operator == "pse" and not species.on and not isinstance(species.diffusivity, float):
                raise InputError(
                    f'species.{name}.diffusivity: operator = "pse" needs one number; use operator = "compact"'
                )
