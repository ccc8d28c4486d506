"""Running a case from start to finish, for ``ppmpy run`` and ``ppmpy.run`` alike."""

import contextlib
import os
import re
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ppmpy.analysis.report import duration, write_report
from ppmpy.case import checkpoint, results
from ppmpy.case.folder import Claim
from ppmpy.case.reader import CaseSource, parse_setting, read_case
from ppmpy.case.results import Results
from ppmpy.case.schema import Case
from ppmpy.case.simulation import Simulation
from ppmpy.case.table import at
from ppmpy.case.units import convert
from ppmpy.cli.progress import Progress
from ppmpy.io.text import write_json
from ppmpy.runtime.clock import Clock, catching_signals, process_age
from ppmpy.runtime.errors import InputError, RunError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, on_root, world
from ppmpy.runtime.timers import timers

STOPPED_EARLY = 75
_SAVED_VALUES_PER_SECOND = 5e6  # a cautious guess, until a save has been timed


def command(options: Namespace) -> int:
    walltime = on_root(world(), lambda: _seconds(options.walltime))
    done = run(
        options.case,
        options.out,
        settings=dict(map(parse_setting, options.set)),
        overwrite=options.overwrite,
        resume=options.resume,
        walltime=walltime and max(walltime - process_age(), 1e-9),
        progress=True,
    )
    return 0 if done.finished else STOPPED_EARLY


def run(
    case: CaseSource,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    walltime: str | float | None = None,
    progress: bool = False,
    comm: Comm | None = None,
) -> Results:
    """Run a case, write its results to the folder ``out``, and return them on every rank. Collective.

    At the end of ``walltime``, or on SIGUSR1 or SIGTERM, it writes a checkpoint and returns unfinished.

    Args:
        case: The path of a case file, or its tables as a mapping.
        out: By default ``results``, beside the case file.
        settings: Values that override the case's, such as ``{"time.end": "2 s"}``.
        overwrite: Replace the results of an earlier run. Without it they are an error.
        resume: Go on from the folder's checkpoint; start afresh if there is none.
        walltime: Seconds, or text such as "50 min" or "0:50:00".
        progress: Report on rank 0's standard output.
    """
    comm = world(comm)
    if overwrite and resume:
        raise InputError("a run can either overwrite earlier results or resume them, not both")
    folder = Path(out) if out is not None else default_folder(case)
    claim = Claim(folder, overwrite, resume)
    with catching_signals(), contextlib.closing(claim):
        job = _Job(folder, claim, comm, Progress(progress and comm.rank == 0))
        checked, budget = on_root(comm, lambda: (read_case(case, settings), _seconds(walltime)))
        job.set_up(checked, resume)
        finished = job.solve(
            budget, keep_checkpoint=bool(resume or budget or checked.output.checkpoint_every)
        )
        return (
            job.finish() if finished else Results(results.curves(job.simulation), {}, folder, finished=False)
        )


class _Job:
    simulation: Simulation

    def __init__(self, folder: Path, claim: Claim, comm: Comm, log: Progress) -> None:
        self._folder, self._claim, self._comm, self._log = folder, claim, comm, log
        self._began = time.perf_counter()
        self._seconds = dict.fromkeys(("setup", "solve", "output"), 0.0)
        timers.reset()

    def set_up(self, case: Case, resume: bool) -> None:
        """Nothing in the folder is touched until all input has proved good."""
        comm, folder = self._comm, self._folder
        model = checkpoint.model_keys(case)
        on_root(comm, lambda: self._claim.check(model))
        stored = checkpoint.Stored.find(folder, case, comm) if resume else None
        self.simulation = simulation = Simulation(case, comm, stepper=stored.stepper if stored else None)
        if stored:
            stored.restore(simulation)
        else:
            on_root(comm, lambda: self._claim.start_afresh(model))
        particles = sum(one.particles.count() for one in simulation.compartments.values())
        ranks, start = f"{comm.size} rank{'s' * (comm.size > 1)}", ", resumed" if stored else ""
        self._log.say(f"{particles:,} particles on {ranks}, {simulation.stepper} stepper{start}")
        for warning in simulation.warnings:
            self._log.say(f"warning: {warning}")
        self._seconds["setup"] = time.perf_counter() - self._began

    def solve(self, walltime: float | None, keep_checkpoint: bool) -> bool:
        """Return whether the end was reached."""
        simulation = self.simulation
        left = walltime and walltime - self._seconds["setup"]
        guess = 0.25 + len(simulation.model.state) / _SAVED_VALUES_PER_SECOND
        clock = Clock(left, simulation.case.output.checkpoint_every, guess)
        try:
            with timers("solving"), contextlib.closing(self._log):
                for share in simulation.timeline.run(self._take_snapshot):
                    self._log.update(share)
                    save, stop = allreduce(self._comm, list(map(int, clock.wishes())), MPI.MAX)
                    if save:
                        with clock.saving():
                            self._save()
                    if stop:
                        self._log.say(f"stopped at {share:.0%} with a checkpoint; go on with --resume")
                        return False
        except Exception:
            if self._comm.rank == 0:  # alone, since the others may be gone
                with contextlib.suppress(RunError):
                    results.write_curves(self._folder, results.curves(simulation))
            raise
        self._seconds["solve"] = time.perf_counter() - self._began - sum(self._seconds.values())
        if keep_checkpoint:
            self._save()
        return True

    def finish(self) -> Results:
        folder, curves = self._folder, results.curves(self.simulation)
        with self._writing():
            on_root(self._comm, lambda: results.write_curves(folder, curves))
            write_report(folder / results.REPORT, self.simulation, curves)
        summary = results.summarise(self.simulation, self._seconds)
        summary["particle_sweeps"] = int(allreduce(self._comm, timers.local_particle_sweeps))
        on_root(self._comm, lambda: write_json(folder / results.SUMMARY, summary))
        on_root(self._comm, self._claim.settle)
        took = duration(sum(self._seconds.values()))
        self._log.say(f"done in {took}; see {folder / results.REPORT} and {folder / results.CURVES}")
        return Results(curves, summary, folder, finished=True)

    def _take_snapshot(self, number: int, time: float) -> None:
        with self._writing():
            results.write_snapshot(self._folder, self.simulation, number, time)

    def _save(self) -> None:
        with self._writing():
            checkpoint.save(self._folder, self.simulation)
            on_root(self._comm, self._claim.settle)
            # A summary marks a finished run, which this one is not yet, or not any more.
            on_root(self._comm, lambda: (self._folder / results.SUMMARY).unlink(missing_ok=True))
            on_root(self._comm, lambda: results.write_curves(self._folder, results.curves(self.simulation)))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        start = time.perf_counter()
        with timers("output"):
            yield
        self._seconds["output"] += time.perf_counter() - start


def default_folder(case: CaseSource) -> Path:
    return Path("results") if isinstance(case, Mapping) else Path(case).parent / "results"


def _seconds(walltime: str | float | None) -> float | None:
    if walltime is None:
        return None
    with at("walltime"):
        if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(walltime)):
            walltime = sum(
                int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
            )
        seconds = convert(walltime, "s", "a time")
        if seconds <= 0:
            raise InputError(f"must be positive, not {walltime}")
    return seconds
