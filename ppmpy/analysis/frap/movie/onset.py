"""Finding the bleach in a movie's frames."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, label

from ppmpy.analysis.frap.recovery import FEWEST_FRAMES, find_bleach, noise
from ppmpy.runtime.errors import InputError

_COARSE = 128  # pixels along the longer side, of the frames in which the bleach is looked for
_SCALES = (1.0, 3.0, 8.0)  # in those pixels, over which they are smoothed
_WINDOWS = (1, 4)  # frames that are averaged on each side of a fall. A dim movie needs several.


class Onset(NamedTuple):
    """The numbers of the frames ``before`` a bleach, ``after`` it, and without light.

    Attributes:
        scale: The smoothing, in pixels, under which the bleach shows best.
        place: The (row, column) at which it takes most.
        again: The first frame after a second bleach, before which ``after`` ends.
        is_flip: Whether the bleaching goes on among the frames ``after`` its start.
    """

    before: np.ndarray
    after: np.ndarray
    dark: np.ndarray
    scale: float
    place: tuple[int, int]
    again: int | None = None
    is_flip: bool = False


def main_patches(mask: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The patches of a mask in which much light was ``lost``. Noise makes specks of its own.

    One at the border counts less, since it may be something that has left the frame.
    """
    patches = label(mask)[0]
    losses = np.bincount(patches.ravel(), (lost * mask).ravel()).astype(float)
    losses[np.r_[patches[0], patches[-1], patches[:, 0], patches[:, -1]]] *= 0.25
    return mask & (losses[patches] > losses.max() / 2)


def find_onset(
    path: Path, frames: np.ndarray, *, rises: bool, repeats: bool, may_go_on: bool
) -> Onset | None:
    """Of a bleach that ``repeats``, or of a single one, which ``may_go_on`` to the end. None if there is none."""
    if len(frames) <= FEWEST_FRAMES:
        return None
    search = _Search(path, frames, rises)
    if len(search.lit) <= FEWEST_FRAMES:
        return None
    if repeats:
        return search.lasting()
    found = search.sudden(must_recover=may_go_on)
    return found or (search.lasting() if may_go_on else None)


class _Search:
    """Looks at coarse copies of the frames that are ``lit``, a few at a time. An activation counts as a fall."""

    def __init__(self, path: Path, frames: np.ndarray, rises: bool) -> None:
        self._path, self._frames, self._rises = path, frames, rises
        self._step = min(-(-max(frames.shape[1:]) // _COARSE), min(frames.shape[1:]))
        levels = np.array([frame.mean(dtype=float) for frame in frames])
        if not np.isfinite(levels).all():
            raise InputError(
                f"{path}: frame {np.argmin(np.isfinite(levels)) + 1} holds values that are no numbers"
            )
        # A frame with the shutter closed is far darker than a neighbour on each side that it has.
        around = [np.median(levels[max(n - 5, 0) : n + 6]) for n in range(len(levels))]
        is_dark = (levels < 0.4 * np.minimum(around, np.median(levels[-5:]))) & (not rises)
        is_dazzled = levels > 2 * np.maximum(around, np.median(levels[:3]))  # by the bleaching beam itself
        self.lit, self._dark = np.flatnonzero(~is_dark & ~(is_dazzled & (not rises))), np.flatnonzero(is_dark)
        self._rounding = 1e-6 * np.abs(levels).max() + 1e-300

    def sudden(self, *, must_recover: bool) -> Onset | None:
        """A local fall that is far above the change between other frames."""
        windows = [window for window in _WINDOWS if window == 1 or len(self.lit) >= 8 * window]
        fall = next(filter(None, map(self._sharpest_fall, windows)), None)
        if fall is None:
            return None
        earlier, later, scale = fall
        if not self._rises and _is_flicker(earlier, later):
            return None
        change = gaussian_filter(earlier - later, scale)
        spot = main_patches(change > (change.max() + max(change.min(), 0)) / 2, change)
        curve = np.array([self._coarse(number)[spot].mean() for number in self.lit])
        end = _second_bleach(curve)
        try:
            before, first = find_bleach(str(self._path), curve[:end])
        except InputError:
            return None
        if not before or (must_recover and curve[first:].max() <= curve[first] + 5 * noise(curve)):
            return None
        again = None if end is None else int(self.lit[end])
        place = self._place(change * spot)
        return Onset(self.lit[:before], self.lit[first:end], self._dark, scale * self._step, place, again)

    def lasting(self) -> Onset | None:
        """A spot that turns darker than the first frame, at once or by degrees, beside the rest of the frame."""
        first, scale = self._coarse(self.lit[0]), _SCALES[1]
        start = gaussian_filter(first, scale)

        def lost(number: int | np.integer) -> np.ndarray:
            return -_unexplained(gaussian_filter(self._coarse(number), scale), start)

        depths = np.array([lost(number).max() for number in self.lit])
        # Second differences of the pixels' changes are free of any smooth signal.
        bends = np.diff(self._coarse(self.lit[1]) - first, 2)
        clear = 8 * bends.std() / np.sqrt(6) / (2 * np.sqrt(np.pi) * scale) + self._rounding
        if depths.max() < 1.5 * clear:
            return None
        before = after = int(np.argmax(depths > max(clear, depths.max() / 4)))
        while before > 1 and depths[before - 1] > max(clear, depths.max() / 30):
            before -= 1
        place = self._place(lost(self.lit[after]))
        fine = _SCALES[0] if depths[after] > 5 * clear else scale
        return Onset(self.lit[:before], self.lit[after:], self._dark, fine * self._step, place, is_flip=True)

    def _sharpest_fall(self, window: int) -> tuple[np.ndarray, np.ndarray, float] | None:
        """The means of so many frames before it and after it, and the scale at which it shows best."""
        falls, recent = [], deque[np.ndarray](maxlen=2 * window)
        for number in self.lit:
            recent.append(self._coarse(number))
            if len(recent) == recent.maxlen:
                change = np.subtract(*np.reshape(recent, (2, window, *recent[0].shape)).mean(axis=1))
                falls.append([gaussian_filter(change, scale).max() for scale in _SCALES])
        # A bleach may take a few frames, so the usual change is that of the calmer ones.
        strengths = np.array(falls) / np.maximum(np.quantile(falls, 0.7, axis=0), self._rounding)
        at = int(strengths.max(axis=1).argmax())
        if strengths[at].max() < 3.5:
            return None
        # The finest scale that shows the bleach clearly blurs its outline least.
        clear = np.flatnonzero(
            strengths[at] * window**-0.5 > min(6, strengths[at].max() * window**-0.5 * 0.99)
        )[0]
        earlier, later = (
            np.mean([self._coarse(n) for n in self.lit[k : k + window]], axis=0) for k in (at, at + window)
        )
        return earlier, later, _SCALES[clear]

    def _coarse(self, number: int | np.integer) -> np.ndarray:
        step = self._step
        height, width = (n // step for n in self._frames.shape[1:])
        cropped = self._frames[number, : height * step, : width * step]
        return cropped.reshape(height, step, width, step).mean(axis=(1, 3), dtype=float) * (
            -1 if self._rises else 1
        )

    def _place(self, lost: np.ndarray) -> tuple[int, int]:
        row, column = np.array(np.unravel_index(lost.argmax(), lost.shape)) * self._step + self._step // 2
        return int(row), int(column)


def _unexplained(image: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """What is left of an image beside a multiple of the ``pattern`` and a constant."""
    design = np.c_[pattern.ravel(), np.ones(pattern.size)]
    return image - (design @ np.linalg.lstsq(design, image.ravel())[0]).reshape(image.shape)


def _is_flicker(earlier: np.ndarray, later: np.ndarray) -> bool:
    """A lamp that flickers changes every pixel in proportion to its brightness."""
    pattern, change = (gaussian_filter(image, _SCALES[1]) for image in (earlier, earlier - later))
    return bool(np.abs(_unexplained(change, pattern)).max() < 0.08 * np.abs(change).max())


def _second_bleach(curve: np.ndarray) -> int | None:
    """Where the spot's curve falls sharply again, after it has recovered in part from a first fall."""
    falls, scatter = -np.diff(curve), noise(curve)
    sharp = np.flatnonzero(falls > max(0.25 * falls.max(), 8 * scatter)) + 1
    for fall in sharp[1:]:
        if curve[fall - 1] > curve[sharp[0] : fall].min() + max(5 * scatter, 0.05 * falls.max()):
            return int(fall)
    return None
