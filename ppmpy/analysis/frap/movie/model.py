"""The frames after the bleach as a simulation predicts them, and their best fit at a given diffusivity."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ppmpy.analysis.frap.modes import exchange_modes
from ppmpy.analysis.frap.movie.camera import Spreading
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.result import correlation
from ppmpy.analysis.frap.search import Values

#: How far a starting field may plausibly be from 0, in concentrations. It only settles what no frame shows.
_PLAUSIBLE = 1.0


class Solution(NamedTuple):
    """The best fit at given rates.

    Attributes:
        starts: The starting fields: of the mobile molecules, or of the free and the bound ones.
        timing: How each frame is summed from those fields at the spreads, as [frame, start, spread].
        moving: What they add to the sums of each frame.
        drift: The factors on the model's ``drifts``.
    """

    starts: np.ndarray
    timing: np.ndarray
    moving: np.ndarray
    drift: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class MovieModel:
    """Frame n, over its brightness, is a pattern that stays plus a starting field that has diffused for t_n.

    Both are fitted to all frames, so that the noise of the first does not pass for structure. The pattern holds
    the immobile molecules and all that the geometry does not. Frames are given by their sums under the blobs,
    in combinations whose noise is independent and of variance 1.

    Attributes:
        data: The sums of each frame after the bleach.
        brightness: Of each of those frames, beside the first. It takes up fading and flicker.
        uniform: The sums of a frame without a bleach.
        whiten: From sums under blobs to those combinations.
        spot: The weights of the combinations that give the spot's mean, which is the recovery's curve.
        drifts: How the data changes with each parameter of the stage's drift, as [parameter, frame, sum].
        age: The starting field has evened out along the geometry over about this spread, as in a long bleach.
        restraint: For each blob, one over the largest change in its sum that the first frame makes plausible.
            Without it, a tiny D with a huge starting field could pass for any slow trend.
        is_all_mobile: Whether the pattern is that of the frames before the bleach, which then count as one more.
    """

    recovery: Recovery
    spreading: Spreading
    data: np.ndarray
    brightness: np.ndarray
    uniform: np.ndarray
    whiten: np.ndarray
    spot: np.ndarray
    drifts: np.ndarray
    ranges: dict[str, tuple[float, float]]
    spacing: float
    activates: bool
    restraint: np.ndarray
    age: float = 0.0
    is_all_mobile: bool = False

    @property
    def freedom(self) -> int:
        frames, sums = self.data.shape
        unknowns = min(self.spreading.sums.shape[2], sums) * (1 + ("on" in self.ranges))
        return max(
            (frames - 1 + self.is_all_mobile) * (sums - 1) - unknowns - len(self.drifts) - len(self.ranges), 1
        )

    def residuals(self, values: Values) -> np.ndarray:
        solution = self.solve(values)
        return np.r_[solution.residuals.ravel(), (solution.starts @ self._prior.T).ravel()]

    def variance(self, values: Values) -> float:
        """Residuals that follow a trend count as fewer. It is 1 if the camera's noise explains them."""
        residuals = self.solve(values).residuals
        alike = np.clip(correlation(residuals), 0, 0.9)
        return max(float((residuals**2).sum() / self.freedom * (1 + alike) / (1 - alike)), 0.3)

    def fitted(self, values: Values) -> np.ndarray:
        """The sums of each frame, over its brightness."""
        return (
            self.data / self.brightness[:, None]
            - (self.solve(values).residuals / self._weights[:, None])[: len(self.data)]
        )

    def curve(self, values: Values) -> np.ndarray:
        before = self.recovery.values[: self.recovery.before]
        return np.r_[np.full(len(before), before.mean()), self.fitted(values) @ self.spot]

    def better_brightness(self, values: Values) -> np.ndarray:
        """What makes each frame as bright as the model says, which knows how much light the view keeps."""
        moving, measured = self.solve(values).moving @ self.uniform, self.data @ self.uniform
        return measured / (measured[0] + moving - moving[0])

    def shares(self, values: Values, variance: float) -> np.ndarray:
        """The mobile fraction is how much of the change that the first frame's spot could make it has made."""
        fitted, error = self.fitted(values), np.sqrt(variance)
        depth = (
            [np.nan] * 2 if self.activates else [1 - fitted[0] @ self.spot, error * np.linalg.norm(self.spot)]
        )
        if "on" in values:
            return np.array([[np.nan] * 2, depth])
        if self.is_all_mobile:
            return np.array([[1.0, 0.01], depth])
        first, last = np.tensordot(self._timing(values)[[0, -1], 0], self._sums, 1)
        spot = fitted[0] - (0 if self.activates else self.uniform)
        start = np.linalg.solve(first.T @ first + np.eye(first.shape[1]) / _PLAUSIBLE**2, first.T @ spot)
        could = self._across((last - first) @ start)
        size = np.linalg.norm(could) + 1e-300
        return np.array([[could @ (fitted[-1] - fitted[0]) / size**2, np.hypot(error / size, 0.01)], depth])

    def solve(self, values: Values) -> Solution:
        """By linear least squares. A few curves in time span what all the fields do."""
        timing, sums = self._timing(values), self._sums_across
        frames, starts, spreads = timing.shape
        changing = self._changing(np.pad(timing.reshape(frames, -1), ((0, int(self.is_all_mobile)), (0, 0))))
        curves, sizes, mixtures = np.linalg.svd(changing, full_matrices=False)
        kept = sizes > 1e-4 * sizes[0]
        curves, mixtures = curves[:, kept], (sizes[:, None] * mixtures)[kept]
        design = (mixtures.reshape(-1, spreads) @ sums.reshape(spreads, -1)).reshape(
            -1, starts, *sums.shape[1:]
        )
        design = design.transpose(0, 2, 1, 3).reshape(-1, starts * sums.shape[2])
        targets = self._targets
        normal = design.T @ design + np.kron(np.eye(starts), self._prior.T @ self._prior)
        along = (curves.T @ targets).reshape(len(targets), -1)
        fields = cho_solve(cho_factor(normal, check_finite=False), design.T @ along.T, check_finite=False).T
        left = targets - curves @ (fields @ design.T).reshape(len(targets), -1, sums.shape[1])
        products = np.tensordot(left, targets, ((1, 2), (1, 2)))
        drift = (
            np.linalg.lstsq(products[1:, 1:], -products[1:, 0], rcond=1e-10)[0]
            if len(self.drifts)
            else np.zeros(0)
        )
        found = (np.r_[1, drift] @ fields).reshape(starts, -1)
        moving = np.einsum("nks,sjk->nj", timing, self._sums @ found.T)
        return Solution(found, timing, moving, drift, np.tensordot(np.r_[1, drift], left, 1))

    def _timing(self, values: Values) -> np.ndarray:
        """Each mode's course in time is written as a sum of its values at the simulated spreads."""
        rates, inverse = self._exponentials
        times = self.recovery.times[self.recovery.before :]
        binding = (values["on"], values["off"]) if "on" in values else None
        decay, parts = exchange_modes(values["D"] * rates, binding)
        courses = np.exp(-np.outer(times, decay).clip(max=200))[:, None]
        if binding:
            pools = np.sqrt(np.array(binding[::-1]) / sum(binding))
            courses = (
                (courses * (pools @ parts) * parts * pools[:, None]).reshape(len(times), 2, 2, -1).sum(axis=2)
            )
        return courses / (1 + self.age * rates) @ inverse

    @cached_property
    def _exponentials(self) -> tuple[np.ndarray, np.ndarray]:
        """Rates that stand for those of all modes, and the fit of a function of them by exp(-rate × spread)."""
        spreads = self.spreading.spreads
        slowest = (3 if self.spreading.settled else 0.02) / spreads[-1]
        rates = np.r_[0, np.geomspace(min(slowest, 1 / spreads[1]), 30 / spreads[1], 4 * len(spreads))]
        # The damping keeps the simulation's small errors from being magnified.
        left, sizes, right = np.linalg.svd(np.exp(-np.outer(rates, spreads)), full_matrices=False)
        return rates, left * (sizes / (sizes**2 + 1e-7)) @ right

    @cached_property
    def _prior(self) -> np.ndarray:
        """The residuals that a starting field has of its own, as a triangular matrix."""
        first = np.tensordot(self._timing({"D": 0.0})[0, 0], self.spreading.sums, 1) * self.restraint[:, None]
        return np.linalg.qr(np.vstack([first, np.eye(first.shape[1]) / _PLAUSIBLE])).R

    @cached_property
    def _sums(self) -> np.ndarray:
        return self.whiten @ self.spreading.sums

    @cached_property
    def _sums_across(self) -> np.ndarray:
        return np.ascontiguousarray(self._across(self._sums.transpose(0, 2, 1)).transpose(0, 2, 1))

    @cached_property
    def _weights(self) -> np.ndarray:
        """A faded frame is noisier. The variance was measured in the last ones."""
        exposures = np.r_[self.brightness, [self.recovery.before] * self.is_all_mobile]
        return np.sqrt(exposures * self.brightness[-6:].mean())

    @cached_property
    def _targets(self) -> np.ndarray:
        """The data and then the drifts, without what the pattern and the brightness can explain."""
        series = np.array([self.data, *self.drifts]) / self.brightness[:, None]
        # The frames before the bleach are ``uniform`` itself, of which nothing is left.
        series = np.pad(self._across(series), ((0, 0), (0, int(self.is_all_mobile)), (0, 0)))
        return np.array([self._changing(one) for one in series])

    def _across(self, sums: np.ndarray) -> np.ndarray:
        """Without what a change of brightness would explain."""
        return sums - (sums @ self.uniform)[..., None] * self.uniform / (self.uniform @ self.uniform)

    def _changing(self, series: np.ndarray) -> np.ndarray:
        """The frames less their mean, each with its weight."""
        return (series - np.average(series, axis=0, weights=self._weights**2)) * self._weights[:, None]
