"""Finding the sites of a case's reactions among the particles and on the walls."""

from collections.abc import Sequence

import numpy as np

from ppmpy.case.homes import Homes, diffusivity_at
from ppmpy.case.reactions import Placed, Venue, conductance_of, read_reactions, share_of
from ppmpy.case.schema import Case, Home
from ppmpy.geometry.membrane.wall import Contact
from ppmpy.reactions.kinetics import Kinetics
from ppmpy.reactions.network import Network
from ppmpy.reactions.sites import Coupling, Sites
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import variables_of
from ppmpy.runtime.mpi import allreduce

Values = dict[str, np.ndarray]


def build_kinetics(case: Case, homes: Homes) -> list[Kinetics]:
    """One network for each venue. Collective."""
    groups: dict[Venue, list[Placed]] = {}
    for placed in read_reactions(case):
        groups.setdefault(placed.venue, []).append(placed)
    kinetics = []
    for venue, group in groups.items():
        sites, values = (
            _on_wall(case, homes, venue, group) if venue.wall else _in_particles(homes, venue, group)
        )
        for one in group:
            if one.region and not allreduce(homes.comm, np.count_nonzero(values[share_of(one.region)])):
                where = f"on the wall of {venue.wall}" if venue.wall else min(venue.homes)
                raise InputError(f"{one.reaction.place}.region: {one.region} misses its species {where}")
        values |= dict(zip("xyz", sites.x.T, strict=True))
        kinetics.append(Kinetics(Network([one.reaction for one in group], values, len(sites.ids)), sites))
    return kinetics


def _in_particles(homes: Homes, venue: Venue, group: Sequence[Placed]) -> tuple[Sites, Values]:
    (home,) = venue.homes
    particles = homes.get(home).particles
    return Sites(particles.ids, particles.x, particles["volume"], {}), _shares(homes, home, group)


def _shares(homes: Homes, home: Home, group: Sequence[Placed]) -> Values:
    shares = {}
    for name in {one.region for one in group if one.region}:
        rows, fraction = homes.regions(home)[name]
        shares[share_of(name)] = np.zeros(len(homes.get(home).particles))
        shares[share_of(name)][rows] = fraction
    return shares


def _on_wall(case: Case, homes: Homes, venue: Venue, group: Sequence[Placed]) -> tuple[Sites, Values]:
    """The sites are the membrane's particles if any of its species takes part, and else the wall's elements."""
    assert venue.wall is not None
    membrane, own = homes.membrane(venue.wall), Home(venue.wall, membrane=True)
    wall, volumes = membrane.wall, sorted(venue.homes - {own})
    if own in venue.homes:
        ids, x, normals = membrane.particles.ids, membrane.particles.x, membrane.normals
        contacts = {home: membrane.contact(homes.compartments[home.compartment]) for home in volumes}
        contacts[own] = Contact(
            membrane.ghosts, np.arange(len(ids)), membrane.particles["volume"], 0 * x[:, 0]
        )
        values = _shares(homes, own, group)
    else:
        ids, x, normals = wall.ids, wall.x, wall.normal
        contacts = {home: wall.contact(homes.compartments[home.compartment]) for home in volumes}
        values = {share_of(one.region): wall.within(homes.shapes[one.region]) for one in group if one.region}
    areas = np.min([contact.area for contact in contacts.values()], axis=0)
    if not allreduce(homes.comm, areas.sum()) > 1e-9 * membrane.area:
        others = " and ".join(home.compartment for home in volumes if home.compartment != venue.wall)
        raise InputError(
            f"{group[0].reaction.place}: the wall of {venue.wall} does not touch {others}; name the inner "
            "compartment's wall, and exclude that compartment from the outer one"
        )
    used = sum(values[share_of(one.region)] if one.region else 1 for one in group)
    chosen = np.flatnonzero(areas * used > 0)
    species = {name: case.home(name) for one in group for name in one.reaction.species()}
    needed = {variable for one in group for variable in variables_of(one.reaction.net())}
    for name, home in species.items():
        if conductance_of(name) in needed:
            tensors = diffusivity_at(
                case, name, x - contacts[home].distance[:, None] / 2 * _outward(home, venue) * normals
            )
            across = np.einsum("pi,pij,pj->p", normals, tensors, normals) if tensors.ndim > 1 else tensors
            values[conductance_of(name)] = across / contacts[home].distance
    couplings = {
        home: Coupling(contact, chosen, homes.get(home).particles["volume"])
        for home, contact in contacts.items()
    }
    sites = Sites(
        ids[chosen], x[chosen], areas[chosen], {name: couplings[home] for name, home in species.items()}
    )
    return sites, {name: array[chosen] for name, array in values.items()}


def _outward(home: Home, venue: Venue) -> int:
    """1 if the wall's normals point out of a home, and -1 if into it."""
    return 1 if home.compartment == venue.wall else -1
