"""Diffusion of whole molecules, as hops along the links of an exchange operator."""

import numpy as np

from ppmpy.reactions.gillespie import binomial
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.random import stream, uniform
from ppmpy.simulation.sampled.model import SampledSpecies

_FEW = 8


class Hops:
    """A species' links, in the order of their far ends' ids, which is the same on any rank count. Collective.

    ``fastest`` is the highest rate at which a molecule leaves a particle, per unit of diffusivity.
    """

    def __init__(self, species: SampledSpecies) -> None:
        operator = species.operator
        self._ghosts, self._ids = operator.ghosts, species.compartment.particles.ids
        self._starts, other, weight = operator.links()
        rows = np.repeat(np.arange(len(self._ids)), np.diff(self._starts))
        order = np.lexsort((self._ghosts.extended(self._ids)[other], rows))
        self._other, self._rates = other[order], weight[order] / operator.sizes[rows]
        self._totals = np.bincount(rows, self._rates, len(self._ids)).astype(float)
        extremes = [self._totals.max(initial=0.0), -self._rates.min(initial=0.0)]
        self.fastest, negative = allreduce(self._ghosts.comm, extremes, MPI.MAX)
        if negative > 1e-9 * self.fastest:
            raise InputError(
                f"species.{species.name}.diffusivity: its exchange has negative weights, which molecules "
                "cannot follow; make it isotropic, or the run deterministic"
            )
        self._arrived = np.zeros(self._ghosts.owned + self._ghosts.count, np.int64)

    def move(self, key: int, tau: float, counts: np.ndarray) -> None:
        """One step of ``tau`` = D dt. Collective."""
        _hop(key, tau, self._ids, self._starts, self._other, self._rates, self._totals, counts, self._arrived)
        self._ghosts.put(self._arrived)
        counts += self._arrived[: len(counts)]


@jit
def _hop(
    key: int,
    tau: float,
    ids: np.ndarray,
    starts: np.ndarray,
    other: np.ndarray,
    rates: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    arrived: np.ndarray,
) -> None:
    """Each molecule takes each link with the chance τ w / V. A few draw one by one, and many binomially."""
    for i in range(len(arrived)):
        arrived[i] = 0
    for i in range(len(ids)):
        if counts[i] == 0:
            continue
        own = stream(key, ids[i])
        if counts[i] <= _FEW:
            for molecule in range(counts[i]):
                pick, link = uniform(own, molecule) / tau, starts[i]
                if pick < totals[i]:
                    while link < starts[i + 1] - 1 and pick >= rates[link]:
                        pick, link = pick - rates[link], link + 1
                    arrived[other[link]] += 1
                    counts[i] -= 1
        else:
            rest = 1.0
            for link in range(starts[i], starts[i + 1]):
                moving = binomial(stream(own, link - starts[i]), counts[i], tau * rates[link] / rest)
                arrived[other[link]] += moving
                counts[i] -= moving
                rest -= tau * rates[link]
