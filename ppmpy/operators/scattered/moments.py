"""Kernels as a radial profile times a polynomial, whose coefficients follow from moment conditions.

With z = (x_q - x_p) / ε, the sum Σ_q w_q (u_q - u_p) approximates Σ_α a_α ∂^α u when
Σ_q w_q z^α = α! a_α / ε^|α| for every monomial z^α up to the degree that the order asks for.
"""

import math
from itertools import product

import numpy as np

from ppmpy.runtime.jit import FAST, jit

PROFILES = {"gaussian": 0, "algebraic": 1}
GAUSSIAN = PROFILES["gaussian"]


@jit(fastmath=FAST)
def profile(kind: int, r2: float) -> float:
    """exp(-r²), or Cottet's 1 / (1 + r¹⁰), without their constant factors."""
    return math.exp(-r2) if kind == GAUSSIAN else 1 / (1 + r2**5)


def exponents(dimension: int, degrees: range) -> np.ndarray:
    """One row α for each monomial z^α of these degrees."""
    return np.array(
        [a for a in product(range(degrees.stop), repeat=dimension) if sum(a) in degrees], np.int64
    )


def wanted_moments(powers: np.ndarray, terms: dict[tuple[int, ...], float], width: float) -> np.ndarray:
    """α! a_α / ε^|α| for each row α of ``powers``, where ``terms`` maps α to a_α."""
    rows = map(tuple, powers.tolist())
    return np.array([terms.get(a, 0) * math.prod(map(math.factorial, a)) / width ** sum(a) for a in rows])


@jit(inline="always")
def monomials(x: np.ndarray, i: int, j: int, width: float, powers: np.ndarray, out: np.ndarray) -> float:
    """Set ``out`` to the monomials of z = (x[j] - x[i]) / width; returns |z|²."""
    r2 = 0.0
    for k in range(len(powers)):
        out[k] = 1.0
    for axis in range(x.shape[1]):
        z = (x[j, axis] - x[i, axis]) / width
        r2 += z * z
        for k in range(len(powers)):
            for _ in range(powers[k, axis]):
                out[k] *= z
    return r2


def lattice_points(spacing: np.ndarray, radius: float) -> np.ndarray:
    """The points of a lattice, other than the origin, up to ``radius`` from it."""
    most = (radius / spacing).astype(int) + 1
    points = (np.indices(2 * most + 1).reshape(len(spacing), -1).T - most) * spacing
    distance = np.linalg.norm(points, axis=1)
    return points[(distance > 0) & (distance <= radius)]


def between_shells(spacing: np.ndarray, cutoff: float) -> float:
    """``cutoff``, moved out a little if it meets lattice points, lest rounding decide which of them count."""
    distance = np.linalg.norm(lattice_points(spacing, cutoff + 2 * spacing.min()), axis=1)
    inside = distance <= cutoff * (1 + 1e-6)
    last = distance[inside].max(initial=0)
    return max(cutoff, last + 0.01 * (distance[~inside].min() - last))


def lattice_coefficients(
    z: np.ndarray, weights: np.ndarray, powers: np.ndarray, wanted: np.ndarray
) -> np.ndarray | None:
    """The polynomials, one per row of ``wanted``, that have those moments when summed over the points ``z``
    with these weights; None if the points are too few for that."""
    basis = np.prod(z[:, None] ** powers, axis=2)
    gram = basis.T @ (weights[:, None] * basis)
    scale = np.sqrt(gram.diagonal())
    if not scale.all() or np.linalg.cond(gram / np.outer(scale, scale)) > 1e10:
        return None
    return np.linalg.solve(gram, wanted.T).T
