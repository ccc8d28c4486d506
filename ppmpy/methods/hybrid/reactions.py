"""Reactions of order 0 and 1, for molecules and for the field alike."""

from collections.abc import Iterator

import numpy as np

from ppmpy.methods.hybrid.regions import Regions
from ppmpy.reactions.molecular.channels import NONE, Channels, corners_within, fire, produce
from ppmpy.reactions.network import Network
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm
from ppmpy.stepping.step_warnings import check_rate


class HybridReactions:
    """The field takes the mean of what a molecule does in a step, so that both agree at any step.

    Sources make molecules wherever those can be, the overlap included, and feed the field elsewhere.
    """

    def __init__(self, network: Network, regions: Regions, dt: float, comm: Comm) -> None:
        species, (sources, singles, pairs) = network.species, (Channels(network, order) for order in range(3))
        for one in (*singles.reactions, *pairs.reactions):
            if one.order == 2 or callable(one.rate) or one.separation:
                raise InputError(
                    f"{one}: a hybrid model has reactions of order 0 and 1, with a constant rate and no separation"
                )
            check_rate(comm, dt, one.rate, str(one))
        self._part, self._singles = (comm.rank, comm.size), singles
        self._chances = dt * self._singles.rates[None]
        self._twins = bool((self._singles.products[:, 1] != NONE).any())
        totals = np.bincount(self._singles.reactants[:, 0], self._chances[0], len(species))
        self._mean = np.diag(np.exp(-totals))
        for reactant, products, chance in zip(
            self._singles.reactants[:, 0], self._singles.products, self._chances[0], strict=True
        ):
            for product in products[(products != NONE) & (chance > 0)]:
                self._mean[product, reactant] -= np.expm1(-totals[reactant]) * chance / totals[reactant]
        self._fed, self._sources = np.zeros((len(species), np.prod(regions.block))), []
        for one, product, rate in zip(sources.reactions, sources.products[:, 0], sources.rates, strict=True):
            corners = corners_within(regions.box, one.region)
            inner = corners.clip(*regions.reach)
            outer = (regions.covered(corners) - regions.covered(inner)).round(12).clip(0)
            self._fed[product] += rate * dt * regions.cell_volume * outer
            self._sources.append((product, rate * dt * np.ptp(inner, axis=0).prod(), inner))

    def step(
        self, key: int, x: np.ndarray, ids: np.ndarray, kinds: np.ndarray, amounts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Change ``kinds`` and ``amounts`` in place, and yield the positions, ids and kinds of new molecules."""
        amounts[:] = np.dot(self._mean, amounts) + self._fed
        rows, channels = fire(key, ids, kinds, self._singles.reactants, self._chances)
        if len(rows):
            kinds[rows] = self._singles.products[channels, 0]
            if self._twins:  # one without a second product gets a twin that is gone already
                born = random.child_ids(random.stream(key, -1), ids[rows])
                yield x[rows], born, self._singles.products[channels, 1].astype(np.int32)
        for number, (product, mean, corners) in enumerate(self._sources):
            places, born = produce(random.stream(key, -2 - number), mean, corners, *self._part)
            if len(born):
                yield places, born, np.full(len(born), product, np.int32)
