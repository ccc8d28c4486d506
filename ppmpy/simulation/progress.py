"""Progress: a bar with the time left on a terminal, and plain lines in a batch log."""

import math
import os
import sys
import time
from pathlib import Path
from typing import Any

from ppmpy.runtime.units import duration

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")
LONG_SECONDS = 600.0
_FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS = 2.0, 300.0


class Progress:
    """Prints only if ``shown``, which should hold on one rank at most.

    If a run turns out to be long, it says so once, with the ``advice`` on what would shorten it.
    """

    def __init__(self, shown: bool, advice: str = "") -> None:
        self._shown, self._advice = shown, advice
        self._bar: Any = None
        self._start: tuple[float, float] | None = None
        self._next_line = _FIRST_LINE_SECONDS
        self._terminal = shown and _on_terminal()

    def say(self, text: str) -> None:
        if self._shown:
            self.close()
            print(text, flush=True)

    def update(self, share: float, most_ahead: float = math.inf) -> None:
        """The time left is in proportion to the ``share`` left, but at most ``most_ahead`` times the time so far."""
        if not self._shown:
            return
        self._start = self._start or (time.monotonic(), share)
        elapsed, gained = time.monotonic() - self._start[0], share - self._start[1]
        seconds = elapsed * min((1 - share) / gained, most_ahead) if gained > 0 else 0.0
        left = f"{duration(max(1, round(seconds)))} left" if gained > 0 else ""
        if self._advice and elapsed >= _FIRST_LINE_SECONDS and seconds > LONG_SECONDS:
            self.say(f"this is a long run, with about {left}; {self._advice}")
            self._advice = ""
        if self._terminal:
            from tqdm import tqdm

            if self._bar is None:
                layout = "solving {percentage:3.0f}% |{bar:30}| {desc}"
                self._bar = tqdm(
                    total=1, file=sys.stdout, bar_format=layout, leave=False, miniters=0, ncols=70
                )
            self._bar.set_description_str(left, refresh=False)
            self._bar.update(min(share, 1.0) - self._bar.n)
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(elapsed / 2 + _FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS)
            self.say(f"solving: {share:.0%} done, {left}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _on_terminal() -> bool:
    """A launcher stands between the ranks and the terminal, so it is the launcher's output that counts."""
    process = os.getppid()
    try:
        for _ in range(3):
            folder = Path(f"/proc/{process}")
            if (folder / "comm").read_text().startswith(_LAUNCHERS):
                return os.readlink(folder / "fd" / "1").startswith(("/dev/pts/", "/dev/tty"))
            process = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        pass
    # Open MPI gives each rank a terminal of its own, whatever the launcher writes to.
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_RANK" not in os.environ
