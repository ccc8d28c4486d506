"""The case file as a whole. All quantities are held in µm, s and µM."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from ppmpy.case.geometry import AnyCompartment, RegionTable
from ppmpy.case.table import Name, Table
from ppmpy.case.units import Diffusivity, Duration, Size, Time, convert
from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.expression import Expression

#: The arrays that a snapshot holds beside the species.
SNAPSHOT_ARRAYS = ("particle_id", "volume_um3", "compartment_index")
_DEFAULT_RECORDS = 100


def _initial(value: Any) -> float | str:
    """A concentration, or the text of an expression in x, y and z."""
    if isinstance(value, str) and not re.fullmatch(
        r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*[^\W\dxyz][\w/^ ]*", value
    ):
        return Expression(value, "xyz").text
    concentration = convert(value, "uM", "a concentration")
    if concentration < 0:
        raise InputError(f"must not be negative, but is {concentration:g}")
    return concentration


class SpeciesTable(Table):
    inside: str | None = Field(None, alias="in")
    diffusivity: Diffusivity
    initial: Annotated[float | str, BeforeValidator(_initial)] = 1.0


class BleachTable(Table):
    region: str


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
    operator: Literal["compact"] = "compact"
    stepper: Literal["auto", "chebyshev", "euler", "rk4"] = "auto"
    tolerance: float = Field(1e-6, ge=1e-14, le=0.1)
    step: Duration | None = None


class OutputTable(Table):
    snapshots: list[Time] = Field(default_factory=list)
    checkpoint_every: Duration | None = None


class Case(Table):
    compartments: dict[Name, AnyCompartment] = Field(min_length=1)
    species: dict[Name, SpeciesTable] = Field(min_length=1)
    regions: dict[Name, RegionTable] = Field(default_factory=dict)
    bleach: BleachTable | None = None
    time: TimeTable
    solver: SolverTable = Field(default_factory=lambda: SolverTable.model_validate({}))
    output: OutputTable = Field(default_factory=OutputTable)

    def home(self, species: str) -> str:
        """The name of a species' compartment."""
        return self.species[species].inside or next(iter(self.compartments))

    @model_validator(mode="after")
    def _fits_together(self) -> "Case":
        for name, species in self.species.items():
            if name in (*SNAPSHOT_ARRAYS, "x"):
                raise InputError(f"species.{name}: this name is taken in the snapshots; choose another")
            if species.inside is None and len(self.compartments) > 1:
                raise InputError(f'species.{name}: say where it lives, such as in = "{self.home(name)}"')
            refer(f"species.{name}.in", "compartment", self.home(name), self.compartments)
        if "total" in self.regions:
            raise InputError(
                "regions.total: this name is taken by the column of total amounts; choose another"
            )
        if self.bleach:
            refer("bleach.region", "region", self.bleach.region, self.regions)
        for place, times in (
            ("time.record", self.time.record or []),
            ("output.snapshots", self.output.snapshots),
        ):
            if max(times, default=0) > self.time.end:
                raise InputError(f"{place}: {max(times):g} s is after the end, {self.time.end:g} s")
        return self


def refer(place: str, kind: str, name: str, known: Collection[str]) -> None:
    """Check that ``name``, used at ``place`` in the file, is defined."""
    if name not in known:
        raise InputError(f"{place}: there is no {kind} {name!r}; {suggestion(name, list(known))}")
