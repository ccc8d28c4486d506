"""A movie as any model is compared with it: placed in the geometry, and summed under blobs with even noise."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.movie.blobs import Blobs
from ppmpy.analysis.frap.movie.camera import View, uniform_frame
from ppmpy.analysis.frap.movie.frames import Movie
from ppmpy.analysis.frap.movie.geometry import level_outside, placement_doubts
from ppmpy.analysis.frap.movie.scene import Scene
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.result import Comparison, Fit
from ppmpy.analysis.frap.search import Estimate
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.runtime.errors import InputError

#: What the lattice and the blobs leave uncertain of D and the rates, however little noise there is.
METHOD_ERROR = 0.02
#: Residuals with this many times the variance of the noise are more than noise.
POOR = 2.5
_SHOWN = 4


class Observation:
    """For rank 0, within ``Simulator.serve``. ``origin`` is where the first pixel's corner lies in the geometry.

    Attributes:
        offset: The camera's; None if nothing shows it.
        weights: How much each pixel counts; None while all count alike.
        whiten: From sums under the blobs to combinations whose noise is independent and of variance 1.
        spot: The weights on those combinations that come closest to the spot's outline, or to the rest of the
            cell if the spot is left out.
        used: The numbers of the frames that are fitted, and ``shown`` the places of a few among ``movie.after``.
    """

    def __init__(self, movie: Movie, scene: Scene, simulator: Simulator, origin: np.ndarray) -> None:
        self.movie, self.scene, self.simulator = movie, scene, simulator
        blur, plane = (
            np.array(simulator.experiment.imaging.blur or (0.0, 0.0, 0.0)),
            movie.placement.focal_plane,
        )
        if plane is not None and not blur[2]:
            raise InputError(
                "--focal-plane needs the depth of focus: give imaging.blur, with a length along z"
            )
        self.view = View((scene.lit.shape[0], scene.lit.shape[1]), movie.pixel, origin, blur, plane)
        self._uniform = simulator.ask(uniform_frame, self.view)
        self.warnings = movie.warnings + placement_doubts(
            movie, scene, self._uniform, origin, simulator.experiment.activates
        )
        self.offset = level_outside(scene, self._uniform) if movie.offset is None else scene.offset
        spacing = simulator.species.compartment.lattice.spacing
        self.blobs = Blobs.around(scene, max(1.5, *blur[:2] / movie.pixel, *spacing[:2] / movie.pixel))
        self.used = np.r_[movie.before, movie.after]
        self.shown = np.unique(np.geomspace(1, len(movie.after), _SHOWN).round().astype(int) - 1)
        self.weigh(None)

    def weigh(self, weights: np.ndarray | None, unrest: np.ndarray | None = None) -> None:
        """Give the pixels ``weights`` in the sums, and a variance that is the camera's plus their ``unrest``."""
        self.weights, noise = weights, self.scene.variance
        variance = noise if unrest is None else noise + unrest
        covariance = plain = self.blobs.covariance(noise)
        if weights is not None:
            covariance = self.blobs.covariance(weights**2 * noise)
        scales = np.diag(plain) ** -0.5  # A blob whose pixels hardly count so drops out.
        squares, turn = np.linalg.eigh(covariance * np.outer(scales, scales))
        # Blobs overlap, and what little tells some of them apart is finer than the model is exact.
        self.whiten = (turn[:, squares > 1e-3] / np.sqrt(squares[squares > 1e-3])).T * scales
        if unrest is not None:
            covariance = self.blobs.covariance(self.weighted(self.weighted(variance)))
            squares, turn = np.linalg.eigh(self.whiten @ covariance @ self.whiten.T)
            self.whiten = (turn / np.sqrt(squares)).T @ self.whiten
        measured = self.scene.spot if self.weighted(self.scene.spot).any() else self.scene.cell
        self.spot = self.whiten @ self.sums_of(measured * variance)

    def weighted(self, image: np.ndarray) -> np.ndarray:
        return image if self.weights is None else image * self.weights

    def sums_of(self, image: np.ndarray) -> np.ndarray:
        return self.blobs.sums(self.weighted(image), np.zeros(2))[0]

    def moved_sums(self, frame: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """As ``Blobs.sums``. The weights move with the sample, and their own edges say nothing of its drift."""
        if self.weights is None:
            return self.blobs.sums(frame, shift)
        weights = (
            ndimage.shift(self.weights, shift[::-1], order=1, mode="nearest") if shift.any() else self.weights
        )
        across, down = self.blobs.along(0, shift[0]), self.blobs.along(1, shift[1])
        images = (frame, np.gradient(frame, axis=1), np.gradient(frame, axis=0))
        return np.array([(down @ (weights * image) * across).sum(axis=1) for image in images])

    @cached_property
    def brightness(self) -> np.ndarray:
        """What the concentration 1 looks like. After an activation only the geometry tells, up to a factor."""
        if not self.simulator.experiment.activates:
            return self.scene.lit - (self.offset or 0.0)
        shape, spot = self._uniform / self._uniform.max(), self.scene.spot
        if shape.min() > 0.2:  # The geometry fills the frame, and its blurred rim is no part of the sample.
            shape = np.ones(shape.shape)
        first = self.movie.frames[self.movie.after[0]]
        return shape * (first[spot].mean() - (self.offset or 0.0)) / shape[spot].mean()

    def recovery(self, values: np.ndarray) -> Recovery:
        """The curve that has these ``values`` in the frames that are used."""
        movie = self.movie
        start = float(movie.times[movie.after[0]])
        return Recovery(
            movie.name,
            times=movie.times[self.used] - start,
            values=values,
            frames=self.used,
            brightness=np.ones(len(self.used)),
            before=len(movie.before),
            bleach_time=start,
            slack=0.0,
            reference_loss=None,
            scaled=True,
            columns=movie.sources,
            warnings=[],
            is_flip=movie.is_flip,
        )

    def add_method_error(self, result: Fit) -> None:
        radius = self.scene.radius * self.movie.pixel.min()
        error = np.hypot(METHOD_ERROR, (self.simulator.spacing / radius) ** 2 / 2)
        result.diffusivity = _with_error(result.diffusivity, error)
        result.rates = {name: _with_error(rate, 2 * error) for name, rate in result.rates.items()}

    def assumed(self, offset: float) -> list[str]:
        """Sentences on the microscope."""
        return [
            "the microscope has " + ("the case's blur" if self.view.blur.any() else "no blur (imaging.blur)"),
            "a frame is the sum along z (--focal-plane)"
            if self.view.focal_plane is None
            else "a frame shows the focal plane",
            f"the camera's offset is {offset:.5g} (--offset)",
        ]

    def comparison(self, frames: Iterable[np.ndarray], models: np.ndarray) -> Comparison:
        """Of the frames that are ``shown``."""
        movie, times = self.movie, self.movie.times[self.movie.after]
        (left, top), (width, height) = movie.placement.origin or (0, 0), movie.pixel * self.view.shape[::-1]
        extent = (left, left + width, top + height, top)
        return Comparison(times[self.shown] - times[0], np.array(list(frames)), models, extent)


def _with_error(estimate: Estimate, error: float) -> Estimate:
    """With a further relative ``error`` joined to each side of its interval."""
    value, lower, upper = estimate
    down = np.hypot(np.log(value / lower), error) if lower else np.inf
    return Estimate(
        value, float(value * np.exp(-down)), float(value * np.exp(np.hypot(np.log(upper / value), error)))
    )
