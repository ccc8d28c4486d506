"""What a fit to a table takes for granted, and how far D would move if it were otherwise."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ppmpy.analysis.frap.curve_model import FADING, CurveModel
from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.result import LATTICE_NOISE, WIDEST_USEFUL, Fit, follows_a_trend, half_time
from ppmpy.analysis.frap.search import best_of, minimise

#: By this factor D must move to be worth a word, and a warning.
_NOTABLE, _GRAVE = 1.1, 1.35
#: Another assumption is ruled out if it raises the misfit by this many variances.
_RULED_OUT = 9.0
#: One that lowers it by this many, as noise does in one fit of a hundred, is worth a warning.
_HINT = 5.5
_FEWEST_FRAMES_TO_HALF, _SHALLOW = 3, 0.35


class Other(NamedTuple):
    """Another ``assumption``, the ``key`` that would state it, the D that follows, and how much ``worse`` it fits."""

    assumption: str
    key: str
    diffusivity: float
    worse: float


def untold(model: CurveModel) -> dict[str, tuple[float, float]]:
    """The ranges of the parameters that nothing has stated, and that are fitted only if the data asks for them."""
    recovery, found = model.recovery, {}
    if recovery.may_fade:
        found["fading"] = FADING
    if recovery.slack:
        found["delay"] = (-recovery.slack if recovery.is_flip else 0.0, recovery.slack)
    return found


def about_a_table(single: Fit, experiment: Experiment) -> list[str]:
    """Sentences on the bleach and the microscope as the fit took them."""
    light, imaging, values = experiment.light, experiment.imaging, single.values[0]
    assert light is not None
    recovery, what = single.models[0].recovery, "activation" if experiment.activates else "bleach"
    duration = values.get("duration", light.duration)
    found = []
    if light.is_measured():
        key = "effective_radius" if light.effective_radius else "profile"
        found.append(f"the first frame shows the spot of bleach.{key}, with the microscope's blur in it")
    else:
        length = f"lasted {duration:.3g} s" if duration else "was instant (bleach.duration)"
        edge = (
            "the case's blur"
            if light.blur
            else "the sharp edge of its region (bleach.blur, bleach.effective_radius)"
        )
        found.append(f"the {what} {length}, and had {edge}")
        found.append(
            "the microscope has " + ("the case's blur" if imaging.blur else "no blur (imaging.blur)")
        )
    if recovery.is_flip:
        start = recovery.bleach_time - values.get("delay", 0.0)
        found.append(
            f"bleaching began at {start:.4g} s on the table's clock (--bleach-time), and went on as the case says"
        )
    elif not light.is_measured():
        delay = recovery.times[recovery.before] + values.get("delay", 0.0)
        found.append(f"the first frame came {delay:.3g} s after the end of the {what} (imaging.delay)")
    if recovery.is_flip or experiment.activates:
        found.append(
            f"each {what} takes the case's fraction"
            if light.fraction < 1
            else "its strength is fitted (fraction)"
        )
    if experiment.activates and duration:
        found.append("dark and activated molecules diffuse alike")
    if recovery.may_fade and "fading" not in values:
        found.append("the imaging bleaches nothing (imaging.fading)")
    return found


def what_could_move(single: Fit, experiment: Experiment, others: list[Other]) -> list[tuple[str, bool]]:
    """Each thing that was not stated, that the data leaves open and that D hangs on; and whether to warn of it."""
    value, lower, upper = single.diffusivity
    if upper > WIDEST_USEFUL * lower:  # which has a warning of its own
        return []
    notes = [
        (
            f"D hangs on something that was not stated: if {other.assumption}, it is {other.diffusivity:.3g} "
            f"um^2/s and not {value:.3g}; state that with {other.key}",
            factor > _GRAVE,
        )
        for other in (*others, *_with_a_delay(single, experiment), *_with_fading(single))
        if other.worse < _RULED_OUT
        and (factor := max(other.diffusivity / value, value / other.diffusivity)) > _NOTABLE
    ]
    return notes + _wider_spot(single, experiment)


def _other(
    single: Fit, model: Any, start: dict[str, float], fixed: list[str]
) -> tuple[dict[str, float], float]:
    """The best values of another model, and by how many variances it fits worse."""
    values = single.values[0] | start
    best = min(
        (minimise(model, values | {"D": values["D"] * k}, fixed) for k in (1, 3)), key=lambda one: one.misfit
    )
    return best.values, (best.misfit - single.misfit) / single.models[0].variance(single.values[0])


def _with_a_delay(single: Fit, experiment: Experiment) -> list[Other]:
    model, values, light = single.models[0], single.values[0], experiment.light
    assert light is not None
    recovery = model.recovery
    room = recovery.gap - values.get("duration", light.duration or 0.0)
    if recovery.is_timed or recovery.is_flip or "delay" in values or room < 0.05 * recovery.interval:
        return []
    for delay in room * np.array([1, 0.5, 0.2, 0.05]):
        other, worse = _other(single, model, {"delay": delay}, ["delay"])
        if worse < _RULED_OUT:
            key = "imaging.delay or --bleach-time" + ", and bleach.duration" * (not light.duration)
            return [
                Other(
                    f"the bleach ended {delay:.3g} s before the first frame after it", key, other["D"], worse
                )
            ]
    return []


def _with_fading(single: Fit) -> list[Other]:
    model = single.models[0]
    if not model.recovery.may_fade or "fading" in single.values[0] or getattr(model, "fades", False):
        return []
    if isinstance(model, CurveModel):
        model = replace(model, ranges=model.ranges | {"fading": FADING})
    else:
        model = replace(model, fades=True)
    best = best_of(model, [single.values[0] | {"fading": 0.01}], 1)
    worse = (best.misfit - single.misfit) / max(model.variance(best.values), LATTICE_NOISE**2)
    # Noise alone gains up to about this much, and a rise of the signal is no fading.
    if worse > -2 or best.values["D"] > single.diffusivity.value:
        return []
    text = "the imaging bleaches, which fits a little better"
    return [Other(text, "imaging.fading, or measure a reference", best.values["D"], worse)]


def _wider_spot(single: Fit, experiment: Experiment) -> list[tuple[str, bool]]:
    """No curve can tell a wide spot from a slow molecule, so that is always said. A hint of one is grave."""
    light, recovery = experiment.light, single.models[0].recovery
    assert light is not None
    if light.is_measured() or (light.duration and light.blur) or recovery.is_flip:
        return []
    times = recovery.times[recovery.before :]
    signs = []
    if np.searchsorted(times, half_time(single)) <= _FEWEST_FRAMES_TO_HALF - 1:
        signs.append("the recovery is fast beside the frames")
    if recovery.scaled and not experiment.activates and 1 - recovery.values[recovery.before] < _SHALLOW:
        signs.append("the first frame is shallow")
    if _is_misshapen(single):
        signs.append("the curve is not that of a sharp bleach")
    # By Kang and others (Traffic 13, 2012), D is proportional to the sum of the squares of both radii.
    twice, five_times = (single.diffusivity.value * (1 + ratio**2) / 2 for ratio in (2, 5))
    start = (
        f"{' and '.join(signs)}, so the spot may have been wider than its region"
        if signs
        else ("the spot was no wider than its region")
    )
    text = (
        f"{start}, which no curve can settle: twice as wide gives about D = {twice:.3g} um^2/s, and five times "
        f"{five_times:.3g}. Measure it in the first frame and give bleach.effective_radius, or give "
        "bleach.duration and bleach.blur, or fit the movie"
    )
    return [(text, bool(signs))]


def _is_misshapen(single: Fit) -> bool:
    """A wide spot recovers later at first, and then more fully. A fit bends to that with whatever it has."""
    model, values = single.models[0], single.values[0]
    if values.get("delay", 0.0) > 0.01 * half_time(single) or follows_a_trend(single):
        return True
    if single.mobile_fraction and single.mobile_fraction.lower > 1.02:
        return True
    # A spot that has spread before the first frame is like an earlier bleach, whether or not there was time for one.
    delays = half_time(single) * np.array([0.03, 0.2])
    return any(_other(single, model, {"delay": delay}, ["delay"])[1] < -_HINT for delay in delays)
