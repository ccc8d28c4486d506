"""The result of a fit, and the ways to it that tables and movies share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.search import (
    SHARED,
    Best,
    Estimate,
    Joint,
    Problem,
    Values,
    intervals,
    minimise,
    misfit,
    student_t,
)

#: Of the level before the bleach. Simulations are no more exact than this.
LEAST_NOISE = 1e-4
#: A further parameter must explain more than a lattice's error, which is like noise of this size, to be needed.
LATTICE_NOISE = 3e-3
WIDEST_USEFUL = 10.0


class RecordingModel(Problem, Protocol):
    """A model of one recording, be that a table's curve or a movie."""

    @property
    def recovery(self) -> Recovery: ...

    @property
    def freedom(self) -> int:
        """The number of data less that of the parameters."""

    @property
    def spacing(self) -> float:
        """Of the simulation's lattice, in µm."""

    def variance(self, values: Values) -> float:
        """That of the noise in a residual, as these values leave it."""

    def curve(self, values: Values) -> np.ndarray:
        """What it predicts for ``recovery.values``."""

    def shares(self, values: Values, variance: float) -> np.ndarray:
        """The mobile fraction and the depth, each with its standard error at a fixed D; NaN if unknown."""


class Binding(NamedTuple):
    """The rates of binding, in 1/s, and the comparison with diffusion alone."""

    on: Estimate
    off: Estimate
    determined: list[str]
    fits_better: bool
    p_value: float
    diffusion_alone: Estimate


class Comparison(NamedTuple):
    """Some frames of a movie at their ``times``, and their models. ``extent`` is left, right, bottom and top in µm."""

    times: np.ndarray
    data: np.ndarray
    model: np.ndarray
    extent: tuple[float, float, float, float]


@dataclass
class Fit:
    """The result for one recovery, or for several that share one diffusivity, in µm²/s.

    Attributes:
        values: The best parameters of each of ``models``.
        assumed: What was taken for granted about the experiment.
    """

    diffusivity: Estimate
    mobile_fraction: Estimate | None
    bleach_depth: Estimate | None
    models: list[Any]
    values: list[Values]
    warnings: list[str]
    assumed: list[str] = field(default_factory=list)
    rates: dict[str, Estimate] = field(default_factory=dict)
    binding: Binding | None = None
    frames: Comparison | None = None

    @property
    def misfit(self) -> float:
        return sum(map(misfit, self.models, self.values))


class Fits(NamedTuple):
    """The fit that was asked for, and that of diffusion alone. Without binding they are the same."""

    chosen: Fit
    alone: Fit


def finish(model: RecordingModel, best: Best) -> Fit:
    """The fit of one recording, with its intervals, from the ``best`` values that a search has found."""
    variance = model.variance(best.values)
    names = [name for name in SHARED if name in model.ranges]
    best, found = intervals(model, best, names, variance * student_t(model.freedom) ** 2)
    return assemble([model], [best.values], [variance], found)


def assemble(
    models: Sequence[RecordingModel],
    values: list[Values],
    variances: Sequence[float],
    found: dict[str, Estimate],
) -> Fit:
    """Add the mobile fraction and the depth to the estimates of the shared parameters."""
    value, lower, upper = found["D"]
    ends, shares, errors = (max(lower, value / 100), min(upper, value * 100)), [], []
    for model, own, variance in zip(models, values, variances, strict=True):
        tried = [own, *(minimise(model, own | {"D": end}, ["D"]).values for end in ends)]
        estimates = np.array([model.shares(one, variance) for one in tried])
        shares.append(estimates[:, :, 0])
        errors.append(student_t(model.freedom) * estimates[0, :, 1])
    mobile, depth = (_mean(np.array(shares)[:, :, i], np.array(errors)[:, i]) for i in (0, 1))
    rates = {name: found[name] for name in found if name != "D"}
    return Fit(found["D"], mobile, depth, list(models), values, _open_ends(found["D"]), rates=rates)


def pool(fits: Sequence[Fit]) -> Fit:
    """One diffusivity, and one pair of rates, for recordings with their own depths, mobile fractions and noise."""
    models, own = [single.models[0] for single in fits], [single.values[0] for single in fits]
    variances = [model.variance(values) for model, values in zip(models, own, strict=True)]
    joint = Joint(models, variances)
    names = [name for name in SHARED if name in joint.ranges]
    logs = np.log([[values[name] for name in names] for values in own])
    starts = [
        joint.join(own, dict(zip(names, np.exp(row), strict=True)))
        for row in (np.median(logs, axis=0), *logs)
    ]
    tried = [starts[0], min(starts[1:], key=lambda start: misfit(joint, start))]
    best = min((minimise(joint, start) for start in tried), key=lambda one: one.misfit)
    best, found = intervals(joint, best, names, student_t(sum(model.freedom for model in models)) ** 2)
    apart = sum(single.misfit / variance for single, variance in zip(fits, variances, strict=True))
    differ = best.misfit - apart > chdtri(len(names) * (len(fits) - 1), 0.01)
    pooled = assemble(models, [joint.split(best.values, k) for k in range(len(fits))], variances, found)
    if differ:
        factors = np.exp(student_t(len(fits) - 1) * logs.std(axis=0, ddof=1) / np.sqrt(len(fits)))
        found = {name: widened(found[name], factor) for name, factor in zip(names, factors, strict=True)}
        pooled.diffusivity, pooled.rates = found.pop("D"), found
        pooled.warnings.append(
            "the recordings differ in D by more than their noise; the interval covers that scatter"
        )
    return pooled


def widened(estimate: Estimate, factor: float) -> Estimate:
    """With an interval that reaches at least this ``factor`` to each side."""
    value, lower, upper = estimate
    return Estimate(value, min(lower, value / factor), max(upper, value * factor))


def correlation(residuals: np.ndarray) -> float:
    """Between the residuals of successive frames, which are along the first axis."""
    return float((residuals[1:] * residuals[:-1]).sum() / ((residuals**2).sum() + 1e-300))


def half_time(single: Fit) -> float:
    """The time of the first frame in which half of the fitted recovery is over."""
    recovery = single.models[0].recovery
    after = single.models[0].curve(single.values[0])[recovery.before :]
    return float(recovery.times[recovery.before :][np.argmax(np.abs(after - after[0]) >= np.ptp(after) / 2)])


def follows_a_trend(single: Fit) -> bool:
    """Whether the residuals of its curve do."""
    recovery = single.models[0].recovery
    residuals = (recovery.values - single.models[0].curve(single.values[0]))[recovery.before :]
    return bool(
        np.sqrt(np.mean(residuals**2)) > 2e-3 and correlation(residuals) > 3.5 / np.sqrt(len(residuals))
    )


def doubts(single: Fit, *, trend: bool = True) -> list[str]:
    """Signs that the model or the lattice does not suit a recovery. A movie has its own test for a ``trend``."""
    model, found = single.models[0], []
    if trend and follows_a_trend(single):
        found.append(
            "the residuals follow a trend, so the intervals are too narrow; check the geometry and the "
            "bleached region" + ", and whether the molecule binds (--model binding)" * (not single.rates)
        )
    mobile, depth = single.mobile_fraction, single.bleach_depth
    if depth is not None and depth.lower > 1.05:
        found.append(
            f"a bleach depth of {depth.value:.2f} is impossible, as no more than all molecules can be bleached; "
            "check --bleach-time and the background, or give bleach.duration"
        )
    if single.diffusivity.upper > WIDEST_USEFUL * single.diffusivity.lower:  # The best fit then says little.
        return found
    if mobile is not None and (mobile.lower > 1.05 or mobile.upper < 0):
        found.append(
            f"a mobile fraction of {mobile.value:.2f} is impossible; check the geometry and the reference"
        )
    elif mobile is not None and mobile.upper - mobile.lower > 0.5:
        found.append("the data cannot determine D apart from the mobile fraction; record for longer")
    elif mobile is not None and mobile.lower < 0.01:
        found.append("the data cannot determine D: the recovery is not clearly above the noise")
    if single.diffusivity.value * half_time(single) < 2 * model.spacing**2:
        found.append(
            "half of the recovery is over before molecules cross two cells; use a finer solver.spacing"
        )
    return found


def _open_ends(diffusivity: Estimate) -> list[str]:
    _, lower, upper = diffusivity
    if upper == np.inf and lower == 0:
        return ["the data cannot determine D: every value fits about as well"]
    if upper == np.inf:
        return [f"the data cannot determine D, only that it is above {lower:.3g} um^2/s; take faster frames"]
    if lower == 0:
        return [f"the data cannot determine D, only that it is below {upper:.3g} um^2/s; record for longer"]
    if upper > WIDEST_USEFUL * lower:
        return [f"the data cannot determine D to better than a factor of {upper / lower:.0f}"]
    return []


def _mean(values: np.ndarray, errors: np.ndarray) -> Estimate | None:
    """The mean over recoveries, from their ``values`` at D and at the ends of its interval.

    Its interval joins the ``errors`` at fixed D with the change over D, or covers the scatter.
    """
    known = np.isfinite(values[:, 0])
    if not (count := int(known.sum())):
        return None
    mean, error = values[known].mean(axis=0), np.linalg.norm(errors[known]) / count
    scatter = student_t(count - 1) * values[known, 0].std(ddof=1) / np.sqrt(count) if count > 1 else 0.0
    down, up = np.maximum(np.hypot(error, [mean[0] - mean.min(), mean.max() - mean[0]]), scatter)
    return Estimate(float(mean[0]), float(mean[0] - down), float(mean[0] + up))
