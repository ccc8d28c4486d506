"""The few long vectors that a field is projected on, and the passes over them."""

import numpy as np

from ppmpy.runtime.jit import FAST, jit

_BLOCK = 2048  # rows that stay in the cache while each vector passes by


@jit(fastmath=FAST)
def combine(vectors: np.ndarray, shares: np.ndarray, outs: tuple[np.ndarray, ...]) -> None:
    """Set the start of each ``outs[n]`` to Σ_k shares[n, k] vectors[k], summed in double precision."""
    room = np.empty(_BLOCK)
    for first in range(0, vectors.shape[1], _BLOCK):
        total = room[: min(_BLOCK, vectors.shape[1] - first)]
        for n, out in enumerate(outs):
            total[:] = 0
            for k in range(shares.shape[1]):
                vector, share = vectors[k, first:], shares[n, k]
                for i in range(len(total)):
                    total[i] += share * vector[i]
            target = out[first:]
            for i in range(len(total)):
                target[i] = total[i]


@jit(fastmath=FAST)
def amount(sizes: np.ndarray, u: np.ndarray) -> float:
    """Σ V u."""
    total = 0.0
    for first in range(0, len(sizes), _BLOCK):
        part = 0.0
        for i in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(sizes)))):
            part += sizes[i] * u[i]
        total += part
    return total


@jit(fastmath=FAST)
def overlaps(vectors: np.ndarray, sizes: np.ndarray, u: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Σ q V u and Σ q w for each of the vectors q, of shape (2, vectors)."""
    found, amounts = np.zeros((2, len(vectors))), np.empty(_BLOCK)
    for first in range(0, len(sizes), _BLOCK):
        count, own_sizes, own_u, own_w = min(_BLOCK, len(sizes) - first), sizes[first:], u[first:], w[first:]
        for i in range(count):
            amounts[i] = own_sizes[i] * own_u[i]
        for k in range(len(vectors)):
            vector, one, other = vectors[k, first:], 0.0, 0.0
            for i in range(count):
                one += amounts[i] * vector[i]
                other += np.float64(own_w[i]) * vector[i]
            found[0, k] += one
            found[1, k] += other
    return found


@jit(fastmath=FAST)
def source_overlap(
    sizes: np.ndarray, field: np.ndarray, means: np.ndarray, rows: np.ndarray, u: np.ndarray
) -> float:
    """Σ V (field - means[rows]) u."""
    total = 0.0
    for first in range(0, len(sizes), _BLOCK):
        part = 0.0
        for i in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(sizes)))):
            part += sizes[i] * (field[i] - means[np.uint32(rows[i])]) * u[i]
        total += part
    return total


@jit(fastmath=FAST)
def settled_and_rest(
    sizes: np.ndarray, field: np.ndarray, means: np.ndarray, rows: np.ndarray
) -> tuple[float, float]:
    """Σ V means[rows], and Σ V (field - means[rows])²."""
    total = square = 0.0
    for first in range(0, len(sizes), _BLOCK):
        part = part_square = 0.0
        for i in range(np.uint64(first), np.uint64(min(first + _BLOCK, len(sizes)))):
            mean = means[np.uint32(rows[i])]
            part, part_square = part + sizes[i] * mean, part_square + sizes[i] * (field[i] - mean) ** 2
        total, square = total + part, square + part_square
    return total, square


@jit(fastmath=FAST)
def subtract_from_source(
    sizes: np.ndarray,
    field: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
    scale: float,
    u: np.ndarray,
    w: np.ndarray,
) -> None:
    """Overwrite ``w`` with V (scale (field - means[rows]) - u) - w."""
    for i in range(len(sizes)):
        w[i] = sizes[i] * (scale * (field[i] - means[np.uint32(rows[i])]) - u[i]) - w[i]


def largest(vectors: np.ndarray, shares: np.ndarray) -> float:
    """The largest magnitude in Σ_k shares[k] vectors[k]."""
    combine(vectors, shares[None], (values := np.empty(vectors.shape[1]),))
    return max(values.max(initial=0.0), -values.min(initial=0.0))
