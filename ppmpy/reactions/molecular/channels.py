"""A network's reactions as tables for single molecules, and the kernels for those of order 0 and 1."""

import math

import numpy as np

from ppmpy.domain import Box
from ppmpy.reactions.network import Network, species_number
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime.checks import not_negative
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.random import child_id, exponential, normal, stream, uniform

#: The species of a molecule that is gone, and of a product that a reaction does not have.
NONE = -1


class Channels:
    """The ``reactions`` of a network that have one ``order``.

    Attributes:
        reactants, products: The species' numbers, two for each reaction, filled up with ``NONE``.
        rates: 0 for a rate that is a function.
    """

    def __init__(self, network: Network, order: int) -> None:
        self.reactions = [one for one in map(_for_molecules, network.reactions) if one.order == order]
        self.reactants, self.products = sides = np.full((2, len(self.reactions), 2), NONE)
        for row, one in enumerate(self.reactions):
            for side, names in zip(sides, (one.reactants, one.products), strict=True):
                side[row, : len(names)] = [species_number(name, network.species) for name in names]
        self.rates = np.array([0.0 if callable(one.rate) else one.rate for one in self.reactions], float)
        self.separations = np.array([one.separation for one in self.reactions], float)


def _for_molecules(reaction: Reaction) -> Reaction:
    """Refuse what single molecules cannot do."""
    order = reaction.order
    if not (reaction.law is reaction.reverse is reaction.on is None):
        raise InputError(
            f"{reaction}: law, reverse and on are for a Model; give each direction as a reaction with a rate"
        )
    if order > 2 or len(reaction.products) > 2 or (order == 0 and len(reaction.products) != 1):
        raise InputError(
            f"{reaction} is not possible: a side has at most two molecules, and a source makes one"
        )
    if bool(reaction.radius) != (order == 2):
        raise InputError(f"{reaction}: a reaction has a radius if it has two reactants, and only then")
    if reaction.region is not None and (order or not isinstance(reaction.region, Box)):
        raise InputError(f"{reaction}: a region is a Box, in which a reaction without reactants takes place")
    if not (callable(reaction.rate) and order == 1):
        not_negative(f"the rate of {reaction}", reaction.rate, finite=order < 2)
    return reaction


def describe_reactions(network: Network) -> list[str]:
    """All that can be compared of each reaction, as text."""
    return [
        f"{one} at the rate {'of a function' if callable(one.rate) else float(one.rate)}, "
        f"radius {one.radius}, separation {one.separation}, region {one.region}"
        for one in network.reactions
    ]


def corners_within(box: Box, region: Box | None) -> np.ndarray:
    """The corners (2, dimension) of a region, which must lie in the box; by default the box's own."""
    region = box if region is None else region
    if not isinstance(region, Box) or region.dimension != box.dimension:
        raise InputError(f"a region must be a Box in {box.dimension} dimensions, not {region!r}")
    if (region.lower < box.lower).any() or (region.upper > box.upper).any():
        raise InputError(f"the region {region} reaches outside {box}")
    return np.array([region.lower, region.upper])


@jit
def produce(
    key: int, mean: float, corners: np.ndarray, part: int, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and ids of one share of a Poisson number of molecules, uniform between ``corners``."""
    count, arrival = 0, exponential(key, 0)
    while arrival < mean:
        count += 1
        arrival += exponential(key, count)
    share = (count - part + parts - 1) // parts
    x, ids = np.empty((share, corners.shape[1])), np.empty(share, np.int64)
    for row in range(share):
        own = stream(key, part + row * parts)
        ids[row] = child_id(own, 3)
        for axis in range(corners.shape[1]):
            x[row, axis] = corners[0, axis] + uniform(own, axis) * (corners[1, axis] - corners[0, axis])
    return x, ids


@jit
def fire(
    key: int, ids: np.ndarray, species: np.ndarray, reactants: np.ndarray, chances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that react in this step, and the reaction that each takes.

    ``chances`` is rate × dt for each reaction, in a row per molecule or one for all. A molecule reacts with
    the probability 1 - exp(-sum of its chances), which is exact for any step.
    """
    rows, channels, count = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64), 0
    for p in range(len(ids)):
        row, total = min(p, len(chances) - 1), 0.0
        for c in range(len(reactants)):
            total += chances[row, c] * (reactants[c, 0] == species[p])
        own = stream(key, ids[p])
        if uniform(own, 0) < total and uniform(own, 0) < -math.expm1(-total):
            left = uniform(own, 1) * total
            for c in range(len(reactants)):
                if left > 0 and reactants[c, 0] == species[p] and chances[row, c] > 0:
                    left, channels[count] = left - chances[row, c], c
            rows[count], count = p, count + 1
    return rows[:count], channels[:count]


@jit
def offsets(key: int, ids: np.ndarray, lengths: np.ndarray, dimension: int) -> np.ndarray:
    """Vectors of these lengths, in a random direction for each id."""
    vectors = np.empty((len(ids), dimension))
    for p in range(len(ids)):
        square = 0.0
        for axis in range(dimension):
            vectors[p, axis] = normal(stream(key, ids[p]), axis)
            square += vectors[p, axis] ** 2
        for axis in range(dimension):
            vectors[p, axis] *= lengths[p] / math.sqrt(square)
    return vectors
