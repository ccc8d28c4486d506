"""Fitting a table's curve with all that the case says about the experiment, and saying what it does not."""

from dataclasses import replace

import numpy as np

from ppmpy.analysis.frap import assumptions
from ppmpy.analysis.frap.binding import judge, with_binding
from ppmpy.analysis.frap.curve_model import DOSES, CurveModel
from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.fit import (
    CLEARLY,
    choose_reference,
    fit,
    noise_weights,
    reference_doubts,
    timing_and_fading,
)
from ppmpy.analysis.frap.recovery import BLACK, FEWEST_FRAMES, Recovery
from ppmpy.analysis.frap.response import SEPARATE, WHOLE
from ppmpy.analysis.frap.result import LATTICE_NOISE, Fit, Fits, doubts, finish
from ppmpy.analysis.frap.search import Best, best_of, log_grid, minimise
from ppmpy.analysis.frap.simulator import Simulator, TooLargeError

#: By this factor D must hang on the guess of a column's role to be worth a warning.
_GUESS = 1.1
#: In intervals between frames: a gap that counts as one, and a gap so long that a bleach is its likely cause.
_GAP, _LONG_GAP = 1.5, 2.5


def fit_table(recovery: Recovery, simulator: Simulator, *, binding: bool = False) -> Fits:
    """For rank 0, within ``Simulator.serve``."""
    experiment, light = simulator.experiment, simulator.experiment.light
    assert light is not None
    recovery, alone, others = _with_a_black_frame(recovery, simulator)
    guesses = _guesses(recovery, alone, simulator)
    recovery = alone.models[0].recovery
    has_gap = recovery.gap > _GAP * recovery.interval
    if has_gap and not (light.duration or light.is_measured() or recovery.is_flip):
        alone, other_bleach = _with_the_gap(alone, simulator)
        others += other_bleach
    chosen = alone
    if binding:
        if not isinstance(alone.models[0], CurveModel):
            alone = _fit_curve(recovery, simulator, (0.0, 0.0))
        chosen = _fit_binding(alone, simulator)
        if others or "duration" in chosen.values[0]:
            chosen.warnings.append(
                "the table has a gap or a black frame at the bleach; state bleach.duration and imaging.delay"
            )
    chosen.assumed += assumptions.about_a_table(chosen, experiment)
    for text, is_grave in (
        *guesses,
        *assumptions.what_could_move(chosen, experiment, [] if binding else others),
    ):
        (chosen.warnings if is_grave else chosen.assumed).append(text)
    return Fits(chosen, alone)


def _with_a_black_frame(
    recovery: Recovery, simulator: Simulator
) -> tuple[Recovery, Fit, list[assumptions.Other]]:
    """A first frame that is black shows a complete bleach, or a shut detector. The frames after it may tell which."""
    whole, after = _fit_as_told(recovery, simulator), recovery.values[recovery.before :]
    is_black = recovery.before and after[0] < BLACK and after[1] > after[0] + 0.1
    if not is_black or len(after) <= FEWEST_FRAMES + 1 or recovery.is_timed or recovery.is_flip:
        return recovery, whole, []
    shut = "the detector was shut in the black frame at the bleach"
    shorter = recovery.without_first_frame()
    shorter.warnings = [*recovery.warnings, f"{shut}, as the next ones show, so that frame is left out"]
    later = _fit_as_told(shorter, simulator)
    worse = (later.misfit - whole.misfit) / later.models[0].variance(later.values[0])
    if worse < -2 * CLEARLY and "delay" not in later.values[0]:
        return shorter, later, []
    return recovery, whole, [assumptions.Other(shut, "--bleach-time", later.diffusivity.value, worse)]


def _guesses(recovery: Recovery, found: Fit, simulator: Simulator) -> list[tuple[str, bool]]:
    """What each guess of a column's role does to D, and whether that calls for a warning."""
    notes = []
    for role, (text, is_usual) in recovery.guesses.items():
        matters = role == "bleached"
        if role in recovery.without:
            other = _fit_as_told(recovery.without[role], simulator).diffusivity.value
            matters = not 1 / _GUESS < other / found.diffusivity.value < _GUESS
            text += f"; without it, D is {other:.3g} um^2/s" * matters
        notes.append((text, matters and not is_usual))
    return notes


def _fit_as_told(recovery: Recovery, simulator: Simulator) -> Fit:
    """Diffusion alone, after the case's bleach."""
    experiment, light = simulator.experiment, simulator.experiment.light
    assert light is not None
    recovery = _as_stated(recovery, experiment)
    if light.duration or light.blur or light.is_measured() or experiment.activates or recovery.is_flip:
        return _fit_curve(recovery, simulator, (light.duration or 0.0, light.duration or 0.0))
    return fit(recovery, simulator.response, experiment.observed, reference=experiment.reference)


def _as_stated(recovery: Recovery, experiment: Experiment) -> Recovery:
    """With the delay and the fading of the case, and with no more room for a delay than the bleach leaves."""
    imaging, light = experiment.imaging, experiment.light
    assert light is not None
    if imaging.fading is not None and recovery.reference_loss is None:
        start = recovery.times[: max(recovery.before, 1)].mean()
        values = recovery.values * np.exp(imaging.fading * (recovery.times - start))
        recovery = replace(recovery, values=values, may_fade=False)
    if recovery.is_flip:
        return recovery
    if light.is_measured() or (imaging.delay is not None and not recovery.is_timed):
        shift = (0.0 if light.is_measured() else imaging.delay) - recovery.times[recovery.before]
        moved = {"times": recovery.times + shift, "bleach_time": recovery.bleach_time - shift}
        return replace(recovery, **moved, slack=0.0, is_timed=True)
    return replace(recovery, slack=max(recovery.slack - (light.duration or 0.0), 0.0))


def _with_the_gap(instant: Fit, simulator: Simulator) -> tuple[Fit, list[assumptions.Other]]:
    """Choose between an instant bleach and one that filled the gap in a table's times, and give the other too."""
    recovery = instant.models[0].recovery
    gap = recovery.gap
    # A time stamp may mark the start of a frame, so the last frame before the bleach may take an interval.
    durations = (gap - recovery.interval, gap)
    lasting = f"the bleach lasted through the gap of {gap:.3g} s in the table's times"
    try:
        long = _fit_curve(replace(recovery, slack=0.0), simulator, durations, like=instant)
    except TooLargeError:
        instant.warnings.append(f"if {lasting}, D may be several times larger; bleach.duration states that")
        return instant, []
    variance = min(one.models[0].variance(one.values[0]) for one in (instant, long))
    gain = (instant.misfit - long.misfit) / variance
    likely = gap > _LONG_GAP * recovery.interval
    if recovery.is_timed or gain < (-CLEARLY / 2 if likely else CLEARLY):
        return instant, [assumptions.Other(lasting, "bleach.duration", long.diffusivity.value, -gain)]
    long.warnings.append(
        f"the fit takes it that {lasting}; an instant bleach would give D = {instant.diffusivity.value:.3g} "
        "um^2/s. State how long it lasted with bleach.duration"
    )
    return long, []


def _fit_curve(
    recovery: Recovery, simulator: Simulator, durations: tuple[float, float], like: Fit | None = None
) -> Fit:
    """Diffusion alone, after a bleach whose duration lies within ``durations``. It weighs frames ``like`` a fit."""
    model, longest = _model(recovery, simulator, durations), recovery.times[-1] + durations[1]
    if like is not None:
        model = replace(model, weights=like.models[0].weights)
    while True:
        best = _search(model)
        if model.modes.settled or best.values["D"] * longest < model.modes.reach / 2:
            break
        model = replace(model, modes=simulator.modes(8 * model.modes.reach))
    if like is None and (weights := noise_weights(recovery, model.curve(best.values))) is not None:
        model = replace(model, weights=weights)
        best = minimise(model, best.values)
    for name, ends in assumptions.untold(model).items():
        wider = replace(model, ranges=model.ranges | {name: ends})
        other = best_of(wider, [best.values | {name: end * 0.05} for end in ends if end], 2)
        if best.misfit - other.misfit > CLEARLY * max(wider.variance(other.values), LATTICE_NOISE**2):
            model, best = wider, other
    result = finish(model, best)
    found = timing_and_fading(recovery, best.values.get("delay", 0.0), fades="fading" in best.values)
    if simulator.experiment.reference is None and not (recovery.is_flip or model.activates):
        whole = model.losses(best.values)[WHOLE][0]
        found += reference_doubts(recovery, whole, model.reference or SEPARATE)
    result.warnings = [*recovery.warnings, *found, *result.warnings, *doubts(result)]
    return result


def _model(recovery: Recovery, simulator: Simulator, durations: tuple[float, float]) -> CurveModel:
    experiment, light = simulator.experiment, simulator.experiment.light
    assert light is not None
    width = (
        light.effective_radius or min(np.ptp(experiment.plain.regions[light.region].bounds, axis=0)[:2]) / 2
    )
    size = simulator.size
    modes, times = simulator.modes(min(16 * width**2, size**2)), recovery.times[recovery.times > 0]
    ranges = {"D": (1e-2 * simulator.spacing**2 / times[-1], 1e3 * size**2 / times[0]), "mobile": (0.0, 1.5)}
    given = {"duration": durations[1]}
    if durations[0] < durations[1]:
        ranges["duration"] = durations
    # Only a first frame of known scale shows the dose. Elsewhere the case's fraction helps, if it states one.
    if (recovery.is_flip or experiment.activates) and light.fraction < 1:
        given["dose"] = light.dose()
    elif experiment.activates and not (durations[1] or light.blur or light.is_measured() or recovery.is_flip):
        given["dose"] = 1.0  # It only scales the curve.
    else:
        ranges["dose"] = DOSES
    if recovery.before or not recovery.scaled:
        ranges["level"] = (-np.inf, np.inf)
    if experiment.activates:
        ranges["gain"] = (0.0, np.inf)
    starts = experiment.pulse_starts(times[-1] + recovery.interval) if recovery.is_flip else None
    reference = experiment.reference
    if recovery.reference_loss is None or experiment.activates or (recovery.is_flip and reference is None):
        reference = SEPARATE
    elif reference is None:
        lit = {name: exposure[0] @ exposure[1] for name, exposure in modes.exposure.items()}
        reference = choose_reference(recovery, lit[WHOLE] / max(lit[experiment.observed], 1e-9))
    seen, weights = None if reference == SEPARATE else reference, np.ones(len(recovery.values))
    return CurveModel(
        recovery, modes, experiment.observed, seen, weights, ranges, given, starts, experiment.activates
    )


def _search(model: CurveModel) -> Best:
    """Start from the few values of D, over its whole range, and of the dose that fit best."""
    start = {"mobile": 0.9, "level": float(model.recovery.values[0]) if model.recovery.before else 1.0}
    start = {name: value for name, value in start.items() if name in model.ranges}
    if "duration" in model.ranges:
        start["duration"] = float(np.mean(model.ranges["duration"]))
    doses = [{"dose": dose} for dose in (0.1, 0.4, 1.5, 6, 25, 200)] if "dose" in model.ranges else [{}]
    starts = []
    for diffusivity in log_grid(10 * model.ranges["D"][0], model.ranges["D"][1] / 100, 1.2):
        tried = [start | {"D": diffusivity} | dose for dose in doses]
        if model.activates:
            rise = np.ptp(model.recovery.values)
            tried = [one | {"gain": rise / (model.losses(one)[model.observed].max() + 1e-9)} for one in tried]
        starts.append(min(tried, key=lambda one: (model.residuals(one) ** 2).sum()))
    return best_of(model, starts, 3)


def _fit_binding(alone: Fit, simulator: Simulator) -> Fit:
    model = alone.models[0]
    while True:
        bound, best = with_binding(model, alone.values[0])
        # Molecules spread only while they are free.
        free = 1 / (1 + best.values["on"] / best.values["off"])
        spread = best.values["D"] * min(
            free * model.recovery.times[-1] + 1 / best.values["on"], model.recovery.times[-1]
        )
        if model.modes.settled or spread < model.modes.reach / 2:
            break
        model = replace(model, modes=simulator.modes(8 * model.modes.reach))
    for name in {"fading", "delay"} & bound.ranges.keys():  # It may have stood in for the binding.
        simpler = replace(bound, ranges={key: ends for key, ends in bound.ranges.items() if key != name})
        other = with_binding(simpler, {key: value for key, value in best.values.items() if key != name})[1]
        if other.misfit - best.misfit < CLEARLY * bound.variance(best.values):
            bound, best = simpler, other
    result = finish(bound, best)
    found = timing_and_fading(bound.recovery, best.values.get("delay", 0.0), fades="fading" in best.values)
    result.warnings = [*bound.recovery.warnings, *found, *doubts(result)]
    judge(result, alone)
    return result
