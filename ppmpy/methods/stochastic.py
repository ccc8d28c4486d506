"""Stochastic reaction-diffusion: whole molecules, which react by Gillespie's method and hop between particles.

Reactions and diffusion take turns, as in Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology".
The exchange between particles moves whole molecules, each with the chance that its share of the strength
would move. So counts stay whole and non-negative however few they are, and diffusion is right on average.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ppmpy.methods.model import Model, Species, runaway
from ppmpy.methods.solver import SteppingSolver
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.reactions.gillespie import MOST_EVENTS, Gillespie, binomial
from ppmpy.reactions.landmarks import Landmarks
from ppmpy.reactions.reaction import MOLECULES_PER_AMOUNT
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.random import key, stream, uniform, uniforms

_MOST_MOLECULES = 1e9  # in one particle
_FEWEST_STEPS = 1000
_SWEEPS_PER_STEP = 5
_FEW = 8


class GillespieSolver(SteppingSolver):
    """Rounds ``model.state`` to whole molecules, at random and without bias, and follows them. Collective.

    ``dt`` is by default the longest step in which no molecule needs to hop twice, and at most ``end`` / 1000.
    """

    random = True

    def __init__(self, model: Model, seed: int, dt: float | None, end: float) -> None:
        super().__init__(model)
        self._seed, self._steps = seed, 0
        self._counts = np.zeros(len(model.state), np.int64)
        self._parts = dict(zip(model.species, model.split(self._counts), strict=True))
        self._vessels = [Gillespie(one.network, one.sites) for one in model.kinetics]
        self._landmarks = Landmarks(reaction.net() for reaction in model.reactions)
        mobile = {one.operator: one for one in model.species if one.diffusivity}
        self._hops = {operator: _Hops(one) for operator, one in mobile.items()}
        rates = [
            one.diffusivity * self._hops[one.operator].fastest for one in model.species if one.diffusivity
        ]
        fastest = float(f"{1.007 * max(rates, default=0.0):.3g}")  # rounded up: the same on any rank count
        self._dt = dt or 1 / max(1.25 * fastest, _FEWEST_STEPS / end)
        if self._dt * fastest > 1:
            raise InputError(
                f"solver.step: {self._dt:.4g} s is beyond the limit for hops at this spacing, "
                f"{1 / fastest:.4g} s; lower it, or remove it"
            )
        for one in model.species:
            self._round(one)
        self._publish()

    def convert(
        self, source: Species, target: Species | None, region: str, share: float, number: int
    ) -> None:
        self._load()
        rows, fraction = source.regions[region]
        event, ids = key(self._seed, f"light on {source.name}", number), source.compartment.particles.ids
        hit = _thin(event, ids[rows], self._parts[source][rows], share * fraction.astype(float))
        self._parts[source][rows] -= hit
        if target is not None:
            self._parts[target][rows] += hit
        self._publish()

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"dt": self._dt, "steps": self._steps}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self._dt, self._steps = memory["dt"], memory["steps"]

    def _round(self, one: Species) -> None:
        expected = _molecules(one)
        least, most = allreduce(self.model.comm, [-expected.min(initial=0), expected.max(initial=0)], MPI.MAX)
        if least > 0 or most > _MOST_MOLECULES:
            raise InputError(
                f"species.{one.name}.initial: a particle would hold {-least or most:.3g} molecules, and a "
                f"stochastic run needs between 0 and {_MOST_MOLECULES:.0e}"
            )
        draws = uniforms(key(self._seed, f"initial {one.name}"), one.compartment.particles.ids)
        self._parts[one][:] = np.floor(expected + draws)

    def _load(self) -> None:
        for one, counts in self._parts.items():
            counts[:] = np.rint(_molecules(one))

    def _publish(self) -> None:
        for one, counts in self._parts.items():
            one.concentration[:] = counts / (MOLECULES_PER_AMOUNT * one.operator.sizes)

    def _step(self, target: float) -> Iterator[float]:
        time, model = self.time, self.model
        end = self._landmarks.reach(time, min(target, time + self._dt))
        dt = target - time if target - end < 1e-9 * self._dt else end - time
        report = np.zeros(2, np.int64)
        failure = None
        for number, vessels in enumerate(self._vessels):
            own = key(self._seed, f"reactions {number}", self._steps)
            events, site, row = vessels.advance(time + dt / 2, dt, own, self._counts, model.layout)
            if site >= 0 and failure is None:
                failure = (vessels.network.reactions[row].place, vessels.sites.x[site].tolist())
            report += [events, site >= 0]
        busiest, failed = allreduce(model.comm, report, MPI.MAX) if self._vessels else report
        if failed:
            place, x = min(filter(None, model.comm.allgather(failure)))
            raise runaway(place, time, x, f"is no number or fires over {MOST_EVENTS:,} times in a step")
        for one, counts in self._parts.items():
            if one.diffusivity:
                own = key(self._seed, f"hops of {one.name}", self._steps)
                self._hops[one.operator].move(own, one.diffusivity * dt, counts)
        self._steps += 1
        self._move(dt, target)
        yield _SWEEPS_PER_STEP * (1 + busiest / 2e5)


def _molecules(one: Species) -> np.ndarray:
    return one.concentration * (MOLECULES_PER_AMOUNT * one.operator.sizes)


class _Hops:
    """A species' links, in the order of their far ends' ids, which is the same on any rank count. Collective.

    ``fastest`` is the highest rate at which a molecule leaves a particle, per unit of diffusivity.
    """

    def __init__(self, species: Species) -> None:
        operator: Exchange = species.operator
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
    """Each molecule takes each link with the chance τ w / V. A few choose one by one, and many in crowds."""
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


@jit
def _thin(key: int, ids: np.ndarray, counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
    hit = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        hit[i] = binomial(stream(key, ids[i]), counts[i], chances[i])
    return hit
