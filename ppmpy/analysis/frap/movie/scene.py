"""What a movie shows before any model: the cell's outline, the spot, the camera's offset and its noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.movie.frames import Movie
from ppmpy.analysis.frap.movie.onset import main_patches
from ppmpy.runtime.errors import InputError

#: Of the brightest part. A simulation is no more exact than this.
_LEAST_NOISE = 2e-3
#: The pixels inside an outline that its blur and its wobble reach, and the spot's surroundings, in its radii.
_RIM, _SURROUNDINGS = 4.0, 3.0


@dataclass
class Scene:
    """Images are [y, x], and lengths are in pixels.

    Attributes:
        lit: The mean of the frames before a bleach, or of the last ones after an activation, with the offset in it.
        cell: Where there is a sample. All is true if the frame shows no background.
        spot: Where the first frame has lost at least half as much as where it has lost most.
        radius: Of the largest disc within the spot.
        reach: A generous guess of D t at the end, with room for a tortuous geometry.
        offset: The camera's; None if nothing shows it.
        variance: Of a pixel's noise in one frame.
    """

    lit: np.ndarray
    cell: np.ndarray
    spot: np.ndarray
    radius: float
    reach: float
    offset: float | None
    variance: np.ndarray


def survey(movie: Movie, *, rises: bool) -> Scene:
    before = movie.mean(movie.before)
    late = movie.mean(movie.after[-max(len(movie.after) // 4, 1) :])
    lit = late if rises else before
    # The median is for dust and hot pixels.
    smooth = ndimage.gaussian_filter(ndimage.median_filter(lit, 3), 1.0)
    # After an activation only part of the cell is bright, but all of it may glow faintly before.
    glow = (ndimage.gaussian_filter(before, 2.0) if rises else smooth) - (movie.offset or 0)
    cell, background = _outline(glow)
    # If the bleach took light from what seems to be background, the bright part is an aggregate or another cell.
    if not rises and ndimage.distance_transform_edt(~cell)[movie.spot_place] > 2 * movie.spot_scale:
        cell, background = _outline(
            np.minimum(glow, ndimage.gaussian_filter(glow, movie.spot_scale)[movie.spot_place])
        )
    if movie.offset is not None and not rises and movie.offset >= np.median(lit[cell]):
        raise InputError(
            f"{movie.name}: the sample shows about {np.median(lit[cell]):.5g}, which is no more than the offset of "
            f"{movie.offset:.5g}; check --offset"
        )
    offset = movie.offset if movie.offset is not None else background

    def smoothed(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, movie.spot_scale)

    lost = smoothed((before - movie.frames[movie.after[0]]) * cell) * (-1 if rises else 1)
    light = smoothed(1.0 * cell if rises else (lit - (offset or 0)) * cell)
    change = lost / np.maximum(light, 0.2 * np.quantile(light[cell], 0.95) + 1e-300)
    # Something dim that moves can change by a larger share, so the bleach's depth is taken where most was lost.
    depth = (
        np.quantile(change[cell & (lost >= 0.8 * lost[cell].max())], 0.8) if lost[cell].max() > 0 else np.inf
    )
    spot = cell & (change > (depth + max(np.quantile(change[cell], 0.05), 0)) / 2)
    if not (cell & ~spot).any() or not spot.any():
        raise InputError(f"{movie.name}: the bleach is even over the whole sample, so nothing can recover")
    spot = main_patches(spot, lost)
    radius = float(ndimage.distance_transform_edt(~cell | spot)[spot].max())
    times, curve = movie.times[movie.after], np.array([movie.frames[n][spot].mean() for n in movie.after])
    half = times[max(np.argmax(np.abs(curve - curve[0]) > np.abs(curve - curve[0]).max() / 2), 1)]
    reach = float(2 * radius**2 * (times[-1] - times[0]) / (half - times[0]))
    return Scene(lit, cell, spot, radius, reach, offset, _noise(movie, smooth, offset))


def unrest(movie: Movie, scene: Scene) -> np.ndarray:
    """The variance over time of each pixel outside the spot's surroundings, where a bleach changes little.

    Outlines that wobble and things that float past show in it.
    """
    near = ndimage.distance_transform_edt(~scene.spot) < 1.5 * scene.radius
    total, squares = np.zeros((2, *near.shape))
    for number in movie.after:
        frame = movie.frames[number] - float(scene.offset or 0)
        frame = frame * (scene.lit[scene.cell].mean() - (scene.offset or 0)) / frame[scene.cell].mean()
        total, squares = total + frame, squares + frame**2
    variance = squares / len(movie.after) - (total / len(movie.after)) ** 2
    # What is no more than in most of the sample is noise, or the recovery itself.
    usual = np.median(variance[scene.cell & ~near]) if (scene.cell & ~near).any() else np.inf
    return np.where(near, 0.0, np.maximum(variance - 3 * usual, 0))


def interior(scene: Scene) -> np.ndarray | None:
    """Weights that keep to the spot's surroundings, clear of the outline; None if the sample has no room for that.

    A slow change anywhere else, as where an outline shrinks or a neighbour arrives, would pass for slow diffusion.
    """
    if scene.cell.all():
        return None
    depth, away = ndimage.distance_transform_edt(scene.cell), ndimage.distance_transform_edt(~scene.spot)
    weights = ((depth - _RIM) / 2).clip(0, 1) * (_SURROUNDINGS + 1 - away / scene.radius).clip(0, 1)
    return weights if weights[scene.spot].mean() > 0.9 else None


def is_false_drift(movie: Movie, scene: Scene, shifts: np.ndarray) -> bool:
    """Whether undoing these ``shifts`` (x, y) moves the sample's outline further from where it was at first.

    Something that floats past can pull the fit of the drift along.
    """
    number = movie.after[np.abs(shifts[movie.after]).max(axis=1).argmax()]
    if scene.cell.all() or np.abs(shifts[number]).max() < 0.5:
        return False
    frame = ndimage.gaussian_filter(movie.frames[number].astype(float), 1.0)
    before = ndimage.gaussian_filter(movie.mean(movie.before), 1.0)[~scene.spot]
    shifted = ndimage.shift(frame, -shifts[number, ::-1], order=1, mode="nearest")
    likeness = [np.corrcoef(before, one[~scene.spot])[0, 1] for one in (frame, shifted)]
    return bool(likeness[1] < likeness[0])


def _outline(image: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The bright part by Otsu's rule, and the level far from it; or all and None, if there is no dark part."""
    values = np.sort(image.ravel())
    count = np.arange(1, len(values))
    sums = np.cumsum(values)
    split = (
        int((count * count[::-1] * (sums[:-1] / count - (sums[-1] - sums[:-1]) / count[::-1]) ** 2).argmax())
        + 1
    )
    dark, bright = np.median(values[:split]), np.median(values[split:])
    # Uneven lighting has no gap between its two halves.
    scatter = np.median(np.abs(values[:split] - dark))
    if bright - dark <= 1e-6 * abs(bright) or (dark > 0.5 * bright and bright - dark < 12 * scatter):
        return np.ones(image.shape, bool), None
    cell = image > (dark + bright) / 2
    away = ndimage.distance_transform_edt(~cell)
    return cell, float(np.median(image[away >= np.quantile(away[~cell], 0.7)]))


def _noise(movie: Movie, brightness: np.ndarray, offset: float | None) -> np.ndarray:
    """Read noise and shot noise, a + b × brightness, from how pixels differ from their neighbours in time."""
    squares, numbers = np.zeros(brightness.shape), movie.after[-12:]
    for triple in zip(numbers, numbers[1:], numbers[2:], strict=False):
        first, second, third = (movie.frames[n].astype(float) for n in triple)
        bend = first - 2 * second + third
        squares += bend**2 / (6 * (len(numbers) - 2))
    level = ndimage.gaussian_filter(movie.mean(numbers), 1.0)
    groups = np.array_split(np.argsort(level, axis=None), 20)
    levels, variances = (
        np.array([np.median(one.ravel()[group]) for group in groups]) for one in (level, squares)
    )
    variances *= 1 + 1.4 / len(numbers)  # The median of such a mean of squares is about this much too low.
    spread = np.ptp(levels) > 10 * np.sqrt(variances.mean())
    fitted = (
        np.interp(level, levels, np.maximum.accumulate(variances)) if spread else 0 * level + variances.mean()
    )
    return np.maximum(
        fitted, max(0.02 * fitted.max(), (_LEAST_NOISE * (brightness.max() - (offset or 0))) ** 2)
    )
