"""The diffusivity, mobile fraction and bleach depth of recoveries, with 95 % intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri, stdtrit

from ppmpy.analysis.frap.model import FIXED, MOBILE, Model
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.response import SEPARATE, WHOLE, Response

_GRID_STEP = 0.35  # In log D.
_LEAST_NOISE = 1e-4  # Of the level before the bleach. Simulations are no more exact than this.
_WIDEST_USEFUL = 10.0


class Estimate(NamedTuple):
    """A value and its 95 % interval. An end that the data does not bound is 0 or infinite."""

    value: float
    lower: float
    upper: float


@dataclass
class Fit:
    """The result for one recovery, or for several that share one diffusivity, in µm²/s.

    Attributes:
        curves: The fitted value for each frame of each of ``models``.
    """

    diffusivity: Estimate
    mobile_fraction: Estimate | None
    bleach_depth: Estimate | None
    models: list[Model]
    curves: list[np.ndarray]
    warnings: list[str]


def fit(recovery: Recovery, response: Response, observed: str, *, reference: str | None = None) -> Fit:
    """Fit one recovery of the region ``observed``, extending ``response`` as far as that needs.

    ``reference`` is what the reference shows: a region, `WHOLE` or `SEPARATE`. By default it is the one of
    the last two that better explains how much the reference lost in the bleach.
    """
    warnings = list(recovery.warnings)
    if recovery.reference_loss is None:
        reference = SEPARATE
    elif reference is None:
        loss = recovery.reference_loss
        share = response(WHOLE, 0.0) / max(float(response(observed, 0.0)), 1e-9)
        depth = 1 - recovery.values[recovery.before] * (1 - loss)
        reference = WHOLE if loss > depth * share / 2 else SEPARATE
        if abs(loss - depth * share * (reference == WHOLE)) > 0.05:
            warnings.append(
                f"the reference lost {loss:.0%} in the bleach, where the whole compartment loses "
                f"{depth * share:.0%}; if it shows a part, add that as a region and give --reference-region"
            )
    fades = recovery.reference_loss is None and _fades(recovery)
    if fades:
        warnings.append(
            "the signal fades before the bleach and there is no reference, so a fading rate is fitted"
        )
    weights = np.ones(len(recovery.values))
    model = Model(
        recovery, response, observed, None if reference == SEPARATE else reference, weights, fades=fades
    )
    best = _search([model])[0].value
    if (better := _with_weights(model, best)) is not model:
        model, best = better, _search([better])[0].value
    model = _with_delay(model, best)
    if model.delay:
        warnings.append(
            f"the fit puts the end of the bleach {model.delay:.3g} s before the first frame after it; "
            "--bleach-time states it"
        )
    result = _fit([model], None)
    result.warnings = warnings + result.warnings + _doubts(result)
    return result


def pool(fits: Sequence[Fit]) -> Fit:
    """One diffusivity for several recoveries, each with its own depth, mobile fraction and noise."""
    models = [single.models[0] for single in fits]
    own = [_misfit(model, np.log(f.diffusivity.value))[0] for model, f in zip(models, fits, strict=True)]
    variances = np.array([_variance(model, misfit) for model, misfit in zip(models, own, strict=True)])
    pooled = _fit(models, variances)
    value, lower, upper = pooled.diffusivity
    shared = [_misfit(model, np.log(value))[0] for model in models]
    if (np.subtract(shared, own) / variances).sum() > chdtri(len(fits) - 1, 0.01):
        logs = np.log([single.diffusivity.value for single in fits])
        factor = np.exp(_student_t(len(fits) - 1) * logs.std(ddof=1) / np.sqrt(len(fits)))
        pooled.diffusivity = Estimate(value, min(lower, value / factor), max(upper, value * factor))
        pooled.warnings.append(
            "the recordings differ in D by more than their noise; the interval covers that scatter"
        )
    return pooled


def _student_t(freedom: int) -> float:
    """The half-width of a 95 % interval, in standard errors."""
    return float(stdtrit(freedom, 0.975))


def _freedom(model: Model) -> int:
    return max(len(model.weights) - model.free - 1 - (model.delay > 0), 1)


def _variance(model: Model, misfit: float) -> float:
    return max(misfit / _freedom(model), _LEAST_NOISE**2)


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


def _search(models: list[Model], variances: np.ndarray | None = None) -> tuple[Estimate, np.ndarray]:
    """D and its interval from the profile of the misfit, with the variance of each model's noise."""
    response = models[0].response
    longest = max(model.recovery.times[-1] + model.recovery.slack for model in models)
    soonest = min(model.recovery.times[model.recovery.times > 0][0] for model in models)
    scales = np.ones(1) if variances is None else variances

    def profile(logs: np.ndarray | float) -> np.ndarray:
        return np.sum([_misfit(model, logs) / s for model, s in zip(models, scales, strict=True)], axis=0)

    while True:
        top = np.log(response.reach / (soonest if response.settled else longest))
        logs = np.arange(top, np.log(0.1 * response.spacing**2 / longest) - 2 * _GRID_STEP, -_GRID_STEP)[::-1]
        misfits = profile(logs)
        dips = _dips(lambda x: profile(x)[0], logs, misfits)
        best, least = min(dips, key=lambda dip: dip[1])
        unit = _variance(models[0], least) if variances is None else 1.0
        limit = least + unit * _student_t(sum(map(_freedom, models))) ** 2
        # The start of a simulated curve can fit a whole recovery, so go on until the curve has levelled off.
        enclosed = misfits[-1] > 2 * limit - least and best < top - _GRID_STEP / 2
        if response.settled or (enclosed and response.levels_off(models[0].observed)):
            break
        response.extend(4 * response.reach)

    def crossing(inner: float, outer: float) -> float:
        return float(np.exp(brentq(lambda x: profile(x)[0] - limit, inner, outer, xtol=1e-5)))

    within = np.r_[[x for x, misfit in dips if misfit <= limit], logs[misfits <= limit]]
    below, above = logs[logs < within.min()], logs[logs > within.max()]
    lower = crossing(within.min(), below[-1]) if len(below) else 0.0
    upper = crossing(within.max(), above[0]) if len(above) else np.inf
    return Estimate(float(np.exp(best)), lower, upper), scales * unit


def _fit(models: list[Model], variances: np.ndarray | None) -> Fit:
    diffusivity, variances = _search(models, variances)
    value, lower, upper = diffusivity
    models = [_refit_delay(model, value) for model in models]
    warnings = []
    if upper == np.inf and lower == 0:
        warnings.append("the data cannot determine D: every value fits about as well")
    elif upper == np.inf:
        warnings.append(
            f"the data cannot determine D, only that it is above {lower:.3g} um^2/s; take faster frames"
        )
    elif lower == 0:
        warnings.append(
            f"the data cannot determine D, only that it is below {upper:.3g} um^2/s; record for longer"
        )
    elif upper > _WIDEST_USEFUL * lower:
        warnings.append(f"the data cannot determine D to better than a factor of {upper / lower:.0f}")
    ends = [value, max(lower, value / 100), min(upper, value * 100)]
    shares = [
        _shares(m, ends, variance) for m, variance in zip(models, variances, strict=True) if m.recovery.scaled
    ]
    mobile, depth = (_mean([s[i] for s in shares]) if shares else None for i in (0, 1))
    return Fit(
        diffusivity, mobile, depth, models, [model.solve(value).curve[0] for model in models], warnings
    )


def _shares(model: Model, ends: list[float], variance: float) -> list[tuple[np.ndarray, float]]:
    """The mobile fraction and the depth: at D and at the ends of its interval, and their error at fixed D."""
    solutions = [_refit_delay(model, end).solve(end) for end in ends]
    mobile, fixed = np.array([solution.parameters[0, [MOBILE, FIXED]] for solution in solutions]).T
    inverse = np.linalg.pinv(solutions[0].slopes[0] * model.weights[:, None])[[MOBILE, FIXED]]
    depth = mobile + fixed
    gradients = np.array([[fixed[0], -mobile[0]] / depth[0] ** 2, [1, 1]])
    errors = _student_t(_freedom(model)) * np.sqrt(variance) * np.linalg.norm(gradients @ inverse, axis=1)
    return [(mobile / depth, errors[0]), (depth, errors[1])]


def _mean(shares: list[tuple[np.ndarray, float]]) -> Estimate:
    """The mean over recoveries. Its interval joins the errors at fixed D and from D, or covers the scatter."""
    values = np.array([share[0] for share in shares])
    mean, count = values.mean(axis=0), len(shares)
    error = np.linalg.norm([share[1] for share in shares]) / count
    scatter = _student_t(count - 1) * values[:, 0].std(ddof=1) / np.sqrt(count) if count > 1 else 0.0
    down, up = np.maximum(np.hypot(error, [mean[0] - mean.min(), mean.max() - mean[0]]), scatter)
    return Estimate(float(mean[0]), float(mean[0] - down), float(mean[0] + up))


def _fades(recovery: Recovery) -> bool:
    """Whether the frames before the bleach fall clearly."""
    frames, values = recovery.frames[: recovery.before], recovery.values[: recovery.before]
    if len(frames) < 4:
        return False
    slope, level = np.polyfit(frames, values, 1)
    scatter = max(np.linalg.norm(values - level - slope * frames) / np.sqrt(len(frames) - 2), _LEAST_NOISE)
    return bool(slope * frames.std() * np.sqrt(len(frames)) / scatter < stdtrit(len(frames) - 2, 0.002))


def _with_weights(model: Model, diffusivity: float) -> Model:
    """The model with less weight on bright frames, or on those with a dim reference, if they prove noisier."""
    curve = model.solve(diffusivity).curve[0]
    squares = np.maximum((model.recovery.values - curve) ** 2, _LEAST_NOISE**2)
    growth = np.array([0, 0.5, 0.8, 0.95])[:, None]
    variances = np.vstack(
        [1 - growth + growth * curve**2, model.recovery.brightness ** np.array([[-1], [-2]])]
    )
    deviance = len(curve) * np.log((squares / variances).mean(axis=1)) + np.log(variances).sum(axis=1)
    if deviance[0] - deviance.min() < chdtri(1, 0.05):
        return model
    return replace(model, weights=variances[deviance.argmin()] ** -0.5)


def _with_delay(model: Model, diffusivity: float) -> Model:
    """The model with a bleach that ended before the first frame, if that fits clearly better."""
    slack = model.recovery.slack
    if not slack or _freedom(model) < 4:
        return model
    plain = model.solve(diffusivity).misfit[0]
    nearby = diffusivity * np.exp(np.linspace(-1, 1.5, 51))
    least = min(
        replace(model, delay=slack * part).solve(nearby).misfit.min() for part in (0.01, 0.05, 0.2, 0.5, 1)
    )
    gain = (plain - least) / _variance(model, least)
    return replace(model, delay=slack) if gain > stdtrit(_freedom(model) - 1, 0.995) ** 2 else model


def _doubts(single: Fit) -> list[str]:
    """Signs that the model or the lattice does not suit a recovery."""
    model, doubts = single.models[0], []
    recovery = model.recovery
    residuals = (recovery.values - single.curves[0])[recovery.before :]
    size = np.sqrt(np.mean(residuals**2))
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals) if size > 2e-3 else 0.0
    if correlation > 3.5 / np.sqrt(len(residuals)):
        doubts.append(
            "the residuals follow a trend, so the intervals are too narrow; check the geometry and the "
            "bleached region, and whether the molecule binds"
        )
    if single.diffusivity.upper > _WIDEST_USEFUL * single.diffusivity.lower:  # The best fit then says little.
        return doubts
    mobile = single.mobile_fraction
    if mobile is not None and (mobile.lower > 1.05 or mobile.upper < 0):
        doubts.append(
            f"a mobile fraction of {mobile.value:.2f} is impossible; check the geometry and the reference"
        )
    elif mobile is not None and mobile.upper - mobile.lower > 0.5:
        doubts.append("the data cannot determine D apart from the mobile fraction; record for longer")
    elif mobile is not None and mobile.lower < 0.01:
        doubts.append("the data cannot determine D: the recovery is not clearly above the noise")
    after = single.curves[0][recovery.before :]
    half = recovery.times[recovery.before :][np.argmax(np.abs(after - after[0]) >= np.ptp(after) / 2)]
    if single.diffusivity.value * half < 2 * model.response.spacing**2:
        doubts.append(
            "half of the recovery is over before molecules cross two cells; use a finer solver.spacing"
        )
    return doubts
