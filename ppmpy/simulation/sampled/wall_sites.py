"""Finding the sites of a model's reactions on a wall, and on the cuts of an image."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ppmpy.geometry.membrane.contact import Contact, contacts_of
from ppmpy.geometry.membrane.shared import shared_areas
from ppmpy.geometry.membrane.wall import Wall
from ppmpy.reactions.deterministic import Kinetics, Layout
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import product
from ppmpy.reactions.sites import Coupling, Sites
from ppmpy.reactions.wall_laws import WallKinetics, resistance_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Call, Tree, variables_of
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.processes import Boundary, OpenBorder
from ppmpy.simulation.model.rates import PlacedReaction, conductance_of, open_part, share_of
from ppmpy.simulation.model.species import Location
from ppmpy.simulation.sampled.fixed_values import narrowest_first
from ppmpy.simulation.sampled.space import SampledSpace

#: A fixed value is a law that is this many times faster than the diffusion from the wall to its particle.
_HELD = 1e6
_LOST = 0.02  # the share of a wall that may be without particles
_FAST_ON_A_WALL = 0.05  # a rate's slope, beside D over the distance to its particle


def kinetics_on_wall(
    model: Model, space: SampledSpace, name: str, group: Sequence[PlacedReaction]
) -> list[Kinetics]:
    """On the wall, and on the cuts of an image. A boundary reaches those by a region, or if there is no wall."""
    processes = model.processes()
    borders = [one for one in group if isinstance(processes[one.reaction.place], OpenBorder)]
    group = [one for one in group if one not in borders]
    wall = space.wall(name) if group else None
    boundaries = [one for one in group if isinstance(processes[one.reaction.place], Boundary)]
    for_cuts = borders + [
        one
        for one in boundaries
        if (one.reaction.region or not wall) and not any(side.membrane for side in one.locations)
    ]
    cuts = Wall.at_cuts(space.compartments[name]) if for_cuts else None
    found = [
        _on_wall(model, space, name, one, laws)
        for one, laws in ((wall, group), (cuts, for_cuts))
        if one and laws
    ]
    for reaction, _, sides in group:
        parts = [areas[reaction.place] for _, areas in found if reaction.place in areas]
        touched, active = np.reshape(parts, (-1, 2)).sum(axis=0)
        if not touched > 1e-9 * space.compartments[name].closed_area:
            space.membrane(name)  # which says so if there is no wall
            others = " and ".join(side.compartment for side in sorted(sides) if side.compartment != name)
            raise InputError(
                f"{reaction.place}: the wall of {name} does not touch {others}; name the inner "
                "compartment's wall, and exclude that compartment from the outer one"
            )
        if not active:
            raise InputError(
                f"{reaction.place}.region: {reaction.region} misses its species on the wall of {name}"
            )
    return [kinetics for kinetics, areas in found if any(active for _, active in areas.values())]


def _on_wall(
    model: Model, space: SampledSpace, name: str, wall: Wall, group: Sequence[PlacedReaction]
) -> tuple[Kinetics, dict[str, np.ndarray]]:
    """The sites are the membrane's particles if any of its species takes part, and else the wall's elements.

    Also gives for each reaction, by its place, the area that all its species touch, and how much is in its region.
    """
    own, reactions = Location(name, membrane=True), [one.reaction for one in group]
    locations = {one for placed in group for one in placed.locations}
    volumes = sorted(locations - {own})
    if own in locations:
        membrane = space.membrane(name)
        ids, x, normals = membrane.particles.ids, membrane.particles.x, membrane.normals
        values = space.shares(own, reactions)
    else:
        ids, x, normals = wall.ids, wall.x, wall.normal
        named = {one.region for one in reactions}
        values = {share_of(key): wall.within(region) for key, region in model.regions.items() if key in named}
        for species in model.species:
            own_laws = [
                one for one in reactions if species in one.products and one.region != open_part(species)
            ]
            taken = sum((values.get(share_of(one.region), 1.0) for one in own_laws), np.zeros(len(ids)))
            if open_part(species) in named:
                values[share_of(open_part(species))] = np.maximum(1 - taken, np.zeros(len(ids)))
    crossed = np.minimum(sum(values.get(share_of(one.region), 1.0) for one in reactions), 1.0)
    surface, touching = (
        membrane.patches() if own in locations else wall,
        [space.compartments[one.compartment] for one in volumes],
    )
    # Whole molecules draw their random numbers by the ids of the sites, which must differ.
    element, part, found = contacts_of(
        surface, touching, crossed, divide=model.solver.method == "deterministic"
    )
    contacts, sizes = dict(zip(volumes, found, strict=True)), surface.area[element] * part
    ids, x, normals = ids[element], x[element], normals[element]
    values = {key: share[element] for key, share in values.items()}
    if (within := contacts.get(Location(name))) and not space.compartments[name].holes:
        reached, whole = allreduce(space.comm, [within.area.sum(), wall.area.sum()])
        if reached < (1 - _LOST) * whole:
            space.warnings.append(
                f"{name}: {1 - reached / whole:.0%} of its wall has too little volume behind it to exchange with, and "
                "is left out of its rates; refine solver.spacing"
            )
    if own in locations:
        contacts[own] = Contact(membrane.ghosts, element, sizes, 0 * sizes)

    # A reaction takes place on as much of a site as all its species touch.
    by_sides = {}
    for sides in dict.fromkeys(placed.locations for placed in group):
        by_sides[sides] = np.min([contacts[side].area for side in sides], axis=0)
        for side in sorted(sides):
            if side.compartment != name:
                inner, outer = space.compartments[name], space.compartments[side.compartment]
                warn = partial(_warn_once, space, f"{name}: its interface with {side.compartment}")
                by_sides[sides] = shared_areas(inner, outer, x, normals, sizes, by_sides[sides], warn)
    touched = [by_sides[placed.locations] for placed in group]
    areas, used, totals = np.max(touched, axis=0), np.zeros(len(ids), bool), {}
    for number, ((reaction, _, _), area) in enumerate(zip(group, touched, strict=True)):
        active = area * values.get(share_of(reaction.region), 1.0)
        totals[reaction.place] = allreduce(space.comm, [area.sum(), active.sum()])
        used |= active > 0
        if len(by_sides) > 1:
            values[f"contact of {number}"] = area / areas.clip(min=1e-300)
            reactions[number] = reaction.with_rates(partial(_scaled, f"contact of {number}"))

    # For each species, the share of each site on which it has a fixed value.
    held = {}
    for species in model.species:
        holding = {
            number: values.get(share_of(one.region), np.ones(len(ids)))
            for number, one in enumerate(reactions)
            if conductance_of(species) in variables_of(one.net())
        }
        held[species] = sum(holding.values(), np.zeros(len(ids)))
        if len(holding) > 1:
            shares = {reactions[number].place: share for number, share in holding.items()}
            kept = narrowest_first(species, shares, areas, space.comm)
            for number, share in holding.items():
                values[f"precedence of {number}"] = kept[reactions[number].place] / share.clip(min=1e-300)
                reactions[number] = reactions[number].with_rates(partial(_scaled, f"precedence of {number}"))

    network = Network(reactions)
    diffusing = [
        one for one in network.species if model.location(one) != own and model.species[one].diffusivity != 0
    ]
    for species in diffusing:
        side = model.location(species)
        # The normals point out of the wall's own compartment, and so into any other.
        outward, distance = 1 if side.compartment == name else -1, contacts[side].distance
        tensors = model.diffusivity_at(species, x - distance[:, None] / 2 * outward * normals)
        across = np.einsum("pi,pij,pj->p", normals, tensors, normals) if tensors.ndim > 1 else tensors
        values[resistance_of(species)] = np.divide(distance, across, np.zeros(len(ids)), where=across > 0)
        # In series with the resistance, this leaves the plain conductance on the share of a site that is held.
        values[conductance_of(species)] = across / distance / (np.maximum(1 - held[species], 0) + 1 / _HELD)
    couplings = {
        side: Coupling(contact, np.flatnonzero(used), space.at(side).particles["volume"])
        for side, contact in contacts.items()
    }
    variables = {key: array[used] for key, array in (values | dict(zip("xyz", x.T, strict=True))).items()}
    by_species = {species: couplings[model.location(species)] for species in network.species}
    sites = Sites(ids[used], x[used], areas[used], by_species, variables)
    feels_diffusion = any(set(one.reads()) & set(diffusing) for one in reactions)
    if feels_diffusion and model.solver.method == "deterministic":
        return WallKinetics(network, sites, model.solver.tolerance), totals
    return Kinetics(network, sites), totals


def _warn_once(space: SampledSpace, subject: str, text: str) -> None:
    if (warning := f"{subject} {text}") not in space.warnings:
        space.warnings.append(warning)


def _scaled(share: str, rate: Tree) -> Tree:
    """Where the share is 0, a species is missing, and the rate may not be a number."""
    return Call("where", (share, product(share, rate), 0.0))


def stochastic_wall_warnings(
    kinetics: Sequence[Kinetics], y: np.ndarray, layout: Layout, comm: Comm
) -> list[str]:
    """Among whole molecules, a law misses what another does to the concentration on their wall. Collective."""
    on_walls, warnings = [one for one in kinetics if one.sites.couplings], []
    reactions = [reaction for one in on_walls for reaction in one.network.reactions]
    for one in on_walls:
        sites, species = one.sites, one.network.species
        weights = np.array([sites.sizes * sites.variables.get(resistance_of(name), 0.0) for name in species])
        area, *sums = allreduce(comm, [sites.sizes.sum(), *one.local_slope_sums(0.0, y, layout, weights)])
        for (row, column), total in zip(one.entries, sums, strict=True):
            own, name = one.network.reactions[row], species[column]
            others = [
                other.place
                for other in reactions
                if other is not own and other.on == own.on and other.changes().get(name)
                if other.region == own.region or None in (other.region, own.region)
            ]
            if others and total > _FAST_ON_A_WALL * area:
                warnings.append(
                    f"{own.place}: it is fast beside the diffusion of {name} over half a spacing, and in a stochastic "
                    f"run misses what {others[0]} does to {name} on the wall; compare with a deterministic run, and "
                    "refine solver.spacing if they differ"
                )
    return warnings


def narrow_channel_warnings(
    model: Model, kinetics: Sequence[Kinetics], y: np.ndarray, layout: Layout, spacing: np.ndarray, comm: Comm
) -> list[str]:
    """Diffusion to a channel of radius a adds the resistance a / D, which wider particles miss. Collective."""
    warnings, radii = [], {}
    for name in {process.region for process in model.processes().values() if process.region}:
        region = model.regions[name]
        if region.is_small_region(spacing) and region.least_width() < spacing.max():
            radii[name] = region.least_width() / 2
    for one in kinetics:
        sites, reactions = one.sites, one.network.reactions
        if not sites.couplings or not any(reaction.region in radii for reaction in reactions):
            continue
        # The resistance d / D, over half a spacing, is about 1 / D.
        resistances = [
            sites.sizes * sites.variables.get(resistance_of(name), 0.0) for name in one.network.species
        ]
        slopes = allreduce(
            comm, one.local_slope_sums(0.0, y, layout, np.array(resistances) * 2 / spacing.max())
        )
        for reaction, load in zip(
            reactions, np.bincount(one.entries[:, 0], slopes, len(reactions)), strict=True
        ):
            if (radius := radii.get(reaction.region or "")) is None:
                continue
            area = allreduce(comm, sites.sizes @ sites.variables[share_of(reaction.region)])
            is_held = any(conductance_of(name) in variables_of(reaction.net()) for name in reaction.species())
            if area and (is_held or load * radius > _FAST_ON_A_WALL * area):
                warnings.append(
                    f"{reaction.place}: regions.{reaction.region} is narrower than a spacing, and diffusion to it "
                    "limits this rate, which the particles do not resolve; give its measured flux, or use a "
                    f"spacing of {1e3 * radius / 2:.2g} nm"
                )
    return warnings
