"""The tables for what happens beside diffusion: reactions, transport, wall conditions and events."""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from ppmpy.case.table import AS_LIST, Formula, Table
from ppmpy.case.units import Duration, Time
from ppmpy.runtime.errors import InputError

MOST_REPEATS = 100_000


class ReactionTable(Table):
    equation: str = Field(max_length=1000)
    rate: Formula | None = None
    reverse: Formula | None = None
    law: Formula | None = None
    on: str | None = None
    region: str | None = None

    @model_validator(mode="after")
    def _has_one_rate(self) -> "ReactionTable":
        if (self.rate is None) == (self.law is None):
            raise InputError(
                "a reaction needs either rate, its constant of mass action, or law, its whole rate"
            )
        if self.law is not None and self.reverse is not None:
            raise InputError("law is the net rate, so it takes no reverse; subtract that within it")
        return self


class TransportTable(Table):
    across: str
    between: list[str] = Field(min_length=2, max_length=2)
    permeability: Formula | None = None
    law: Formula | None = None
    region: str | None = None

    @model_validator(mode="after")
    def _has_one_rate(self) -> "TransportTable":
        if (self.permeability is None) == (self.law is None):
            raise InputError(
                "transport needs either permeability, or law, the flux from the first to the second"
            )
        return self


class BoundaryTable(Table):
    species: str
    value: Formula | None = None
    flux: Formula | None = None
    on: str | None = None
    region: str | None = None

    @model_validator(mode="after")
    def _has_one_condition(self) -> "BoundaryTable":
        if (self.value is None) == (self.flux is None):
            raise InputError("a boundary needs either value, a fixed concentration, or flux, what flows in")
        return self


class BleachTable(Table):
    region: str
    species: Annotated[list[str], AS_LIST, Field(min_length=1)] | None = None
    fraction: float = Field(1.0, ge=0, le=1, strict=True)
    at: Annotated[list[Time], AS_LIST, Field(min_length=1)] = [0.0]  # noqa: RUF012
    every: Duration | None = None
    until: Time | None = None

    @model_validator(mode="after")
    def _repeats_make_sense(self) -> "BleachTable":
        if self.every is not None and len(self.at) > 1:
            raise InputError(
                "with every, at is the one time of the first; or list all times and remove every"
            )
        if self.until is not None and (self.every is None or self.until < self.at[0]):
            raise InputError("until ends the repeats, so it needs every, and a time that is not before at")
        return self

    def times(self, end: float) -> list[float]:
        """Rounded as quantities are, so that the third at every 0.1 s meets a record at 0.3 s."""
        if self.every is None:
            return sorted(set(self.at))
        last = end if self.until is None else min(self.until, end)
        repeats = (last - self.at[0]) / self.every + 1e-9
        if repeats > MOST_REPEATS:
            raise InputError(
                f"every {self.every:g} s makes {repeats:.3g} events, and the limit is {MOST_REPEATS:,}"
            )
        return [float(f"{self.at[0] + k * self.every:.14g}") for k in range(int(repeats // 1) + 1)]


class EventTable(BleachTable):
    kind: Literal["bleach", "activate"]
    into: str | None = None

    @model_validator(mode="after")
    def _has_its_species(self) -> "EventTable":
        if self.kind == "activate" and (
            self.species is None or self.into is None or self.into in self.species
        ):
            raise InputError(
                'activation turns one species into another, as in species = "dark", into = "bright"'
            )
        if self.kind == "bleach" and self.into is not None:
            raise InputError('a bleach makes nothing; remove into, or use kind = "activate"')
        return self
