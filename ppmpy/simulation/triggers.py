"""When an operation is due: at given times, every so often, or by the wall clock."""

import re
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.clock import signal_received
from ppmpy.runtime.errors import InputError, at
from ppmpy.runtime.units import convert

_MOST_REPEATS = 10_000_000


class At:
    """Due at one or more ``times`` of the simulation. A time is a number, or text such as "2 ms"."""

    def __init__(self, times: float | str | Iterable[float | str]) -> None:
        self._times = sorted({as_time("a time", one) for one in ([times] if np.isscalar(times) else times)})  # type: ignore[union-attr]

    def times(self, end: float) -> list[float]:
        """All of them, also those after the ``end``."""
        return self._times


class Every:
    """Due at ``start``, and then after each ``interval`` of the simulation's time, up to ``until``."""

    def __init__(
        self, interval: float | str, *, start: float | str = 0.0, until: float | str | None = None
    ) -> None:
        self._interval = positive("the interval", as_time("the interval", interval))
        self._start = as_time("start", start)
        self._until = np.inf if until is None else as_time("until", until)

    def times(self, end: float) -> list[float]:
        """Those up to the ``end``. One that differs from it only by rounding is the end."""
        found = repeats(self._start, self._interval, min(self._until, end), _MOST_REPEATS)
        return [end if end - one < 1e-9 * self._interval else one for one in found]


class WallClock:
    """Due between two steps, whenever so many real ``seconds`` have passed. Text such as "10 min" will do too."""

    def __init__(self, seconds: float | str) -> None:
        self._seconds = as_time("the wall clock's interval", seconds)
        self.restart()

    def is_due(self) -> bool:
        """By this rank's clock. The ranks then agree that it is due if it is on any."""
        return time.monotonic() - self._last >= self._seconds

    def restart(self) -> None:
        self._last = time.monotonic()


class Deadline(WallClock):
    """Due on a signal, or when the ``seconds`` left just suffice to reach the next pause and to save twice."""

    def __init__(self, seconds: float, seconds_to_save: Callable[[], float]) -> None:
        self._seconds_to_save, self._longest_gap = seconds_to_save, 0.0
        self._deadline = time.monotonic() + seconds
        self.restart()

    def is_due(self) -> bool:
        now = time.monotonic()
        self._longest_gap, self._last = max(self._longest_gap, now - self._last), now
        return signal_received() or now + self._longest_gap + 2 * self._seconds_to_save() >= self._deadline


def repeats(first: float, interval: float, last: float, most: int) -> list[float]:
    """Evenly spaced times. They are rounded as quantities are, so that the third at every 0.1 s is 0.3 s."""
    count = (last - first) / interval + 1e-9
    if count > most:
        raise InputError(f"every {interval:g} s makes {count:.3g} events, and the limit is {most:,}")
    return [rounded(first + k * interval) for k in range(int(count // 1) + 1)]


def snapped(value: float, known: Sequence[float]) -> float:
    """The first of the sorted times ``known`` that differs from ``value`` only by rounding, or else ``value``."""
    place = bisect_left(known, value * (1 - 1e-13))
    return known[place] if place < len(known) and known[place] <= value * (1 + 1e-13) else value


def rounded(value: float) -> float:
    return float(f"{value:.14g}")


def as_time(what: str, given: Any) -> float:
    """A number as it is, and text with a unit in seconds."""
    with at(what):
        value = convert(given, "s", "a time") if isinstance(given, str) else given
    return not_negative(what, value)


def as_walltime(given: float | str) -> float:
    """Seconds, from a number, a quantity, or a batch system's "days-hours:minutes:seconds"."""
    with at("walltime"):
        if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(given)):
            given = sum(
                int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)
            )
        if (seconds := convert(given, "s", "a time")) <= 0:
            raise InputError(f"must be positive, not {given}")
    return seconds
