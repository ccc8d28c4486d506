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
) -> np.ndarray:
    """Lift the negative values of the species marked ``slight`` to zero, and scale the rest down to keep the amount.

    Where a species is used up, one of the reactions in ``changes`` is taken back by as much instead.
    Every sum of amounts that the reactions conserve stays as it is. Returns how far each reaction was run on.
    """
    totals, extents = gains - deficits, np.zeros(len(changes))
    for species in np.flatnonzero(slight).tolist():
        for reaction in np.flatnonzero(changes[:, species]) if totals[species] < 0 else ():
            change = changes[reaction]
            extent = -totals[species] / change[species]
            after = totals + change * extent
            after[species] = 0.0
            touched = change != 0
            if (after[touched] >= 0).all() and (slight & (gains + deficits > 0))[touched].all():
                totals = after
                extents[reaction] += extent
                break
    for species in np.flatnonzero(slight & (totals >= 0) & ((deficits > 0) | (totals != gains))).tolist():
        if gains[species] > 0:
            _rescale(parts[species], totals[species] / gains[species], 0.0)
        else:
            _rescale(parts[species], 0.0, totals[species] / deficits[species])
    return extents


@jit
def keep_signs(known: np.ndarray, guess: np.ndarray) -> None:
    """Lift a guess to 0 where the ``known`` state is not negative, since below 0 a rate may have false roots."""
    for i in range(len(guess)):
        guess[i] = max(guess[i], 0.0) if known[i] >= 0 else guess[i]


@jit
def _rescale(values: np.ndarray, positive: float, negative: float) -> None:
    for i in range(len(values)):
        values[i] = abs(values[i]) * (positive if values[i] > 0 else negative)
