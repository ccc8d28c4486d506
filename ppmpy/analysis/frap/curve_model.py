"""The measured curve after any bleach or activation, as ``Modes`` predict it."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ppmpy.analysis.frap.modes import Modes, Pulses
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.result import LEAST_NOISE, correlation
from ppmpy.analysis.frap.search import Values

#: The ranges of the parameters ``dose`` and ``fading``.
DOSES, FADING = (1e-3, 1e4), (0.0, 20.0)
#: The lattice's error in a curve, which the two further parameters of binding would take for a signal.
_LEAST_FOR_BINDING = 5e-3
#: The values of the parameters that are neither searched for nor given.
_DEFAULTS = {"mobile": 1.0, "level": 1.0, "fading": 0.0, "delay": 0.0, "duration": 0.0, "gain": 1.0}


@dataclass(frozen=True, eq=False)
class CurveModel:
    """y = A exp(-k n) c(observed) / c(reference) in frame n, where c = 1 - M b(t) - (1 - M) b₀(t).

    b is the dark share of a region's mobile molecules, and b₀ that of the immobile ones. After an activation,
    y = exp(-k n) (A + G (1 - c)). The parameters are named ``D``, ``dose``, ``duration``, ``delay``, ``on``,
    ``off``, ``mobile`` for M, ``level`` for A, ``fading`` for k, and ``gain`` for G.

    Attributes:
        ranges: Of the parameters that are searched for.
        given: The values of others.
        starts: Of the pulses of a FLIP experiment, from the recovery's time 0. Without them there is one
            bleach, which ends at time 0.
    """

    recovery: Recovery
    modes: Modes
    observed: str
    reference: str | None
    weights: np.ndarray
    ranges: dict[str, tuple[float, float]]
    given: Values = field(default_factory=dict)
    starts: np.ndarray | None = None
    activates: bool = False

    @property
    def spacing(self) -> float:
        return self.modes.spacing

    @property
    def freedom(self) -> int:
        return max(len(self.weights) - len(self.ranges), 1)

    def curve(self, values: Values) -> np.ndarray:
        values = _DEFAULTS | self.given | values
        lost = self.losses(values)
        fading = np.exp(-values["fading"] * self.recovery.frames / self.recovery.frames[-1])
        if self.activates:
            return fading * (values["level"] + values["gain"] * lost[self.observed][1:])
        reference = np.maximum(1 - lost[self.reference][1:], 1e-3) if self.reference else 1.0
        return values["level"] * fading * (1 - lost[self.observed][1:]) / reference

    def losses(self, values: Values) -> dict[str, np.ndarray]:
        """The dark share of each region: when the bleach is over, and then in each frame."""
        values = _DEFAULTS | self.given | values
        binding = (values["on"], values["off"]) if "on" in values else None
        parts = self._parts(values["D"], values["dose"], values["duration"], values["delay"], binding)
        return {name: fixed + values["mobile"] * (mobile - fixed) for name, (mobile, fixed) in parts.items()}

    def residuals(self, values: Values) -> np.ndarray:
        return (self.recovery.values - self.curve(values)) * self.weights

    def variance(self, values: Values) -> float:
        """Residuals that follow a trend count as fewer."""
        residuals = self.residuals(values)
        alike = min(correlation(residuals), 0.9)
        factor = (1 + alike) / (1 - alike) if alike > 3 / np.sqrt(len(residuals)) else 1.0
        least = _LEAST_FOR_BINDING if "on" in self.ranges else LEAST_NOISE
        return max(factor * float(residuals @ residuals) / self.freedom, least**2)

    def shares(self, values: Values, variance: float) -> np.ndarray:
        def shares(values: Values) -> np.ndarray:
            depth = np.nan if self.activates else self.losses(values)[self.observed][0]
            return np.array([(_DEFAULTS | values)["mobile"], depth])

        if not self.recovery.scaled:
            return np.full((2, 2), np.nan)
        names, found = [name for name in self.ranges if name != "D"], shares(values)
        steps = [values | {name: values[name] + 1e-5 * (abs(values[name]) or 1)} for name in names]
        slopes = np.transpose([self.residuals(step) for step in steps] - self.residuals(values))
        gradients = np.transpose([shares(step) - found for step in steps])
        return np.c_[
            found, np.sqrt(variance) * np.linalg.norm(gradients @ np.linalg.pinv(slopes, 1e-6), axis=1)
        ]

    def timing(self, duration: float, delay: float) -> tuple[Pulses, np.ndarray]:
        """When the light is on, and the time of each frame on the same clock."""
        pulses = Pulses(np.array([-duration]) if self.starts is None else self.starts, duration)
        # A frame at the very time of a flash shows the state after it, whatever the rounding.
        times = self.recovery.times + delay + 1e-9 * self.recovery.times[-1]
        times[: self.recovery.before] = pulses.starts[0] - 1
        return pulses, times

    @cached_property
    def _parts(self) -> Any:
        """The costly part of ``losses``, which most parameters leave as it is."""

        @lru_cache(8)
        def parts(
            diffusivity: float,
            dose: float,
            duration: float,
            delay: float,
            binding: tuple[float, float] | None,
        ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
            modes, (pulses, times) = self.modes, self.timing(duration, delay)
            times = np.r_[0.0 if self.starts is None else times[-1], times]
            dark = modes.dark_modes(pulses, times, diffusivity, dose, binding)
            return {
                name: (dark @ mean, modes.fixed_loss(name, pulses, times, dose))
                for name, mean in modes.means.items()
            }

        return parts
