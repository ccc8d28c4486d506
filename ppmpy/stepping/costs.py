"""What the series and the projection cost. No answer depends on the rank count.

The constants are rounded from timings of lumens and membranes. ``benchmarks/forecast.py`` holds them against real runs.
"""

import math
from typing import Any

import numpy as np

from ppmpy.runtime.mpi import allreduce
from ppmpy.stepping.operator import SymmetricOperator

#: The peaks of a field's error lie above its root mean square.
FIELD_MARGIN = 1 / 8
#: Beside the basis, in vectors: the work of the solves, on all levels.
WORK_VECTORS = 8
#: Single precision adds this share of the fastest rate to every other.
_ROUGHNESS = 1e-15
#: In rows of a CSR product with the same links, of about 9 ns: what a call of a sweep adds, what the calls of a
#: multigrid iteration do, and loading SciPy and the kernels.
_SWEEP_CALL, _ITERATION_CALLS, _LOADING = 500.0, 1e5, 8e7
#: In such products: building the levels, and a pass over one vector of the basis.
_LEVELS, _PASS = 20.0, 0.05
#: Where the diffusivity has contrast, solves take at least this many times the iterations.
_FOR_CONTRAST = 3.0


def basis_accuracy(tolerance: float, is_squared: bool) -> float:
    """How well the basis must hold the field. ``is_squared`` says that only the bleached region's curve is needed."""
    return math.sqrt(tolerance) if is_squared else FIELD_MARGIN * tolerance


def expected_vectors(accuracy: float, span: float) -> float:
    """For times whose last is ``span`` times the first. A fit to measurements."""
    return 3 + math.log(1 / accuracy) * (1.0 + 0.14 * math.log(span))


def precision_for(operator: SymmetricOperator, accuracy: float, stiffness: float) -> Any:
    """Single precision, where its rounding does not show by the τ at which τ λ is ``stiffness``."""
    is_rough = accuracy > 1e-4 and _ROUGHNESS * stiffness < 0.01 * accuracy**2
    return np.float32 if is_rough and not operator.has_contrast else np.float64


def sweep_cost(count: float, per_particle: float) -> float:
    """Of ``count`` particles, for an operator whose ``sweep_cost`` is ``per_particle``."""
    return per_particle * count + _SWEEP_CALL


def series_cost(
    count: float, operator: SymmetricOperator, stiffness: float, tolerance: float, is_squared: bool
) -> float:
    """For ``count`` particles, up to the τ at which τ λ is ``stiffness``. The unit is a row of a CSR product."""
    sweeps = math.sqrt(stiffness * math.log(1 / tolerance)) / (2 if is_squared else 1)
    return sweeps * sweep_cost(count, operator.sweep_cost)


def projection_cost(
    count: float, operator: SymmetricOperator, span: float, tolerance: float, is_squared: bool
) -> float:
    """As ``series_cost``, for times whose last is ``span`` times the first, once the levels are built."""
    accuracy = basis_accuracy(tolerance, is_squared)
    vectors = expected_vectors(accuracy, span)
    # An operator that is not in strips takes longer over an iteration.
    iteration = (3.0 if operator.sweep_cost < 1 else 9.0) * count + _ITERATION_CALLS
    iteration *= _FOR_CONTRAST if operator.has_contrast else 1
    return vectors * ((1.2 + 0.25 * math.log(1 / accuracy)) * iteration + 1.5 * vectors * _PASS * count)


def projection_bytes(
    operator: SymmetricOperator, span: float, stiffness: float, tolerance: float, is_squared: bool
) -> float:
    """For each particle."""
    accuracy = basis_accuracy(tolerance, is_squared)
    dtype = np.dtype(precision_for(operator, accuracy, stiffness))
    return (expected_vectors(accuracy, span) + WORK_VECTORS) * dtype.itemsize


def levels_cost(count: float) -> float:
    """As ``series_cost``, for getting ready to project."""
    return _LEVELS * count + _LOADING


def saving(
    operator: SymmetricOperator, first: float, last: float, tolerance: float, is_squared: bool
) -> float:
    """By how much a projection for τ from ``first`` to ``last`` is cheaper than the series. Collective."""
    count = float(allreduce(operator.ghosts.comm, len(operator.sizes)))
    series = series_cost(count, operator, last * operator.bound, tolerance, is_squared)
    return series - projection_cost(count, operator, last / first, tolerance, is_squared)
