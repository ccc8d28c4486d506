"""Finding the sites of a model's reactions among the particles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmpy.reactions.deterministic import Kinetics
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import Reaction
from ppmpy.reactions.sites import Sites
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import variables_of
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.rates import PlacedReaction, conductance_of, share_of
from ppmpy.simulation.model.species import Location
from ppmpy.simulation.sampled.cuts import rim_weights
from ppmpy.simulation.sampled.light import light_rates
from ppmpy.simulation.sampled.space import SampledSpace
from ppmpy.simulation.sampled.wall_sites import kinetics_on_wall


def build_kinetics(model: Model, space: SampledSpace) -> list[Kinetics]:
    """One network for each group of reactions that have the same sites. Collective.

    All laws on one wall act on the same concentrations there, so a deterministic run takes them together.
    """
    groups: dict[Any, list[PlacedReaction]] = {}
    for placed in model.placed_reactions():
        together = placed.wall and model.solver.method == "deterministic"
        groups.setdefault(placed.wall if together else (placed.wall, placed.locations), []).append(placed)
    kinetics = []
    for group in groups.values():
        (_, wall, locations), reactions = group[0], [placed.reaction for placed in group]
        if wall:
            kinetics += kinetics_on_wall(model, space, wall, group)
        else:
            sites = _in_particles(model, space, min(locations), reactions)
            for one in reactions:
                if one.region and not allreduce(space.comm, sites.variables[share_of(one.region)].sum()):
                    raise InputError(f"{one.place}.region: {one.region} misses its species {min(locations)}")
            kinetics.append(Kinetics(Network(reactions), sites))
    return kinetics


def _in_particles(model: Model, space: SampledSpace, location: Location, group: Sequence[Reaction]) -> Sites:
    particles = space.at(location).particles
    variables = space.shares(location, group) | dict(zip("xyz", particles.x.T, strict=True))
    needed = {variable for one in group for variable in variables_of(one.net())}
    variables |= light_rates(model, space.at(location), needed)
    for species in (one for one in model.species if conductance_of(one) in needed):  # at an open border
        diffusivity = model.diffusivity_at(species, particles.x)
        mean = diffusivity if diffusivity.ndim == 1 else np.einsum("pii->p", diffusivity) / 3
        weights, x = rim_weights(space.membrane(location.compartment))
        variables[conductance_of(species)] = mean * weights
        variables |= {f"{axis} of the rim": values for axis, values in zip("xyz", x.T, strict=True)}
    return Sites(particles.ids, particles.x, particles["volume"], {}, variables)
