"""Stochastic reaction-diffusion: whole molecules, which react by Gillespie's method and hop between particles.

Reactions and diffusion take turns, as in Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology".
The exchange between particles moves whole molecules, each with the chance that its share of the strength
would move. So counts stay whole and non-negative however few they are, and diffusion is right on average.
"""

from collections.abc import Iterator

import numpy as np

from ppmpy.methods.gillespie.hops import Hops
from ppmpy.reactions.gillespie import MOST_EVENTS, Gillespie, binomial
from ppmpy.reactions.reaction import MOLECULES_PER_AMOUNT
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.random import key, stream, uniforms
from ppmpy.simulation.model.processes import Bleach
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies, runaway
from ppmpy.simulation.sampled.solver import ModelSolver

_MOST_MOLECULES = 1e9  # in one particle
_FEWEST_STEPS = 1000


class GillespieSolver(ModelSolver):
    """Rounds ``model.state`` to whole molecules, at random and without bias, and follows them. Collective.

    ``dt`` is by default the longest step in which no molecule needs to hop twice, and at most 1/1000 of the run.
    """

    random = True
    stored = ("time", "dt", "steps")

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "gillespie")
        seed, dt, end = (
            model.description.solver.seed,
            model.description.solver.step,
            model.description.time.end,
        )
        self._seed, self.steps = seed, 0
        self._counts = np.zeros(len(model.state), np.int64)
        self._parts = dict(zip(model.species, model.split(self._counts), strict=True))
        self._networks = [Gillespie(one.network, one.sites) for one in model.kinetics]
        self._pulses = self.guard_pulses(is_fixed=True)
        mobile = {one.operator: one for one in model.species if one.diffusivity}
        self._hops = {operator: Hops(one) for operator, one in mobile.items()}
        rates = [
            one.diffusivity * self._hops[one.operator].fastest for one in model.species if one.diffusivity
        ]
        fastest = float(f"{1.007 * max(rates, default=0.0):.3g}")  # rounded up: the same on any rank count
        self.dt = dt or 1 / max(1.25 * fastest, _FEWEST_STEPS / end)
        self.dt = min(self.dt, model.description.solver.max_step or np.inf)
        if self.dt * fastest > 1:
            raise InputError(
                f"solver.step: {self.dt:.4g} s is beyond the limit for hops at this spacing, "
                f"{1 / fastest:.4g} s; lower it, or remove it"
            )
        for one in model.species:
            self._round(one)
        self.write_model()
        for one in model.species:
            if model.description.species[one.name].initial != 0 and one.amounts()[0] == 0:
                self.warnings.append(
                    f"species.{one.name}.initial: it comes to no molecule; 1 uM is 602 in each um^3"
                )

    def convert(
        self, source: SampledSpecies, target: SampledSpecies | None, light: Bleach, number: int
    ) -> None:
        self.read_model()
        rows, share = self.hit_by(light, source)
        event, ids = key(self._seed, f"light on {source.name}", number), source.compartment.particles.ids
        hit = _thin(event, ids[rows], self._parts[source][rows], share)
        self._parts[source][rows] -= hit
        if target is not None:
            self._parts[target][rows] += hit
        self.write_model()

    def _round(self, one: SampledSpecies) -> None:
        expected = _molecules(one)
        least, most = allreduce(self.model.comm, [-expected.min(initial=0), expected.max(initial=0)], MPI.MAX)
        if least > 0 or most > _MOST_MOLECULES:
            raise InputError(
                f"species.{one.name}.initial: a particle would hold {-least or most:.3g} molecules, and a "
                f"stochastic run needs between 0 and {_MOST_MOLECULES:.0e}"
            )
        draws = uniforms(key(self._seed, f"initial {one.name}"), one.compartment.particles.ids)
        self._parts[one][:] = np.floor(expected + draws)

    def read_model(self) -> None:
        for one, counts in self._parts.items():
            counts[:] = np.rint(_molecules(one))

    def write_model(self) -> None:
        for one, counts in self._parts.items():
            one.concentration[:] = counts / (MOLECULES_PER_AMOUNT * one.operator.sizes)

    def step_to(self, target: float) -> Iterator[None]:
        while self.time < target:
            self._step(target)
            yield

    def _step(self, target: float) -> None:
        time, model = self.time, self.model
        end = self._pulses.step_end(time, min(target, time + self.dt))
        dt = target - time if target - end < 1e-9 * self.dt else end - time
        failure = None
        for number, gillespie in enumerate(self._networks):
            own = key(self._seed, f"reactions {number}", self.steps)
            site, row = gillespie.advance(time + dt / 2, dt, own, self._counts, model.layout)
            if site >= 0 and failure is None:
                failure = (gillespie.network.reactions[row].place, gillespie.sites.x[site].tolist())
        if self._networks and allreduce(model.comm, int(failure is not None)):
            place, x = min(filter(None, model.comm.allgather(failure)))
            raise runaway(place, time, x, f"is no number or fires over {MOST_EVENTS:,} times in a step")
        if self._networks:
            self.balance.local_extents += (
                np.concatenate([one.events for one in self._networks]) / MOLECULES_PER_AMOUNT
            )
        for one, counts in self._parts.items():
            if one.diffusivity:
                own = key(self._seed, f"hops of {one.name}", self.steps)
                self._hops[one.operator].move(own, one.diffusivity * dt, counts)
        self.steps += 1
        self.move_time(dt, target)


def _molecules(one: SampledSpecies) -> np.ndarray:
    return one.concentration * (MOLECULES_PER_AMOUNT * one.operator.sizes)


@jit
def _thin(key: int, ids: np.ndarray, counts: np.ndarray, chances: np.ndarray) -> np.ndarray:
    hit = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        hit[i] = binomial(stream(key, ids[i]), counts[i], chances[i])
    return hit
