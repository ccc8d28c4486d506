"""What a batch system does to a run: it sends signals, and charges for the process's age."""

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


def signal_received() -> bool:
    """Whether this process has been asked to stop."""
    return bool(_received)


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
