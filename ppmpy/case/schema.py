"""The tables of a case file. Most are the parts of a model as they stand; the others are translated here."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import Field, model_validator

from ppmpy.case.equations import parse_equation
from ppmpy.case.geometry import AnyCompartment
from ppmpy.case.regions import RegionTable
from ppmpy.domain.boundaries import Dirichlet, Influx
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime.errors import InputError, at
from ppmpy.simulation.model.compartment import Compartment
from ppmpy.simulation.model.model import Model, ModelKeys
from ppmpy.simulation.model.table import NOT_NEGATIVE, Formula, Name, Table


class ReactionTable(Table):
    equation: str = Field(max_length=1000)
    rate: Annotated[Formula, NOT_NEGATIVE] | None = None
    reverse: Formula | None = None
    law: Formula | None = None
    on: str | None = None
    region: str | None = None

    def to_reaction(self, place: str, species: Collection[str]) -> Reaction:
        with at(f"{place}.equation"):
            reactants, products, reversible = parse_equation(self.equation, species)
        with at(place):
            reaction = Reaction(reactants, products, **self.model_dump(exclude={"equation"}))
        if reversible and self.law is None and self.reverse is None:
            raise InputError(f"{place}: {self.equation!r} goes both ways, so it needs reverse too")
        if self.reverse is not None and not reversible:
            raise InputError(f"{place}.reverse: {self.equation!r} goes one way; write its arrow as <->")
        reaction.keep_spelling(self.equation)
        return reaction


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

    def to_boundary(self) -> dict[str, Any]:
        condition = Influx(self.flux) if self.value is None else Dirichlet(self.value)
        return self.model_dump(exclude={"value", "flux"}) | {"condition": condition}


class Case(ModelKeys):
    """The file as a whole."""

    compartments: dict[Name, AnyCompartment] = Field(min_length=1)
    regions: dict[Name, RegionTable] = Field(default_factory=dict)
    reactions: list[ReactionTable] = Field(default_factory=list)
    boundaries: list[BoundaryTable] = Field(default_factory=list)  # type: ignore[assignment]

    def to_model(self) -> Model:
        """Geometry files are not read yet: a compartment builds its geometry when that is first needed."""
        regions = {}
        for name, table in self.regions.items():
            with at(f"regions.{name}"):
                regions[name] = table.build()
        translated = {
            "compartments": {
                name: Compartment(one, exclude=one.exclude) for name, one in self.compartments.items()
            },
            "regions": regions,
            "reactions": [
                one.to_reaction(f"reactions[{k}]", self.species) for k, one in enumerate(self.reactions)
            ],
            "boundaries": [one.to_boundary() for one in self.boundaries],
        }
        return Model.model_validate(dict(self) | translated)
