"""Deterministic kinetics: what a network adds to du/dt, and how stiff it is."""

from collections.abc import Iterator, Mapping

import numpy as np

from ppmpy.reactions.codegen import Compiler
from ppmpy.reactions.network import Network
from ppmpy.reactions.sites import Sites
from ppmpy.runtime.jit import FAST, jit

#: Sites are worked on this many at a time, so that their rates stay in the cache.
BLOCK = 16384
_LINE = 512

#: For each species, where its particles begin in a vector of all species.
Layout = Mapping[str, int]


class Kinetics:
    """A network at its sites. On a wall, construction and the methods that take a layout are collective.

    Attributes:
        entries: The (reaction, species) of each row that ``slopes`` gives: ∂ rate / ∂ concentration.
    """

    def __init__(self, network: Network, sites: Sites) -> None:
        self.network, self.sites, self.count = network, sites, len(sites.ids)
        reactions, species = network.reactions, network.species
        pairs = [(row, name) for row, one in enumerate(reactions) for name in one.reads()]
        self.entries = np.array([(row, species.index(name)) for row, name in pairs], int).reshape(-1, 2)
        compiler, nets = Compiler(species), [one.net() for one in reactions]
        self._rates = compiler.for_blocks("rates", [(net, None) for net in nets])
        self._slopes = compiler.for_blocks("slopes", [(nets[row], name) for row, name in pairs])
        self._gains = compiler.for_sums("gains", nets, network.changes)
        self._bounds = compiler.for_bounds("bounds", [(one.net(), one.changes()) for one in reactions])
        self._tables = compiler.tables(sites.variables, self.count)
        self._couplings = [sites.couplings[name] for name in network.species if sites.couplings]
        rows = max(len(network.reactions), len(self.entries))
        #: Room for the rates or the slopes of one block.
        self.scratch = np.empty((rows, min(BLOCK, self.count)))
        self._crowding = np.empty((0, 0))
        if self._couplings:
            self._crowding = np.array([coupling.crowding(sites.sizes) for coupling in self._couplings])

    def blocks(self) -> Iterator[range]:
        return (range(first, min(first + BLOCK, self.count)) for first in range(0, self.count, BLOCK))

    def starts(self, layout: Layout) -> np.ndarray:
        return np.array([layout[name] for name in self.network.species])

    def rates(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """Each reaction's net rate, as a row of ``out``. Species s at those sites is ``y[starts[s]:]``."""
        self._rates(time, *self._tables, sites.start, y, starts, len(sites), out)

    def slopes(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """As ``rates``, with a row for each of ``entries``."""
        self._slopes(time, *self._tables, sites.start, y, starts, len(sites), out)

    def limited_reactions(self) -> list[str]:
        """The places of those whose rate had to be held back so far, on this rank."""
        return []

    def gains(
        self,
        time: float,
        y: np.ndarray,
        starts: np.ndarray,
        turnover: np.ndarray,
        sites: range,
        out: np.ndarray,
    ) -> None:
        """What all reactions add to du/dt at some sites, with a row for each species. ``starts`` are for site 0.

        Adds Σ size × rate to each reaction's ``turnover``.
        """
        where = sites.start, y, starts + sites.start, len(sites)
        self._gains(time, *self._tables, *where, out, self.sites.sizes, turnover)

    def add(
        self,
        time: float,
        y: np.ndarray,
        layout: Layout,
        out: np.ndarray,
        weights: np.ndarray,
        rates: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add to ``out`` what the reactions do to du/dt, each times its one of ``weights``.

        Returns their weighted turnover, Σ size × rate over this rank's sites. ``rates`` gets each site's.
        """
        values, starts = self._at_sites(y, layout)
        changes, turnover = self.network.changes * weights[:, None], np.zeros(len(weights))
        target = np.zeros_like(values) if self._couplings else out
        for block in self.blocks():
            here = starts + block.start
            self.rates(time, block, values, here, self.scratch)
            _spread(changes, self.scratch, len(block), target, here)
            self.add_turnover(block, self.scratch, turnover)
            if rates is not None:
                rates[:, block.start : block.stop] = self.scratch[: len(weights), : len(block)]
        for coupling, name, start, column in zip(
            self._couplings, self.network.species, starts, changes.T, strict=False
        ):
            if column.any():
                amounts = target[start : start + self.count] * self.sites.sizes
                coupling.deposit(amounts, out[layout[name] :])
        return weights * turnover

    def add_turnover(self, sites: range, rates: np.ndarray, turnover: np.ndarray) -> None:
        """Add to each entry of ``turnover`` Σ size × rate, for its row of ``rates`` at some sites."""
        _add_sums(self.sites.sizes[sites.start : sites.stop], rates, turnover)

    def concentrations(self, y: np.ndarray, layout: Layout) -> list[np.ndarray]:
        """Each species' values at the sites."""
        values, starts = self._at_sites(y, layout)
        return [values[start : start + self.count] for start in starts]

    @property
    def jacobian_entries(self) -> np.ndarray:
        """The (reaction, species) of each row of ``jacobian``."""
        return self.entries

    def jacobian(
        self, time: float, y: np.ndarray, layout: Layout, rates: np.ndarray, out: np.ndarray
    ) -> None:
        """Set ``out`` to size × ∂ rate / ∂ concentration, or 0 where that is no number. ``rates`` are those at y."""
        values, starts = self._at_sites(y, layout)
        for block in self.blocks():
            slopes = self._exact_slopes(time, block, values, starts + block.start, rates)
            _weigh(self.sites.sizes[block.start : block.stop], slopes, out, block.start)

    def _exact_slopes(
        self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        self.slopes(time, sites, y, starts, self.scratch)
        return self.scratch

    def local_stiffness(self, time: float, y: np.ndarray, layout: Layout) -> np.ndarray:
        """For each reaction, the fastest rate at which it relaxes at any of this rank's sites, in 1/s.

        That is Σ |change × slope| over the species. The sum over the reactions bounds the Jacobian's trace,
        and so the decay rate of each of its modes.
        """
        network, bounds = self.network, np.zeros(len(self.network.reactions))
        if not self._couplings:
            self._bounds(time, *self._tables, 0, y, self.starts(layout), self.count, bounds.view(np.int64))
            return bounds
        values, starts = self._at_sites(y, layout)
        weights = np.abs(network.changes[self.entries[:, 0], self.entries[:, 1]]).astype(float)
        for block in self.blocks() if weights.any() else ():
            self.slopes(time, block, values, starts + block.start, self.scratch)
            crowding = self._crowding[self.entries[:, 1], block.start : block.stop]
            self.scratch[: len(weights), : len(block)] *= crowding
            _raise_bounds(self.entries, weights, self.scratch, len(block), bounds)
        return bounds

    def local_slope_sums(self, time: float, y: np.ndarray, layout: Layout, weights: np.ndarray) -> np.ndarray:
        """For each of ``entries``, Σ |slope| × weight over this rank's sites. ``weights`` has a row per species."""
        (values, starts), sums = self._at_sites(y, layout), np.zeros(len(self.entries))
        for block in self.blocks():
            self.slopes(time, block, values, starts + block.start, self.scratch)
            slopes = np.abs(self.scratch[: len(sums), : len(block)])
            sums += (slopes * weights[self.entries[:, 1], block.start : block.stop]).sum(axis=1)
        return sums

    def local_fastest(self, time: float, y: np.ndarray, layout: Layout) -> tuple[float, int, list[float]]:
        """The largest |rate| on this rank, infinite if one is no number; its reaction; and where it is."""
        values, starts = self._at_sites(y, layout)
        found: tuple[float, int, list[float]] = (-1.0, 0, [])
        for block in self.blocks():
            self.rates(time, block, values, starts + block.start, self.scratch)
            rates = np.abs(self.scratch[: len(self.network.reactions), : len(block)])
            rates[np.isnan(rates)] = np.inf
            row, site = divmod(int(rates.argmax()), len(block))
            found = max(found, (float(rates[row, site]), row, self.sites.x[block[site]].tolist()))
        return found

    def _at_sites(self, y: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        starts = self.starts(layout)
        if not self._couplings:
            return y, starts
        values = [coupling.gather(y[start:]) for coupling, start in zip(self._couplings, starts, strict=True)]
        return np.concatenate(values), self.count * np.arange(len(values))


@jit
def _spread(changes: np.ndarray, rates: np.ndarray, count: int, out: np.ndarray, starts: np.ndarray) -> None:
    """out += changesᵀ rates. Large rates that cancel are summed first, so that their rounding loses no mass."""
    total = np.zeros(_LINE)
    for first in range(0, count, _LINE):
        length = min(_LINE, count - first)
        for species in range(changes.shape[1]):
            for reaction in range(len(changes)):
                change, row = changes[reaction, species], rates[reaction, first:]
                if change != 0:
                    for i in range(length):
                        total[i] += change * row[i]
            target = out[starts[species] + first :]
            for i in range(length):
                target[i] += total[i]
                total[i] = 0.0


@jit(fastmath=FAST)
def _add_sums(sizes: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(sums)):
        total, values = 0.0, rows[row]
        for i in range(len(sizes)):
            total += sizes[i] * values[i]
        sums[row] += total


@jit
def _weigh(sizes: np.ndarray, slopes: np.ndarray, out: np.ndarray, first: int) -> None:
    for row in range(len(out)):
        values, target = slopes[row], out[row, first:]
        for i in range(len(sizes)):
            target[i] = sizes[i] * values[i] if abs(values[i]) < 1e300 else 0.0


@jit(fastmath=FAST)
def _raise_bounds(
    entries: np.ndarray, weights: np.ndarray, slopes: np.ndarray, count: int, bounds: np.ndarray
) -> None:
    total = np.empty(count)
    bits = total.view(np.int64)  # positive floats sort as their bits do, and an integer maximum vectorises
    for reaction in range(len(bounds)):
        for i in range(count):
            total[i] = 0.0
        for entry in range(len(entries)):
            weight, row = weights[entry], slopes[entry]
            if entries[entry, 0] == reaction and weight != 0:
                for i in range(count):
                    total[i] += weight * abs(row[i]) if abs(row[i]) < 1e300 else 0.0
        largest = 0
        for i in range(count):
            largest = max(largest, bits[i])
        bits[0] = largest
        bounds[reaction] = max(bounds[reaction], total[0])
