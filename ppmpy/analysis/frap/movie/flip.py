"""Fitting a movie of FLIP: the model of a table's curve, with the blobs in place of one measured region.

The bleaching goes on among the frames, so no starting field can stand for it. The case says where and when the beam
is on, and the frames show how strong it is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.binding import judge, with_binding
from ppmpy.analysis.frap.curve_model import DOSES, FADING, CurveModel
from ppmpy.analysis.frap.modes import SEEN, Modes
from ppmpy.analysis.frap.movie.blobs import Blobs
from ppmpy.analysis.frap.movie.camera import Camera, View
from ppmpy.analysis.frap.movie.observation import POOR, Observation
from ppmpy.analysis.frap.result import Comparison, Fit, Fits, correlation, doubts, finish, widened
from ppmpy.analysis.frap.search import Best, Values, best_of, log_grid, minimise, misfit
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce

#: The share by which a lamp may flicker from frame to frame. The total light tells no more than that allows.
_FLICKER = 0.005


@dataclass(frozen=True, eq=False, kw_only=True)
class FlipModel(CurveModel):
    """The sums of frame n are o + (S - o) (1 - f b(t)) exp(-k n), where b is the dark share that each blob sees.

    S is the mean of the frames before the bleaching, f the share of it that comes from the geometry, and o what the
    parameter ``offset`` adds, which is a share of the darkest level. ``weights`` are those of the frames.

    Attributes:
        data: The sums under the blobs, as [frame, blob].
        inside: f.
        darkest: The sums of an even frame that is as dark as the darkest part of any.
        whiten, spot: As in ``Observation``, but both act on the blobs' own sums.
    """

    data: np.ndarray
    inside: np.ndarray
    darkest: np.ndarray
    whiten: np.ndarray
    spot: np.ndarray

    @property
    def freedom(self) -> int:
        return max((len(self.data) - 1) * len(self.whiten) - len(self.ranges), 1)

    def fading(self, values: Values) -> np.ndarray:
        """The brightness of each frame, beside those before the bleaching."""
        frames = self.recovery.frames
        return np.exp(
            -(self.given | values)["fading"] * (frames - frames[: self.recovery.before].mean()) / frames[-1]
        )

    def _light(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The sums of each frame without the offset, and the offset's."""
        offset = values.get("offset", 0.0) * self.darkest
        full = self.data[: self.recovery.before].mean(axis=0) - offset
        return self.fading(values)[:, None] * full * (1 - self.inside * self.losses(values)[SEEN][1:]), offset

    def curve(self, values: Values) -> np.ndarray:
        light, offset = self._light(values)
        return (light + offset) @ self.spot

    def residuals(self, values: Values) -> np.ndarray:
        light, offset = self._light(values)
        left = (self.data - light - offset) @ self.whiten.T * self.weights[:, None]
        # The noise of the frames before the bleaching is in S, and so in every frame, as far as that is bright.
        course = light[:, 0] * self.weights
        return (left - np.outer(course, course @ left) / (course @ course + 1e-300)).ravel()

    def trend(self, values: Values) -> float:
        """How many residuals in a row count as one."""
        alike = np.clip(correlation(self.residuals(values).reshape(len(self.data), -1)), 0, 0.9)
        return float((1 + alike) / (1 - alike))

    def variance(self, values: Values) -> float:
        return max(misfit(self, values) / self.freedom * self.trend(values), 1e-12)


def fit_flip(seen: Observation, *, binding: bool) -> Fits:
    """For rank 0, within ``Simulator.serve``."""
    model, best = _settle(seen)
    other = None
    away = ndimage.distance_transform_edt(~seen.scene.spot) / seen.scene.radius
    if model.trend(best.values) > POOR and not binding and (away[seen.scene.cell] > 1).mean() > 0.3:
        # Away from the beam, only how much it takes matters, and not its shape.
        other = best.values["D"]
        seen.weigh((4 * away - 3).clip(0, 1))
        model, best = _settle(seen)
    chosen = alone = _report(seen, model, best, other)
    if binding:
        chosen = _report(seen, *with_binding(model, best.values), None)
        judge(chosen, alone)
    chosen.frames = _comparison(seen, chosen)
    return Fits(chosen, alone)


def _settle(seen: Observation) -> tuple[FlipModel, Best]:
    """The best fit of diffusion alone, on modes that reach far enough, with each frame weighed by its noise."""
    reach = seen.simulator.size**2
    while True:
        model = _model(seen, reach)
        best = _search(model)
        if model.modes.settled or best.values["D"] * model.recovery.times[-1] < reach / 2:
            break
        reach *= 8
    if (
        best.misfit
        > 0.5 * minimise(model, best.values | {"dose": 0.0}, ["D", "dose", "mobile", "delay"]).misfit
    ):
        raise InputError(
            f"{seen.movie.name} shows no bleach that spreads from regions.{model.observed}; "
            "check that region, --origin and --pixel"
        )
    squares = (model.residuals(best.values).reshape(len(model.data), -1) ** 2).mean(axis=1)
    model = replace(
        model, weights=ndimage.uniform_filter1d(squares, 5).clip(min=np.median(squares) / 4) ** -0.5
    )
    return model, minimise(model, best.values)


def _model(seen: Observation, reach: float) -> FlipModel:
    movie, simulator, experiment = seen.movie, seen.simulator, seen.simulator.experiment
    assert experiment.light is not None
    modes, totals = simulator.ask(_seen_modes, seen.view, seen.blobs, seen.weighted(seen.brightness), reach)
    data = np.array([seen.sums_of(movie.frames[n] - float(seen.offset or 0)) for n in seen.used])
    full = data[: len(movie.before)].mean(axis=0)
    uniform, spot = seen.whiten @ full, seen.spot @ seen.whiten
    size = np.linalg.norm(uniform)
    steadied = (
        np.eye(len(uniform)) - np.outer(uniform, uniform) * (1 - 1 / np.hypot(1, _FLICKER * size)) / size**2
    )
    recovery = seen.recovery(data @ spot / (full @ spot))
    times = recovery.times[recovery.times > 0]
    ranges = {
        "D": (1e-2 * simulator.spacing**2 / times[-1], 1e3 * simulator.size**2 / times[0]),
        "dose": DOSES,
        "mobile": (0.0, 1.5),
        "delay": (0.0, recovery.gap),
    }
    given = {"duration": experiment.light.duration or 0.0}
    if experiment.imaging.fading is None:
        ranges["fading"] = (-0.1, FADING[1])  # Noise may make none seem less than none.
    else:
        given["fading"] = experiment.imaging.fading * np.ptp(movie.times[: movie.after[-1] + 1])
    if seen.offset is None:
        ranges["offset"] = (-0.1, 1.1)
    return FlipModel(
        recovery,
        modes,
        experiment.light.region,
        None,
        np.ones(len(data)),
        ranges,
        given,
        experiment.pulse_starts(times[-1] + recovery.gap),
        data=data,
        inside=np.divide(totals, full, out=np.zeros(len(full)), where=full > 0).clip(0, 1),
        darkest=seen.sums_of(np.full(seen.view.shape, movie.darkest())),
        whiten=steadied @ seen.whiten,
        spot=spot / (full @ spot),
    )


def _search(model: FlipModel) -> Best:
    """The misfit jumps where a pulse passes a frame, so the start of the pulses is tried throughout its range."""
    guesses = {"mobile": 0.9, "fading": 0.0, "offset": 0.5}
    start = {name: value for name, value in guesses.items() if name in model.ranges}
    delays = model.ranges["delay"][1] * (np.arange(8) + 0.5) / 8
    starts = [
        start | {"D": diffusivity, "dose": dose, "delay": delays[4]}
        for diffusivity in log_grid(10 * model.ranges["D"][0], model.ranges["D"][1] / 100, 1.5)
        for dose in (0.05, 0.3, 2, 12, 100)
    ]
    rough = best_of(model, starts, 2)
    return best_of(model, [rough.values, *(rough.values | {"delay": delay} for delay in delays)], 4)


def _report(seen: Observation, model: FlipModel, best: Best, with_the_spot: float | None) -> Fit:
    """``with_the_spot`` is the D that all pixels gave, if those of the spot were then left out."""
    result = finish(model, best)
    values = result.values[0]
    seen.add_method_error(result)
    result.warnings = seen.warnings + result.warnings + doubts(result, trend=False)
    if with_the_spot is not None:
        result.diffusivity = widened(
            result.diffusivity, max(with_the_spot / values["D"], values["D"] / with_the_spot)
        )
        result.warnings.append(
            f"the frames differ from the model along a trend, so the spot is left out. With it, D is "
            f"{with_the_spot:.3g} um^2/s, and both may be off; look at the residuals, and check the geometry, "
            "the bleach's region, duration and blur, whether the cell moves, and whether the molecule binds "
            "(--model binding)"
        )
    elif model.trend(values) > POOR:
        result.warnings.append(
            "the frames differ from the model along a trend, so the intervals are too narrow; look at the residuals, "
            "and check the geometry and the bleach's region, duration and blur"
        )
    start = model.recovery.bleach_time - values["delay"]
    result.assumed = [
        f"bleaching began at {start:.4g} s, and went on as the case says; that time and its strength are fitted",
        *seen.assumed(_offset(seen, values)),
        f"the imaging fades the light to {model.fading(values)[-1]:.1%} (imaging.fading), and the stage does not drift",
    ]
    return result


def _offset(seen: Observation, values: Values) -> float:
    return values["offset"] * seen.movie.darkest() if seen.offset is None else seen.offset


def _comparison(seen: Observation, result: Fit) -> Comparison:
    model, values = result.models[0], result.values[0]
    shown, offset = model.recovery.before + seen.shown, _offset(seen, values)
    pulses, times = model.timing(model.given["duration"], values["delay"])
    rates, mobile = (values["on"], values["off"]) if "on" in values else None, values.get("mobile", 1.0)
    dark = mobile * model.modes.dark_modes(pulses, times[shown], values["D"], values["dose"], rates)
    doses, lit = values["dose"] * pulses.done_by(times[shown]), seen.scene.lit - offset
    lost = seen.simulator.ask(_lost_light, seen.view, lit, dark, 1 - mobile, doses)
    frames = (seen.movie.frames[seen.used[shown]] - float(offset)) / model.fading(values)[shown, None, None]
    return seen.comparison(frames, lit - lost)


def _seen_modes(
    simulator: Simulator, view: View, blobs: Blobs, brightness: np.ndarray, reach: float
) -> tuple[Modes, np.ndarray]:
    """The modes with their means under the blobs, and the blobs' sums of the concentration 1. Collective."""
    simulator.require_memory(len(blobs))
    shares = Camera(simulator, view).under_blobs(blobs, brightness)
    totals = allreduce(simulator.comm, shares.sum(axis=1, dtype=float))
    # Where noise is all the light, the sum may be about 0, and so is that blob's share in the geometry.
    shares /= np.where(totals > 1e-6 * totals.max(), totals, np.inf)[:, None]
    return simulator.simulate_modes(reach, shares), totals


def _lost_light(
    simulator: Simulator,
    view: View,
    brightness: np.ndarray,
    dark: np.ndarray,
    fixed: float,
    doses: np.ndarray,
) -> np.ndarray:
    """Frames of the ``dark`` sums of the modes, and of the ``fixed`` share of molecules after some ``doses``."""
    camera, lit, fields = Camera(simulator, view), simulator.illumination, dark @ simulator.mode_fields
    for field, dose in zip(fields, doses, strict=True):
        field[lit.rows] -= fixed * np.expm1(-dose * lit.effective(dose))
    return np.array([camera.image(field) for field in fields]) * camera.gain(brightness)
