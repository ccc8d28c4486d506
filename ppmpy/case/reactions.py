"""From a case's reactions, transport and boundaries to rates, with their places found and units checked."""

from collections.abc import Sequence
from typing import NamedTuple

from ppmpy.case.equations import parse_equation
from ppmpy.case.processes import BoundaryTable, ReactionTable, TransportTable
from ppmpy.case.schema import Case, Home
from ppmpy.case.table import at, refer
from ppmpy.case.units import unit_of
from ppmpy.reactions.reaction import Rate, Reaction, concentration, product
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Expression, Tree, substitute, variables_of

_FLUX = (unit_of(micromolar=1, um=1, s=-1), "a flux")


class Venue(NamedTuple):
    """Where reactions take place: among the species of ``homes``, on the wall of ``wall`` if there is one."""

    wall: str | None
    homes: frozenset[Home]


class Placed(NamedTuple):
    reaction: Reaction
    venue: Venue
    region: str | None


def share_of(region: str) -> str:
    """The variable for the share of a site that lies within a region."""
    return f"share of {region}"


def conductance_of(species: str) -> str:
    """The variable for D over the distance from a patch of wall to its particle."""
    return f"conductance of {species}"


def read_reactions(case: Case) -> list[Placed]:
    placed = []
    for place, table in case.processes().items():
        if table.region is not None:
            refer(f"{place}.region", "region", table.region, case.regions)
        reader = _Reader(case, place, table.region)
        if isinstance(table, ReactionTable):
            placed.append(reader.reaction(table))
        elif isinstance(table, TransportTable):
            placed.append(reader.transport(table))
        else:
            placed.append(reader.boundary(table))
    return placed


class _Reader:
    def __init__(self, case: Case, place: str, region: str | None) -> None:
        self._case, self._place, self._region, self._formulas = case, place, region, case.formulas()

    def reaction(self, table: ReactionTable) -> Placed:
        with at(f"{self._place}.equation"):
            equation = parse_equation(table.equation, self._case.species)
        changes = equation.changes()
        if table.law is not None:
            wall = self._wall([*changes, *self._species_in(table.law)], table.on)
            unit = _FLUX[0] if wall else unit_of(micromolar=1, s=-1)
            law = self._law("law", table.law, unit, f"a rate per {'area' if wall else 'volume'}")
            return self._placed(changes, wall, Rate(law))
        if equation.reversible and table.reverse is None:
            raise InputError(f"{self._place}: {table.equation!r} goes both ways, so it needs reverse too")
        if table.reverse is not None and not equation.reversible:
            raise InputError(
                f"{self._place}.reverse: {table.equation!r} goes one way; write its arrow as <->"
            )
        wall = self._wall(list(changes), table.on)
        ways = [("rate", table.rate, equation.reactants), ("reverse", table.reverse, equation.products)]
        rates = [self._mass_action(key, given, side, wall) for key, given, side in ways if given is not None]
        return self._placed(changes, wall, *rates)

    def transport(self, table: TransportTable) -> Placed:
        case, (first, second) = self._case, table.between
        refer(f"{self._place}.across", "compartment", table.across, case.compartments)
        for name in table.between:
            refer(f"{self._place}.between", "species", name, case.species)
        homes = [case.home(name) for name in table.between]
        if homes.count(Home(table.across)) != 1 or any(home.membrane for home in homes):
            raise InputError(
                f"{self._place}.between: one must live in {table.across} and the other in a compartment outside, "
                f"but {first} is {homes[0]} and {second} is {homes[1]}"
            )
        changes = {first: -1, second: 1}
        if table.law is not None:
            return self._placed(changes, table.across, Rate(self._law("law", table.law, *_FLUX)))
        assert table.permeability is not None
        speed = self._constant("permeability", table.permeability, "um/s", "a permeability")
        return self._placed(changes, table.across, Rate(speed, (first,)), Rate(speed, (second,)))

    def boundary(self, table: BoundaryTable) -> Placed:
        name = table.species
        refer(f"{self._place}.species", "species", name, self._case.species)
        home = self._case.home(name)
        if home.membrane:
            raise InputError(
                f"{self._place}.species: {name} is {home}, and a closed membrane has no boundary"
            )
        wall = self._wall([name], table.on or home.compartment)
        if table.flux is not None:
            return self._placed({name: 1}, wall, Rate(self._law("flux", table.flux, *_FLUX)))
        assert table.value is not None
        if self._case.species[name].diffusivity == 0:
            raise InputError(
                f"{self._place}.value: {name} does not diffuse, so a value on the wall never reaches it"
            )
        value, conductance = self._constant("value", table.value, *home.measure()), conductance_of(name)
        return self._placed({name: 1}, wall, Rate(product(conductance, value)), Rate(conductance, (name,)))

    def _wall(self, species: Sequence[str], given: str | None) -> str | None:
        """The compartment on whose wall these species meet, or None if they share a volume."""
        homes = {name: self._case.home(name) for name in species}
        if given is not None:
            refer(f"{self._place}.on", "compartment", given, self._case.compartments)
            return given
        walls = [home.compartment for home in homes.values() if home.membrane]
        if not walls and len(set(homes.values())) > 1:
            raise InputError(
                f"{self._place}: {', '.join(f'{name} is {home}' for name, home in homes.items())}; "
                'name the compartment on whose wall they meet, with on = "..."'
            )
        return walls[0] if walls else None

    def _mass_action(self, key: str, given: float | str, side: tuple[str, ...], wall: str | None) -> Rate:
        bound = sum(self._case.home(name).membrane for name in side)
        unit = unit_of(micromolar=1 - len(side), um=bool(wall) - bound, s=-1)
        kind = f"the rate constant of a reaction of order {len(side)}{' on a wall' if wall else ''}"
        return Rate(self._constant(key, given, unit, kind), side)

    def _constant(self, key: str, given: float | str, unit: str, kind: str) -> Tree:
        """A value that may vary in space and time, but not with the species."""
        with at(f"{self._place}.{key}"):
            try:
                tree = self._formulas.read(given, unit, kind, "xyzt")
            except InputError as error:
                if not str(error).startswith("cannot use") or not (used := self._species_in(given)):
                    raise
                way = "flux" if key == "value" else "law"
                raise InputError(
                    f"it cannot depend on the species {used[0]}; give the whole rate as {way}"
                ) from None
            if isinstance(tree, float) and tree < 0:
                raise InputError(f"must not be negative, but is {tree:g}")
        return tree

    def _law(self, key: str, given: float | str, unit: str, kind: str) -> Tree:
        species = self._case.species
        with at(f"{self._place}.{key}"):
            tree = self._formulas.read(given, unit, kind, [*species, *"xyzt"])
        return substitute(tree, {name: concentration(name) for name in species})

    def _species_in(self, given: float | str) -> list[str]:
        case = self._case
        try:
            tree = Expression(str(given), [*case.species, *case.parameters, *"xyzt"]).tree
        except InputError:  # a quantity; or a fault, which is reported where its unit is known
            return []
        return [name for name in variables_of(tree) if name in case.species]

    def _placed(self, changes: dict[str, int], wall: str | None, *ways: Rate) -> Placed:
        if self._region is not None:
            ways = tuple(
                Rate(product(share_of(self._region), way.coefficient), way.reactants) for way in ways
            )
        reaction = Reaction(self._place, changes, *ways)
        homes = {name: self._case.home(name) for name in reaction.species()}
        for name, home in homes.items():
            if home.membrane and home.compartment != wall:
                raise InputError(f"{self._place}: it takes place on the wall of {wall}, but {name} is {home}")
        places = frozenset(homes.values())
        within_particles = wall is None or places == {Home(wall, membrane=True)}
        return Placed(reaction, Venue(None if within_particles else wall, places), self._region)
