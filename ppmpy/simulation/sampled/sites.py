"""Finding the sites of a model's reactions among the particles and on the walls."""

from collections.abc import Sequence

import numpy as np

from ppmpy.geometry.membrane.wall import Contact
from ppmpy.reactions.deterministic import Kinetics
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import Reaction
from ppmpy.reactions.sites import Coupling, Sites
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import variables_of
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.rates import conductance_of, share_of
from ppmpy.simulation.model.species import Location
from ppmpy.simulation.sampled.space import SampledSpace


def build_kinetics(model: Model, space: SampledSpace) -> list[Kinetics]:
    """One network for each group of reactions that have the same sites. Collective."""
    groups: dict[tuple[str | None, frozenset[Location]], list[Reaction]] = {}
    for reaction, wall, locations in model.placed_reactions():
        groups.setdefault((wall, locations), []).append(reaction)
    kinetics = []
    for (wall, locations), group in groups.items():
        sites = (
            _on_wall(model, space, wall, locations, group)
            if wall
            else _in_particles(space, min(locations), group)
        )
        for one in group:
            if one.region and not allreduce(
                space.comm, np.count_nonzero(sites.variables[share_of(one.region)])
            ):
                where = f"on the wall of {wall}" if wall else min(locations)
                raise InputError(f"{one.place}.region: {one.region} misses its species {where}")
        variables = {**sites.variables, **dict(zip("xyz", sites.x.T, strict=True))}
        kinetics.append(Kinetics(Network(group), sites._replace(variables=variables)))
    return kinetics


def _in_particles(space: SampledSpace, location: Location, group: Sequence[Reaction]) -> Sites:
    particles = space.at(location).particles
    return Sites(particles.ids, particles.x, particles["volume"], {}, _shares(space, location, group))


def _shares(space: SampledSpace, location: Location, group: Sequence[Reaction]) -> dict[str, np.ndarray]:
    shares = {}
    for name in {one.region for one in group if one.region}:
        rows, fraction = space.regions(location)[name]
        shares[share_of(name)] = np.zeros(len(space.at(location).particles))
        shares[share_of(name)][rows] = fraction
    return shares


def _on_wall(
    model: Model, space: SampledSpace, name: str, locations: frozenset[Location], group: Sequence[Reaction]
) -> Sites:
    """The sites are the membrane's particles if any of its species takes part, and else the wall's elements."""
    membrane, own = space.membrane(name), Location(name, membrane=True)
    wall, volumes = membrane.wall, sorted(locations - {own})
    if own in locations:
        ids, x, normals = membrane.particles.ids, membrane.particles.x, membrane.normals
        contacts = {side: membrane.contact(space.compartments[side.compartment]) for side in volumes}
        contacts[own] = Contact(
            membrane.ghosts, np.arange(len(ids)), membrane.particles["volume"], 0 * x[:, 0]
        )
        values = _shares(space, own, group)
    else:
        ids, x, normals = wall.ids, wall.x, wall.normal
        contacts = {side: wall.contact(space.compartments[side.compartment]) for side in volumes}
        values = {share_of(one.region): wall.within(model.regions[one.region]) for one in group if one.region}
    areas = np.min([contact.area for contact in contacts.values()], axis=0)
    if not allreduce(space.comm, areas.sum()) > 1e-9 * membrane.area:
        others = " and ".join(side.compartment for side in volumes if side.compartment != name)
        raise InputError(
            f"{group[0].place}: the wall of {name} does not touch {others}; name the inner "
            "compartment's wall, and exclude that compartment from the outer one"
        )
    used = sum(values[share_of(one.region)] if one.region else 1 for one in group)
    chosen = np.flatnonzero(areas * used > 0)
    sides = {species: model.location(species) for one in group for species in one.species()}
    needed = {variable for one in group for variable in variables_of(one.net())}
    for species, side in sides.items():
        if conductance_of(species) in needed:
            # The normals point out of the wall's own compartment, and so into any other.
            outward, distance = 1 if side.compartment == name else -1, contacts[side].distance
            tensors = model.diffusivity_at(species, x - distance[:, None] / 2 * outward * normals)
            across = np.einsum("pi,pij,pj->p", normals, tensors, normals) if tensors.ndim > 1 else tensors
            values[conductance_of(species)] = across / distance
    couplings = {
        side: Coupling(contact, chosen, space.at(side).particles["volume"])
        for side, contact in contacts.items()
    }
    by_species = {species: couplings[side] for species, side in sides.items()}
    return Sites(
        ids[chosen],
        x[chosen],
        areas[chosen],
        by_species,
        {key: array[chosen] for key, array in values.items()},
    )
