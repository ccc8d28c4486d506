"""From raw intensities to a recovery curve: background, reference, the bleach frame and its time."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.errors import InputError

FEWEST_FRAMES = 5
BLACK = 0.03  # of the level before the bleach


class Guess(NamedTuple):
    """A role that a column was given by its values. That ``is_usual`` among columns named alike, as ROI1 and ROI2."""

    text: str
    is_usual: bool


@dataclass
class Recording:
    """Mean intensities as measured, with NaN where a frame lacks one, and ``times`` in seconds."""

    name: str
    times: np.ndarray
    bleached: np.ndarray
    reference: np.ndarray | None = None
    background: np.ndarray | None = None
    columns: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    guesses: dict[str, Guess] = field(default_factory=dict)


@dataclass
class Recovery:
    """The bleached region over the reference, both without background, and 1 before the bleach.

    Attributes:
        times: In seconds since the bleach, which was at ``bleach_time`` on the table's clock.
        frames: How many exposures came before each value.
        brightness: The reference's trend, about 1. Dividing by it has scaled the noise too.
        before: The number of values before the bleach.
        slack: How much earlier the bleach may have ended, in seconds.
        reference_loss: The share of the reference that went with the bleach; None without a reference.
        scaled: Whether 1 is known to be the level before the bleach.
        may_fade: Whether nothing has taken out the bleaching by the imaging.
        is_timed: Whether the time of the bleach was stated, and not just read off the curve.
        is_flip: Whether the bleaching goes on among the frames. Time 0 is then its start.
        without: For each role that was guessed, the curve without that column.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    frames: np.ndarray
    brightness: np.ndarray
    before: int
    bleach_time: float
    slack: float
    reference_loss: float | None
    scaled: bool
    columns: dict[str, str]
    warnings: list[str]
    guesses: dict[str, Guess] = field(default_factory=dict)
    may_fade: bool = False
    is_timed: bool = False
    is_flip: bool = False
    without: dict[str, "Recovery"] = field(default_factory=dict)

    @property
    def interval(self) -> float:
        """Between the frames around the bleach: the longer of those just before it and just after it."""
        steps = np.diff(self.times)
        before = np.median(steps[: self.before - 1][-5:]) if self.before > 1 else 0.0
        return float(max(before, steps[self.before]))

    @property
    def gap(self) -> float:
        """From the last frame before the bleach to time 0, which is all the room that the bleach had."""
        return float(-self.times[self.before - 1]) if self.before else self.slack

    def without_first_frame(self) -> "Recovery":
        """With time 0 at the second frame after the bleach."""
        shift = self.times[self.before + 1]
        kept = np.arange(len(self.times)) != self.before
        return replace(
            self,
            times=self.times[kept] - shift,
            values=self.values[kept],
            frames=self.frames[kept],
            brightness=self.brightness[kept],
            bleach_time=self.bleach_time + shift,
            slack=self.slack + shift,
            without={role: one.without_first_frame() for role, one in self.without.items()},
        )


def noise(values: np.ndarray) -> float:
    """The standard deviation from frame to frame, unmoved by a trend or a few jumps."""
    return float(np.median(np.abs(np.diff(values, 2))) / (0.6745 * np.sqrt(6))) if len(values) > 2 else 0.0


def largest_drop(values: np.ndarray) -> tuple[int, float]:
    """The frame that lies furthest below the three before it, and by how much."""
    padded = np.r_[values[0], values[0], values[:-1]]
    drops = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0) - values[1:]
    # The frame after the bleach may be as low, but is no step down.
    at = int(np.argmax(drops + (values[:-1] - values[1:])))
    return at + 1, float(drops[at])


def normalise(
    recording: Recording,
    *,
    bleach_time: float | None = None,
    duration: float = 0.0,
    rises: bool = False,
    flip_start: float | None = None,
) -> Recovery:
    """Correct a recording and find its bleach, unless ``bleach_time`` gives that on the table's clock.

    Frames within the bleach's ``duration`` are left out.
    A signal that ``rises`` comes from an activation, and is scaled to 1 at its highest. For FLIP, ``flip_start``
    is when the case begins to bleach; it counts unless ``bleach_time`` or the table's own negative times say more.
    """
    name, warnings = recording.name, list(recording.warnings)
    if rises:
        recording = _with_a_steady_reference(recording, warnings)
    background = 0 if recording.background is None else recording.background
    signal = recording.bleached - background
    reference = np.ones_like(signal) if recording.reference is None else recording.reference - background
    usable = np.isfinite(recording.times + signal + reference)
    if usable.any() and not np.median(reference[usable]) > 0:
        raise InputError(f"{name}: the reference is no brighter than the background; check the columns")
    if usable.any():  # The detector is often shut during the bleach.
        usable &= reference > 0.05 * np.median(reference[usable])
    frames = np.flatnonzero(usable)
    if len(frames) < FEWEST_FRAMES:
        raise InputError(
            f"{name} has {len(frames)} complete frames; a fit needs {FEWEST_FRAMES} after the bleach"
        )
    times, reference = recording.times[frames], reference[frames]
    values = signal[frames] / reference

    is_timed, is_flip, slack = bleach_time is not None, flip_start is not None, 0.0
    if flip_start is not None:
        if bleach_time is None:
            bleach_time, slack = 0.0 if times[0] < 0 else flip_start, (times[-1] - times[0]) / 4
        before = first = int(np.searchsorted(times, bleach_time - 1e-9 * np.ptp(times)))
    else:
        before, first = find_bleach(name, -values if rises else values)
        if before:
            first = _end_of_bleach(times, -values if rises else values, before, first, duration)
        if before and not rises and (dark := _dark_frames(values, before, first, times, bleach_time)):
            warnings.append(f"the detector was shut at the bleach, which leaves out {dark} of the frames")
            first += dark
    earliest = times[before - 1] if before else -np.inf
    if bleach_time is not None and not is_flip and not earliest <= bleach_time <= times[first]:
        raise InputError(
            f"{name}: the signal falls between {earliest:g} and {times[first]:g} s, not at {bleach_time:g} s"
        )
    if len(values) - first < FEWEST_FRAMES:
        raise InputError(
            f"{name} has {len(values) - first} frames after the bleach; a fit needs {FEWEST_FRAMES}"
        )
    if bleach_time is None:
        bleach_time, slack = _time_of_bleach(times, before, first)
        is_timed = times[first] > bleach_time
        if is_timed and before and -times[before - 1] < 0.99 * duration <= times[first]:
            warnings.append("the bleach cannot have ended at the table's time 0, which is taken as its start")
            bleach_time = min(duration, times[first])
    lost = np.count_nonzero(~np.r_[usable[: frames[max(before - 1, 0)]], usable[frames[first] :]])
    if lost:
        warnings.append(f"{lost} frames with empty cells or a dark reference are left out")

    scaled, loss = True, None
    if rises:
        level, scaled, loss = np.abs(values).max(), before > 0, None if recording.reference is None else 0.0
    elif is_flip and not before:
        level, scaled, loss = values[0], True, None if recording.reference is None else 0.0
    elif before:
        level = values[:before].mean()
        if not level > 0:
            raise InputError(
                f"{name}: the bleached region is no brighter than the background; check the columns"
            )
        if recording.reference is not None:
            loss = float(1 - reference[first : first + 3].mean() / reference[:before][-3:].mean())
    elif recording.reference is None and 0.1 < values.max() < 1.3:
        level = 1.0
        warnings.append("no frame precedes the bleach, so the values are taken as normalised to 1 before it")
    else:
        level, scaled = np.abs(values).max(), False
        loss = None if recording.reference is None else 0.0
        warnings.append("no frame precedes the bleach, so the mobile fraction and the depth are unknown")
    keep = np.r_[:before, first : len(values)]
    trend = np.exp(np.polyval(np.polyfit(frames[first:], np.log(reference[first:]), 1), frames[first:]))
    brightness = np.r_[np.full(before, reference[: max(before, 1)].mean()), trend]
    return Recovery(
        name,
        times[keep] - bleach_time,
        values[keep] / level,
        frames[keep],
        brightness / brightness.mean(),
        before,
        float(bleach_time),
        slack,
        loss,
        scaled,
        recording.columns,
        warnings,
        recording.guesses,
        may_fade=recording.reference is None,
        is_timed=bool(is_timed),
        is_flip=is_flip,
    )


def _with_a_steady_reference(recording: Recording, warnings: list[str]) -> Recording:
    """Before an activation, a reference within the same cell is dark. Its level just after stands in for that."""
    if recording.reference is None:
        return recording
    background = 0 if recording.background is None else recording.background
    light = recording.reference - background
    known = np.flatnonzero(np.isfinite(light))
    at, rise = largest_drop(-light[known]) if len(known) > FEWEST_FRAMES else (0, 0.0)
    if not rise > max(0.1 * abs(light[known[at]]), 5 * noise(light[known])):
        return recording
    warnings.append("the reference rises with the activation, so it is taken to show all activated molecules")
    light[: known[at]] = light[known[at:][:3]].mean()
    return replace(recording, reference=light + background)


def _dark_frames(
    values: np.ndarray, before: int, first: int, times: np.ndarray, bleach_time: float | None
) -> int:
    """How many frames from ``first`` on are black because the detector was shut, and not because all was bleached."""
    shown = values[first:] / np.median(values[:before])
    count = int(np.argmax(shown > BLACK))
    if not count or len(shown) < count + FEWEST_FRAMES:
        return 0
    if bleach_time is not None:
        return count if bleach_time > times[first + count - 1] else 0
    # A slow recovery from black makes no jump. Whether one black frame is real, only a fit can tell.
    return count if count > 1 and shown[count] - shown[count - 1] > max(0.1, 5 * noise(shown)) else 0


def find_bleach(name: str, values: np.ndarray) -> tuple[int, int]:
    """The number of frames before the bleach, and the first one after it. Any between were taken during it."""
    first, drop = largest_drop(values)
    scatter = noise(values)
    rise = np.median(values[-max(len(values) // 10, 1) :]) - values[0]
    if rise > max(drop, 4 * scatter):
        return 0, 0
    if not drop > max(4 * scatter - 3 * min(np.median(np.diff(values)), 0), 1e-6 * np.abs(values).max()):
        raise InputError(
            f"{name} shows no bleach: no frame falls clearly below those before it; check the columns"
        )
    clear = max(5 * scatter, 0.1 * drop)
    before = first
    while before > 1 and abs(values[before - 1] - np.median(values[:before][-8:-1])) > max(clear, 0.2 * drop):
        before -= 1
    while first + 1 < len(values) and values[first + 1] < values[first] - clear:
        first += 1
    return before, first


def _end_of_bleach(times: np.ndarray, values: np.ndarray, before: int, first: int, duration: float) -> int:
    """The first frame after a bleach of a known duration, during which the signal may have gone on falling."""
    over = int(np.searchsorted(times, times[before - 1] + duration * (1 - 1e-6)))
    if not first < over < len(times) - 1:
        return first
    last = over + int(values[over + 1] < values[over])
    # Some tables leave the time of the bleach out of their clock. In those, the recovery is under way by then.
    return last if values[last] < values[first] + 3 * noise(values) else first


def _time_of_bleach(times: np.ndarray, before: int, first: int) -> tuple[float, float]:
    """The end of the bleach, and how much earlier it may have been."""
    if before:
        counted_from_bleach = times[0] < 0 and times[before - 1] <= 0 <= times[first]
        return (0.0, 0.0) if counted_from_bleach else (times[first], times[first] - times[before - 1])
    return (0.0, 0.0) if 0 <= times[0] <= 3 * (times[1] - times[0]) else (times[0], times[1] - times[0])
