"""Removing the slight negative values that a step leaves, without making or losing any amount."""

from collections.abc import Sequence

import numpy as np

from ppmpy.runtime.jit import FAST, jit


@jit(fastmath=FAST)
def local_sums(sizes: np.ndarray, values: np.ndarray) -> tuple[float, float, float, float]:
    """Σ V u over the positive values, Σ V |u| and Σ V u² over the negative ones, and Σ V u² over all."""
    gain = deficit = deficit_square = square = 0.0
    for i in range(len(sizes)):
        value = values[i]
        below = -value if value < 0 else 0.0
        gain += sizes[i] * (value + below)
        deficit += sizes[i] * below
        deficit_square += sizes[i] * below * below
        square += sizes[i] * value * value
    return gain, deficit, deficit_square, square


def remove_negatives(
    parts: Sequence[np.ndarray],
    gains: np.ndarray,
    deficits: np.ndarray,
    slight: np.ndarray,
    changes: np.ndarray,
) -> None:
    """Lift the negative values of the species marked ``slight`` to zero, and scale the rest down to keep the amount.

    Where a species is used up, one of the reactions in ``changes`` is taken back by as much instead.
    Every sum of amounts that the reactions conserve stays as it is.
    """
    totals = gains - deficits
    for species in np.flatnonzero(slight).tolist():
        for change in changes[changes[:, species] != 0] if totals[species] < 0 else ():
            after = totals - change * (totals[species] / change[species])
            after[species] = 0.0
            touched = change != 0
            if (after[touched] >= 0).all() and (slight & (gains + deficits > 0))[touched].all():
                totals = after
                break
    for species in np.flatnonzero(slight & (totals >= 0) & ((deficits > 0) | (totals != gains))).tolist():
        if gains[species] > 0:
            _rescale(parts[species], totals[species] / gains[species], 0.0)
        else:
            _rescale(parts[species], 0.0, totals[species] / deficits[species])


@jit
def _rescale(values: np.ndarray, positive: float, negative: float) -> None:
    for i in range(len(values)):
        values[i] = abs(values[i]) * (positive if values[i] > 0 else negative)
