"""The few Chebyshev nodes of a cell that stand for all of them, as seen from cells that do not touch it.

Translating between two cells costs the square of the node count, so this is where time is saved. The nodes
come from an interpolative decomposition of the kernel between all nodes and a sample of far points.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ppmpy.nbody.chebyshev import along_axes, interpolation
from ppmpy.nbody.kernels import Kernel
from ppmpy.nbody.tree import steps
from ppmpy.runtime.errors import InputError

# Measured with charges of random sign: precision = _FIRST_ERROR / _GAIN_PER_ORDER ** order.
_FIRST_ERROR, _GAIN_PER_ORDER = {2: 4.0, 3: 1.0}, 5.3
_HIGHEST_ORDER = {2: 24, 3: 16}
# Farther cells need fewer nodes. A zone begins at each of these distances from the centre, in widths.
_ZONES = {2: (1.5,), 3: (1.5, 2.1, 2.5)}
_SPARE_ROWS = 12  # a sketch is trusted if it has this many more rows than the rank that it shows


class Skeleton(NamedTuple):
    """Charges ``moments @ weights`` at ``nodes`` (a row per axis, about the centre) replace a cell's sources.
    By symmetry, potentials at the nodes give the local expansion ``potentials @ weights.T``."""

    nodes: np.ndarray
    weights: np.ndarray
    #: Which of ``tree.steps(dimension, 3)`` lead to the cells that it serves.
    steps: np.ndarray


def order_for(precision: float, dimension: int) -> int:
    """The Chebyshev nodes per axis that reach this precision with the Laplace kernel."""
    needed = math.ceil(math.log(_FIRST_ERROR[dimension] / precision, _GAIN_PER_ORDER))
    return min(max(needed, 2), _HIGHEST_ORDER[dimension])


def skeletons(kernel: Kernel, dimension: int, precision: float, width: float) -> list[Skeleton]:
    """A cell's skeleton for each zone. Sums through them err by about a third of ``precision``."""
    scale = 1.0 if kernel._scale_free else width
    found = [_decompose(kernel, dimension, precision, scale, zone) for zone in range(len(_ZONES[dimension]))]
    return [skeleton._replace(nodes=skeleton.nodes * width) for skeleton in found]


@lru_cache(maxsize=64)
def _decompose(kernel: Kernel, dimension: int, precision: float, width: float, zone: int) -> Skeleton:
    from scipy.linalg import qr, solve_triangular

    order = order_for(precision, dimension)
    random = np.random.default_rng(0)  # fixed, so that every rank finds the same nodes
    nodes = np.array(list(product(chebpts1(order) / 2, repeat=dimension))).T
    count, rows = nodes.shape[1], 4 * order ** (dimension - 1) + 2 * _SPARE_ROWS
    while True:
        far = _far_points(random, dimension, 3 * rows + 200, _ZONES[dimension][zone])
        matrix = kernel._matrix(far * width, nodes * width)
        if not np.isfinite(matrix).all():
            raise InputError(f"the kernel is not finite at some distance from {width:.3g} to {7 * width:.3g}")
        # The constant is kept apart: in a small cell it would drown what dipoles and gradients depend on.
        matrix = matrix - matrix.mean(axis=1, keepdims=True)
        sketch = random.standard_normal((rows, len(matrix))) @ matrix
        sketch = np.vstack([np.ones(count), sketch / (np.linalg.norm(sketch, axis=0).max() or 1.0)])
        triangle, pivots = qr(sketch, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > precision / _FIRST_ERROR[dimension])
        if rank <= rows - _SPARE_ROWS:
            break
        rows *= 2
    shares = np.empty((rank, count))
    shares[:, pivots] = solve_triangular(triangle[:rank, :rank], triangle[:rank], check_finite=False)
    weights = along_axes(shares, np.array([interpolation(order).T] * dimension))
    gaps = np.linalg.norm((np.abs(steps(dimension, 3)) - 0.5).clip(0), axis=1)
    served = np.flatnonzero(np.searchsorted(_ZONES[dimension], gaps, "right") == zone + 1)
    return Skeleton(nodes[:, pivots[:rank]], np.ascontiguousarray(weights.T), served)


def _far_points(random: np.random.Generator, dimension: int, count: int, nearest: float) -> np.ndarray:
    """Points in the far cells, at least ``nearest`` widths from the centre, and mostly near."""
    points = random.uniform(-1, 1, (dimension, count))
    points *= (1.5 + 2 * random.uniform(-0.5, 1, count).clip(0) ** 3) / np.abs(points).max(axis=0)
    return points * np.maximum(nearest / np.linalg.norm(points, axis=0), 1)
