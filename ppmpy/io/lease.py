"""One process's hold on a folder, which reaches other nodes and ends when the process dies.

Locks alone cannot do that. NFS and Lustre may be mounted so that a lock is refused, or is granted on every node
at once. So the holder makes a file, which only one can do, and keeps rewriting it. A file that stays as it is
belongs to a dead process. No clocks are compared, since those of two nodes may differ.
"""

import contextlib
import fcntl
import itertools
import os
import socket
import threading
import time
import uuid
from pathlib import Path

from ppmpy.io.atomic import explained
from ppmpy.runtime.errors import InputError, RunError

_SECONDS_BETWEEN_SIGNS = 2.0
#: A holder on another node counts as dead after so long without a sign of life.
_SILENT_SECONDS = 30.0
#: The ranks of a killed job can outlive their launcher for a moment.
_PATIENCE_SECONDS = 5.0
_LONGEST_FILE = 1000


class Lease:
    """Holds ``folder`` until it is closed. Raises ``InputError`` if a live process has it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / ".lease"
        self._name = f"{_this_machine()}\n{uuid.uuid4().hex}\n".encode()
        with explained(self._path):
            self._descriptor = self._take()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._give_signs_of_life, daemon=True)
        self._thread.start()

    def confirm(self) -> None:
        """Raise if another process has taken over, as it may while this one is suspended."""
        with explained(self._path):
            if not self._is_held():
                raise RunError(
                    f"this run has lost its hold on {self._path.parent}, and writes no more to it: "
                    "the folder was removed, or another run took it while this one stood still"
                )

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        # The file is closed first, because NFS keeps a removed file that is still open, under another name.
        with contextlib.suppress(OSError):
            os.close(self._descriptor)
        with contextlib.suppress(OSError):
            if self._is_held():
                self._path.unlink()

    def _take(self) -> int:
        while True:
            try:
                descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            except FileExistsError:
                self._outlast_the_holder()
                continue
            try:
                with contextlib.suppress(OSError):  # not every file system has locks
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
                os.write(descriptor, self._name)
                os.fsync(descriptor)
            except OSError:
                os.close(descriptor)
                self._path.unlink()
                raise
            return descriptor

    def _outlast_the_holder(self) -> None:
        """Return once the file is gone: its holder has removed it, or is dead."""
        began = changed = time.monotonic()
        last = self._read()
        while (text := self._read()) is not None:
            now, is_locked = time.monotonic(), self._is_locked()
            if text != last:
                last, changed = text, now
            # On one machine a lock tells at once, since it ends with its process.
            is_dead = is_locked is False and text.startswith(f"{_this_machine()}\n".encode())
            if is_dead or (not is_locked and now - changed > _SILENT_SECONDS):
                self._path.unlink(missing_ok=True)
                return
            last_seen_alive = now if is_locked else changed
            if last_seen_alive - began > _PATIENCE_SECONDS:
                raise InputError(f"another run is writing to {self._path.parent}; use another --out")
            time.sleep(0.05)

    def _read(self) -> bytes | None:
        """The file is opened anew each time, which makes NFS fetch it from the server."""
        try:
            with self._path.open("rb") as file:
                return file.read(_LONGEST_FILE)
        except FileNotFoundError:
            return None

    def _is_held(self) -> bool:
        return (self._read() or b"").startswith(self._name)

    def _is_locked(self) -> bool | None:
        """None says that there is no telling, as on a file system without locks."""
        try:
            with self._path.open("r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            return None
        return False

    def _give_signs_of_life(self) -> None:
        # They go to the file that this process made, and so never to a successor's.
        for count in itertools.count():
            if self._closing.wait(_SECONDS_BETWEEN_SIGNS):
                return
            with contextlib.suppress(OSError):
                os.pwrite(self._descriptor, str(count).encode(), len(self._name))
                os.fsync(self._descriptor)


def _this_machine() -> str:
    """Nodes made from one image can share a name, but not the id that Linux draws when it starts."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return f"{socket.gethostname()} {boot.read_text().strip() if boot.exists() else ''}"
