"""The course in time of one term of a rate, sampled so finely that nothing lies hidden between the samples.

A stretch of time is halved until the term is nearly straight on it, and interval arithmetic leaves no room for more
than its samples show. A jump is followed down to rounding.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ppmpy.reactions.pulses.intervals import Bounds, enclose
from ppmpy.runtime.expression import Tree, evaluate

#: A step that starts or ends at a jump looks at the rates this much, relative to the time, inside itself.
MARGIN = 2e-15
#: The second difference over a step, beside the value. The midpoint rule then errs by a sixth of this.
_BEND = 0.005
#: By what share of the value the bounds may exceed the samples.
_HIDDEN = 0.02
#: Values below this share of the highest are not followed in detail.
_FAINT = 1e-6
_FIRST_CELLS, _MOST_CELLS, _MOST_HALVINGS = 16, 1 << 19, 90
_MOST_BUSY_CELLS = 1 << 14
STEPS_PER_BOX, _STEPS_PER_RAMP = 64, 8


class Limits(NamedTuple):
    """Between each ``start`` and its ``end``, a step should be at most ``longest``."""

    start: np.ndarray
    end: np.ndarray
    longest: np.ndarray


class Course(NamedTuple):
    """A term at some places, from 0 to an end.

    Attributes:
        jumps, turns: The times at which it jumps, and at which it has a peak or a trough, at any of the places.
        corners: The times at which its slope changes at once, as at the feet and the tip of a triangle.
        limits: The steps over which it is straight, between those.
        finest: For each place, the step that follows its shortest pulse; infinite if it has none.
        peak: Its largest magnitude.
        unresolved: The length of the stretches that there was no room to look into, or else 0.
    """

    jumps: np.ndarray
    turns: np.ndarray
    corners: np.ndarray
    limits: Limits
    finest: np.ndarray
    peak: float
    unresolved: float


def follow(tree: Tree, places: Mapping[str, np.ndarray], end: float) -> Course:
    """``places`` has the variables other than t, with one value for each place."""
    count = max(map(len, places.values()), default=1)
    edges = np.linspace(0, end, _FIRST_CELLS + 1)
    place, start, stop = np.arange(count).repeat(_FIRST_CELLS), *np.tile([edges[:-1], edges[1:]], count)
    cells, jumps, peak, unresolved = [], [], 0.0, 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        middle, here = (start + stop) / 2, {name: values[place] for name, values in places.items()}
        # With the quarters, since the ends and the middle lie on a line where that is a point of inflection.
        times = (start, middle, stop, (start + middle) / 2, (middle + stop) / 2)
        samples = np.array([evaluate(tree, here | {"t": one}) for one in times])
        is_finite = np.isfinite(samples)
        samples[~is_finite] = 0.0
        bounds = {name: (values, values) for name, values in here.items()} | {"t": (start, stop)}
        low, high, may_jump = enclose(tree, bounds)
        size = np.abs(samples).max(axis=0)
        peak = max(peak, size.max(initial=0))
        with np.errstate(over="ignore", invalid="ignore"):
            halves = np.abs(samples[:2] - 2 * samples[3:] + samples[1:3])
            bend, size = 4 * halves.max(axis=0), size + _FAINT * peak
            hidden = np.maximum(high - samples.max(axis=0), samples.min(axis=0) - low)
        is_open = (may_jump | (bend > _BEND * size) | (hidden > _HIDDEN * size)) & is_finite.any(axis=0)
        is_point = is_open & ((stop - start <= MARGIN / 4 * stop) | (halvings == _MOST_HALVINGS))
        is_jump = is_point & (start > 0) & (samples[0] != samples[2])
        jumps.append((place[is_jump], stop[is_jump]))
        is_open &= ~is_point
        if 2 * is_open.sum() > _MOST_CELLS:
            unresolved = float((stop - start).max())
            bend, is_open = np.where(is_open, _BEND * size, bend), np.zeros_like(is_open)
        kept = ~is_open & ~is_point & ((bend > 0) | (samples[0] != samples[2]))
        cells.append([one[kept] for one in (place, start, stop, bend, size, samples[2] - samples[0])])
        if not is_open.any():
            break
        place = np.tile(place[is_open], 2)
        start, stop = np.r_[start[is_open], middle[is_open]], np.r_[middle[is_open], stop[is_open]]

    place, start, stop, bend, size, rise = _in_order(*map(np.concatenate, zip(*cells, strict=True)))
    jump_place, jump_time = _in_order(*map(np.concatenate, zip(*jumps, strict=True)))
    # Rounding alone gives a second difference, which over the short cells beside a jump would seem a sharp bend.
    is_wide = stop - start > 1e4 * MARGIN * stop
    bend = np.where((bend > 1e-9 * size) & is_wide, bend, 0.0)
    finest, gaps = np.full(count, np.inf), np.diff(jump_time)
    is_box = (jump_place[1:] == jump_place[:-1]) & (gaps > 1e4 * MARGIN * jump_time[1:])
    np.minimum.at(finest, jump_place[1:][is_box], gaps[is_box] / STEPS_PER_BOX)
    with np.errstate(divide="ignore", over="ignore"):
        longest = (stop - start) * np.sqrt(_BEND * np.maximum(size, _FAINT * peak) / bend)
        np.minimum.at(finest, place, (stop - start) * np.sqrt(_BEND * peak / bend))
        ramps = (stop - start) * peak / np.abs(rise) / _STEPS_PER_RAMP
        np.minimum.at(finest, place[is_wide], ramps[is_wide])
    moves = np.abs(rise) > 1e-13 * size
    is_turn = (np.diff(np.sign(rise[moves])) != 0) & (np.diff(place[moves]) == 0)
    limits = Limits(*(one[longest < end] for one in (start, stop, longest)))
    corners = _corners(*(one[is_wide] for one in (start, stop, bend, size, rise)))
    return Course(jump_time, stop[moves][:-1][is_turn], corners, limits, finest, peak, unresolved)


def busy_times(tree: Tree, ranges: Mapping[str, Bounds], end: float, peak: float, step: float) -> Limits:
    """Limit the steps to ``step`` whenever the term may change, with its variables anywhere in their ``ranges``."""
    start, width = np.zeros(1), end
    while True:
        low, high, _ = enclose(tree, {**ranges, "t": (start, start + width)})
        start = start[high - low > _FAINT * peak]
        if not len(start) or width <= step or len(start) > _MOST_BUSY_CELLS:
            return Limits(start, start + width, np.full(len(start), step))
        width /= 2
        start = np.r_[start, start + width]


def _corners(
    start: np.ndarray, stop: np.ndarray, bend: np.ndarray, size: np.ndarray, rise: np.ndarray
) -> np.ndarray:
    """Where a row of cells in which the term varies begins or ends, or turns by more than their bends explain."""
    slope = rise / (stop - start)
    leeway = (8 * bend + 1e-8 * size) / (stop - start) + 1e-3 * np.abs(slope)
    is_corner = (stop[:-1] != start[1:]) | (np.abs(np.diff(slope)) > leeway[:-1] + leeway[1:])
    return np.r_[start[:1], stop[:-1][is_corner], start[1:][is_corner], stop[-1:]]


def _in_order(place: np.ndarray, time: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    order = np.lexsort((time, place))
    return [one[order] for one in (place, time, *others)]
