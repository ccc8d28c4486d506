"""A run's claim on its folder of results. All of this happens on rank 0."""

import contextlib
import fcntl
import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

from ppmpy.case import results
from ppmpy.io.atomic import make_folder, write_bytes
from ppmpy.runtime.errors import InputError

#: Names the case of a run that has neither a checkpoint nor an end yet.
_STARTED = ".started"
_PATIENCE_SECONDS = 5.0  # the ranks of a killed job can outlive their launcher for a moment


class Claim:
    """Keeps other runs out of ``folder`` until it is closed, and this one off results that are not its own."""

    def __init__(self, folder: Path, overwrite: bool, resume: bool) -> None:
        self._folder, self._overwrite, self._resume = folder, overwrite, resume
        self._descriptor: int | None = None

    def check(self, model: Any) -> None:
        """``model`` is what tells this case from others."""
        folder = self._folder
        earlier = results.earlier_results(folder)
        self._lock()
        resumable = {results.CHECKPOINT, results.PREVIOUS} & {path.name for path in earlier}
        # A run that died before its first checkpoint may start again over its own files.
        started = folder / _STARTED
        own = started.exists() and started.read_bytes() == _digest(model)
        if earlier and not (self._overwrite or (self._resume and (resumable or own))):
            way = (
                "they have no checkpoint, so use --overwrite" if self._resume else "use --overwrite, --resume"
            )
            raise InputError(f"{folder} already holds results ({earlier[0].name}); {way} or another --out")

    def start_afresh(self, model: Any) -> None:
        make_folder(self._folder)
        self.check(model)  # again, since set-up takes a while
        results.clear(self._folder)
        write_bytes(self._folder / _STARTED, _digest(model))

    def settle(self) -> None:
        """The folder now holds a checkpoint or finished results, which speak for themselves."""
        (self._folder / _STARTED).unlink(missing_ok=True)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _lock(self) -> None:
        if self._descriptor is None and self._folder.is_dir():
            with contextlib.suppress(OSError):  # not every file system has locks
                self._descriptor = os.open(self._folder, os.O_RDONLY)
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while not _try_lock(self._descriptor):
                    if time.monotonic() > deadline:
                        raise InputError(f"another run is writing to {self._folder}; use another --out")
                    time.sleep(0.05)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _digest(model: Any) -> bytes:
    return hashlib.sha256(json.dumps(model, sort_keys=True).encode()).hexdigest().encode()
