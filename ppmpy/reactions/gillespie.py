"""Gillespie's direct method at each site, on whole molecules."""

import math
from collections.abc import Callable

import numpy as np

from ppmpy.reactions.codegen import Compiler, Kernel
from ppmpy.reactions.deterministic import Layout
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import MOLECULES_PER_AMOUNT
from ppmpy.reactions.sites import Coupling, Sites
from ppmpy.reactions.wall_laws import wall_propensities
from ppmpy.runtime.jit import jit
from ppmpy.runtime.random import exponential, stream, uniform

#: A site with more events than this in one step has run away.
MOST_EVENTS = 1_000_000
_FEW = 12


class Gillespie:
    """A network at its sites. On a wall, construction and ``advance`` are collective.

    A particle may touch several patches of wall. Its molecules are shared out among them for each step, so
    that each patch is a vessel of its own and no result depends on the order of the patches.
    """

    def __init__(self, network: Network, sites: Sites) -> None:
        self.network, self.sites = network, sites
        compiler, propensities = (
            Compiler(network.species),
            [way for one in network.reactions for way in wall_propensities(one, sites.variables)],
        )
        self._react = _direct_method(
            compiler.for_site("propensities", [(tree, None) for tree in propensities])
        )
        self._tables = (*compiler.tables(sites.variables, len(sites.ids)), network.changes)
        self._shares = [
            _PatchShares(sites.couplings[name], sites) for name in network.species if sites.couplings
        ]
        self._vessels = np.array([shares.sizes for shares in self._shares] or [sites.sizes])
        #: For each reaction, the events forwards less those backwards on this rank, in the last step.
        self.events = np.zeros(len(network.reactions), np.int64)

    def advance(
        self, time: float, dt: float, key: int, counts: np.ndarray, layout: Layout
    ) -> tuple[int, int]:
        """React for ``dt``, at the rates of ``time``.

        Returns the site and the reaction that ran away, or else -1 twice.
        """
        count, starts = len(self.sites.ids), np.array([layout[name] for name in self.network.species])
        parts, held = [counts[start:] for start in starts], counts
        if self._shares:
            portions = [one.split(stream(key, -1 - s), parts[s]) for s, one in enumerate(self._shares)]
            held, starts = np.concatenate(portions), count * np.arange(len(portions))
        self.events[:] = 0
        sites = self.sites.ids, self.sites.sizes, self._vessels
        outcome = self._react(time, dt, key, *self._tables, *sites, held, starts, self.events)
        for s, shares in enumerate(self._shares):
            change = held[starts[s] : starts[s] + count] - portions[s]
            np.add.at(parts[s], shares.coupling.rows, shares.coupling.to_particles(change))
        return outcome


class _PatchShares:
    """Divides each particle's volume, and at random its molecules, among its patches in proportion to their areas."""

    def __init__(self, coupling: Coupling, sites: Sites) -> None:
        self.coupling = coupling
        self.sizes = sites.sizes / coupling.crowding(sites.sizes)
        self._ids, areas = coupling.to_particles(sites.ids), coupling.to_particles(sites.sizes)
        self._order = np.lexsort((self._ids, coupling.rows))
        self._chances = _chances(coupling.rows, self._order, areas)

    def split(self, key: int, counts: np.ndarray) -> np.ndarray:
        rows = self.coupling.rows
        return self.coupling.to_patches(_split(key, rows, self._order, self._ids, self._chances, counts))


@jit
def binomial(own: int, count: int, chance: float) -> int:
    """The successes in ``count`` trials. It uses up the stream ``own``.

    Many trials take one number, by inversion outwards from the most likely outcome.
    """
    if chance >= 1 or chance <= 0:
        return count if chance >= 1 else 0
    if count <= _FEW:
        successes = 0
        for trial in range(count):
            successes += uniform(own, trial) < chance
        return successes
    mode, odds = min(int((count + 1) * chance), count), chance / (1 - chance)
    ways = math.lgamma(count + 1.0) - math.lgamma(mode + 1.0) - math.lgamma(count - mode + 1.0)
    up = down = math.exp(ways + mode * math.log(chance) + (count - mode) * math.log1p(-chance))
    left, away = uniform(own, 0) - up, 0
    while left > 0 and up + down > 1e-18:
        up *= (count - mode - away) * odds / (mode + away + 1)
        down *= (mode - away) / (odds * (count - mode + away + 1))
        away += 1
        if left <= up + down:
            return mode + away if left <= up else mode - away
        left -= up + down
    return mode


@jit
def _chances(rows: np.ndarray, order: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Each patch's share of the area that is left on its particle when its turn comes."""
    chances, row, left = np.empty(len(rows)), -1, 0.0
    for entry in order[::-1]:
        left = areas[entry] + (left if rows[entry] == row else 0.0)
        chances[entry], row = areas[entry] / left, rows[entry]
    return chances


@jit
def _split(
    key: int, rows: np.ndarray, order: np.ndarray, ids: np.ndarray, chances: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    portions, row, left = np.zeros(len(rows), np.int64), -1, 0
    for entry in order:
        if rows[entry] != row:
            row, left = rows[entry], int(counts[rows[entry]])
        if left:
            portions[entry] = binomial(stream(key, ids[entry]), left, chances[entry])
            left -= int(portions[entry])
    return portions


@jit(forceinline=True)
def _total(rates: np.ndarray, changes: np.ndarray, n: np.ndarray) -> float:
    """Turn a negative rate around, stop what lacks its molecules, and sum the rest."""
    total = 0.0
    for reaction in range(len(changes)):
        forward, backward = rates[2 * reaction], rates[2 * reaction + 1]
        if forward < 0 or backward < 0:
            forward, backward = max(forward, 0.0) - min(backward, 0.0), max(backward, 0.0) - min(forward, 0.0)
        for s in range(len(n)):
            forward = 0.0 if n[s] + changes[reaction, s] < 0 else forward
            backward = 0.0 if n[s] - changes[reaction, s] < 0 else backward
        rates[2 * reaction], rates[2 * reaction + 1] = forward, backward
        total += forward + backward
    return total


def _direct_method(propensities: Kernel) -> Callable[..., tuple[int, int]]:
    @jit
    def direct_method(
        time: float,
        dt: float,
        key: int,
        constants: np.ndarray,
        fields: np.ndarray,
        changes: np.ndarray,
        ids: np.ndarray,
        sizes: np.ndarray,
        vessels: np.ndarray,
        counts: np.ndarray,
        starts: np.ndarray,
        events: np.ndarray,
    ) -> tuple[int, int]:
        n, quanta, rates = np.empty(len(starts), np.int64), np.empty(len(starts)), np.empty(2 * len(changes))
        for i in range(len(ids)):
            for s in range(len(n)):
                n[s] = counts[starts[s] + i]
                quanta[s] = 1 / (MOLECULES_PER_AMOUNT * vessels[min(s, len(vessels) - 1), i])
            own, left = stream(key, ids[i]), dt * MOLECULES_PER_AMOUNT * sizes[i]
            for event in range(MOST_EVENTS + 1):
                propensities(time, constants, fields, i, n, quanta, rates)
                total = _total(rates, changes, n)
                # An exponential draw is at least 1 - u, which spares most quiet sites the logarithm.
                if total == 0 or 1 - uniform(own, 2 * event) > left * total:
                    break
                left -= exponential(own, 2 * event) / total
                if left < 0:
                    break
                way, passed, pick = 0, rates[0], uniform(own, 2 * event + 1) * total
                while way < len(rates) - 1 and (passed < pick or (passed < np.inf and pick != pick)):
                    way += 1
                    passed += rates[way]
                if event == MOST_EVENTS or not total < np.inf:
                    return i, way // 2
                events[way // 2] += 1 - 2 * (way % 2)
                for s in range(len(n)):
                    n[s] += changes[way // 2, s] * (1 - 2 * (way % 2))
                    counts[starts[s] + i] = n[s]
        return -1, -1

    return direct_method
