"""The files in a folder of results, and a run's claim on it. All of this happens on rank 0."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from ppmpy.io.atomic import explained, make_folder, write_bytes
from ppmpy.io.lease import Lease
from ppmpy.runtime.errors import InputError

CURVES, SUMMARY, REPORT, CHECKPOINT = "curves.csv", "summary.json", "report.png", "checkpoint.h5"
#: The checkpoint before the newest, kept in case that one is damaged.
PREVIOUS = "checkpoint.previous.h5"
SERIES = "snapshots.vtkhdf.series"
FIELD_SERIES = "fields.vtkhdf.series"
#: Names the case of a run that has neither a checkpoint nor an end yet.
_STARTED = ".started"


class Claim:
    """Keeps other runs out of ``folder`` until it is closed, and this one off results that are not its own."""

    def __init__(self, folder: Path, overwrite: bool, resume: bool) -> None:
        if overwrite and resume:
            raise InputError("a run can either overwrite earlier results or resume them, not both")
        self._folder, self._overwrite, self._resume = folder, overwrite, resume
        self._lease: Lease | None = None

    def check(self, settings: Any) -> None:
        """Refuse a folder that this run must not write to. ``settings`` tell this run from others."""
        folder = self._folder
        earlier_results(folder)
        if self._lease is None and folder.is_dir():
            self._lease = Lease(folder)
        earlier = earlier_results(folder)  # again, since another run may have had the folder until now
        resumable = {CHECKPOINT, PREVIOUS} & {path.name for path in earlier}
        # A run that died before its first checkpoint may start again over its own files.
        started = folder / _STARTED
        own = started.exists() and started.read_bytes() == _digest(settings)
        if earlier and not (self._overwrite or (self._resume and (resumable or own))):
            way = (
                "they have no checkpoint, so use --overwrite" if self._resume else "use --overwrite, --resume"
            )
            raise InputError(f"{folder} already holds results ({earlier[0].name}); {way} or another --out")

    def start_afresh(self, settings: Any) -> None:
        make_folder(self._folder)
        self.check(settings)  # again, since set-up takes a while
        _clear(self._folder)
        write_bytes(self._folder / _STARTED, _digest(settings))

    def drop_marker(self) -> None:
        """Remove the marker of a started run, once the folder holds a checkpoint or finished results."""
        (self._folder / _STARTED).unlink(missing_ok=True)

    def confirm(self) -> None:
        """Raise if the folder is no longer this run's to write to."""
        if self._lease is not None:
            self._lease.confirm()

    def close(self) -> None:
        if self._lease is not None:
            self._lease.close()
            self._lease = None


def results_beside(case: Path) -> Path:
    return case.parent / "results"


def earlier_results(folder: Path) -> list[Path]:
    """The files of a run in ``folder``, after checking that a run could write there."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write results to {folder}: {existing} is not a writable folder")
    named = [folder / name for name in (SUMMARY, CURVES, REPORT, CHECKPOINT, PREVIOUS, SERIES, FIELD_SERIES)]
    numbered = sorted([*folder.glob("snapshot_[0-9]*.vtkhdf"), *folder.glob("fields_[0-9]*.vtkhdf")])
    return [path for path in named if path.exists()] + numbered


def _clear(folder: Path) -> None:
    """Make the folder, and remove an earlier run's files, but nothing else."""
    with explained(folder):
        for path in earlier_results(folder):
            path.unlink()
        folder.mkdir(parents=True, exist_ok=True)


def _digest(settings: Any) -> bytes:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest().encode()
