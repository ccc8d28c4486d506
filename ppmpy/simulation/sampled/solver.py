"""What the solvers of a model share."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppmpy.io.archive import Archive, Table
from ppmpy.io.checkpoint import load_particles, particle_table
from ppmpy.mesh.field import Field
from ppmpy.particles import Particles
from ppmpy.reactions.pulses.guard import PulseGuard
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce, collective
from ppmpy.simulation.model.optics import is_resolved
from ppmpy.simulation.model.processes import Bleach
from ppmpy.simulation.model.settings import TimeSettings
from ppmpy.simulation.sampled import storage
from ppmpy.simulation.sampled.balance import Balance
from ppmpy.simulation.sampled.light import Home, flash_shares, seen_blur
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies
from ppmpy.simulation.solver import Solver
from ppmpy.simulation.timeline import Curves
from ppmpy.simulation.triggers import rounded


class ModelSolver(Solver):
    """Advances ``model.state`` by steps of its own choice, which land on whatever time is asked for.

    While it advances, it may keep the state in a form of its own: see ``read_model`` and ``write_model``.
    """

    time_column = "time_s"
    time = 0.0
    method_name = ""
    #: Whether it follows single molecules, so that what it observes is only on average what is expected.
    random = False
    #: The attributes that a checkpoint keeps.
    stored: tuple[str, ...] = ("time",)

    def __init__(self, model: SampledModel, method_name: str) -> None:
        # There is no fixed step to give to the base class.
        self.model, self.method_name, self.comm, self.warnings = (
            model,
            method_name,
            model.comm,
            model.warnings + model.cut_warnings(),
        )
        self._advancing, self.balance = False, Balance(model)
        self._flashes: dict[tuple[str, Home], tuple[np.ndarray, np.ndarray]] = {}

    def concentration(self, species: str) -> np.ndarray:
        """A species' values on this rank's ``particles``, in µM, or in µM µm on a membrane. Not collective.

        An operation at a time of the simulation may write to it, unless the method follows single molecules.
        """
        values = self.model.named(species).concentration.view()
        values.flags.writeable = not (self.random or self._advancing)
        return values

    def particles(self, species: str) -> Particles:
        """The particles that a species lives on, with their ``volume``. They must not move. Not collective."""
        return self.model.named(species).compartment.particles

    def observe(self) -> dict[str, float]:
        """The columns of the curves, such as "ca.spot" and "ca.total", for the present state."""
        return self.model.observe()

    def take_step(self) -> None:
        raise InputError("a model's solver has no fixed step; run its Simulation, and add operations to that")

    def advance_to(
        self, until: float, curves: Curves | None = None, need_state: bool = True
    ) -> Iterator[float]:
        self.read_model()
        # A checkpoint without a balance may lie halfway through a series, and then the balance begins later.
        with contextlib.suppress(InputError):
            self._open_balance()
        self._advancing = True
        try:
            yield from self.step_through(until, curves, need_state)
        finally:
            self._advancing = False
        for warning in self.model.unresolved_warnings():
            self.warn(warning)

    def warn(self, warning: str) -> None:
        """Once in a run."""
        self.warnings += [warning] * (warning not in self.warnings)

    def guard_pulses(self, *, is_fixed: bool) -> PulseGuard:
        """What bounds this solver's steps, which are of a fixed length or else have error control."""
        model, description = self.model, self.model.description
        return PulseGuard(
            model.kinetics,
            model.state,
            model.layout,
            model.comm,
            end=description.time.end,
            max_step=description.solver.max_step,
            is_fixed=is_fixed,
            warn=self.warn,
        )

    def totals(self) -> np.ndarray:
        """The amount of each species."""
        local = [one.operator.sizes @ self.concentration(one.name) for one in self.model.species]
        return allreduce(self.comm, local)

    @contextlib.contextmanager
    def booking_changes(self, cause: str) -> Iterator[None]:
        if self._advancing:  # and so the state can only be read
            yield
            return
        self._open_balance()
        before = self.totals()
        yield
        self.balance.book(cause, self.totals() - before)

    def _open_balance(self) -> None:
        if self.balance.initial is None:
            self.balance.open(self.time, self.totals())

    def check_operation(self) -> None:
        with collective(self.comm):
            for one in self.model.species:
                if one.compartment.particles.revision:
                    raise InputError(
                        "a model's particles must stay as they were sampled; no operation may move or balance them"
                    )
                if one.name in one.compartment.particles.properties and one.name != "volume":
                    raise InputError(
                        f"{one.name!r} is not a property of the particles; write to solver.concentration({one.name!r})"
                    )
                if not np.isfinite(one.concentration.sum()):
                    raise InputError(
                        f"an operation at t = {self.time:g} s left values of {one.name} that are not numbers"
                    )

    def step_through(self, until: float, curves: Curves | None, need_state: bool) -> Iterator[float]:
        """By default the loop of every solver, around ``step_to``."""
        return super().advance_to(until, curves, need_state)

    def read_model(self) -> None:
        """Take up ``model.state``, which an operation may have changed since the solver last advanced."""

    def write_model(self) -> None:
        """Bring ``model.state`` up to ``time``."""

    def synchronise(self) -> None:
        if self._advancing:
            self.write_model()

    def move_time(self, dt: float, target: float) -> None:
        """Count a step of ``dt``. One that reaches ``target`` but for rounding lands on it."""
        self.time = target if dt >= (target - self.time) * (1 - 1e-12) else self.time + dt

    def convert(
        self, source: SampledSpecies, target: SampledSpecies | None, light: Bleach, number: int
    ) -> None:
        """Turn what a flash of ``light`` hits of a species into another, or into nothing.

        A particle that is partly inside gives that part. ``number`` is different for each event of a run.
        """
        rows, share = self.hit_by(light, source)
        if target is not None:
            target.concentration[rows] += source.concentration[rows] * share
        source.concentration[rows] *= 1 - share

    def hit_by(self, light: Bleach, species: SampledSpecies) -> tuple[np.ndarray, np.ndarray]:
        """The particles that a flash reaches, and the share of each that it converts."""
        if self.sees_just_the_region(light, species):
            rows, fraction = species.regions[light.region]
            return rows, light.fraction * fraction.astype(float)
        if (key := (repr(light), species.compartment)) not in self._flashes:
            self._flashes[key] = flash_shares(light, self.model.description.regions[light.region], key[1])
        return self._flashes[key]

    def sees_just_the_region(self, light: Bleach, species: SampledSpecies) -> bool:
        """Whether both the beam and the microscope are sharp."""
        is_soft = light.is_measured() or is_resolved(light.blur, species.compartment.lattice.spacing).any()
        return not is_soft and seen_blur(self.model.description, species.compartment) is None

    def observed_row(self) -> dict[str, float]:
        self.synchronise()
        return self.observe()

    def is_past(self, time: float) -> bool:
        return time < self.time

    def default_records(self, end: float) -> list[float]:
        """They include the end of a bleach that lasts, and the first frame after it."""
        model, times = self.model.description, TimeSettings(end=end).records()
        if model.bleach:
            over = min(model.bleach.at) + (model.bleach.duration or 0.0)
            first = over + ((model.imaging and model.imaging.delay) or 0.0)
            times += [rounded(time) for time in (over, first) if min(model.bleach.at) < time < end]
        return sorted(set(times))

    def plan_stops(self, stops: Sequence[float], records: Sequence[float]) -> None:
        pass

    def ways_to_shorten(self) -> str:
        model, ways = self.model.description, ["a wider solver.spacing"]
        if self.method_name in ("euler", "rk4") or (
            self.method_name in ("chebyshev", "stabilised") and model.solver.stepper != "auto"
        ):
            ways.append('solver.stepper = "auto"')
        elif self.random:
            ways.append("fewer solver.molecules" if self.method_name == "brownian" else "an earlier time.end")
        else:
            ways.append("a looser solver.tolerance")
        if model.solver.max_step and self.method_name not in ("chebyshev", "multilevel"):
            ways.append("a longer solver.max_step")
        if model.output.snapshots and not model.processes() and not self.random:
            ways.append("fewer output.snapshots")
        return f"{', '.join(ways)} or more ranks would shorten it"

    def fixed_settings(self) -> dict[str, Any]:
        return self.model.description.fixed_keys()

    def snapshot_contents(self) -> tuple[list[dict[str, np.ndarray]], dict[str, Field]]:
        """All compartments and membranes. A species is NaN where it does not live."""
        model, sets = self.model, []
        for location, where in model.locations.items():
            particles, index = where.particles, list(model.compartments).index(location.compartment)
            extras = {
                "particle_id": particles.ids,
                "area_um2" if location.membrane else "volume_um3": particles["volume"],
                "compartment_index": np.broadcast_to(np.int32(index), len(particles)),
            }
            species = {one.name: one.concentration for one in model.species if one.compartment is where}
            sets.append({"x": particles.x, **species, **extras})
        return sets, {}

    def fields_to_show(self) -> tuple[float, dict[str, np.ndarray]]:
        """A time, and each species' concentration then, for the picture of a finished run. Collective."""
        return self.time, {one.name: one.concentration for one in self.model.species}

    def summary_entries(self) -> dict[str, Any]:
        compartments = self.model.compartments
        self._open_balance()
        return {
            "spacing_um": next(iter(compartments.values())).lattice.spacing.tolist(),
            "compartments": {
                name: {"volume_um3": one.volume, "area_um2": one.area, "components": one.components}
                for name, one in compartments.items()
            },
            "balance": self.balance.report(self.totals()),
            "case": self.model.description.describe(),
        }

    def local_size(self) -> tuple[int, int]:
        return sum(len(one.particles) for one in self.model.locations.values()), len(self.model.state)

    def get_state(self) -> dict[str, Any]:
        """The plain values beyond ``model.state``, ``work_arrays`` and ``particle_sets``."""
        return {name: getattr(self, name) for name in self.stored}

    def set_state(self, state: dict[str, Any]) -> None:
        """The arrays and particles are filled in afterwards."""
        for name in self.stored:
            setattr(self, name, state[name])

    def work_arrays(self) -> storage.Arrays:
        """What a checkpoint must keep for each particle, beside the concentrations."""
        return {}

    def particle_sets(self) -> dict[str, Particles]:
        """The particles that are the solver's own, such as molecules, for a checkpoint to store whole."""
        return {}

    def check_state(self) -> None:
        pass

    def checkpoint_contents(self) -> tuple[dict[str, Table], dict[str, Any]]:
        values: dict[str, Any] = {
            "geometry": storage.geometry_fingerprint(self.model),
            "solver": self.get_state(),
        }
        values["edition"], values["balance"] = self.model.edition, self.balance.get_state()
        sets = {f"set.{name}": particle_table(one) for name, one in self.particle_sets().items()}
        return storage.pack_arrays(self.model, self.work_arrays()) | sets, values

    def load_checkpoint(self, archive: Archive) -> None:
        storage.check_geometry(self.model, archive.values["geometry"])
        self.set_state(archive.values["solver"])
        if "balance" in archive.values:
            self.balance.set_state(archive.values["balance"])
        storage.unpack_arrays(self.model, self.work_arrays(), archive)
        for name, one in self.particle_sets().items():
            one.take_over(load_particles(archive, f"set.{name}", one.topology))
