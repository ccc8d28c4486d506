"""Reactions of single molecules and of pairs, and the kernels for those of order 0 and 1."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box
from ppmpy.methods.brownian.advice import number_of
from ppmpy.particles import Particles
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.random import child_id, exponential, normal, stream, uniform

#: The species of a molecule that is gone, and of a product that a reaction does not have.
NONE = -1


class Reaction:
    """``reactants`` turn into ``products``; each is a species' name, or a list of up to two.

    >>> Reaction([], "a", rate=50.0, region=Box(0.5, 1))           # production, per volume and time
    >>> Reaction("a", [], rate=1.0)                                # decay
    >>> Reaction("b", "a", rate=lambda p: 2 * p["concentration"])  # a change of type, at a rate per particle
    >>> Reaction("a", ["a", "a"], rate=0.1, separation=0.02)       # division
    >>> Reaction(["a", "b"], "c", rate=1e3, radius=0.01)           # while closer than the radius

    A pair may have an infinite rate. Two products lie ``separation`` apart, in a random direction.
    """

    def __init__(
        self,
        reactants: str | Sequence[str],
        products: str | Sequence[str],
        *,
        rate: float | Callable[[Particles], ArrayLike],
        radius: float | None = None,
        region: Box | None = None,
        separation: float = 0.0,
    ) -> None:
        self.reactants, self.products = (
            [s] if isinstance(s, str) else list(s) for s in (reactants, products)
        )
        self.order = order = len(self.reactants)
        if order > 2 or len(self.products) > 2 or (order == 0 and len(self.products) != 1):
            raise InputError(
                f"{self} is not possible: a side has at most two molecules, and a source makes one"
            )
        if (radius is None) == (order == 2):
            raise InputError(f"{self}: a reaction has a radius if it has two reactants, and only then")
        if region is not None and (order or not isinstance(region, Box)):
            raise InputError(f"{self}: a region is a Box, in which a reaction without reactants takes place")
        self.rate = (
            rate
            if callable(rate) and order == 1
            else not_negative(f"the rate of {self}", rate, finite=order < 2)
        )
        self.radius = 0.0 if radius is None else positive(f"the radius of {self}", radius)
        self.region, self.separation = region, not_negative(f"the separation of {self}", separation)

    def __repr__(self) -> str:
        return " -> ".join(
            " + ".join(map(str, side)) or "nothing" for side in (self.reactants, self.products)
        )


class Table(NamedTuple):
    """The reactions of one order: species as numbers, two per side, and 0 for a rate that is a function."""

    reactants: np.ndarray
    products: np.ndarray
    rates: np.ndarray
    separations: np.ndarray

    @classmethod
    def of(cls, reactions: Sequence[Reaction], species: list[str]) -> "Table":
        sides = np.full((2, len(reactions), 2), NONE)
        for row, one in enumerate(reactions):
            for side, names in zip(sides, (one.reactants, one.products), strict=True):
                side[row, : len(names)] = [number_of(name, species) for name in names]
        rates = np.array([0.0 if callable(one.rate) else one.rate for one in reactions])
        return cls(sides[0], sides[1], rates, np.array([one.separation for one in reactions], float))


def by_order(reactions: Sequence[Reaction]) -> list[list[Reaction]]:
    if not isinstance(reactions, Sequence) or not all(isinstance(one, Reaction) for one in reactions):
        raise InputError(f"reactions must be a list of Reaction, not {reactions!r}")
    return [[one for one in reactions if one.order == order] for order in range(3)]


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
