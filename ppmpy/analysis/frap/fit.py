"""The fit to a curve after a sharp, instant bleach, which needs no fields and so suits the largest geometries."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri, stdtrit

from ppmpy.analysis.frap.model import FADING, Model
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.response import SEPARATE, WHOLE, Response
from ppmpy.analysis.frap.result import LATTICE_NOISE, LEAST_NOISE, Fit, assemble, doubts
from ppmpy.analysis.frap.search import Estimate, student_t

#: A further parameter that lowers the misfit by this many variances is clearly needed: p is about 0.01.
CLEARLY = 7.0
_GRID_STEP = 0.35  # In log D.


def fit(recovery: Recovery, response: Response, observed: str, *, reference: str | None = None) -> Fit:
    """Fit one recovery of the region ``observed``, extending ``response`` as far as that needs.

    ``reference`` is what the reference shows: a region, `WHOLE` or `SEPARATE`. By default it is the one of
    the last two that better explains how much the reference lost in the bleach.
    """
    warnings = list(recovery.warnings)
    if recovery.reference_loss is None:
        reference = SEPARATE
    elif reference is None:
        share = response(WHOLE, 0.0) / max(float(response(observed, 0.0)), 1e-9)
        reference = choose_reference(recovery, float(share))
        warnings += reference_doubts(recovery, float(_depth(recovery) * share), reference)
    seen, weights = None if reference == SEPARATE else reference, np.ones(len(recovery.values))
    model = Model(recovery, response, observed, seen, weights, fades=recovery.may_fade and _fades(recovery))
    best = _search(model).value
    if recovery.may_fade and not model.fades:
        model, best = _with_fading(model, best)
    if (better := noise_weights(recovery, model.solve(best).curve[0])) is not None:
        model = replace(model, weights=better)
        best = _search(model).value
    model = _with_delay(model, best)
    diffusivity = _search(model)
    model = _refit_delay(model, diffusivity.value)
    values = {"D": diffusivity.value} | ({"delay": model.delay} if model.delay else {})
    result = assemble([model], [values], [model.variance(values)], {"D": diffusivity})
    values |= {"fading": float(model.solve(diffusivity.value).parameters[0, FADING])} if model.fades else {}
    warnings += timing_and_fading(recovery, model.delay, fades=model.fades)
    result.warnings = warnings + result.warnings + doubts(result)
    return result


def choose_reference(recovery: Recovery, share: float) -> str:
    """`WHOLE` or `SEPARATE`, given the ``share`` of the measured region's loss that the whole would show."""
    return WHOLE if (recovery.reference_loss or 0.0) > _depth(recovery) * share / 2 else SEPARATE


def reference_doubts(recovery: Recovery, whole: float, reference: str) -> list[str]:
    """A warning if the reference lost neither nothing nor what the ``whole`` compartment loses."""
    loss = recovery.reference_loss
    if loss is None or abs(loss - whole * (reference == WHOLE)) <= 0.05:
        return []
    return [
        f"the reference lost {loss:.0%} in the bleach, where the whole compartment loses "
        f"{whole:.0%}; if it shows a part, add that as a region and give --reference-region"
    ]


def timing_and_fading(recovery: Recovery, delay: float, *, fades: bool) -> list[str]:
    """The warnings for a delay and a fading that were fitted because the data asked for them."""
    found = [
        "the signal fades and there is no reference, so a fading rate is fitted; imaging.fading states it"
    ] * fades
    if delay and recovery.is_flip:
        start = recovery.bleach_time - delay
        found.append(f"the fit puts the start of the bleaching at {start:.4g} s; --bleach-time states it")
    elif delay > 1e-3 * recovery.interval:
        found.append(
            f"the fit puts the end of the bleach {delay:.3g} s before the first frame after it; "
            "imaging.delay or --bleach-time states it"
        )
    return found


def _depth(recovery: Recovery) -> float:
    return float(1 - recovery.values[recovery.before] * (1 - (recovery.reference_loss or 0.0)))


def _variance(model: Model, misfit: float) -> float:
    return max(misfit / model.freedom, LEAST_NOISE**2)


def _misfit(model: Model, logs: np.ndarray | float) -> np.ndarray:
    """The least misfit at each log D. A delay that the fit found is found anew for each."""
    if not model.delay:
        return model.solve(np.exp(logs)).misfit
    return np.array([_best_delay(model, diffusivity)[1] for diffusivity in np.exp(np.atleast_1d(logs))])


def _best_delay(model: Model, diffusivity: float) -> tuple[float, float]:
    """The best delay and its misfit. The search is in √delay, since a recovery first grows as √t."""
    slack = model.recovery.slack
    root, misfit = _minimum(
        lambda root: replace(model, delay=slack * root**2).solve(diffusivity).misfit[0], 1e-4, 1
    )
    return slack * root**2, misfit


def _refit_delay(model: Model, diffusivity: float) -> Model:
    """The model with its best delay at this diffusivity, if it has a delay at all."""
    return replace(model, delay=_best_delay(model, diffusivity)[0]) if model.delay else model


def _minimum(function: Callable[[float], float], lower: float, upper: float) -> tuple[float, float]:
    found = minimize_scalar(function, bounds=(lower, upper), method="bounded", options={"xatol": 1e-4})
    return float(found.x), float(found.fun)


def _dips(
    function: Callable[[float], float], grid: np.ndarray, values: np.ndarray
) -> list[tuple[float, float]]:
    """The lowest few minima of a function known on a grid. The deepest may be narrower than the grid."""
    dips = np.flatnonzero((values <= np.r_[np.inf, values[:-1]]) & (values <= np.r_[values[1:], np.inf]))
    lowest = dips[np.argsort(values[dips])[:3]]
    return [_minimum(function, grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]) for at in lowest]


def _search(model: Model) -> Estimate:
    """D and its interval from the profile of the misfit."""
    response, recovery = model.response, model.recovery
    longest, soonest = recovery.times[-1] + recovery.slack, recovery.times[recovery.times > 0][0]

    def profile(logs: np.ndarray | float) -> np.ndarray:
        return _misfit(model, logs)

    while True:
        top = np.log(response.reach / (soonest if response.settled else longest))
        logs = np.arange(top, np.log(0.1 * response.spacing**2 / longest) - 2 * _GRID_STEP, -_GRID_STEP)[::-1]
        misfits = profile(logs)
        dips = _dips(lambda x: profile(x)[0], logs, misfits)
        best, least = min(dips, key=lambda dip: dip[1])
        limit = least + _variance(model, least) * student_t(model.freedom) ** 2
        # The start of a simulated curve can fit a whole recovery, so go on until the curve has levelled off.
        enclosed = misfits[-1] > 2 * limit - least and best < top - _GRID_STEP / 2
        if response.settled or (enclosed and response.levels_off(model.observed)):
            break
        response.extend(4 * response.reach)

    def crossing(inner: float, outer: float) -> float:
        return float(np.exp(brentq(lambda x: profile(x)[0] - limit, inner, outer, xtol=1e-5)))

    within = np.r_[[x for x, misfit in dips if misfit <= limit], logs[misfits <= limit]]
    below, above = logs[logs < within.min()], logs[logs > within.max()]
    lower = crossing(within.min(), below[-1]) if len(below) else 0.0
    upper = crossing(within.max(), above[0]) if len(above) else np.inf
    return Estimate(float(np.exp(best)), lower, upper)


def _with_fading(model: Model, diffusivity: float) -> tuple[Model, float]:
    """The model with a fading rate if that fits clearly better, and the best diffusivity."""
    fading = replace(model, fades=True)
    logs = np.log(diffusivity) + np.linspace(-2, 0.7, 10)
    best, least = min(
        _dips(lambda x: _misfit(fading, x)[0], logs, _misfit(fading, logs)), key=lambda dip: dip[1]
    )
    gain = (model.solve(diffusivity).misfit[0] - least) / max(_variance(fading, least), LATTICE_NOISE**2)
    if gain > stdtrit(fading.freedom, 0.99) ** 2 and fading.solve(np.exp(best)).parameters[0, FADING] > 0:
        return fading, _search(fading).value
    return model, diffusivity


def _fades(recovery: Recovery) -> bool:
    """Whether the frames before the bleach fall clearly."""
    frames, values = recovery.frames[: recovery.before], recovery.values[: recovery.before]
    if len(frames) < 4:
        return False
    slope, level = np.polyfit(frames, values, 1)
    scatter = max(np.linalg.norm(values - level - slope * frames) / np.sqrt(len(frames) - 2), LEAST_NOISE)
    return bool(slope * frames.std() * np.sqrt(len(frames)) / scatter < stdtrit(len(frames) - 2, 0.002))


def noise_weights(recovery: Recovery, curve: np.ndarray) -> np.ndarray | None:
    """Less weight for bright frames, or for those with a dim reference, if they prove noisier."""
    squares = np.maximum((recovery.values - curve) ** 2, LEAST_NOISE**2)
    growth = np.array([0, 0.5, 0.8, 0.95])[:, None]
    variances = np.vstack([1 - growth + growth * curve**2, recovery.brightness ** np.array([[-1], [-2]])])
    deviance = len(curve) * np.log((squares / variances).mean(axis=1)) + np.log(variances).sum(axis=1)
    if deviance[0] - deviance.min() < chdtri(1, 0.05):
        return None
    return variances[deviance.argmin()] ** -0.5


def _with_delay(model: Model, diffusivity: float) -> Model:
    """The model with a bleach that ended before the first frame, if that fits clearly better."""
    slack = model.recovery.slack
    if not slack or model.freedom < 4:
        return model
    plain = model.solve(diffusivity).misfit[0]
    nearby = diffusivity * np.exp(np.linspace(-1, 1.5, 51))
    least = min(
        replace(model, delay=slack * part).solve(nearby).misfit.min() for part in (0.01, 0.05, 0.2, 0.5, 1)
    )
    gain = (plain - least) / _variance(model, least)
    return replace(model, delay=slack) if gain > stdtrit(model.freedom - 1, 0.995) ** 2 else model
