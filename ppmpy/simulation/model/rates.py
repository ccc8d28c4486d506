"""From a model's reactions, transport and boundaries to rates, with their places found and units checked."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ppmpy.domain.boundaries import Influx
from ppmpy.reactions.reaction import Reaction, concentration, product
from ppmpy.runtime.errors import InputError, at, refer
from ppmpy.runtime.expression import Tree, substitute
from ppmpy.runtime.units import unit_of
from ppmpy.simulation.model.formulas import Formulas
from ppmpy.simulation.model.processes import Boundary, Exposure, OpenBorder, Transport
from ppmpy.simulation.model.species import Location, Species
from ppmpy.simulation.model.table import not_negative

_FLUX = (unit_of(micromolar=1, um=1, s=-1), "a flux")


#: Anything that has a rate.
Process = Reaction | Transport | Boundary | OpenBorder | Exposure


class PlacedReaction(NamedTuple):
    """A reaction whose rates are trees, among species in ``locations``.

    ``wall`` is the compartment on whose wall they meet, or None if they share their particles.
    """

    reaction: Reaction
    wall: str | None
    locations: frozenset[Location]


def share_of(region: str | None) -> str:
    """The variable for the share of a site that lies within a region."""
    return f"share of {region}"


def conductance_of(species: str) -> str:
    """The variable for D over the distance from a patch of wall to its particle."""
    return f"conductance of {species}"


def light_of(place: str) -> str:
    """The variable for the rate at which a lasting bleach acts on a site while it is on."""
    return f"light of {place}"


def open_part(species: str) -> str:
    """What stands for the region of an open border: the cuts, but for where the species has a boundary of its own."""
    return f"the open border for {species}:"  # no region's name has a colon


def _held(species: str, value: Tree, wall: str | None) -> Reaction:
    return Reaction(
        [], species, rate=product(conductance_of(species), value), reverse=conductance_of(species), on=wall
    )


@dataclass
class RateReader:
    """Reads processes, given all that a model names."""

    species: Mapping[str, Species]
    locations: Mapping[str, Location]
    compartments: Collection[str]
    regions: Collection[str]
    formulas: Formulas

    def read(self, place: str, process: Process) -> PlacedReaction:
        """``place``, such as "reactions[2]", names the process in messages."""
        region = process.region
        if region is not None:
            refer(f"{place}.region", "region", region, self.regions)
        if isinstance(process, Reaction):
            reaction = self._reaction(place, process)
        elif isinstance(process, Transport):
            reaction = self._transport(place, process)
        elif isinstance(process, Exposure):
            home, rate = self.locations[process.species], product(light_of(place), process.light.switch())
            wall = home.compartment if home.membrane else None
            reaction = Reaction(process.species, process.into or [], rate=rate, on=wall)
        elif isinstance(process, OpenBorder):
            name, home = process.species, self.locations[process.species]
            value = substitute(process.value, {axis: f"{axis} of the rim" for axis in "xyz" if home.membrane})
            reaction, region = (
                _held(name, value, home.compartment),
                None if home.membrane else open_part(name),
            )
        else:
            reaction = self._boundary(place, process)
        if region is not None:
            reaction = reaction.with_rates(lambda rate: product(share_of(region), rate))
        reaction.place, reaction.region, wall = place, region, reaction.on
        locations = {name: self.locations[name] for name in reaction.species()}
        for name, location in locations.items():
            if location.membrane and location.compartment != wall:
                raise InputError(f"{place}: it takes place on the wall of {wall}, but {name} is {location}")
        within_particles = all(location.membrane for location in locations.values())
        return PlacedReaction(reaction, None if within_particles else wall, frozenset(locations.values()))

    def _reaction(self, place: str, given: Reaction) -> Reaction:
        sides, changes = (given.reactants, given.products), given.changes()
        for name in changes:
            refer(place, "species", name, self.species)
        if not any(changes.values()):
            raise InputError(f"{place}.equation: {given.equation!r} changes nothing")
        if given.law is not None:
            wall = self._wall(place, [*changes, *self.formulas.species_in(given.law)], given.on)
            unit = _FLUX[0] if wall else unit_of(micromolar=1, s=-1)
            law = self._law(f"{place}.law", given.law, unit, f"a rate per {'area' if wall else 'volume'}")
            return Reaction(*sides, law=law, on=wall)
        wall, constants = self._wall(place, list(changes), given.on), {}
        for key, value, side in zip(("rate", "reverse"), (given.rate, given.reverse), sides, strict=True):
            if value is not None:
                bound = sum(self.locations[name].membrane for name in side)
                unit = unit_of(micromolar=1 - len(side), um=bool(wall) - bound, s=-1)
                kind = f"the rate constant of a reaction of order {len(side)}{' on a wall' if wall else ''}"
                constants[key] = self._constant(f"{place}.{key}", value, unit, kind)
        return Reaction(*sides, rate=constants["rate"], reverse=constants.get("reverse"), on=wall)

    def _transport(self, place: str, given: Transport) -> Reaction:
        (first, second), wall = given.between, given.across
        refer(f"{place}.across", "compartment", wall, self.compartments)
        for name in given.between:
            refer(f"{place}.between", "species", name, self.species)
        sides = [self.locations[name] for name in given.between]
        if sides.count(Location(wall)) != 1 or any(side.membrane for side in sides):
            raise InputError(
                f"{place}.between: one must live in {wall} and the other in a compartment outside, "
                f"but {first} is {sides[0]} and {second} is {sides[1]}"
            )
        if given.law is not None:
            return Reaction(first, second, law=self._law(f"{place}.law", given.law, *_FLUX), on=wall)
        assert given.permeability is not None
        speed = self._constant(f"{place}.permeability", given.permeability, "um/s", "a permeability")
        return Reaction(first, second, rate=speed, reverse=speed, on=wall)

    def _boundary(self, place: str, given: Boundary) -> Reaction:
        name, value = given.species, given.condition.value
        refer(f"{place}.species", "species", name, self.species)
        location = self.locations[name]
        if location.membrane:
            raise InputError(f"{place}.species: {name} is {location}, and a closed membrane has no boundary")
        wall = self._wall(place, [name], given.on or location.compartment)
        if isinstance(given.condition, Influx):
            return Reaction([], name, law=self._law(f"{place}.flux", value, *_FLUX), on=wall)
        if self.species[name].diffusivity == 0:
            raise InputError(
                f"{place}.value: {name} does not diffuse, so a value on the wall never reaches it"
            )
        return _held(name, self._constant(f"{place}.value", value, *location.measure()), wall)

    def _wall(self, place: str, species: Sequence[str], given: str | None) -> str | None:
        """The compartment on whose wall these species meet, or None if they share a volume."""
        if given is not None:
            refer(f"{place}.on", "compartment", given, self.compartments)
            return given
        locations = {name: self.locations[name] for name in species}
        walls = [location.compartment for location in locations.values() if location.membrane]
        if not walls and len(set(locations.values())) > 1:
            raise InputError(
                f"{place}: {', '.join(f'{name} is {location}' for name, location in locations.items())}; "
                'name the compartment on whose wall they meet, with on = "..."'
            )
        return walls[0] if walls else None

    def _constant(self, key: str, given: float | str, unit: str, kind: str) -> Tree:
        """A value that may vary in space and time, but not with the species."""
        with at(key):
            try:
                tree = self.formulas.read(given, unit, kind, "xyzt")
            except InputError as error:
                if not str(error).startswith("cannot use") or not (used := self.formulas.species_in(given)):
                    raise
                way = "flux" if key.endswith("value") else "law"
                way += ", or rename the species if the variable is meant" * (used[0] in ("y", "z", "t"))
                raise InputError(
                    f"it cannot depend on the species {used[0]}; give the whole rate as {way}"
                ) from None
            return not_negative(tree) if isinstance(tree, float) else tree

    def _law(self, key: str, given: float | str, unit: str, kind: str) -> Tree:
        with at(key):
            tree = self.formulas.read(given, unit, kind, "xyzt", of_species=True)
        return substitute(tree, {name: concentration(name) for name in self.species})
