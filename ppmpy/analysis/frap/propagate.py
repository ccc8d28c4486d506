"""The one place where a fit has diffusion simulated. All is against the spread D t, in µm², and is collective."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.fft import dct

from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.mpi import allreduce
from ppmpy.stepping.chebyshev import Chebyshev, coefficients, level_and_depth
from ppmpy.stepping.costs import levels_cost, saving
from ppmpy.stepping.multilevel import Projection, ProjectionError

_BATCH = 16  # terms of a series that are added to the results at once


def amounts_of(
    operator: Exchange, field: np.ndarray, regions: Sequence[Region], tolerance: float, *, leaks: bool
) -> Callable[[np.ndarray, Callable[[float], None]], np.ndarray]:
    """A function that gives, at rising spreads, the amount of ``field`` in all and in each region.

    It reports the share done to its second argument. Called again, it goes on from where it was: by
    the series at first, and by one projection for all that lies beyond once that is cheaper.
    """
    series = Chebyshev(operator, field, regions, tolerance, leaks=leaks)

    is_squared = not leaks and bool(level_and_depth(operator, field, regions)[1])
    setting_up = levels_cost(float(allreduce(operator.ghosts.comm, len(field))))
    projection: Projection | None = None
    reached, may_project = 0.0, True  # by the series

    def amounts(spreads: np.ndarray, progress: Callable[[float], None]) -> np.ndarray:
        nonlocal projection, reached, may_project
        if may_project and not projection and 0 < reached < spreads[-1]:
            gain = saving(operator, reached, spreads[-1], tolerance, is_squared)
            projection = (
                Projection(Multigrid(operator), field, regions, tolerance) if gain > setting_up else None
            )
        if projection:
            try:
                for share in projection.extend(reached, spreads[-1]):
                    progress(share)
                early = spreads <= reached
                return np.r_[series.amounts(spreads[early]), projection.amounts(spreads[~early])]
            except ProjectionError:
                projection, may_project = None, False
        for share in series.extend(spreads[-1]):
            progress(share)
        reached = max(reached, spreads[-1])
        return series.amounts(spreads)

    return amounts


def evolve(
    operator: Exchange, field: np.ndarray, spreads: np.ndarray, tolerance: float, *, as_source: bool = False
) -> np.ndarray:
    """exp(s A) ``field``, with a row for each of the rising ``spreads`` s.

    With ``as_source`` it is the integral of that up to s: what a steady source has built up by then.
    """
    bound = operator.bound or 1.0
    lengths = np.maximum.accumulate([len(coefficients(s * bound / 2, tolerance)) for s in spreads])
    terms = int(lengths[-1]) + 1
    # The Chebyshev coefficients of a function are the cosine transform of its values at these rates.
    exponents = np.outer(spreads, bound * np.sin(np.pi * (np.arange(terms) + 0.5) / (2 * terms)) ** 2)
    values = -np.expm1(-exponents) / exponents * spreads[:, None] if as_source else np.exp(-exponents)
    weights = dct(values) / terms
    weights[:, 0] /= 2
    # The tiny constant keeps the front from fading through slow subnormal numbers.
    current, previous = operator.vector(field + 1e-100), operator.vector()
    results, batch = np.zeros((len(spreads), len(field))), np.empty((_BATCH, len(field)))
    for first in range(0, terms, _BATCH):
        count = min(_BATCH, terms - first)
        for k in range(count):
            batch[k] = current[: len(field)]
            operator.sweep(
                current, previous, *((4 / bound, 2.0, -1.0) if first + k else (2 / bound, 1.0, 0.0))
            )
            current, previous = previous, current
        active = slice(int(np.searchsorted(lengths, first)), None)
        results[active] += weights[active, first : first + count] @ batch[:count]
    return results
