"""What a method must offer to be run by a ``Simulation``."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ppmpy.io.archive import Archive, Table, encode
from ppmpy.io.checkpoint import Checkpoint, pack_items
from ppmpy.mesh.field import Field
from ppmpy.particles import Particles
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective, world
from ppmpy.simulation.attributes import (
    attribute_state,
    attributes_of,
    starting_details,
    warn_of_shared_memory,
)
from ppmpy.simulation.state import flattened, join, restore, split, state_of
from ppmpy.simulation.timeline import Curves
from ppmpy.simulation.triggers import rounded

_DEFAULT_RECORDS = 100


class Solver:
    """A method that takes steps of ``dt`` on the ranks of ``comm``. All its methods are collective.

    A new method defines ``take_step``, and for curves ``observe``. Its particles, fields and plain values are
    found among its attributes, for snapshots and checkpoints, unless it defines ``get_state``.

    Attributes:
        steps: How many it has taken.
        warnings: What the user should know. A run shows them, and keeps them in its summary.
    """

    #: The header of the curves' first column.
    time_column = "time"

    def __init__(self, dt: float, *, comm: Comm | None = None) -> None:
        self.dt, self.steps, self.comm = positive("dt", dt), 0, world(comm)
        self.warnings: list[str] = []

    # What a new method defines.

    def take_step(self) -> None:
        """Take step number ``steps``, from ``time`` to ``time + dt``. The caller counts it."""
        raise InputError(f"{type(self).__name__} needs a method take_step(self), which takes one step of dt")

    def observe(self) -> Mapping[str, float]:
        """The curves' values now, by name: numbers that are the same on all ranks."""
        return {}

    def synchronise(self) -> None:
        """Finish what the steps may put off, such as migration, because the state is about to be looked at."""

    def get_state(self) -> dict[str, Any]:
        """All that changes during a run: particles, fields, and plain values that are the same on all ranks."""
        return attribute_state(attributes_of(self))

    def set_state(self, state: dict[str, Any]) -> None:
        """Take up a stored ``get_state``. Its particles and fields have been refilled in place already."""
        for name, value in state.items():
            present = getattr(self, name, None)
            if isinstance(value, dict) and hasattr(present, "set_state"):
                restore(present, value)
            elif getattr(present, "particles", None) is None:
                setattr(self, name, value)
            elif present.particles is not value:  # type: ignore[union-attr]
                raise InputError(
                    f"the box of {name}.particles has changed; define get_state() without {name!r}"
                )

    # What users call.

    @property
    def time(self) -> float:
        return self.steps * self.dt

    def step(self) -> None:
        """Take one step."""
        self.take_step()
        self.steps += 1

    def run(self, until: float) -> None:
        """Step to the time ``until``, which must lie a whole number of steps ahead."""
        for _ in self.advance_to(until):
            pass

    # What a simulation calls. A model's solvers, which choose their own steps, override more of it.

    @property
    def method_name(self) -> str:
        """What results and checkpoints call the method."""
        return type(self).__name__

    def advance_to(
        self, until: float, curves: Curves | None = None, need_state: bool = True
    ) -> Iterator[float]:
        """Go on to ``until``, and add the rows that are due on the way to ``curves``.

        It yields the share that is done, on all ranks alike, wherever the run could be stored and left.
        Without ``need_state`` only the rows count, and a solver may leave its state behind.
        """
        start, due = self.time, self.records_ahead(until, curves)
        for number, target in enumerate([*due, until]):
            for _ in self.step_to(target):
                if (now := self.time) > start:  # so that a run that is stopped at once still gains a step
                    yield (now - start) / (until - start)
            if curves is not None and number < len(due):
                curves.add(target, self.observed_row())
        self.synchronise()

    def step_to(self, target: float) -> Iterator[None]:
        """Step until the time is ``target``, and yield after each step."""
        for _ in range(self._steps_to(target)):
            steps = self.steps
            self.step()
            if self.steps != steps + 1:
                raise InputError(
                    f"{self.method_name} must leave step() and the count of steps alone; define take_step()"
                )
            yield

    def observed_row(self) -> dict[str, float]:
        """``observe``, once its values are known to be numbers that the ranks agree on."""
        self.synchronise()
        values = self.observe()
        first = self.comm.bcast(values)
        with collective(self.comm):
            if not isinstance(values, Mapping):
                raise InputError(f'observe() must return a dict such as {{"energy": 1.5}}, not {values!r}')
            for name, value in values.items():
                if not isinstance(np.asarray(value)[()], Real | np.bool_):
                    raise InputError(f"observe() must give one real number for {name!r}, not {value!r}")
                if not np.isclose(value, first.get(name, np.inf), rtol=1e-9, atol=0, equal_nan=True):
                    raise InputError(
                        f"observe() gives {name!r} another value on each rank; sum it over all, as Particles.sum does"
                    )
        return {name: float(value) for name, value in values.items()}

    @contextlib.contextmanager
    def booking_changes(self, cause: str) -> Iterator[None]:
        """A block in which something other than the steps may change the state."""
        yield

    def check_operation(self) -> None:
        """Refuse what a user's operation has just done to the state, if the run cannot go on from it."""

    def records_ahead(self, until: float, curves: Curves | None) -> list[float]:
        return [time for time in (curves.due(until) if curves else ()) if not self.is_past(time)]

    def is_past(self, time: float) -> bool:
        """Whether the solver has gone beyond a time."""
        return time < self.time - self.dt / 2

    def default_records(self, end: float) -> list[float]:
        """The times of the curves, where the user gives none: up to a hundred, evenly spaced."""
        steps = self._steps_to(end)
        return [
            rounded(self.time + k * self.dt)
            for k in range(0, steps, math.ceil(steps / _DEFAULT_RECORDS) or 1)
        ]

    def plan_stops(self, stops: Sequence[float], records: Sequence[float]) -> None:
        """Learn when the state and the rows will be needed, and refuse times that the steps do not meet."""
        for time in (*stops, *records):
            self._steps_to(time)

    def relative_cost(self, duration: float) -> float:
        """What it costs to advance by ``duration``, in any unit, for the progress shown."""
        return duration

    def work_ahead(self) -> float:
        """The most work that is expected still, over that done since it was made. Not collective.

        It is for a solver whose first steps are short, and say little about the time left.
        """
        return float("inf")

    def ways_to_shorten(self) -> str:
        """What a user could change if the run turns out to be long."""
        return ""

    def fixed_settings(self) -> dict[str, Any]:
        """What must be as it was when a run is resumed: by default, the plain values that it starts with."""
        plain, items = split(self.get_state())
        settings = {"dt": self.dt} | {name: value for name, value in flattened(plain) if "$item" not in name}
        for name, item in items.items():
            settings[name] = (
                repr(item.mesh)
                if isinstance(item, Field)
                else f"{_count_of(item)} particles in {item.topology.box}"
            )
        return settings

    def starting_details(self) -> dict[str, Any]:
        """What else a resumed run is compared by. Unlike the settings, these may come and go with a release."""
        return starting_details(attributes_of(self)) if type(self).get_state is Solver.get_state else {}

    def snapshot_contents(self) -> tuple[list[dict[str, np.ndarray]], dict[str, Field]]:
        """The arrays of each set of particles, and the fields by name."""
        items = split(self.get_state())[1]
        sets = [item for item in items.values() if isinstance(item, Particles)]
        points = []
        for number, one in enumerate(sets):
            one.agree_on_properties()
            index = {"set_index": np.full(len(one), number, np.int32)} if len(sets) > 1 else {}
            points.append(
                {"x": one.x, "particle_id": one.ids, **{name: one[name] for name in one.properties}, **index}
            )
        return points, {name: item for name, item in items.items() if isinstance(item, Field)}

    def summary_entries(self) -> dict[str, Any]:
        """Its own entries of summary.json."""
        return {}

    def local_size(self) -> tuple[int, int]:
        """The numbers of this rank's particles, and of the values that it would store."""
        points, fields = self.snapshot_contents()
        arrays = [
            *(array for one in points for array in one.values()),
            *(one.values for one in fields.values()),
        ]
        return sum(len(one["x"]) for one in points), sum(array.size for array in arrays)

    def check_state(self) -> None:
        """Refuse a state that a checkpoint would not bring back as it is."""
        plain, items = split(state := state_of(self))
        if type(self).get_state is Solver.get_state:
            warn_of_shared_memory(state)
        own = {name: json.dumps(value, default=encode) for name, value in flattened(plain)}
        first = self.comm.bcast(own)
        with collective(self.comm):
            for name, item in items.items():
                if self.comm.Compare((item.mesh if isinstance(item, Field) else item).comm) == MPI.UNEQUAL:
                    raise InputError(f"{name!r} is on other ranks than its solver; give both the same comm=")
            if differing := [name for name in own | first if own.get(name) != first.get(name)]:
                raise InputError(
                    f"{differing[0]!r} of {self.method_name} differs between ranks, so a checkpoint cannot hold it; "
                    "make it a property of particles, sum it over the ranks, or define get_state() without it"
                )

    def checkpoint_contents(self) -> tuple[dict[str, Table], dict[str, Any]]:
        """The tables and the values of a checkpoint."""
        self.check_state()
        plain, items = split(state_of(self))
        tables, values = pack_items(items)
        return tables, values | {"solver": {"state": plain}}

    def load_checkpoint(self, archive: Archive) -> None:
        """Take up what ``checkpoint_contents`` gave, on any number of ranks."""
        present, stored = state_of(self), Checkpoint(archive.path, comm=self.comm)
        items, done = split(present)[1], {}

        def refilled(name: str, like: Any) -> Particles | Field:
            if name not in items and isinstance(like, Field):  # two names held one field at the start
                items[name] = Field(like.mesh, like.values.copy(), like.walls)
            if name not in done:
                done[name] = stored.refill(name, items.get(name))
            return done[name]

        restore(self, join(archive.values["solver"]["state"], present, refilled))

    def _steps_to(self, until: float) -> int:
        time, dt = self.time, self.dt
        steps = (not_negative("the time to run until", until) - time) / dt
        if steps < -1e-6:
            raise InputError(f"cannot run until {until:g}, since the time is {time:g} already")
        if abs(steps - round(steps)) > 1e-6 + 1e-12 * until / dt:
            nearest = " and ".join(f"{time + n * dt:.12g}" for n in (math.floor(steps), math.ceil(steps)))
            raise InputError(f"steps of {dt:g} do not land on {until:g}; the nearest times are {nearest}")
        return round(steps)


def _count_of(particles: Particles) -> int:
    """The pieces of a sampled cell count as one, as they did before cells were split. Collective."""
    if not particles.lattice_size:
        return particles.count()
    return int(allreduce(particles.comm, np.count_nonzero(particles.ids < particles.lattice_size)))
