"""Fitting a movie: its brightness and drift in turns with D, and then what the result could be doubted for."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.binding import judge, with_binding
from ppmpy.analysis.frap.movie.camera import Spreading, model_frames, spread_blobs
from ppmpy.analysis.frap.movie.frames import FOR_FLIP
from ppmpy.analysis.frap.movie.model import MovieModel
from ppmpy.analysis.frap.movie.observation import POOR, Observation
from ppmpy.analysis.frap.movie.scene import interior, is_false_drift, unrest
from ppmpy.analysis.frap.result import Comparison, Fit, Fits, doubts, finish, widened
from ppmpy.analysis.frap.search import Best, Estimate, best_of, log_grid, minimise
from ppmpy.runtime.errors import InputError

_CLEAR_DRIFT, _CLEAR_AGE = 25.0, 9.0  # variances, by which the misfit must fall
_FIRMER = 10.0  # Where the fit is poor, the starting field is held to the first frame this much more.
_LASTING = 100.0  # About how many pixels and frames one movement of a living sample spans.
_MOST_ROUNDS = 8
_BRIGHTENING = 1.05  # Beyond this, the light has not just flickered.


def fit_movie(seen: Observation, *, binding: bool) -> Fits:
    """After one bleach or activation. For rank 0, within ``Simulator.serve``."""
    fitter = _Fitter(seen)
    reach = 100 * seen.simulator.size**2 if binding else seen.scene.reach * seen.movie.pixel.max() ** 2
    while True:
        model, best = fitter.settle(reach, binding=binding)
        if model.spreading.settled or best.values["D"] < model.ranges["D"][1] / 2:
            break
        reach = 16 * model.spreading.spreads[-1]
    chosen = alone = fitter.report(model, best)
    if alone.mobile_fraction and alone.mobile_fraction.upper < -0.1:
        raise InputError(f"{seen.movie.name}: its spot goes on darkening, and does not recover; {FOR_FLIP}")
    if binding:
        model, best = with_binding(model, best.values)
        model = fitter.brightened(model, best)
        chosen = fitter.report(model, minimise(model, best.values))
        judge(chosen, alone)
    chosen.frames = fitter.comparison(chosen)
    return Fits(chosen, alone)


class _Fitter:
    """The steps of one movie's fit, with what they share."""

    def __init__(self, seen: Observation) -> None:
        self.seen, self.movie, self.scene, self.simulator = seen, seen.movie, seen.scene, seen.simulator
        movie = seen.movie
        self._activates = seen.simulator.experiment.activates
        self._times = movie.times[movie.after] - movie.times[movie.after[0]]
        self._warnings, self._offset = list(seen.warnings), seen.offset
        #: Where each frame's content has moved to, in pixels.
        self._shifts = np.zeros((len(movie.frames), 2))
        #: By how much the residuals exceed the noise, which loosens the hold of the frames on the starting field.
        self._excess = 1.0

    def _spreading(self, reach: float) -> Spreading:
        seen = self.seen
        return self.simulator.ask(spread_blobs, seen.view, seen.blobs, seen.weighted(seen.brightness), reach)

    def _model(self, spreading: Spreading, offset: float, brightness: np.ndarray | None = None) -> MovieModel:
        """With the frames as they are shifted now."""
        movie, seen, count = self.movie, self.seen, len(self.movie.before)
        sums = np.array(
            [seen.moved_sums(movie.frames[n].astype(float) - offset, self._shifts[n]) for n in seen.used]
        )
        before, first = sums[:count, 0].mean(axis=0), sums[count, 0]
        full = seen.sums_of(seen.brightness) if self._activates else before
        uniform, level = seen.whiten @ full, self.scene.lit[self.scene.cell].mean() - offset
        full = np.maximum(full, 1e-2 * level * seen.blobs.sums(np.ones(seen.view.shape), np.zeros(2))[0])
        change = np.abs(first - before) / full
        restraint = np.sqrt(self._excess) / (full * (2 * change + 0.1 * change.max()))
        sums = sums @ seen.whiten.T
        data = sums[count:, 0]
        spot = seen.spot / (seen.spot @ (data[0] if self._activates else uniform))
        if brightness is None:
            brightness = self._positive(data @ uniform / (data[0] @ uniform))
        drifts = [
            course[movie.after, None] * sums[count:, 1 + axis] for course in self._courses for axis in (0, 1)
        ]
        recovery = seen.recovery(np.r_[sums[:count, 0] @ spot, data @ spot / brightness])
        last, spreads = self._times[-1], spreading.spreads
        fastest = 100 * spreads[-1] / self._times[1] if spreading.settled else spreads[-1] / last
        return MovieModel(
            recovery,
            spreading,
            data,
            brightness,
            uniform,
            seen.whiten,
            spot,
            np.array(drifts),
            {"D": (spreads[1] / last, fastest)},
            self.simulator.spacing,
            self._activates,
            restraint,
        )

    def _positive(self, brightness: np.ndarray) -> np.ndarray:
        if not (brightness > 0).all():
            raise InputError(
                f"{self.movie.name}: some frames are no brighter than the offset; check --offset"
            )
        return brightness

    @cached_property
    def _courses(self) -> np.ndarray:
        """The drift is a sum of these, for each frame: a steady one, and a bend that begins with the recovery."""
        times, movie = self.movie.times, self.movie
        since = (times - times[movie.after[0]]) / self._times[-1]
        return np.array([since - since[movie.before].mean(), since.clip(0) * (since - 1)])

    def brightened(self, model: MovieModel, best: Best) -> MovieModel:
        """The model with each frame's brightness brought up to date."""
        brightness, recovery = self._positive(model.better_brightness(best.values)), model.recovery
        values = np.r_[recovery.values[: recovery.before], model.data @ model.spot / brightness]
        return replace(model, brightness=brightness, recovery=replace(recovery, values=values))

    def _converge(self, model: MovieModel, best: Best) -> tuple[MovieModel, Best]:
        for _ in range(_MOST_ROUNDS):
            model, before = self.brightened(model, best), best.values["D"]
            best = minimise(model, best.values)
            if abs(best.values["D"] / before - 1) < 1e-3:
                break
        return model, best

    def settle(self, reach: float, *, binding: bool) -> tuple[MovieModel, Best]:
        """The best fit of diffusion alone, with those of the model's options that the frames ask for."""
        model, best, followed = self._follow_drift(spreading := self._spreading(reach))
        if model.variance(best.values) > POOR and self._excess == 1:
            # Where molecules bind, diffusion alone is expected to fit poorly, and the outline must show the drift.
            self.seen.weigh(
                None if binding else interior(self.scene), _LASTING * unrest(self.movie, self.scene)
            )
            if self.seen.weights is not None:
                spreading = self._spreading(reach)
            for _ in range(2):
                model = self._model(spreading, self._offset or 0.0)
                self._excess = _FIRMER * max(model.variance(self._search(model).values), 1)
            model, best, followed = self._follow_drift(spreading)
        if not followed:
            self._warnings.append("the drift of the stage could not be followed; register the frames first")
        for age in (self.scene.radius * self.movie.pixel.min()) ** 2 * np.array([0.03, 0.15, 0.75]):
            other = minimise(aged := replace(model, age=age), best.values)
            if best.misfit - other.misfit > _CLEAR_AGE * aged.variance(other.values) * (not model.age):
                model, best = self._converge(aged, other)
        mobile, error = model.shares(best.values, model.variance(best.values))[0]
        if mobile > 1 + 2 * error and not self._activates:
            model, best = self._converge(replace(model, is_all_mobile=True), best)
        return model, best

    def _search(self, model: MovieModel) -> Best:
        return best_of(model, [{"D": value} for value in log_grid(*model.ranges["D"], 1.0)], 1)

    def _follow_drift(self, spreading: Spreading) -> tuple[MovieModel, Best, bool]:
        """Shift the frames, if that fits clearly better, until they stand still; and say whether they came to."""
        self._shifts[:] = 0
        model = self._model(spreading, self._offset or 0.0)
        still = replace(model, drifts=model.drifts[:0])
        still, plain = self._converge(still, self._search(still))
        for _ in range(_MOST_ROUNDS):
            model, best = self._converge(model, self._search(model))
            if not self._shifts.any() and plain.misfit - best.misfit < _CLEAR_DRIFT * model.variance(
                best.values
            ):
                return still, plain, True
            step = self._courses.T @ model.solve(best.values).drift.reshape(-1, 2)
            if followed := bool(np.abs(step).max() < 0.02 * self.seen.blobs.finest):
                break
            self._shifts += step
            model = self._model(spreading, self._offset or 0.0, model.brightness)
        if is_false_drift(self.movie, self.scene, self._shifts):
            self._shifts[:] = 0
            return still, plain, True
        return *self._converge(model, best), followed

    def report(self, model: MovieModel, best: Best) -> Fit:
        """The fit with its intervals, its warnings and what it assumed."""
        movie, result = self.movie, finish(model, best)
        self.seen.add_method_error(result)
        found = doubts(result, trend=False)
        if (rise := model.brightness[-3:].mean()) > _BRIGHTENING and not self._activates:
            found.append(
                f"the frames hold {rise - 1:.0%} more light in the end than the model, so molecules come in where the "
                "geometry has a wall, or the focus drifts, and D may be far off; check the geometry and --origin"
            )
        result.warnings = (
            self._warnings + result.warnings + found + self._misfit(result) + self._unknown_offset(result)
        )
        drift = np.abs(self._shifts[movie.after[-1]] - self._shifts[movie.after[0]]).max()
        result.assumed = [
            "nothing about the bleach: the starting field is fitted to the frames",
            *self.seen.assumed(self._offset or 0.0),
            *["all pixels fit poorly, so only the spot's surroundings count"]
            * (self.seen.weights is not None),
            f"as fitted, the light ends at {model.brightness[-1]:.1%}, and the stage drifts {drift:.2g} pixels",
        ]
        return result

    def _misfit(self, result: Fit) -> list[str]:
        """Where the model does not hold, see how D depends on the frames that are used, and cover that."""
        model, values = result.models[0], result.values[0]
        excess = np.sqrt((model.solve(values).residuals ** 2).sum() / model.freedom)
        if model.variance(values) < POOR:
            return []
        count, recovery = max(len(model.data) // 3, 4), model.recovery
        early = replace(
            model,
            recovery=replace(recovery, times=recovery.times[: recovery.before + count]),
            data=model.data[:count],
            brightness=model.brightness[:count],
            drifts=model.drifts[:, :count],
        )
        other = minimise(early, values).values["D"]
        result.diffusivity = widened(result.diffusivity, max(other / values["D"], values["D"] / other))
        return [
            f"the frames differ from the model by {excess:.2g} times their noise, or along a trend. The first {count} "
            f"alone give D = {other:.3g} um^2/s, which the interval covers; look at the residuals, check the "
            "geometry" + ", and whether the molecule binds (--model binding)" * (not result.rates)
        ]

    def _unknown_offset(self, result: Fit) -> list[str]:
        """The offset matters as far as the light fades. It cannot be above the darkest part of a frame."""
        model, values = result.models[0], result.values[0]
        if self._offset is not None or np.ptp(model.brightness) < 0.02 or result.rates:
            return []
        first, last = (self.movie.frames[n].mean(dtype=float) for n in self.movie.after[[0, -1]])
        # Nor is it so high that the light would have faded to under a quarter.
        darkest = self.movie.darkest()
        offset = float(np.clip((4 * last - first) / 3, darkest / 2, darkest)) if darkest > 0 else 0.0
        other = replace(self._model(model.spreading, offset), age=model.age)
        other = replace(other, drifts=other.drifts[: len(model.drifts)])
        value = self._converge(other, minimise(other, values))[1].values["D"]
        (found, lower, upper), factor = result.diffusivity, value / values["D"]
        result.diffusivity = Estimate(found, lower * min(factor, 1), upper * max(factor, 1))
        if abs(factor - 1) < 0.03:
            return []
        return [
            f"the light fades, and nothing shows the camera's offset: if it is {offset:.4g} and not 0, "
            f"D is {value:.3g} um^2/s, which the interval covers; state it with --offset"
        ]

    def comparison(self, result: Fit) -> Comparison:
        """A few frames and their models, without the offset, the fading and the drift."""
        model, movie = result.models[0], self.movie
        solution = model.solve(result.values[0])
        shown = self.seen.shown
        timing = np.concatenate([solution.timing[shown], solution.timing.mean(axis=0)[None]])
        starts, spreads = solution.starts @ model.spreading.fields.T, model.spreading.spreads
        moving = self.simulator.ask(
            model_frames, self.seen.view, self.seen.blobs, self.seen.brightness, spreads, starts, timing
        )

        def corrected(k: int) -> np.ndarray:
            frame, shift = movie.frames[movie.after[k]].astype(float), self._shifts[movie.after[k]]
            frame = ndimage.shift(frame, -shift[::-1], order=1, mode="nearest") if shift.any() else frame
            return (frame - (self._offset or 0.0)) / model.brightness[k]

        mean = sum(map(corrected, range(len(movie.after)))) / len(movie.after)
        predicted = mean + moving[:-1] - moving[-1]
        return self.seen.comparison(map(corrected, shown), predicted)
