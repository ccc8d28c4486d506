"""The case file as a whole. All quantities are held in µm, s and µM."""

from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from ppmpy.case.formulas import Formulas
from ppmpy.case.geometry import AnyCompartment, RegionTable
from ppmpy.case.processes import BleachTable, BoundaryTable, EventTable, ReactionTable, TransportTable
from ppmpy.case.table import Formula, Name, Table, at, refer
from ppmpy.case.units import Duration, Size, Time, number_or_formula, unit_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Tree

#: The arrays that a snapshot holds beside the species.
SNAPSHOT_ARRAYS = ("particle_id", "volume_um3", "area_um2", "compartment_index")
_DEFAULT_RECORDS = 100
_DIFFUSIVITY = ("um^2/s", "a diffusivity")


class Home(NamedTuple):
    """Where a species lives: in a compartment, or on its membrane."""

    compartment: str
    membrane: bool = False

    def __str__(self) -> str:
        return f"{'on' if self.membrane else 'in'} {self.compartment}"

    def measure(self) -> tuple[str, str]:
        """The unit of its concentrations, and their name."""
        name = "a density on a membrane" if self.membrane else "a concentration"
        return unit_of(micromolar=1, um=self.membrane), name


def _not_negative(value: Any, unit: str, kind: str) -> float | str:
    given = number_or_formula(value, unit, kind)
    if isinstance(given, float) and given < 0:
        raise InputError(f"must not be negative, but is {given:g}")
    return given


def _initial(value: Any, info: ValidationInfo) -> float | str:
    return _not_negative(value, *Home("", bool(info.data.get("on"))).measure())


def _diffusivity(value: Any) -> Any:
    """One entry; or the rows of a tensor, from those or from its diagonal."""
    if not isinstance(value, list | tuple):
        return _not_negative(value, *_DIFFUSIVITY)
    if len(value) == 3 and not any(isinstance(row, list | tuple) for row in value):
        value = [[entry if row == column else 0 for column in range(3)] for row, entry in enumerate(value)]
    if len(value) != 3 or not all(isinstance(row, list | tuple) and len(row) == 3 for row in value):
        raise InputError(f"expected one value, three along x, y and z, or three rows of three, not {value!r}")
    return [[number_or_formula(entry, *_DIFFUSIVITY) for entry in row] for row in value]


class SpeciesTable(Table):
    inside: str | None = Field(None, alias="in")
    on: str | None = None
    diffusivity: Annotated[float | str | list[list[float | str]], BeforeValidator(_diffusivity)]
    initial: Annotated[float | str, BeforeValidator(_initial)] = 1.0


class TimeTable(Table):
    end: Duration
    record: list[Time] | None = None

    def records(self) -> list[float]:
        """The times after 0 that get a row. By default they crowd at the start, where a curve is steep."""
        steps = range(1, _DEFAULT_RECORDS)
        default = [float(f"{self.end * (k / _DEFAULT_RECORDS) ** 2:.12g}") for k in steps]
        return sorted({*(default if self.record is None else self.record), self.end} - {0.0})


class SolverTable(Table):
    spacing: Size | None = None
    method: Literal["deterministic", "gillespie", "brownian"] = "deterministic"
    operator: Literal["compact", "pse"] = "compact"
    stepper: Literal["auto", "chebyshev", "stabilised", "implicit", "euler", "rk4"] = "auto"
    tolerance: float = Field(1e-6, ge=1e-14, le=0.1)
    step: Duration | None = None
    seed: int = Field(0, ge=0, strict=True)
    molecules: int | None = Field(None, ge=1)


class OutputTable(Table):
    snapshots: list[Time] = Field(default_factory=list)
    checkpoint_every: Duration | None = None


class Case(Table):
    parameters: dict[str, Formula] = Field(default_factory=dict)
    compartments: dict[Name, AnyCompartment] = Field(min_length=1)
    species: dict[Name, SpeciesTable] = Field(min_length=1)
    regions: dict[Name, RegionTable] = Field(default_factory=dict)
    reactions: list[ReactionTable] = Field(default_factory=list)
    transport: list[TransportTable] = Field(default_factory=list)
    boundaries: list[BoundaryTable] = Field(default_factory=list)
    bleach: BleachTable | None = None
    events: list[EventTable] = Field(default_factory=list)
    time: TimeTable
    solver: SolverTable = Field(default_factory=lambda: SolverTable.model_validate({}))
    output: OutputTable = Field(default_factory=OutputTable)

    def home(self, species: str) -> Home:
        table = self.species[species]
        return Home(table.on or table.inside or next(iter(self.compartments)), bool(table.on))

    def formulas(self) -> Formulas:
        return Formulas(self.parameters, {name: self.home(name).measure()[0] for name in self.species})

    def initial(self, species: str) -> Tree:
        """In x, y, z and noise."""
        with at(f"species.{species}.initial"):
            given, measure = self.species[species].initial, self.home(species).measure()
            return self.formulas().read(given, *measure, ["x", "y", "z", "noise"])

    def diffusivity(self, species: str) -> list[list[Tree]]:
        """One row of one entry, or three of three, in x, y and z."""
        given = self.species[species].diffusivity
        with at(f"species.{species}.diffusivity"):
            rows = given if isinstance(given, list) else [[given]]
            return [[self.formulas().read(entry, *_DIFFUSIVITY, "xyz") for entry in row] for row in rows]

    def processes(self) -> dict[str, ReactionTable | TransportTable | BoundaryTable]:
        """All that has a rate, by its place in the file."""
        keys = ("reactions", "transport", "boundaries")
        return {f"{key}[{k}]": table for key in keys for k, table in enumerate(getattr(self, key))}

    def lights(self) -> dict[str, BleachTable]:
        """The bleach and the events, by their places in the file."""
        first = {"bleach": self.bleach} if self.bleach else {}
        return first | {f"events[{k}]": table for k, table in enumerate(self.events)}

    def stepper(self) -> str:
        """The stepper, or the method if that has its own. It is "auto" only for pure diffusion."""
        if self.solver.method != "deterministic":
            return self.solver.method
        open_choice = self.solver.stepper in ("auto", "implicit")
        return "stabilised" if open_choice and self.processes() else self.solver.stepper

    def rescaling_obstacle(self, species: str) -> str | None:
        """Why a species' curves are not a function of D t alone, for one number D; or None if they are."""
        for place in self.processes():
            return f"{place} has a rate of its own"
        for place, light in self.lights().items():
            if light.at != [0.0] or light.every:
                return f"{place} acts at times of its own"
        if not isinstance(self.species[species].diffusivity, float):
            return f"species.{species}.diffusivity is not one number"
        if self.solver.method != "deterministic":
            return f'solver.method is "{self.solver.method}", which is random'
        return None

    @model_validator(mode="after")
    def _fits_together(self) -> "Case":
        self._check_compartments()
        self._check_species()
        if "total" in self.regions:
            raise InputError(
                "regions.total: this name is taken by the column of total amounts; choose another"
            )
        self._check_lights()
        self._check_solver()
        if self.processes():
            from ppmpy.case.reactions import read_reactions

            read_reactions(self)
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
            home = self.home(name)
            if name in (*SNAPSHOT_ARRAYS, "x"):
                raise InputError(f"species.{name}: this name is taken in the snapshots; choose another")
            if species.inside is not None and species.on is not None:
                raise InputError(
                    f"species.{name}: it lives either in a compartment or on its membrane, not both"
                )
            if not (species.inside or species.on) and len(self.compartments) > 1:
                raise InputError(f'species.{name}: say where it lives, such as in = "{home.compartment}"')
            key = "on" if home.membrane else "in"
            refer(f"species.{name}.{key}", "compartment", home.compartment, self.compartments)
        self.formulas()
        for name in self.species:
            self.initial(name)
            self.diffusivity(name)

    def _check_lights(self) -> None:
        for place, light in self.lights().items():
            refer(f"{place}.region", "region", light.region, self.regions)
            for name in light.species or ():
                refer(f"{place}.species", "species", name, self.species)
            if isinstance(light, EventTable) and light.into is not None:
                refer(f"{place}.into", "species", light.into, self.species)
                for name in light.species or ():
                    if self.home(name) != self.home(light.into):
                        raise InputError(
                            f"{place}.into: {name} lives {self.home(name)}, but {light.into} {self.home(light.into)}"
                        )
            with at(place):
                light.times(self.time.end)

    def _check_brownian(self) -> None:
        if self.solver.molecules is None:
            raise InputError(
                'solver.molecules: method = "brownian" needs their number, such as molecules = 10000'
            )
        if self.solver.operator != "compact":
            raise InputError('solver.operator: method = "brownian" moves molecules, and uses none; remove it')
        obstacles = dict.fromkeys(self.processes(), "nothing but diffusion and light")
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
        if solver.stepper == "chebyshev" and self.processes():
            raise InputError(
                f'solver.stepper: "chebyshev" is for pure diffusion, and the case has {next(iter(self.processes()))}; '
                'use "auto"'
            )
        for name, species in self.species.items():
            if solver.operator == "pse" and not species.on and not isinstance(species.diffusivity, float):
                raise InputError(
                    f'species.{name}.diffusivity: operator = "pse" needs one number; use operator = "compact"'
                )
