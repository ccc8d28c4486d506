"""Storing a run, and taking it up again on any number of ranks."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ppmpy.io.archive import Archive, DamagedError, write_archive
from ppmpy.io.atomic import explained
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, on_root
from ppmpy.simulation.attributes import INITIAL
from ppmpy.simulation.folder import CHECKPOINT, PREVIOUS
from ppmpy.simulation.solver import Solver
from ppmpy.simulation.timeline import Timeline


class MismatchError(InputError):
    """The run differs from the one that was stored. The message says in what."""


def save(
    folder: Path, solver: Solver, settings: Mapping[str, Any], details: Mapping[str, Any], timeline: Timeline
) -> None:
    """Write the folder's checkpoint. At every moment the folder holds a complete one, if it did. Collective."""
    tables, values = solver.checkpoint_contents()
    values["solver"]["rows"] = timeline.curves.table()
    values |= {
        "case": settings,
        "stepper": solver.method_name,
        "end": timeline.end,
        "passed": timeline.passed,
        "records": list(timeline.curves.times),
        "columns": timeline.curves.columns,
        "snapshots": list(timeline.snapshots),
    }
    values |= {"details": details} if details else {}
    on_root(solver.comm, lambda: _keep_previous(folder))
    write_archive(folder / CHECKPOINT, solver.comm, tables, values)


class StoredRun:
    """The checkpoint at ``path``, once it is known to have the same ``settings``. Collective."""

    def __init__(self, path: Path, settings: Mapping[str, Any], comm: Comm) -> None:
        self._path = path
        with self._explaining():
            self._archive = Archive(path, comm)
            self._values = self._archive.values
            if "case" not in self._values:
                raise InputError(f"{path} is not the checkpoint of a run")
            self.stepper: str = self._values["stepper"]
            self.edition: int = self._values.get("edition", 1)
            for key in sorted({*self._values["case"], *settings}):
                then, now = (keys.get(key, "not set") for keys in (self._values["case"], settings))
                if not _same(then, now):
                    raise MismatchError(f"{key} was {then}, and now is {now}")

    @classmethod
    def find(cls, folder: Path, settings: Mapping[str, Any], comm: Comm) -> "StoredRun | None":
        paths = on_root(comm, lambda: [p for p in (folder / CHECKPOINT, folder / PREVIOUS) if p.exists()])
        return cls(paths[0], settings, comm) if paths else None

    def restore(self, solver: Solver, details: Mapping[str, Any], timeline: Timeline) -> None:
        """Put a fresh solver and its timeline into the stored state. Collective."""
        with self._explaining():
            if solver.method_name != self.stepper:
                raise MismatchError(f"the solver was {self.stepper}, and now is {solver.method_name}")
            for key, then in self._values.get("details", {}).items():
                if _same(then, details.get(key, then)):
                    continue
                if not key.startswith(INITIAL):
                    raise MismatchError(f"{key} was {then}, and now is {details[key]}")
                solver.warnings.append(
                    f"the script has changed {key}, but the run goes on with the stored ones"
                )
            self._check_times(timeline)
            timeline.curves.columns = self._values.get("columns") or list(solver.observed_row())
            timeline.curves.rows, timeline.passed = (
                self._values["solver"]["rows"].tolist(),
                self._values["passed"],
            )
            solver.load_checkpoint(self._archive)

    def _check_times(self, timeline: Timeline) -> None:
        values = self._values
        if timeline.end < values["end"]:
            raise MismatchError(f"time.end was {values['end']:g} s, and can only be raised")
        # Snapshots are numbered, and the stretch under way ends at the next one.
        reach = min((time for time in values["snapshots"] if time > values["passed"]), default=values["end"])
        before, after = (
            {t for t in times if t <= reach} for times in (values["snapshots"], timeline.snapshots)
        )
        if before != after:
            raise MismatchError(f"output.snapshots up to {reach:g} s were {sorted(before)}, and must stay so")
        if missed := sorted(
            {t for t in timeline.asked if timeline.start < t <= reach} - set(values["records"])
        ):
            raise MismatchError(
                f"time.record gains {missed[0]:g} s, but can gain only times after {reach:g} s"
            )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Add the way out to the message about a checkpoint that does not fit, or is damaged."""
        try:
            yield
        except MismatchError as error:
            raise InputError(
                f"cannot resume from {self._path}: {error}; change that back, or start again with --overwrite"
            ) from None
        except DamagedError as error:
            if self._path.name == CHECKPOINT and self._path.with_name(PREVIOUS).exists():
                raise DamagedError(f"{error}; remove it, and --resume goes on from {PREVIOUS}") from None
            raise DamagedError(f"{error}; restore it from a copy, or start again with --overwrite") from None


def _keep_previous(folder: Path) -> None:
    newest, previous = folder / CHECKPOINT, folder / PREVIOUS
    if newest.exists():
        with explained(previous):
            previous.unlink(missing_ok=True)
            try:
                os.link(newest, previous)
            except OSError:  # a file system without hard links
                newest.rename(previous)


def _same(then: Any, now: Any) -> bool:
    """A number may come from a sum over the ranks, and so differ by rounding."""
    if isinstance(then, float) and isinstance(now, float) and math.isclose(then, now, rel_tol=1e-12):
        return True
    return bool(then == now) or json.dumps(then) == json.dumps(now)  # NaN equals itself only as text
