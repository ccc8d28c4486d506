"""One step of reactions among molecules that are particles."""

from collections.abc import Callable

import numpy as np

from ppmpy.particles import Particles
from ppmpy.particles.matching import PairMatching
from ppmpy.particles.neighbours import Neighbours
from ppmpy.reactions.molecular.channels import NONE, Channels, corners_within, fire, offsets, produce
from ppmpy.reactions.network import Network
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.stepping.step_warnings import check_range, check_rate

#: Adds molecules: positions, a shift from there that the walls act on, ids, species, and other properties.
Create = Callable[..., None]


class Reactor:
    """Applies a network to ``particles``: pairs first, then single molecules, then sources. Collective."""

    def __init__(self, network: Network, particles: Particles, diffusivities: np.ndarray, dt: float) -> None:
        self._particles, self._diffusivities, self._dt = particles, diffusivities, dt
        self._sources, self._singles, self._pairs = (Channels(network, order) for order in range(3))
        self._regions = [
            corners_within(particles.topology.box, one.region) for one in self._sources.reactions
        ]
        self._neighbours: Neighbours | None = None
        self._varying = {c: one.rate for c, one in enumerate(self._singles.reactions) if callable(one.rate)}
        self._warned: set[int] = set()
        for one, rate in zip(self._singles.reactions, self._singles.rates, strict=True):
            check_rate(particles.comm, dt, rate, str(one))
        for one, pair in zip(self._pairs.reactions, self._pairs.reactants, strict=True):
            check_range(particles.comm, dt, diffusivities[pair].sum(), one.radius, "the reaction radius")

    def step(self, key: int, shift: Callable[[np.ndarray], None], create: Create) -> None:
        if self._pairs.reactions:
            self._react_in_pairs(random.stream(key, 2), create)
        if self._singles.reactions:
            self._react_singly(random.stream(key, 1), shift, create)
        comm, table = self._particles.comm, self._sources
        for c, corners in enumerate(self._regions):
            mean = table.rates[c] * self._dt * np.ptp(corners, axis=0).prod()
            x, ids = produce(random.stream(key, 3 + c), mean, corners, comm.rank, comm.size)
            create(x, 0 * x, ids, np.full(len(ids), table.products[c, 0]))

    def _react_singly(self, key: int, shift: Callable[[np.ndarray], None], create: Create) -> None:
        particles, table = self._particles, self._singles
        rows, channels = fire(
            key, particles.ids, particles["species"], table.reactants, self._dt * self._rates()
        )
        if (table.products[:, 1] == NONE).all():
            particles["species"][rows] = table.products[channels, 0]
        else:
            self._divide(key, rows, channels, shift, create)
        if (table.products[:, 0] == NONE).any():
            particles.remove(particles["species"] == NONE)

    def _divide(
        self,
        key: int,
        rows: np.ndarray,
        channels: np.ndarray,
        shift: Callable[[np.ndarray], None],
        create: Create,
    ) -> None:
        """The first product is the old particle. A second is a copy of it, with an id of its own."""
        particles, table = self._particles, self._singles
        twins = table.products[channels, 1] != NONE
        parents, kinds = rows[twins], table.products[channels[twins], 1]
        x, ids = particles.x[parents], particles.ids[parents]
        half = offsets(random.stream(key, -1), ids, table.separations[channels[twins]] / 2, x.shape[1])
        copied = {
            name: particles[name][parents] for name in set(particles.properties) - {"species", "displacement"}
        }
        moves = np.zeros_like(particles.x)
        moves[parents] = -half
        shift(moves)  # while all still have a species
        particles["species"][rows] = table.products[channels, 0]
        create(x, half, random.child_ids(random.stream(key, -2), ids), kinds, **copied)

    def _rates(self) -> np.ndarray:
        particles, table = self._particles, self._singles
        if not self._varying:
            return table.rates[None]
        rates = np.tile(table.rates, (len(particles), 1))
        with collective(particles.comm):
            for c, function in self._varying.items():
                rates[:, c] = np.where(particles["species"] == table.reactants[c, 0], function(particles), 0)
                if len(bad := np.flatnonzero(~(np.isfinite(rates[:, c]) & (rates[:, c] >= 0)))):
                    raise InputError(
                        f"the rate of {self._singles.reactions[c]} is {rates[bad[0], c]} for id {particles.ids[bad[0]]}"
                    )
        highest = allreduce(particles.comm, rates.max(axis=0, initial=0), MPI.MAX)
        for c in self._varying.keys() - self._warned:
            if check_rate(particles.comm, self._dt, highest[c], str(self._singles.reactions[c])):
                self._warned.add(c)
        return rates

    def _react_in_pairs(self, key: int, create: Create) -> None:
        """Each close pair draws a waiting time. Those within the step react in that order, each molecule once."""
        particles, table = self._particles, self._pairs
        radii = np.array([one.radius for one in self._pairs.reactions])
        self._neighbours = neighbours = self._neighbours or Neighbours(particles, radii.max())
        neighbours.update()
        i, j, dx = neighbours.pairs()
        ids, species, x = (neighbours.get(name) for name in ("ids", "species", "x"))
        kinds = np.sort(species[np.c_[i, j]], axis=1)[:, None]
        fitting = (kinds == np.sort(table.reactants, axis=1)).all(axis=2)
        pair, channel = np.nonzero(fitting & ((dx**2).sum(axis=1)[:, None] < radii**2) & (table.rates > 0))
        ends = np.c_[i[pair], j[pair]]
        # A name for the pair that depends neither on its order nor on the rank that holds it.
        names = np.bitwise_xor.reduce(random.child_ids(key, ids[ends]), axis=1)
        waits = -np.log(random.uniforms(key, names, len(radii)))[np.arange(len(pair)), channel]
        waits /= np.minimum(table.rates[channel], 1e100)
        due = np.flatnonzero(waits < self._dt)
        if not allreduce(particles.comm, len(due)):
            return
        due = due[PairMatching(particles.comm, ids[ends[due]]).in_turn(waits[due])]
        ends, names, channel = ends[due], names[due], channel[due]
        used = np.zeros_like(species)
        used[ends] = NONE - species[ends]
        neighbours.put("species", used)
        particles.remove(particles["species"] == NONE)

        mobility = self._diffusivities[species[ends]] + 1e-300
        middle = x[ends[:, 0]] + dx[pair[due]] * mobility[:, :1] / mobility.sum(axis=1, keepdims=True)
        half = offsets(random.stream(key, -1), names, table.separations[channel] / 2, x.shape[1])
        row, place = np.nonzero(table.products[channel] != NONE)
        sign = np.where(table.products[channel[row], 1] == NONE, 0, 2 * place - 1)[:, None]
        born = random.child_ids(random.stream(key, -2), names, 2)[row, place]
        create(middle[row], sign * half[row], born, table.products[channel[row], place])
