"""From a file to the frames of one channel, with their times and the bleach among them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.movie.formats import Series, read_series
from ppmpy.analysis.frap.movie.onset import find_onset
from ppmpy.analysis.frap.recovery import FEWEST_FRAMES
from ppmpy.runtime.errors import InputError

_FEWEST_PIXELS = 8
FOR_FLIP = "for FLIP, give the case a [bleach] with its region, and with every or duration"


@dataclass(frozen=True, kw_only=True)
class Placement:
    """What a user states about a movie, in µm and s; the rest comes from its file.

    Attributes:
        origin: Where the corner of the first pixel lies in the geometry. If that is not stated, it is (0, 0).
        focal_plane: Its z. Without one, a frame is the sum along z.
        offset: What the camera shows without light.
        times: Gives the time of each frame, given their number.
    """

    pixel: tuple[float, float] | None = None
    origin: tuple[float, float] | None = None
    focal_plane: float | None = None
    channel: int | None = None
    series: str | None = None
    offset: float | None = None
    times: Callable[[int], tuple[np.ndarray, str]] | None = None


@dataclass
class Movie:
    """``frames`` [time, y, x] as the camera gave them, and ``times`` in seconds.

    Attributes:
        before, after: The numbers of the frames that are used before the bleach, and after it.
        spot_scale: The smoothing, in pixels, under which the bleach shows best.
        spot_place: The (row, column) at which it takes most.
        is_flip: Whether the bleaching goes on among the frames ``after`` its start.
        offset: The camera's, if it was stated or if dark frames show it.
        sources: Where its times, its pixel size and so on came from.
    """

    name: str
    frames: np.ndarray
    times: np.ndarray
    pixel: np.ndarray
    placement: Placement
    before: np.ndarray
    after: np.ndarray
    spot_scale: float
    spot_place: tuple[int, int]
    is_flip: bool
    offset: float | None
    sources: dict[str, str]
    warnings: list[str]

    def mean(self, numbers: np.ndarray) -> np.ndarray:
        """Of some frames, without a copy of them all."""
        return sum((self.frames[n].astype(float) for n in numbers), np.zeros(1)) / len(numbers)

    def darkest(self) -> float:
        """The lowest level in the first and the last frame after the bleach. The camera's offset is no higher."""
        frames = (self.frames[n].astype(float) for n in self.after[[0, -1]])
        return float(min(gaussian_filter(frame, max(self.spot_scale, 2)).min() for frame in frames))


def read_movie(path: Path, placement: Placement, experiment: Experiment | None = None) -> Movie:
    """A movie with one bleach, or with the activation or the FLIP that the ``experiment`` has."""
    rises, repeats = (experiment.activates, experiment.repeats) if experiment else (False, False)
    duration = experiment.light.duration or 0.0 if experiment and experiment.light else 0.0
    if rises and repeats:
        raise InputError(
            f"{path}: a movie is fitted after one activation; for several, measure a table from it"
        )
    sources: dict[str, str] = {}
    series, warnings = read_series(path, placement.series), []
    channels, rows = _channels(path, series, placement, sources)
    if placement.channel is not None:
        if not 1 <= placement.channel <= len(channels):
            raise InputError(
                f"{path} has no channel {placement.channel}: it has {len(channels)}, counted from 1"
            )
        numbers = [placement.channel]
    else:
        # The colours of a grey picture that was saved as RGB are all the same.
        alike = all(np.array_equal(one[0], channels[0][0]) for one in channels[1:3])
        numbers = (
            [1] if alike and len(channels) > 1 and "S" in series.axes else list(range(1, len(channels) + 1))
        )
    times, time_source = (
        placement.times(len(channels[0])) if placement.times else (series.times, "from the file")
    )
    may_go_on = not rises and times is not None and duration > np.ptp(times) / 2
    found = {
        number: onset
        for number in numbers
        if (
            onset := find_onset(path, channels[number - 1], rises=rises, repeats=repeats, may_go_on=may_go_on)
        )
    }
    what = "activation" if rises else "bleach"
    if not found:
        count = len(channels[0])
        cause = f"nowhere does the light {'rise' if rises else 'fall'} suddenly, and far more than in other frames"
        cause += f"; {FOR_FLIP}" * (not rises)
        if repeats or may_go_on:
            cause = "no spot turns clearly darker than it is in the first frame"
        if count <= FEWEST_FRAMES:
            cause = f"that takes one frame before it and {FEWEST_FRAMES} after, and it has {count} in all"
        raise InputError(f"{path} shows no {what}: {cause}")
    if len(found) > 1:
        raise InputError(
            f"{path}: channels {', '.join(map(str, found))} all show the {what}; choose with --channel"
        )
    ((channel, onset),) = found.items()
    frames, before, after, dark = channels[channel - 1], onset.before, onset.after, onset.dark
    if onset.again is not None:
        again = f"frame {onset.again + 1} shows a second {what}"
        if len(after) < FEWEST_FRAMES:
            raise InputError(
                f"{path}: {again}, {len(after)} frames after the first" + f"; {FOR_FLIP}" * (not rises)
            )
        warnings.append(f"{again}, so the frames from there on are left out" + f"; {FOR_FLIP}" * (not rises))
    if len(after) < FEWEST_FRAMES:
        raise InputError(f"{path} has {len(after)} frames after the {what}; a fit needs {FEWEST_FRAMES}")
    if len(channels) > 1:
        sources["channel"] = f"{channel} of {len(channels)}"
    offset = placement.offset
    if len(dark):
        warnings.append(f"{len(dark)} dark frame{'s are' if len(dark) > 1 else ' is'} left out")
        level = float(np.median(frames[dark[0]]))
        if offset is None and level > 0:  # A frame of zeros was never exposed.
            offset, sources["offset"] = level, f"{level:.5g}, from a dark frame"
    if placement.offset is not None:
        sources["offset"] = f"{placement.offset:g}, as stated"
        if rows == "Y" and "Z" in series.axes and placement.focal_plane is None:
            offset = placement.offset * series.values.shape[series.axes.index("Z")]
    pixel = np.array(placement.pixel or [series.voxel.get(axis, np.nan) for axis in ("X", rows)])
    if not (pixel > 0).all():
        raise InputError(f"{path} does not say how large a pixel is; give --pixel, such as --pixel 0.1um")
    sources["pixel"] = f"{pixel[0]:.6g} x {pixel[1]:.6g} um, " + (
        "as stated" if placement.pixel else "from the file"
    )
    sources["time"] = time_source
    if times is None or not (np.diff(times) > 0).all():
        raise InputError(
            f"{path} has no rising times; give --interval, such as --interval 50ms, or --times FILE"
        )
    if frames.dtype.kind in "iu":
        top, first = frames[before[-1]].max(), frames[before[-1]]
        if top in (255, 4095, 16383, 65535) and (first == top).mean() > 0.01:
            warnings.append(
                f"{(first == top).mean():.0%} of the pixels are saturated, which distorts the spot"
            )
    spot = onset.scale, onset.place, onset.is_flip
    return Movie(str(path), frames, times, pixel, placement, before, after, *spot, offset, sources, warnings)


def _channels(
    path: Path, series: Series, placement: Placement, sources: dict[str, str]
) -> tuple[list[np.ndarray], str]:
    """The frames [time, row, column] of each channel, and the axis along which their rows are counted."""
    values = series.values.squeeze()
    axes = "".join(axis for axis, n in zip(series.axes, series.values.shape, strict=True) if n > 1)
    rows = "Y" if "Y" in axes else "Z"
    if rows == "Z":
        sources["rows"] = "along z in the file, and taken as the case's y"
    colours = "C" if "C" in axes else "S"
    if "X" not in axes or rows not in axes or len(set(axes)) < len(axes) or set(axes) - {*"TZYX", colours}:
        raise InputError(f"{path} has the axes {axes} of {values.shape}; save one series of frames")
    if (
        min(values.shape[axes.index(axis)] for axis in ("X", rows)) < _FEWEST_PIXELS
        or values.dtype.kind not in "iuf"
    ):
        raise InputError(
            f"{path} holds no frames of at least {_FEWEST_PIXELS} x {_FEWEST_PIXELS} intensities"
        )
    order = colours + "T" + ("ZY" if rows == "Y" else "YZ") + "X"
    missing = [axis for axis in order if axis not in axes]
    values = values[(None,) * len(missing)].transpose(
        [("".join(missing) + axes).index(axis) for axis in order]
    )
    slices = values.shape[2]
    if slices == 1:
        return list(values[:, :, 0]), rows
    if placement.focal_plane is None:
        sources["z"] = f"the sum of {slices} slices"
        return list(values.sum(axis=2, dtype=np.float32)), rows
    number = np.floor(placement.focal_plane / series.voxel.get("Z", np.nan))
    if not 0 <= number < slices:
        raise InputError(
            f"--focal-plane: it lies in none of the {slices} slices of {path}, which start at z = 0"
        )
    sources["z"] = f"slice {int(number) + 1} of {slices}"
    return list(values[:, :, int(number)]), rows
