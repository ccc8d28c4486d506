"""One simulated recovery that serves every diffusivity: it depends on D and t only through D t."""

from collections.abc import Callable
from typing import Any

import numpy as np

#: The key of the whole compartment among the regions of a `Response`.
WHOLE = "total"
#: A reference that the bleach did not reach, such as another cell.
SEPARATE = "separate"

_POINTS_PER_E_FOLD = 8
_FIRST_REACH = 16
_SETTLED = 2e-5


class Response:
    """The share of each region's molecules that a bleach has darkened, against the spread D t in µm².

    Args:
        simulate: Gives those shares at rising spreads, by region. It is called again to go further.
        bleached: The region that the bleach emptied; None if a blur keeps it from looking empty.
        spacing: Of the simulation's lattice, in µm.

    Attributes:
        reach: The spread that has been simulated to.
        settled: Whether nothing changes any more at ``reach``, so that the curves hold for ever.
    """

    def __init__(
        self, simulate: Callable[[np.ndarray], dict[str, np.ndarray]], bleached: str | None, *, spacing: float
    ) -> None:
        self._simulate, self._bleached = simulate, bleached
        self.spacing = spacing
        self._linear = 0.02 * spacing**2  # Below this spread a curve is straight, above it smooth in log D t.
        self._curves: dict[str, Any] = {}
        self.extend(_FIRST_REACH * spacing**2)

    def extend(self, reach: float) -> None:
        """Simulate up to the spread ``reach``."""
        from scipy.interpolate import CubicSpline

        end = np.arcsinh(reach / self._linear)
        knots = np.linspace(0, end, int(end * _POINTS_PER_E_FOLD) + 4)
        shares = self._simulate(self._linear * np.sinh(knots))
        self._curves = {region: CubicSpline(knots, values) for region, values in shares.items()}
        self.reach = reach
        late = np.geomspace(reach / 2, reach, 4)
        self.settled = all(np.ptp(self(region, late)) < _SETTLED for region in shares)

    def levels_off(self, region: str) -> bool:
        """Whether a region has nearly mixed with the rest, or, if it is cut off from some, nearly stopped changing."""
        start, late, end = self(region, np.array([self._linear, self.reach / 4, self.reach]))
        change, left = abs(end - start), abs(end - self(WHOLE, self.reach))
        return bool(abs(end - late) < change * (0.2 if left < change / 3 else 0.02))

    def __call__(self, region: str, spreads: np.ndarray | float) -> np.ndarray:
        shares = self._curves[region](np.arcsinh(np.minimum(spreads, self.reach) / self._linear))
        # The region starts wholly dark, though particles that straddle its edge average over both sides.
        return np.where(np.equal(spreads, 0), 1.0, shares) if region == self._bleached else shares
