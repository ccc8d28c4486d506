"""From the tables of one experiment to its recovery curves, each of them once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppmpy.analysis.frap.columns import Layout, read_recordings
from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.recovery import Recording, Recovery, noise, normalise
from ppmpy.runtime.errors import InputError


def read_curves(
    paths: Sequence[Path], layout: Layout, experiment: Experiment, bleach_time: float | None
) -> list[Recovery]:
    recordings: list[Recording] = []
    for path in paths:
        for one in read_recordings(path, layout, rises=experiment.activates):
            if twin := next((other for other in recordings if _share_their_noise(one, other)), None):
                twin.warnings.append(f"{one.name} is a copy of it, with the same noise, and is left out")
            else:
                recordings.append(one)
    return [_recovery(one, experiment, bleach_time) for one in recordings]


def _recovery(recording: Recording, experiment: Experiment, bleach_time: float | None) -> Recovery:
    light = experiment.light
    assert light is not None
    # A single bleach is FLIP if another region is watched while it goes on, for most of the recording.
    times, duration = recording.times[np.isfinite(recording.times)], light.duration or 0.0
    goes_on = duration > max(np.ptp(times) / 2, 2 * np.diff(times).max(initial=0))
    is_flip = experiment.repeats or (goes_on and experiment.observed != light.region)

    def normalised(one: Recording) -> Recovery:
        start = min(light.at) if is_flip else None
        return normalise(
            one, bleach_time=bleach_time, duration=duration, rises=experiment.activates, flip_start=start
        )

    recovery = normalised(recording)
    for role in recording.guesses.keys() & {"reference", "background"}:
        with suppress(InputError):
            recovery.without[role] = normalised(replace(recording, **{role: None}))  # type: ignore[arg-type]
    return recovery


def _share_their_noise(one: Recording, other: Recording) -> bool:
    """Whether one is the other, raw or normalised. The bleach itself, which any two share, is left aside."""
    if not np.array_equal(one.times, other.times, equal_nan=True):
        return False
    known = np.isfinite(one.bleached + other.bleached)
    bends = np.diff([one.bleached[known], other.bleached[known]], 2)
    calm = np.abs(bends[0]) < 8 * noise(one.bleached[known])
    first, second = bends[:, calm]
    if len(first) < 12 or not (first.std() > 0 and second.std() > 0):
        return False
    is_noise = first[1:] @ first[:-1] < -0.2 * first @ first and noise(one.bleached[known]) > 2e-4 * np.ptp(
        one.bleached[known]
    )
    return bool(is_noise and np.corrcoef(first, second)[0, 1] > 0.97)
