"""What happens in a model beside diffusion and reactions: transport, wall conditions and events."""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field, model_serializer, model_validator

from ppmpy.domain.boundaries import Condition, Dirichlet, Influx, Neumann, as_condition
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Tree
from ppmpy.simulation.model.table import AS_LIST, Duration, Formula, Table, Time, number_or_text
from ppmpy.simulation.triggers import repeats

_MOST_REPEATS = 100_000


class OpenBorder(NamedTuple):
    """What ``border = "open"`` adds for a species: on the cuts of its image, it is held at ``value``."""

    species: str
    value: Tree
    region: None = None


class Transport(Table):
    """Passage ``across`` a compartment's wall, ``between`` a species inside it and one outside.

    It has either a ``permeability``, or a ``law`` for the flux from the first species to the second.
    """

    across: str
    between: list[str] = Field(min_length=2, max_length=2)
    permeability: Formula | None = None
    law: Formula | None = None
    region: str | None = None

    @model_validator(mode="after")
    def _has_one_rate(self) -> "Transport":
        if (self.permeability is None) == (self.law is None):
            raise InputError(
                "transport needs either permeability, or law, the flux from the first to the second"
            )
        return self


def _wall_condition(given: Any) -> Condition:
    condition = as_condition(given)
    if isinstance(condition, Neumann) and condition.homogeneous:
        return Influx(0.0)
    if not isinstance(condition, Dirichlet | Influx):
        raise InputError(f"a model's wall takes Dirichlet(a concentration) or Influx(a flux), not {given!r}")
    return type(condition)(number_or_text(condition.value))


class Boundary(Table):
    """A ``condition`` for a ``species`` at a wall: ``Dirichlet(a concentration)`` or ``Influx(a flux)``.

    The wall is that of the compartment ``on``, by default the species' own, or its part within a ``region``.
    """

    species: str
    condition: Annotated[Any, AfterValidator(_wall_condition)]
    on: str | None = None
    region: str | None = None

    @model_serializer
    def _as_in_a_case_file(self) -> dict[str, Any]:
        key = "value" if isinstance(self.condition, Dirichlet) else "flux"
        keys = {"species": self.species, key: self.condition.value, "on": self.on, "region": self.region}
        return {name: value for name, value in keys.items() if value is not None}


class Bleach(Table):
    """Light that destroys a ``fraction`` of some ``species``, by default all, within a ``region``.

    It comes ``at`` one or more times; or first at one, and then ``every`` so often ``until`` another.
    """

    region: str
    species: Annotated[list[str], AS_LIST, Field(min_length=1)] | None = None
    fraction: float = Field(1.0, ge=0, le=1, strict=True)
    at: Annotated[list[Time], AS_LIST, Field(min_length=1)] = [0.0]  # noqa: RUF012
    every: Duration | None = None
    until: Time | None = None

    @model_validator(mode="after")
    def _repeats_make_sense(self) -> "Bleach":
        if self.every is not None and len(self.at) > 1:
            raise InputError(
                "with every, at is the one time of the first; or list all times and remove every"
            )
        if self.until is not None and (self.every is None or self.until < self.at[0]):
            raise InputError("until ends the repeats, so it needs every, and a time that is not before at")
        return self

    def times(self, end: float) -> list[float]:
        """The times of its flashes in a run to ``end``."""
        if self.every is None:
            return sorted({time for time in self.at if time <= end})
        last = end if self.until is None else min(self.until, end)
        return [time for time in repeats(self.at[0], self.every, last, _MOST_REPEATS) if time <= end]


class Event(Bleach):
    """A further bleach, or with ``kind="activate"`` light that turns its species ``into`` another."""

    kind: Literal["bleach", "activate"]
    into: str | None = None

    @model_validator(mode="after")
    def _has_its_species(self) -> "Event":
        if self.kind == "activate" and (
            self.species is None or self.into is None or self.into in self.species
        ):
            raise InputError(
                'activation turns one species into another, as in species = "dark", into = "bright"'
            )
        if self.kind == "bleach" and self.into is not None:
            raise InputError('a bleach makes nothing; remove into, or use kind = "activate"')
        return self
