"""What a run will cost in time and memory, from trials that take a small part of that."""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.membrane import membrane
from ppmpy.geometry.sampling.sampling import SamplingPlan, plan_sampling
from ppmpy.methods.choice import cheapest, diffusion_costs
from ppmpy.methods.continuum.reacting import ReactingSolver
from ppmpy.methods.continuum.switching import Prices, implicit_memory
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit.stopwatch import stopwatch
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.sampled.space import build_geometries, bytes_per_particle
from ppmpy.simulation.simulation import Simulation
from ppmpy.simulation.triggers import WallClock
from ppmpy.stepping.costs import sweep_cost
from ppmpy.workflows.run import prepare

_MOST_PARTICLES = 6e6  # a larger case is looked at through a coarser spacing
_TRIAL_SECONDS = 1.0
#: An adaptive stepper's work is counted in a whole run on an eighth of the particles, within these numbers. That may
#: take this share of the run's own time, within these seconds.
_REHEARSAL_PARTICLES, _REHEARSAL_SHARE, _REHEARSAL_SECONDS = (4e3, 2e4), 0.1, (20.0, 120.0)
_BYTES_PER_RANK = 250e6  # Python and its libraries
#: In the unit of ``stepping.costs``: setting up a particle in a volume, and one on a wall.
_SETUP_COST, _WALL_SETUP_COST = 70.0, 800.0


class Costs(NamedTuple):
    """The ``stepper`` that does most of the work, the peak ``memory`` of all ranks in bytes, and times in seconds."""

    stepper: str
    memory: float
    setup: float
    solving: float


class _Mark(NamedTuple):
    """How far a run had got at a pause."""

    seconds: float
    share: float
    work: float


class Forecast:
    """A case is sampled, at a spacing ``coarser`` times its own if it is large. Collective, as are the methods.

    Attributes:
        particles: In the volumes, at the true spacing.
    """

    def __init__(self, case: Model, comm: Comm) -> None:
        self._case, self._comm = case, comm
        geometries = list(build_geometries(case, comm).values())
        self.plan: SamplingPlan = plan_sampling(
            geometries, case.solver.spacing, comm, bytes_per_particle(case)
        )
        self.coarser = ceil((self.plan.particles / _MOST_PARTICLES) ** (1 / 3)) or 1
        self._free_bytes = available_bytes(comm)
        with stopwatch(comm) as seconds:
            self.simulation = self._prepared(self.coarser)
            self._setup_seconds = seconds()
        assert isinstance(self.simulation.solver, ModelSolver)
        self.model = self.simulation.solver.model
        self._sampled = sum(one.particles.count() for one in self.model.compartments.values())
        self.particles = self._sampled if self.coarser == 1 else self.plan.particles
        #: Less than the cube of ``coarser``, since the wall cuts more of the coarse particles.
        self._growth = self.particles / self._sampled

    def costs(self) -> Costs:
        """Once the kernels are compiled. It uses up the ``simulation``."""
        case, model, solver, unit = self._case, self.model, self.simulation.solver, self._seconds_per_unit()
        walls, stepper = model.wall_particles * self.coarser**2, solver.method_name
        more_particles, more_walls = self.particles - self._sampled, walls - model.wall_particles
        setup = self._setup_seconds + unit * (_SETUP_COST * more_particles + _WALL_SETUP_COST * more_walls)
        # What implicit steps with rates need is added below, for just the particles that each species lives on.
        each = bytes_per_particle(case, "stabilised" if isinstance(solver, ReactingSolver) else None)
        memory = self._comm.size * _BYTES_PER_RANK + self.particles * each
        memory += walls * membrane.BYTES_PER_PARTICLE
        own, for_newton = 0.0, implicit_memory(model, self.coarser, self._growth)
        if stepper in ("chebyshev", "multilevel"):
            costs = diffusion_costs(model, self.coarser, self._growth)
            # At the true spacing, "auto" may take the other of the two.
            stepper = cheapest(costs) if case.stepper() == "auto" else stepper
            own, solving = costs[stepper].memory, unit * costs[stepper].work
        elif isinstance(solver, ReactingSolver):
            seconds = self._seconds_with_rates(solver, has_room=memory + for_newton <= self._free_bytes)
            stepper, solving = max(seconds, key=lambda name: seconds[name]), sum(seconds.values())
            own = for_newton * ("implicit" in seconds)
        elif stepper == "implicit":
            solving = self._seconds_of_implicit_diffusion()
        else:
            solving = self._seconds_of_fixed_steps()
        if case.time.start == "steady":  # the search for that is most of the set-up
            own, setup = max(own, for_newton), self._setup_seconds * self._growth
        return Costs(stepper, memory + own, setup, solving)

    def _prepared(self, coarser: float) -> Simulation:
        settings, spacing = self._case.solver, self._case.solver.spacing
        try:
            settings.spacing = spacing if coarser == 1 else coarser * float(self.plan.lattice.spacing.min())
            return prepare(self._case, comm=self._comm)
        finally:
            settings.spacing = spacing

    def _rehearsal(self) -> Simulation:
        coarser = (self.particles / float(np.clip(self.particles / 8, *_REHEARSAL_PARTICLES))) ** (1 / 3)
        while coarser > self.coarser:
            try:
                return self._prepared(coarser)
            except InputError:  # So coarse a spacing may lose a compartment or a region.
                coarser /= 1.5
        return self._prepared(self.coarser)

    def _seconds_per_unit(self) -> float:
        """From the fastest of a few sweeps of the largest operator."""
        counts = [one.compartment.particles.count() for one in self.model.species]
        operator, fastest = self.model.species[int(np.argmax(counts))].operator, np.inf
        u, v = operator.vector(1.0), operator.vector()
        for _ in range(6):
            with stopwatch(self._comm) as seconds:
                operator.recur(u, v, 0.0, 1.0, 0.0, 2)
                fastest = min(fastest, seconds() / 2)
        return fastest / sweep_cost(max(counts), operator.sweep_cost)

    def _seconds_of_fixed_steps(self) -> float:
        solver, time = self.simulation.solver, self._case.time
        rows = np.array(time.records())

        def steps(until: float) -> float:
            """Each row ends a step, and they are crowded into the time that the trial covers."""
            return until / solver.dt + int((rows <= until).sum()) if until else 0.0

        marks = _try(self.simulation, lambda: steps(solver.time), lambda _: _TRIAL_SECONDS)
        whole = marks[-1].seconds + (steps(time.end) - marks[-1].work) * _pace(marks)
        if solver.method_name == "brownian":
            return whole
        return whole * self._growth * self.coarser**2  # they shrink with the square of the spacing

    def _seconds_of_implicit_diffusion(self) -> float:
        marks = _try(self.simulation, _sweeps_from_now(self.simulation), lambda _: _TRIAL_SECONDS)
        if not marks[-1].work or (marks[-1].share == 1 and self.coarser == 1):
            return marks[-1].seconds
        rehearsal = self._rehearsal()
        return _rehearse(rehearsal, _sweeps_from_now(rehearsal), _pace(marks) * self._growth)

    def _seconds_with_rates(self, solver: ReactingSolver, *, has_room: bool) -> dict[str, float]:
        """By stepper. A rehearsal pays the true run's prices, so it also changes steppers where that will."""
        prices, may_change = Prices.of(self.model, self.coarser, self._growth), solver.may_change and has_room
        solver.may_change = False
        marks = _try(self.simulation, lambda: sum(solver.spent.values()), lambda _: _TRIAL_SECONDS)
        if marks[-1].share == 1 and self.coarser == 1:
            return {solver.method_name: marks[-1].seconds}
        rehearsal = self._rehearsal()
        stand_in = rehearsal.solver
        assert isinstance(stand_in, ReactingSolver)
        stand_in.prices, stand_in.may_change, spent = prices, may_change, stand_in.spent
        seconds = _rehearse(rehearsal, lambda: sum(spent.values()), _pace(marks))
        return {name: seconds * cost / sum(spent.values()) for name, cost in spent.items()}


def _try(
    simulation: Simulation, work: Callable[[], float], limit: Callable[[list[_Mark]], float]
) -> list[_Mark]:
    """Run to the end, or for ``limit(marks)`` seconds. It marks the start, and wherever the ``work`` has grown."""
    marks = [_Mark(0.0, 0.0, 0.0)]
    with stopwatch(simulation.comm) as seconds:

        def stop_if_late(_: Simulation) -> None:
            if (done := work()) > marks[-1].work:
                marks.append(_Mark(seconds(), simulation.share_done, done))
                if marks[-1].seconds - marks[1].seconds > limit(marks):
                    simulation.stop()

        simulation.schedule(stop_if_late, WallClock(0))
        simulation.needs_final_state = False
        if simulation.run().finished:
            marks.append(_Mark(seconds(), 1.0, work()))
    return marks


def _pace(marks: list[_Mark]) -> float:
    """Seconds for a unit of work, if possible without the first step, which touches its memory for the first time."""
    first, last = marks[1] if marks[1].work < marks[-1].work else marks[0], marks[-1]
    return (last.seconds - first.seconds) / (last.work - first.work)


def _rehearse(simulation: Simulation, work: Callable[[], float], pace: float) -> float:
    """The seconds that all its ``work`` takes at a ``pace``.

    If it is cut short, that is likely to be in a busy spell. So it goes on as in its second half, or as in all of it so
    far, whichever is cheaper.
    """

    def whole(marks: list[_Mark]) -> float:
        middle, last = marks[(len(marks) - 1) // 2], marks[-1]
        rates = [(last.work - one.work) / max(last.share - one.share, 1e-12) for one in (marks[0], middle)]
        return pace * (last.work + (1 - last.share) * min(rates))

    def limit(marks: list[_Mark]) -> float:
        return float(np.clip(_REHEARSAL_SHARE * whole(marks), *_REHEARSAL_SECONDS))

    return whole(_try(simulation, work, limit))


def _sweeps_from_now(simulation: Simulation) -> Callable[[], float]:
    """What gives the mean number of times that a particle has been swept since."""
    comm, before = simulation.comm, timers.local_particle_sweeps
    particles = allreduce(comm, simulation.solver.local_size()[0])
    return lambda: float(allreduce(comm, timers.local_particle_sweeps - before) / particles)
