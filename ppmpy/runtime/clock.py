"""When a long run should store its state, and when it should stop: by the wall clock, or on a signal."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
_IMPORTED = time.monotonic()
_received: list[int] = []


@contextmanager
def catching_signals() -> Iterator[None]:
    """Within the block, SIGUSR1 and SIGTERM only ask the run to stop."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = [signal.signal(number, _note) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, handlers, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
        if _note not in handlers:
            _received.clear()


def _note(number: int, frame: object) -> None:
    _received.append(number)


def process_age() -> float:
    """Seconds since this process started, which is what a batch system charges for."""
    try:
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError):
        age = 0.0
    return max(age, time.monotonic() - _IMPORTED)


class Clock:
    """This rank's view of whether to save or stop; the ranks must then agree.

    ``walltime`` is the seconds left from now, and ``every`` those between saves. ``save_seconds`` is a
    first guess at how long a save takes.
    """

    def __init__(self, walltime: float | None, every: float | None, save_seconds: float) -> None:
        self._last_look = self._last_save = time.monotonic()
        self._deadline = self._last_look + walltime if walltime is not None else float("inf")
        self._every = every or float("inf")
        self._save_seconds, self._longest_gap = save_seconds, 0.0

    def wishes(self) -> tuple[bool, bool]:
        """(save, stop). It stops while there is still time for one more piece of work and two saves."""
        now = time.monotonic()
        self._longest_gap, self._last_look = max(self._longest_gap, now - self._last_look), now
        stop = bool(_received) or now + self._longest_gap + 2 * self._save_seconds >= self._deadline
        return stop or now - self._last_save >= self._every, stop

    @contextmanager
    def saving(self) -> Iterator[None]:
        start = time.monotonic()
        yield
        self._last_look = self._last_save = time.monotonic()
        self._save_seconds = self._last_save - start
