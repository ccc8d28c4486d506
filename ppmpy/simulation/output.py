"""The observers that write a run's files: its curves, snapshots, checkpoints and summary."""

import contextlib
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.io.fields import write_fields
from ppmpy.io.snapshot import write_points, write_series
from ppmpy.io.text import write_csv, write_json
from ppmpy.runtime.errors import InputError, RunError
from ppmpy.runtime.mpi import on_root
from ppmpy.runtime.timers import timers
from ppmpy.simulation import checkpoints
from ppmpy.simulation.attributes import global_generators, warn_of_global_draws
from ppmpy.simulation.folder import CURVES, FIELD_SERIES, SERIES, SUMMARY, Claim
from ppmpy.simulation.solver import Solver
from ppmpy.simulation.timeline import Timeline

_SAVED_VALUES_PER_SECOND = 5e6  # a cautious guess, until a save has been timed


class Output:
    """The results of a solver on its timeline, in ``folder``. Methods are collective unless they say otherwise.

    Attributes:
        seconds: Spent on writing so far.
        seconds_to_save: How long a checkpoint takes.
    """

    def __init__(
        self, folder: Path, solver: Solver, timeline: Timeline, *, overwrite: bool, resume: bool
    ) -> None:
        self.folder, self._solver, self._timeline, self._resume = folder, solver, timeline, resume
        self._comm, self._claim = solver.comm, Claim(folder, overwrite, resume)
        solver.check_state()
        self._settings = self._comm.bcast(
            json.loads(json.dumps(solver.fixed_settings(), default=_fingerprint))
        )
        self._details = self._comm.bcast(solver.starting_details())
        self._generators = global_generators()
        self.seconds, self.seconds_to_save = 0.0, 0.25 + solver.local_size()[1] / _SAVED_VALUES_PER_SECOND

    def open(self) -> bool:
        """Claim the folder, and go on from its checkpoint or else clear it. Returns whether the run is resumed."""
        for name in self._solver.observed_row():
            if not (isinstance(name, str) and re.fullmatch(r'[^=+\-@\s,"][^,"\r\n]*', name)):
                raise InputError(
                    f'a CSV file cannot have the header {name!r}; begin it with a letter, and use no , or "'
                )
        on_root(self._comm, lambda: self._claim.check(self._settings))
        stored = self._resume and checkpoints.StoredRun.find(self.folder, self._settings, self._comm)
        if stored:
            stored.restore(self._solver, self._details, self._timeline)
        else:
            on_root(self._comm, lambda: self._claim.start_afresh(self._settings))
        return bool(stored)

    def close(self) -> None:
        """Let other runs into the folder. Not collective."""
        self._claim.close()

    def write_snapshot(self, at: float) -> None:
        """The particles in one file and the mesh fields in another, each with an index of the times so far."""
        times = [one for one in self._timeline.snapshots if one <= at]
        with self.writing():
            points, fields = self._solver.snapshot_contents()
            if points:
                files = {f"snapshot_{k:04d}.vtkhdf": one for k, one in enumerate(times)}
                write_points(self.folder / list(files)[-1], self._comm, points, at)
                on_root(self._comm, lambda: write_series(self.folder / SERIES, files))
            if fields:
                files = {f"fields_{k:04d}.vtkhdf": one for k, one in enumerate(times)}
                write_fields(self.folder / list(files)[-1], fields, time=at)
                on_root(self._comm, lambda: write_series(self.folder / FIELD_SERIES, files))

    def write_checkpoint(self) -> None:
        """With the curves so far."""
        before = self.seconds
        warn_of_global_draws(self._generators)
        with self.writing():
            self._solver.synchronise()
            checkpoints.save(self.folder, self._solver, self._settings, self._details, self._timeline)
            on_root(self._comm, self._claim.drop_marker)
            # A summary marks a finished run, which this one is not yet, or not any more.
            on_root(self._comm, lambda: (self.folder / SUMMARY).unlink(missing_ok=True))
        self.write_curves()
        self.seconds_to_save = self.seconds - before

    def write_curves(self) -> None:
        with self.writing():
            on_root(self._comm, self._write_csv)

    def rescue_curves(self) -> None:
        """After an error. Rank 0 does it alone, since the others may be gone."""
        if self._comm.rank == 0:
            with contextlib.suppress(RunError):
                self._claim.confirm()
                self._write_csv()

    def write_summary(self, summary: dict[str, Any]) -> None:
        """The last file of a run, which marks it as finished."""
        on_root(self._comm, lambda: write_json(self.folder / SUMMARY, summary))
        on_root(self._comm, self._claim.drop_marker)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Count the block's time as output, once the folder is known to be this run's still."""
        start = time.perf_counter()
        on_root(self._comm, self._claim.confirm)
        with timers("output"):
            yield
        self.seconds += time.perf_counter() - start

    def _write_csv(self) -> None:
        curves = self._timeline.curves
        write_csv(self.folder / CURVES, [self._solver.time_column, *curves.columns], curves.table().tolist())


def _fingerprint(value: np.ndarray | np.generic) -> Any:
    """A number as itself, a short array as a list, and a long one as a sum that nearly any change would alter."""
    if value.size <= 16 and value.dtype.kind != "c":
        return value.tolist()
    return float(np.abs(value.ravel() @ np.sqrt(np.arange(2, value.size + 2))))
