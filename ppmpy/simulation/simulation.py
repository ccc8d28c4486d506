"""The one loop: a solver advances from stop to stop, and operations run when their triggers are due."""

import contextlib
import os
import time
from collections.abc import Callable, Generator, Iterable
from pathlib import Path

import numpy as np

from ppmpy.runtime.clock import catching_signals
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.runtime.units import duration
from ppmpy.simulation.output import Output
from ppmpy.simulation.progress import Progress
from ppmpy.simulation.results import Results, summarise
from ppmpy.simulation.solver import Solver
from ppmpy.simulation.timeline import Curves, Timeline
from ppmpy.simulation.triggers import At, Deadline, Every, WallClock, as_time, as_walltime, rounded, snapped

Operation = Callable[["Simulation"], object]
Times = At | Every | Iterable[float | str]

#: The ranks compare their clocks about this often, however short a step is.
_SECONDS_BETWEEN_PAUSES = 0.1


class Simulation:
    """Runs a ``solver`` from its present time to ``end``. Construction and ``run`` are collective.

    With a folder ``out``, the run writes its results there. At the end of its ``walltime``, or on SIGUSR1 or
    SIGTERM, it then writes a checkpoint and returns unfinished.

    Args:
        record: The times of the curves: a list, ``At`` or ``Every``. The start and the end always get a row.
        snapshots: The times of snapshots, given in the same way.
        overwrite: Replace the results of an earlier run. Without it they are an error.
        resume: Go on from the folder's checkpoint; start afresh if there is none.
        checkpoint_every: Real seconds, or text such as "10 min".
        walltime: Real seconds from now, or text such as "50 min" or "0:50:00".
        progress: Report on rank 0's standard output.

    Attributes:
        share_done: How much of the work was done at the last pause, from 0 to 1.
    """

    def __init__(
        self,
        solver: Solver,
        *,
        end: float | str,
        record: Times | None = None,
        snapshots: Times = (),
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        resume: bool = False,
        checkpoint_every: float | str | None = None,
        walltime: float | str | None = None,
        progress: bool = False,
    ) -> None:
        if not isinstance(solver, Solver):
            raise InputError(
                f"a Simulation runs a Solver, not a {type(solver).__name__}; for a model, use ppmpy.prepare"
            )
        if not hasattr(solver, "warnings"):
            raise InputError(f"{type(solver).__name__}.__init__ must first call super().__init__(dt)")
        for name, value in vars(solver).items():
            if (callable(getattr(Solver, name, None)) and not callable(value)) or (
                name == "warnings" and not isinstance(value, list)
            ):
                raise InputError(
                    f"{type(solver).__name__}.{name}: every Solver uses this name; choose another"
                )
        self.solver, self.comm, self.share_done = solver, solver.comm, 0.0
        #: When the set-up began, by ``time.perf_counter``. The wall time and the summary count from here.
        self.began = time.perf_counter()
        #: Without it, a solver may leave its state behind where only the curves are needed.
        self.needs_final_state = True
        #: What writes further files at the end, before the summary marks the run as finished.
        self.final_writers: list[Operation] = []
        self.timeline = _timeline(solver, as_time("end", end), record, snapshots)
        self._walltime = np.inf if walltime is None else as_walltime(walltime)
        self._keeps_checkpoint = resume or walltime is not None or checkpoint_every is not None
        self._at_times: dict[float, list[Operation]] = {}
        self._by_clock: list[tuple[Operation, WallClock]] = []
        self._log, self._stopping, self._has_run = (
            Progress(progress and self.comm.rank == 0, solver.ways_to_shorten()),
            False,
            False,
        )
        self.output: Output | None = None
        if out is not None:
            self.output = output = Output(
                Path(out), solver, self.timeline, overwrite=overwrite, resume=resume
            )
            if checkpoint_every is not None:
                self.schedule(lambda _: output.write_checkpoint(), WallClock(checkpoint_every))
        elif self._keeps_checkpoint or self.timeline.snapshots:
            raise InputError("snapshots, checkpoints, walltime and resume need a folder; name one with out=")
        if progress:
            self.schedule(lambda _: self._log.update(self.share_done, solver.work_ahead()), WallClock(0))

    @property
    def time(self) -> float:
        """The time of the solver's state."""
        return rounded(self.solver.time)

    @property
    def curves(self) -> dict[str, np.ndarray]:
        """The curves so far, by name, with their times first."""
        curves = self.timeline.curves
        return dict(zip([self.solver.time_column, *curves.columns], curves.table().T, strict=True))

    def add(self, operation: Operation, trigger: At | Every | WallClock) -> None:
        """Call ``operation(simulation)`` on all ranks whenever ``trigger`` is due, after those added before.

        It may look at the solver's state, or change it. A row or a snapshot at that time shows the change.
        """
        if not callable(operation) or not isinstance(trigger, At | Every | WallClock):
            raise InputError(
                f"add takes a function, and then At, Every or WallClock, not {operation!r} and {trigger!r}"
            )

        def on_a_ready_state(_: Simulation) -> None:
            self.solver.synchronise()
            row = None if isinstance(trigger, WallClock) else self.row_now()
            before = self.solver.observed_row() if row else {}
            with self.solver.booking_changes("operations"):
                operation(self)
                self.solver.check_operation()
            if row:
                # What has not changed stays as recorded, which may be more exact than a fresh look.
                after, columns = self.solver.observed_row(), self.timeline.curves.columns
                row[1:] = [
                    old if after[key] == before[key] else after[key]
                    for key, old in zip(columns, row[1:], strict=True)
                ]

        self.schedule(on_a_ready_state, trigger)

    def stop(self) -> None:
        """Ask the run to end early, from an operation on any rank. With a folder, it leaves a checkpoint."""
        self._stopping = True

    def run(self) -> Results:
        """Run to the end, or until it is stopped. Every rank gets the results."""
        if self._has_run:
            raise InputError(
                "a Simulation runs once; to go on, make another with the same solver, or with resume=True"
            )
        self._has_run = True
        self._require_the_same_plan()
        with contextlib.ExitStack() as stack:
            self.solver.plan_stops(self._stops()[1:], self.timeline.curves.times)
            resumed = self._open(self.output, stack) if self.output else False
            ranks, particles = self.comm.size, allreduce(self.comm, self.solver.local_size()[0])
            place = f"{particles:,} particles on {ranks} rank{'s' * (ranks > 1)}"
            self._log.say(f"{place}, {self.solver.method_name} stepper{', resumed' * resumed}")
            for warning in self.solver.warnings:
                self._log.say(f"warning: {warning}")
            solving, shown = time.perf_counter(), len(self.solver.warnings)
            is_done = self._solve()
            for warning in self.solver.warnings[shown:]:
                self._log.say(f"warning: {warning}")
            if not is_done:
                return Results(self.curves, {}, self.output.folder if self.output else None, finished=False)
            return self._finish(solving)

    def schedule(self, operation: Operation, trigger: At | Every | WallClock) -> None:
        """As ``add``, for an operation that sees to the solver's state and to the curves itself."""
        if self._has_run:
            raise InputError("operations must be added before the simulation is run")
        if isinstance(trigger, WallClock):
            self._by_clock.append((operation, trigger))
            return
        timeline = self.timeline
        known = sorted({*self._stops(), *timeline.curves.times})
        for at in (snapped(one, known) for one in trigger.times(timeline.end)):
            if at > self.timeline.end:
                self.solver.warnings.append(
                    f"an operation at t = {at:g} comes after the end, and is not reached"
                )
            elif at >= self.timeline.start:
                self._at_times.setdefault(at, []).append(operation)

    def row_now(self) -> list[float] | None:
        """The last row of the curves, if it is of the present time, for an operation to bring up to date."""
        curves = self.timeline.curves
        return None if self.solver.is_past(curves.last_time) else curves.rows[-1]

    def _require_the_same_plan(self) -> None:
        """Ranks that stop at different times would wait for each other for ever."""
        counts = [len(self._at_times.get(stop, ())) for stop in self._stops()]
        plan = hash((*self._stops(), *counts, *self.timeline.curves.times, len(self._by_clock)))
        if len(set(self.comm.allgather(plan))) > 1:
            raise InputError(
                "the ranks have different operations or times; add each operation on all ranks, and test the "
                "rank inside it"
            )

    def _open(self, output: Output, stack: contextlib.ExitStack) -> bool:
        stack.enter_context(catching_signals())
        stack.callback(output.close)
        resumed, left = output.open(), self._walltime - (time.perf_counter() - self.began)
        self._by_clock.insert(0, (Simulation.stop, Deadline(left, lambda: output.seconds_to_save)))
        return resumed

    def _solve(self) -> bool:
        """Returns whether the end was reached."""
        try:
            with (
                timers("solving"),
                contextlib.closing(self._log),
                contextlib.closing(self._pauses()) as pauses,
            ):
                for self.share_done in pauses:
                    if self._is_stopping():
                        self.solver.synchronise()
                        if self.output:
                            self.output.write_checkpoint()
                            self._log.say(
                                f"stopped at {self.share_done:.0%} with a checkpoint; go on with --resume"
                            )
                        return False
        except Exception:
            if self.output:
                self.output.rescue_curves()
            raise
        self.share_done = 1.0
        return True

    def _stops(self) -> list[float]:
        """The times at which something happens to the solver's state."""
        return sorted({self.timeline.start, *self._at_times, *self.timeline.snapshots, self.timeline.end})

    def _pauses(self) -> Generator[float, None, None]:
        """Advance, and yield the share done wherever the run may be left."""
        solver, timeline, stops = self.solver, self.timeline, self._stops()
        efforts = np.cumsum([0.0, *map(solver.relative_cost, np.diff(stops))])
        shares, pacing = efforts / (efforts[-1] or 1), _Pacing()
        for stop, before, after in zip(stops, [0.0, *shares], shares, strict=False):
            if stop <= timeline.passed:
                continue
            if stop == timeline.start:
                timeline.curves.add(stop, solver.observed_row())
            elif stop == timeline.end or not (solver.is_past(stop) or timeline.curves.last_time > stop):
                needed = stop in self._at_times or stop in timeline.snapshots or self.needs_final_state
                for part in solver.advance_to(stop, timeline.curves, needed):
                    if pacing.count_step():
                        yield self._poll(pacing, before + part * (after - before))
            self._operate(stop)
            timeline.passed = stop
            if stop < timeline.end and (stop > timeline.start or self._is_stopping()):
                yield self._poll(pacing, after)

    def _operate(self, stop: float) -> None:
        if self.solver.is_past(stop) or self.timeline.curves.last_time > stop:
            self.solver.warnings.append(
                f"an operation at t = {stop:g} is left out: the stored run had gone past it"
            )
            return
        for operation in self._at_times.get(stop, ()):
            operation(self)
        if self.output and stop in self.timeline.snapshots:
            self.solver.synchronise()
            self.output.write_snapshot(stop)

    def _poll(self, pacing: "_Pacing", share: float) -> float:
        """Run the operations whose clocks are due on any rank."""
        self.share_done = share
        seconds, *due = allreduce(
            self.comm, [pacing.seconds(), *(clock.is_due() for _, clock in self._by_clock)], MPI.MAX
        )
        if self.output and pacing.is_first:
            self.solver.check_state()  # a fault shows now, and not at the first checkpoint, hours later
        for (operation, clock), is_due in zip(self._by_clock, due, strict=True):
            if is_due:
                operation(self)
                clock.restart()
        pacing.adapt(seconds)
        return share

    def _is_stopping(self) -> bool:
        return bool(allreduce(self.comm, int(self._stopping), MPI.MAX))

    def _finish(self, solving: float) -> Results:
        output = self.output
        seconds = {
            "setup": solving - self.began,
            "solve": time.perf_counter() - solving - (output.seconds if output else 0),
        }
        if output:
            (output.write_checkpoint if self._keeps_checkpoint else output.write_curves)()
            with output.writing():
                for writer in self.final_writers:
                    writer(self)
        summary = summarise(self.solver, seconds | {"output": output.seconds if output else 0.0})
        if output:
            output.write_summary(summary)
        self._log.say(
            f"done in {duration(sum(summary['seconds'].values()))}"
            + (f"; see {output.folder}" if output else "")
        )
        return Results(self.curves, summary, output.folder if output else None, finished=True)


class _Pacing:
    """Counts the steps to the next pause. All ranks count alike, since they adapt to the same ``seconds``."""

    def __init__(self) -> None:
        self._steps, self._stride, self._since, self.is_first = 0, 1.0, time.monotonic(), True

    def count_step(self) -> bool:
        """Returns whether a pause is due."""
        self._steps += 1
        return self._steps >= self._stride

    def seconds(self) -> float:
        return time.monotonic() - self._since

    def adapt(self, seconds: float) -> None:
        self._stride = self._steps * min(_SECONDS_BETWEEN_PAUSES / (seconds + 1e-9), 2.0)
        self._steps, self._since, self.is_first = 0, time.monotonic(), False


def _timeline(solver: Solver, end: float, record: Times | None, snapshots: Times) -> Timeline:
    start = rounded(solver.time)
    if solver.is_past(end):
        raise InputError(f"cannot run until {end:g}, since the time is {start:g} already")
    start = min(start, end)

    def times(what: str, given: Times) -> list[float]:
        found = (given if isinstance(given, At | Every) else At(given)).times(end)
        found = [min(one, snapped(one, [end])) for one in found]
        if found and found[-1] > end:
            raise InputError(f"{what}: {found[-1]:g} is after the end, {end:g}")
        return [one for one in found if one >= start]

    asked = [] if record is None else times("record", record)
    rows = {*(solver.default_records(end) if record is None else asked), end} - {start}
    return Timeline(start, end, Curves(sorted(rows)), asked, times("snapshots", snapshots))
