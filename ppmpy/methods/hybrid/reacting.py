"""Reactions of order 0 and 1, for molecules and for the field alike."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppmpy.methods.brownian import advice
from ppmpy.methods.brownian.kinetics import NONE, Reaction, Table, by_order, corners_within, fire, produce
from ppmpy.methods.hybrid.regions import Regions
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm


class Reactor:
    """The field takes the mean of what a molecule does in a step, so that both agree at any step.

    Sources make molecules wherever those can be, the overlap included, and feed the field elsewhere.
    """

    def __init__(
        self, reactions: Sequence[Reaction], species: list[str], regions: Regions, dt: float, comm: Comm
    ) -> None:
        sources, singles, pairs = by_order(reactions)
        for one in (*singles, *pairs):
            if one.order == 2 or callable(one.rate) or one.separation:
                raise InputError(
                    f"{one}: a hybrid model has reactions of order 0 and 1, with a constant rate and no separation"
                )
            advice.check_rate(comm, dt, one.rate, str(one))
        self._part, self._table = (comm.rank, comm.size), Table.of(singles, species)
        self._chances = dt * self._table.rates[None]
        self._twins = bool((self._table.products[:, 1] != NONE).any())
        totals = np.bincount(self._table.reactants[:, 0], self._chances[0], len(species))
        self._mean = np.diag(np.exp(-totals))
        for reactant, products, chance in zip(
            self._table.reactants[:, 0], self._table.products, self._chances[0], strict=True
        ):
            for product in products[(products != NONE) & (chance > 0)]:
                self._mean[product, reactant] -= np.expm1(-totals[reactant]) * chance / totals[reactant]
        self._fed, self._sources = np.zeros((len(species), np.prod(regions.block))), []
        table = Table.of(sources, species)
        for one, product, rate in zip(sources, table.products[:, 0], table.rates, strict=True):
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
        rows, channels = fire(key, ids, kinds, self._table.reactants, self._chances)
        if len(rows):
            kinds[rows] = self._table.products[channels, 0]
            if self._twins:  # one without a second product gets a twin that is gone already
                born = random.child_ids(random.stream(key, -1), ids[rows])
                yield x[rows], born, self._table.products[channels, 1].astype(np.int32)
        for number, (product, mean, corners) in enumerate(self._sources):
            places, born = produce(random.stream(key, -2 - number), mean, corners, *self._part)
            if len(born):
                yield places, born, np.full(len(born), product, np.int32)
