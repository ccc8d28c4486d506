"""The measured curve after a sharp, instant bleach, and its best fit at a given diffusivity."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.response import Response
from ppmpy.analysis.frap.result import LEAST_NOISE
from ppmpy.analysis.frap.search import Values

#: The parameters beside D, in the order of `Solution.parameters`.
MOBILE, FIXED, LEVEL, FADING = range(4)

_MOST_MOBILE, _MOST_DEPTH = 1.5, 1.03


class Solution(NamedTuple):
    """For each of several diffusivities: weighted squared residuals, parameters, curve and its derivatives."""

    misfit: np.ndarray
    parameters: np.ndarray
    curve: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """y = A exp(-k n) c(observed) / c(reference) in frame n, where c = 1 - u b(D t) - v b(0).

    b is a region's `Response`, and 0 before the bleach. Of the bleach depth u + v, u is mobile.

    Attributes:
        reference: The region that the reference shows; None if the bleach did not reach it.
        weights: Of each frame, as one over its standard deviation, up to a factor.
        delay: From the end of the bleach to the recovery's time 0, in seconds.
        fades: Whether k is fitted, since no reference takes out the bleaching by the imaging.
    """

    recovery: Recovery
    response: Response
    observed: str
    reference: str | None
    weights: np.ndarray
    delay: float = 0.0
    fades: bool = False

    @property
    def free(self) -> int:
        """How many parameters are fitted beside D. Without frames before the bleach, A is 1."""
        return 2 + (self.recovery.before > 0) + self.fades

    @property
    def spacing(self) -> float:
        return self.response.spacing

    @property
    def freedom(self) -> int:
        return max(len(self.weights) - self.free - len(self.ranges), 1)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of the parameters that ``solve`` does not find."""
        times = self.recovery.times[self.recovery.times > 0]
        slowest, fastest = 1e-3 * self.spacing**2 / times[-1], 1e3 * self.response.reach / times[0]
        return {"D": (slowest, fastest)} | ({"delay": (0.0, self.recovery.slack)} if self.delay else {})

    def curve(self, values: Values) -> np.ndarray:
        return self._solution(values).curve[0]

    def residuals(self, values: Values) -> np.ndarray:
        solution = self._solution(values)
        penalty = np.hypot(1, self._delayed(values)._penalty(solution.parameters))
        return (self.recovery.values - solution.curve[0]) * self.weights * penalty

    def variance(self, values: Values) -> float:
        return max(self._solution(values).misfit[0] / self.freedom, LEAST_NOISE**2)

    def shares(self, values: Values, variance: float) -> np.ndarray:
        if not self.recovery.scaled:
            return np.full((2, 2), np.nan)
        solution = self._solution(values)
        mobile, fixed = solution.parameters[0, [MOBILE, FIXED]]
        inverse = np.linalg.pinv(solution.slopes[0] * self.weights[:, None])[[MOBILE, FIXED]]
        depth = mobile + fixed
        gradients = np.array([[fixed / depth**2, -mobile / depth**2], [1, 1]])
        return np.c_[[mobile / depth, depth], np.sqrt(variance) * np.linalg.norm(gradients @ inverse, axis=1)]

    def _delayed(self, values: Values) -> "Model":
        return replace(self, delay=values.get("delay", self.delay))

    def _solution(self, values: Values) -> Solution:
        return self._delayed(values).solve(values["D"])

    def solve(self, diffusivities: np.ndarray | float) -> Solution:
        """The best other parameters for each diffusivity, by Gauss-Newton steps."""
        diffusivities = np.atleast_1d(diffusivities)
        darkened = self._darkened(diffusivities)
        parameters = np.zeros((len(diffusivities), 4))
        parameters[:, LEVEL] = 1
        for _ in range(3 if self.reference is None and not self.fades else 7):
            curve, slopes = self._evaluate(darkened, parameters)
            design = slopes * self.weights[:, None]
            step = np.linalg.pinv(design, 1e-9) @ ((self.recovery.values - curve) * self.weights)[..., None]
            if self.reference is not None:  # Keep the reference from going dark on the way.
                room = 1 - _loss(darkened[1], parameters)
                used = (_loss(darkened[1], step[..., 0]) / room).max(axis=1)
                step /= np.maximum(used / 0.7, 1)[:, None, None]
            parameters[:, : self.free] += step[..., 0]
            parameters[:, FADING] = parameters[:, FADING].clip(-5, 20)
        curve, slopes = self._evaluate(darkened, parameters)
        misfit = (((self.recovery.values - curve) * self.weights) ** 2).sum(axis=1)
        return Solution(misfit * (1 + self._penalty(parameters) ** 2), parameters, curve, slopes)

    def _penalty(self, parameters: np.ndarray) -> np.ndarray | float:
        """How far a solution is from being physical, beyond what noise and a rough geometry could explain.

        Without it, too small a D would fit with a mobile fraction far above 1, and too large a D with an
        earlier bleach of a depth above 1.
        """
        if not self.recovery.scaled:
            return 0.0
        depth = parameters[:, MOBILE] + parameters[:, FIXED]
        too_mobile = np.maximum(parameters[:, MOBILE] - _MOST_MOBILE * depth, 0)
        return 3 * too_mobile + 20 * np.maximum(depth - _MOST_DEPTH, 0) * (self.delay > 0)

    def _darkened(self, diffusivities: np.ndarray) -> np.ndarray:
        """b, indexed by region (observed, reference), kind (mobile, fixed), diffusivity and frame."""
        before = self.recovery.before
        spreads = np.outer(diffusivities, self.recovery.times[before:] + self.delay)
        shares = np.zeros((2, 2, len(diffusivities), len(self.weights)))
        for share, region in zip(shares, (self.observed, self.reference), strict=True):
            if region is not None:
                share[MOBILE, :, before:] = self.response(region, spreads)
                share[FIXED, :, before:] = self.response(region, 0.0)
        return shares

    def _evaluate(self, darkened: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        observed, reference = (1 - _loss(share, parameters) for share in darkened)
        exposure = self.recovery.frames / self.recovery.frames[-1]
        fading = np.exp(-parameters[:, FADING, None] * exposure) / reference
        level = parameters[:, LEVEL, None]
        curve = level * fading * observed
        by_loss = curve * darkened[1] / reference - level * fading * darkened[0]
        return curve, np.stack([*by_loss, fading * observed, -exposure * curve][: self.free], axis=-1)


def _loss(share: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return parameters[:, MOBILE, None] * share[MOBILE] + parameters[:, FIXED, None] * share[FIXED]
