"""What happens in a model beside diffusion and reactions: transport, wall conditions and events."""

import math
from functools import reduce
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field, model_serializer, model_validator

from ppmpy.domain.boundaries import Condition, Dirichlet, Influx, Neumann, as_condition
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Call, Tree
from ppmpy.simulation.model.table import (
    AS_LIST,
    Blur,
    Duration,
    Formula,
    Length,
    Size,
    Table,
    Time,
    number_or_text,
)
from ppmpy.simulation.triggers import repeats, rounded

_MOST_REPEATS, _MOST_LISTED_PULSES = 100_000, 100
#: What a ``fraction`` of 1 stands for in a beam without a sharp edge, whose faintest tail would else bleach all.
NEARLY_ALL = 0.999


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
    With a ``duration`` it acts at a constant rate from each of those times on, and ``fraction`` is what a molecule
    at rest in the full beam loses. ``blur`` is the beam's standard deviation. In place of those two, the spot may
    be given as it was measured: by its ``effective_radius``, or by a ``profile`` of (radius, share that is left).
    """

    region: str
    species: Annotated[list[str], AS_LIST, Field(min_length=1)] | None = None
    fraction: float = Field(1.0, ge=0, le=1, strict=True)
    at: Annotated[list[Time], AS_LIST, Field(min_length=1)] = [0.0]  # noqa: RUF012
    every: Duration | None = None
    until: Time | None = None
    duration: Duration | None = None
    blur: Blur | None = None
    effective_radius: Size | None = None
    profile: Annotated[list[tuple[Length, float]], Field(min_length=2, max_length=10_000)] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> "Bleach":
        measured = [key for key in ("effective_radius", "profile") if getattr(self, key) is not None]
        others = measured[1:] + [key for key in ("duration", "blur") if getattr(self, key) is not None]
        if measured and others:
            raise InputError(
                f"{measured[0]} is the spot as the first frame shows it, which leaves no room for {others[0]}; "
                "remove one of them"
            )
        if self.profile is not None:
            radii, left = zip(*self.profile, strict=True)
            if (
                radii[0] < 0
                or any(a >= b for a, b in pairwise(radii))
                or not 0 < min(left) < 1
                or max(left) > 1.5
            ):
                raise InputError(
                    "profile lists [radius, share of the light that is left], with rising radii and shares above 0, "
                    "such as [[0, 0.3], [1, 0.6], [3, 1]]"
                )
            if self.fraction != 1:
                raise InputError("profile says how much is bleached; remove fraction")
        if self.duration is not None:
            pauses = [b - a for a, b in pairwise(sorted(set(self.at)))] + [self.every or math.inf]
            if self.duration > min(pauses) * (1 + 1e-9):
                raise InputError(
                    f"a duration of {self.duration:g} s outlasts the {min(pauses):g} s to the next bleach"
                )
            if len(self.at) > _MOST_LISTED_PULSES:
                raise InputError(f"with a duration, at lists at most {_MOST_LISTED_PULSES} times; use every")
        return self

    def is_measured(self) -> bool:
        """Whether its spot is given as the first frame shows it."""
        return self.effective_radius is not None or self.profile is not None

    def dose(self) -> float:
        """In the full beam, a molecule at rest survives with the chance exp(-dose)."""
        if self.profile is not None:
            return -math.log(min(left for _, left in self.profile))
        return -math.log1p(-(self.fraction if self.fraction < 1 else NEARLY_ALL))

    def switch(self) -> Tree:
        """1 at the times t at which a bleach with a duration is on, and else 0."""
        assert self.duration is not None

        def between(start: float, end: float) -> Tree:
            return Call(
                "logical_and", (Call("greater_equal", ("t", start)), Call("less", ("t", rounded(end))))
            )

        if self.every is None:
            pulses = [between(time, time + self.duration) for time in sorted(set(self.at))]
            return reduce(lambda left, right: Call("logical_or", (left, right)), pulses)
        end = 1e300 if self.until is None else self.times(self.until)[-1] + self.duration
        phase = Call("mod", (Call("subtract", ("t", self.at[0])), self.every))
        return Call("logical_and", (between(self.at[0], end), Call("less", (phase, self.duration))))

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


class Exposure(NamedTuple):
    """What a bleach with a duration adds for each of its species: a loss, or a conversion ``into`` another."""

    species: str
    into: str | None
    light: Bleach
    region: None = None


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
