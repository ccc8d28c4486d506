"""From a file to the frames of one channel, with their times and the bleach among them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, label

from ppmpy.analysis.frap.movie.formats import Series, read_series
from ppmpy.analysis.frap.recovery import FEWEST_FRAMES, find_bleach
from ppmpy.runtime.errors import InputError

_COARSE = 128  # pixels along the longer side, of the frames in which the bleach is looked for
_SCALES = (1.0, 3.0, 8.0)  # in those pixels, over which they are smoothed
_FEWEST_PIXELS = 8


@dataclass(frozen=True, kw_only=True)
class Placement:
    """What a user states about a movie, in µm and s; the rest comes from its file.

    Attributes:
        origin: Where the corner of the first pixel lies in the geometry.
        focal_plane: Its z. Without one, a frame is the sum along z.
        offset: What the camera shows without light.
        times: Gives the time of each frame, given their number.
    """

    pixel: tuple[float, float] | None = None
    origin: tuple[float, float] = (0.0, 0.0)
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
    offset: float | None
    sources: dict[str, str]
    warnings: list[str]

    def mean(self, numbers: np.ndarray) -> np.ndarray:
        """Of some frames, without a copy of them all."""
        return sum((self.frames[n].astype(float) for n in numbers), np.zeros(1)) / len(numbers)


def read_movie(path: Path, placement: Placement, *, rises: bool = False) -> Movie:
    """A movie with a bleach, or with an activation if its signal ``rises``."""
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
    found = {
        number: bleach for number in numbers if (bleach := _find_bleach(path, channels[number - 1], rises))
    }
    what = "activation" if rises else "bleach"
    if not found:
        count = len(channels[0])
        cause = f"nowhere does the light {'rise' if rises else 'fall'} suddenly, and far more than in other frames"
        if count <= FEWEST_FRAMES:
            cause = f"that takes one frame before it and {FEWEST_FRAMES} after, and it has {count} in all"
        raise InputError(f"{path} shows no {what}: {cause}")
    if len(found) > 1:
        raise InputError(
            f"{path}: channels {', '.join(map(str, found))} all show the {what}; choose with --channel"
        )
    ((channel, (before, after, dark, scale)),) = found.items()
    frames = channels[channel - 1]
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
    times, sources["time"] = (
        placement.times(len(frames)) if placement.times else (series.times, "from the file")
    )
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
    return Movie(str(path), frames, times, pixel, placement, before, after, scale, offset, sources, warnings)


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


def main_patches(mask: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The patches of a mask in which much light was ``lost``. Noise makes specks of its own.

    One at the border counts less, since it may be something that has left the frame.
    """
    patches = label(mask)[0]
    losses = np.bincount(patches.ravel(), (lost * mask).ravel()).astype(float)
    losses[np.r_[patches[0], patches[-1], patches[:, 0], patches[:, -1]]] *= 0.25
    return mask & (losses[patches] > losses.max() / 2)


def _find_bleach(
    path: Path, frames: np.ndarray, rises: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
    """The frames before the bleach, after it, and without light; and the scale at which the bleach shows best."""
    if len(frames) <= FEWEST_FRAMES:
        return None
    step = min(-(-max(frames.shape[1:]) // _COARSE), min(frames.shape[1:]))
    height, width = (n // step for n in frames.shape[1:])

    def coarse(number: Any) -> np.ndarray:
        cropped = frames[number, : height * step, : width * step]
        return cropped.reshape(height, step, width, step).mean(axis=(1, 3), dtype=float)

    levels = np.array([frame.mean(dtype=float) for frame in frames])
    if not np.isfinite(levels).all():
        raise InputError(
            f"{path}: frame {np.argmin(np.isfinite(levels)) + 1} holds values that are no numbers"
        )
    # A frame with the shutter closed is far darker than a neighbour on each side that it has.
    around = [np.median(levels[max(n - 5, 0) : n + 6]) for n in range(len(levels))]
    is_dark = (levels < 0.4 * np.minimum(around, np.median(levels[-5:]))) & (not rises)
    is_dazzled = levels > 2 * np.maximum(around, np.median(levels[:3]))  # by the bleaching beam itself
    lit, sign = np.flatnonzero(~is_dark & ~(is_dazzled & (not rises))), -1 if rises else 1
    if len(lit) <= FEWEST_FRAMES:
        return None
    falls, previous = [], coarse(lit[0])
    for number in lit[1:]:
        change, previous = sign * (previous - (now := coarse(number))), now
        falls.append([gaussian_filter(change, scale).max() for scale in _SCALES])
    strengths = np.array(falls)
    # A bleach may take a few frames, so the usual change is that of the calmer ones.
    usual = np.maximum(np.quantile(strengths, 0.7, axis=0), 1e-6 * np.abs(levels).max() + 1e-300)
    at, which = np.unravel_index((strengths / usual).argmax(), strengths.shape)
    if strengths[at, which] < 3.5 * usual[which]:
        return None
    # The finest scale that shows the bleach clearly blurs its outline least.
    clear = np.flatnonzero(strengths[at] / usual > min(6, strengths[at, which] / usual[which] * 0.99))[0]
    change = gaussian_filter(sign * (coarse(lit[at]) - coarse(lit[at + 1])), _SCALES[clear])
    # A lamp that flickers changes every pixel in proportion to its brightness.
    earlier, later = (gaussian_filter(coarse(lit[at + k]), _SCALES[1]).ravel() for k in (0, 1))
    design = np.c_[earlier, np.ones(len(earlier))]
    unexplained = earlier - later - design @ np.linalg.lstsq(design, earlier - later)[0]
    if not rises and np.abs(unexplained).max() < 0.08 * np.abs(earlier - later).max():
        return None
    spot = main_patches(change > (change.max() + max(change.min(), 0)) / 2, change)
    curve = np.array([sign * coarse(number)[spot].mean() for number in lit])
    try:
        before, first = find_bleach(str(path), curve)
    except InputError:
        return None
    if not before:
        return None
    return lit[:before], lit[first:], np.flatnonzero(is_dark), _SCALES[clear] * step
