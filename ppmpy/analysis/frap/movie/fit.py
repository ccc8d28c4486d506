"""Fitting a movie: its brightness and drift in turns with D, and then what the result could be doubted for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.binding import judge, with_binding
from ppmpy.analysis.frap.movie.blobs import Blobs
from ppmpy.analysis.frap.movie.camera import Spreading, View, model_frames, spread_blobs, uniform_frame
from ppmpy.analysis.frap.movie.frames import Movie
from ppmpy.analysis.frap.movie.geometry import level_outside, placement_doubts
from ppmpy.analysis.frap.movie.model import MovieModel
from ppmpy.analysis.frap.movie.scene import Scene, is_false_drift, unrest
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.result import Comparison, Fit, Fits, doubts, finish, widened
from ppmpy.analysis.frap.search import Best, Estimate, best_of, log_grid, minimise
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.runtime.errors import InputError

#: What the lattice and the blobs leave uncertain of D and the rates, however little noise there is.
METHOD_ERROR = 0.02
_CLEAR_DRIFT, _CLEAR_AGE = 25.0, 9.0  # variances, by which the misfit must fall
_POOR = 2.5  # Residuals with this many times the variance of the noise are more than noise.
_FIRMER = 10.0  # With such residuals, the starting field is held to the first frame this much more.
_LASTING = 100.0  # About how many pixels and frames one movement of a living sample spans.
_MOST_ROUNDS, _SHOWN = 8, 4


def fit_movie(
    movie: Movie, scene: Scene, simulator: Simulator, origin: np.ndarray, *, binding: bool = False
) -> Fits:
    """``origin`` is where the first pixel's corner lies in the geometry. For rank 0, within ``Simulator.serve``."""
    fitter = _Fitter(movie, scene, simulator, origin)
    reach = 100 * simulator.size**2 if binding else scene.reach * movie.pixel.max() ** 2
    while True:
        model, best = fitter.settle(fitter.spreading(reach))
        if model.spreading.settled or best.values["D"] < model.ranges["D"][1] / 2:
            break
        reach = 16 * model.spreading.spreads[-1]
    chosen = alone = fitter.report(model, best)
    if binding:
        model, best = with_binding(model, best.values)
        model = fitter.brightened(model, best)
        chosen = fitter.report(model, minimise(model, best.values))
        judge(chosen, alone)
    chosen.frames = fitter.comparison(chosen)
    return Fits(chosen, alone)


@dataclass
class _Fitter:
    """The steps of one movie's fit, with what they share."""

    movie: Movie
    scene: Scene
    simulator: Simulator
    origin: np.ndarray

    def __post_init__(self) -> None:
        movie, scene, experiment = self.movie, self.scene, self.simulator.experiment
        blur, plane = np.array(experiment.imaging.blur or (0.0, 0.0, 0.0)), movie.placement.focal_plane
        if plane is not None and not blur[2]:
            raise InputError(
                "--focal-plane needs the depth of focus: give imaging.blur, with a length along z"
            )
        self._activates, self._times = (
            experiment.activates,
            movie.times[movie.after] - movie.times[movie.after[0]],
        )
        self._view = View((scene.lit.shape[0], scene.lit.shape[1]), movie.pixel, self.origin, blur, plane)
        self._warnings, self._offset = list(movie.warnings), scene.offset
        self._uniform = self.simulator.ask(uniform_frame, self._view)
        self._warnings += placement_doubts(movie, scene, self._uniform, self.origin, self._activates)
        if movie.offset is None:
            self._offset = level_outside(scene, self._uniform)
        least = max(
            1.5,
            *blur[:2] / movie.pixel,
            *self.simulator.species.compartment.lattice.spacing[:2] / movie.pixel,
        )
        self._blobs = Blobs.around(scene, least)
        self._weigh(scene.variance)
        #: Where each frame's content has moved to, in pixels.
        self._shifts = np.zeros((len(movie.frames), 2))
        #: By how much the residuals exceed the noise, which loosens the hold of the frames on the starting field.
        self._excess = 1.0

    def _weigh(self, variance: np.ndarray) -> None:
        """Find the combinations of the blobs' sums whose noise is independent, given that of the pixels."""
        covariance = self._blobs.covariance(self.scene.variance)
        scales = np.diag(covariance) ** -0.5
        squares, turn = np.linalg.eigh(covariance * np.outer(scales, scales))
        # Blobs overlap, and what little tells some of them apart is finer than the model is exact.
        self._whiten = (turn[:, squares > 1e-3] / np.sqrt(squares[squares > 1e-3])).T * scales
        if variance is not self.scene.variance:
            squares, turn = np.linalg.eigh(self._whiten @ self._blobs.covariance(variance) @ self._whiten.T)
            self._whiten = (turn / np.sqrt(squares)).T @ self._whiten
        #: The weights on those combinations that come closest to the spot's outline.
        self._spot = self._whiten @ self._sums_of(self.scene.spot * variance)

    @cached_property
    def _brightness(self) -> np.ndarray:
        """What the concentration 1 looks like. After an activation only the geometry tells, up to a factor."""
        if not self._activates:
            return self.scene.lit - (self._offset or 0.0)
        shape, spot = self._uniform / self._uniform.max(), self.scene.spot
        if shape.min() > 0.2:  # The geometry fills the frame, and its blurred rim is no part of the sample.
            shape = np.ones(shape.shape)
        return (
            shape
            * (self.movie.frames[self.movie.after[0]][spot].mean() - (self._offset or 0.0))
            / shape[spot].mean()
        )

    def spreading(self, reach: float) -> Spreading:
        return self.simulator.ask(spread_blobs, self._view, self._blobs, self._brightness, reach)

    def _model(self, spreading: Spreading, offset: float, brightness: np.ndarray | None = None) -> MovieModel:
        """With the frames as they are shifted now."""
        movie, blobs = self.movie, self._blobs
        used, count = np.r_[movie.before, movie.after], len(movie.before)
        sums = np.array([blobs.sums(movie.frames[n].astype(float) - offset, self._shifts[n]) for n in used])
        before, first = sums[:count, 0].mean(axis=0), sums[count, 0]
        full = self._sums_of(self._brightness) if self._activates else before
        uniform, level = self._whiten @ full, self.scene.lit[self.scene.cell].mean() - offset
        full = np.maximum(full, 1e-2 * level * self._sums_of(np.ones(self._view.shape)))
        change = np.abs(first - before) / full
        restraint = np.sqrt(self._excess) / (full * (2 * change + 0.1 * change.max()))
        sums = sums @ self._whiten.T
        data = sums[count:, 0]
        spot = self._spot / (self._spot @ (data[0] if self._activates else uniform))
        if brightness is None:
            brightness = data @ uniform / (data[0] @ uniform)
        drifts = [
            course[movie.after, None] * sums[count:, 1 + axis] for course in self._courses for axis in (0, 1)
        ]
        start = float(movie.times[movie.after[0]])
        recovery = Recovery(
            movie.name,
            times=movie.times[used] - start,
            values=np.r_[sums[:count, 0] @ spot, data @ spot / brightness],
            frames=used,
            brightness=np.ones(len(used)),
            before=count,
            bleach_time=start,
            slack=0.0,
            reference_loss=None,
            scaled=True,
            columns=movie.sources,
            warnings=[],
        )
        last, spreads = self._times[-1], spreading.spreads
        fastest = 100 * spreads[-1] / self._times[1] if spreading.settled else spreads[-1] / last
        return MovieModel(
            recovery,
            spreading,
            data,
            brightness,
            uniform,
            self._whiten,
            spot,
            np.array(drifts),
            {"D": (spreads[1] / last, fastest)},
            self.simulator.spacing,
            self._activates,
            restraint,
        )

    def _sums_of(self, image: np.ndarray) -> np.ndarray:
        return self._blobs.sums(image, np.zeros(2))[0]

    @cached_property
    def _courses(self) -> np.ndarray:
        """The drift is a sum of these, for each frame: a steady one, and a bend that begins with the recovery."""
        times, movie = self.movie.times, self.movie
        since = (times - times[movie.after[0]]) / self._times[-1]
        return np.array([since - since[movie.before].mean(), since.clip(0) * (since - 1)])

    def brightened(self, model: MovieModel, best: Best) -> MovieModel:
        """The model with each frame's brightness brought up to date."""
        brightness, recovery = model.better_brightness(best.values), model.recovery
        if not (brightness > 0).all():
            raise InputError(
                f"{self.movie.name}: some frames are no brighter than the offset; check --offset"
            )
        values = np.r_[recovery.values[: recovery.before], model.data @ model.spot / brightness]
        return replace(model, brightness=brightness, recovery=replace(recovery, values=values))

    def _converge(self, model: MovieModel, best: Best) -> tuple[MovieModel, Best]:
        for _ in range(_MOST_ROUNDS):
            model, before = self.brightened(model, best), best.values["D"]
            best = minimise(model, best.values)
            if abs(best.values["D"] / before - 1) < 1e-3:
                break
        return model, best

    def settle(self, spreading: Spreading) -> tuple[MovieModel, Best]:
        """The best fit of diffusion alone, with those of the model's options that the frames ask for."""
        model, best, followed = self._follow_drift(spreading)
        if model.variance(best.values) > _POOR and self._excess == 1:
            self._weigh(self.scene.variance + _LASTING * unrest(self.movie, self.scene))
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
            if followed := bool(np.abs(step).max() < 0.02 * self._blobs.finest):
                break
            self._shifts += step
            model = self._model(spreading, self._offset or 0.0, model.brightness)
        if is_false_drift(self.movie, self.scene, self._shifts):
            self._shifts[:] = 0
            return still, plain, True
        return *self._converge(model, best), followed

    def report(self, model: MovieModel, best: Best) -> Fit:
        """The fit with its intervals, its warnings and what it assumed."""
        movie, imaging = self.movie, self.simulator.experiment.imaging
        result = finish(model, best)
        error = np.hypot(METHOD_ERROR, (model.spacing / (self.scene.radius * movie.pixel.min())) ** 2 / 2)
        result.diffusivity = _with_error(result.diffusivity, error)
        result.rates = {name: _with_error(rate, 2 * error) for name, rate in result.rates.items()}
        found = [text for text in doubts(result) if "follow a trend" not in text]
        result.warnings = (
            self._warnings + result.warnings + found + self._misfit(result) + self._unknown_offset(result)
        )
        drift = np.abs(self._shifts[movie.after[-1]] - self._shifts[movie.after[0]]).max()
        result.assumed = [
            "nothing about the bleach: the starting field is fitted to the frames",
            "the microscope has " + ("the case's blur" if imaging.blur else "no blur (imaging.blur)"),
            "a frame is the sum along z (--focal-plane)"
            if self._view.focal_plane is None
            else "a frame shows the focal plane",
            f"the camera's offset is {self._offset or 0:.5g} (--offset)",
            f"as fitted, the light fades to {model.brightness[-1]:.1%}, and the stage drifts {drift:.2g} pixels",
        ]
        return result

    def _misfit(self, result: Fit) -> list[str]:
        """Where the model does not hold, see how D depends on the frames that are used, and cover that."""
        model, values = result.models[0], result.values[0]
        excess = np.sqrt((model.solve(values).residuals ** 2).sum() / model.freedom)
        if model.variance(values) < _POOR:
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
        frames = (self.movie.frames[n].astype(float) for n in self.movie.after[[0, -1]])
        offset = 0.5 * min(ndimage.gaussian_filter(frame, self.movie.spot_scale).min() for frame in frames)
        other = replace(self._model(model.spreading, offset), age=model.age)
        other = replace(other, drifts=other.drifts[: len(model.drifts)])
        value = self._converge(other, minimise(other, values))[1].values["D"]
        if abs(value / values["D"] - 1) < 0.03:
            return []
        return [
            f"the light fades, and nothing shows the camera's offset: if it is {offset:.4g} and not 0, "
            f"D is {value:.3g} um^2/s; state it with --offset"
        ]

    def comparison(self, result: Fit) -> Comparison:
        """A few frames and their models, without the offset, the fading and the drift."""
        model, movie = result.models[0], self.movie
        solution = model.solve(result.values[0])
        shown = np.unique(np.geomspace(1, len(movie.after), _SHOWN).round().astype(int) - 1)
        timing = np.concatenate([solution.timing[shown], solution.timing.mean(axis=0)[None]])
        starts, spreads = solution.starts @ model.spreading.fields.T, model.spreading.spreads
        moving = self.simulator.ask(
            model_frames, self._view, self._blobs, self._brightness, spreads, starts, timing
        )

        def corrected(k: int) -> np.ndarray:
            frame, shift = movie.frames[movie.after[k]].astype(float), self._shifts[movie.after[k]]
            frame = ndimage.shift(frame, -shift[::-1], order=1, mode="nearest") if shift.any() else frame
            return (frame - (self._offset or 0.0)) / model.brightness[k]

        mean = sum(map(corrected, range(len(movie.after)))) / len(movie.after)
        predicted = mean + moving[:-1] - moving[-1]
        corner, size = np.array(movie.placement.origin), movie.pixel * self._view.shape[::-1]
        extent = (corner[0], corner[0] + size[0], corner[1] + size[1], corner[1])
        return Comparison(self._times[shown], np.array([corrected(k) for k in shown]), predicted, extent)


def _with_error(estimate: Estimate, error: float) -> Estimate:
    """With a further relative ``error`` joined to each side of its interval."""
    value, lower, upper = estimate
    down = np.hypot(np.log(value / lower), error) if lower else np.inf
    return Estimate(
        value, float(value * np.exp(-down)), float(value * np.exp(np.hypot(np.log(upper / value), error)))
    )
