"""What a run will cost in time and memory, from trials that take a small part of that."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import ceil
from typing import NamedTuple

import numpy as np
from numba.core import event

from ppmpy.geometry.membrane import membrane
from ppmpy.geometry.sampling.sampling import SamplingPlan, plan_sampling
from ppmpy.methods.choice import cheapest, diffusion_costs
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.sampled.space import build_geometries, bytes_per_particle
from ppmpy.simulation.simulation import Simulation
from ppmpy.simulation.triggers import WallClock
from ppmpy.stepping.costs import sweep_cost
from ppmpy.workflows.run import prepare

_MOST_PARTICLES = 6e6  # a larger case is looked at through a coarser spacing
_TRIAL_SECONDS = 1.0
#: An adaptive stepper's work is counted in whole runs on few particles. They may take this share of the run's own
#: time, within these seconds.
_REHEARSAL_PARTICLES, _REHEARSAL_SHARE, _REHEARSAL_SECONDS = 2e4, 0.1, (5.0, 60.0)
_BYTES_PER_RANK = 250e6  # Python and its libraries
#: In the unit of ``stepping.costs``: setting up a particle in a volume, and one on a wall.
_SETUP_COST, _WALL_SETUP_COST = 70.0, 800.0


class Trial(NamedTuple):
    """A run, or its start. ``sweeps`` is the mean number of times that a particle was swept.

    ``whole`` is the time of the whole run, if it goes on as it did after its first pause.
    """

    seconds: float
    whole: float
    share: float
    sweeps: float


class Forecast:
    """A case is sampled, at a spacing ``coarser`` times its own if it is large. Collective, as are the methods.

    Attributes:
        particles: In the volumes, at the true spacing.
        stepper: The one that the run will take.
        memory: The peak of all ranks together, in bytes.
    """

    def __init__(self, case: Model, comm: Comm) -> None:
        self._case, self._comm = case, comm
        geometries = list(build_geometries(case, comm).values())
        self.plan: SamplingPlan = plan_sampling(
            geometries, case.solver.spacing, comm, bytes_per_particle(case)
        )
        self.coarser = ceil((self.plan.particles / _MOST_PARTICLES) ** (1 / 3)) or 1
        with _stopwatch(comm) as seconds:
            self.simulation = self._prepared(self.coarser)
            self._setup_seconds = seconds()
        self.model = model = _model_of(self.simulation)
        self._sampled = sum(one.particles.count() for one in model.compartments.values())
        self.particles = self._sampled if self.coarser == 1 else self.plan.particles
        #: The mean factor between the spacings. Coarse particles are more than their share, since the wall cuts many.
        self._refinement = (self.particles / self._sampled) ** (1 / 3)
        self.stepper, self._costs = self.simulation.solver.method_name, None
        self.memory = self.particles * bytes_per_particle(case) + comm.size * _BYTES_PER_RANK
        self.memory += model.wall_particles * self.coarser**2 * membrane.BYTES_PER_PARTICLE
        if self.stepper in ("chebyshev", "multilevel"):
            self._costs = diffusion_costs(model, self.coarser, self._refinement**3)
            # At the true spacing, "auto" may take the other of the two.
            self.stepper = cheapest(self._costs) if case.stepper() == "auto" else self.stepper
            self.memory += self._costs[self.stepper].memory

    def seconds(self) -> tuple[float, float]:
        """To set up and to solve, once the kernels are compiled. It uses up the ``simulation``."""
        unit, more_walls = self._seconds_per_unit(), self.model.wall_particles * (self.coarser**2 - 1)
        more = _SETUP_COST * (self.particles - self._sampled) + _WALL_SETUP_COST * more_walls
        solving = unit * self._costs[self.stepper].work if self._costs else self._by_trial()
        return self._setup_seconds + unit * more, solving

    def _prepared(self, coarser: float) -> Simulation:
        settings, spacing = self._case.solver, self._case.solver.spacing
        try:
            settings.spacing = spacing if coarser == 1 else coarser * float(self.plan.lattice.spacing.min())
            return prepare(self._case, comm=self._comm)
        finally:
            settings.spacing = spacing

    def _seconds_per_unit(self) -> float:
        """From the fastest of a few sweeps of the largest operator."""
        counts = [one.compartment.particles.count() for one in self.model.species]
        operator, fastest = self.model.species[int(np.argmax(counts))].operator, np.inf
        u, v = operator.vector(1.0), operator.vector()
        for _ in range(6):
            with _stopwatch(self._comm) as seconds:
                operator.recur(u, v, 0.0, 1.0, 0.0, 2)
                fastest = min(fastest, seconds() / 2)
        return fastest / sweep_cost(max(counts), operator.sweep_cost)

    def _by_trial(self) -> float:
        trial, growth = _try(self.simulation, _TRIAL_SECONDS), self._refinement**3
        whole = trial.whole
        if self.stepper == "brownian" or (trial.share == 1 and self.coarser == 1):
            return whole
        if self.stepper not in (
            "stabilised",
            "implicit",
        ):  # Fixed steps shrink with the square of the spacing.
            return whole * growth * self.coarser**2
        limit = float(np.clip(_REHEARSAL_SHARE * whole * growth, *_REHEARSAL_SECONDS))
        if not trial.sweeps or (sweeps := self._sweeps_by_rehearsals(limit)) is None:
            return whole * growth * (self.coarser if self.stepper == "stabilised" else 1)
        return trial.seconds / trial.sweeps * sweeps * growth

    def _sweeps_by_rehearsals(self, seconds: float) -> float | None:
        """Those of the true run. Some follow the kinetics alone, and the others grow with 1 / spacing."""
        coarser, sweeps = max((self.particles / _REHEARSAL_PARTICLES) ** (1 / 3), 1.0), []
        for factor in (coarser, 2 * coarser)[: 1 + (coarser > 1)]:
            try:
                trial = _try(self._prepared(factor), seconds)
            except InputError:  # So coarse a spacing may lose a compartment or a region.
                return None
            sweeps.append(trial.sweeps / trial.share)
        return sweeps[0] + float(np.clip(2 * (sweeps[0] - sweeps[-1]), 0, sweeps[0])) * (coarser - 1)


def _model_of(simulation: Simulation) -> SampledModel:
    assert isinstance(simulation.solver, ModelSolver)
    return simulation.solver.model


def _try(simulation: Simulation, limit: float) -> Trial:
    """Run to the end, or for about ``limit`` seconds."""
    comm, before, marks = simulation.comm, timers.local_particle_sweeps, list[tuple[float, float]]()
    with _stopwatch(comm) as seconds:

        def stop_if_late(_: Simulation) -> None:
            marks.append((seconds(), simulation.share_done))
            if marks[-1][0] - marks[0][0] > limit and marks[-1][1] > marks[0][1]:
                simulation.stop()

        simulation.schedule(stop_if_late, WallClock(0))
        simulation.needs_final_state = False
        simulation.run()
        counts = [timers.local_particle_sweeps - before, simulation.solver.local_size()[0]]
        swept, particles = allreduce(comm, counts)
        taken, share = seconds(), simulation.share_done
    whole = taken if share == 1 else taken + (1 - share) * (taken - marks[0][0]) / (share - marks[0][1])
    return Trial(taken, whole, share, swept / particles)


@contextmanager
def _stopwatch(comm: Comm) -> Iterator[Callable[[], float]]:
    """Gives what reads the seconds so far, without the time to compile or load kernels. Reading is collective."""
    start, compiling = time.perf_counter(), event.TimingListener()

    def seconds() -> float:
        local = [time.perf_counter() - start, compiling.duration if compiling.done else 0.0]
        passed, lost = allreduce(comm, local, MPI.MAX)
        return float(passed - lost)

    with event.install_listener("numba:compiler_lock", compiling):
        yield seconds
