"""The few long vectors that a field is projected on, and the passes over them."""

import numpy as np

from ppmpy.runtime.jit import FAST, jit

_BLOCK = 256  # rows that stay in the cache while each vector passes by


@jit(forceinline=True)
def _four_from(vectors: np.ndarray, k: int, first: int) -> tuple[np.ndarray, ...]:
    """Vector ``k`` and the next three from row ``first`` on. The last vector stands in for any that are lacking.

    Memory delivers four streams at once in little more time than one.
    """
    last = len(vectors) - 1
    return (
        vectors[k, first:],
        vectors[min(k + 1, last), first:],
        vectors[min(k + 2, last), first:],
        vectors[min(k + 3, last), first:],
    )


@jit(fastmath=FAST)
def combine(vectors: np.ndarray, shares: np.ndarray, outs: tuple[np.ndarray, ...]) -> None:
    """Set the start of each ``outs[n]`` to Σ_k shares[n, k] vectors[k], summed in double precision."""
    room, count = np.empty(_BLOCK), shares.shape[1]
    padded = np.zeros((len(shares), count + 3))
    for n in range(len(shares)):
        for k in range(count):
            padded[n, k] = shares[n, k]
    for first in range(0, vectors.shape[1], _BLOCK):
        total = room[: min(_BLOCK, vectors.shape[1] - first)]
        for n, out in enumerate(outs):
            total[:] = 0
            for k in range(0, count, 4):
                p, q, r, s = _four_from(vectors[:count], k, first)
                a, b, c, d = padded[n, k], padded[n, k + 1], padded[n, k + 2], padded[n, k + 3]
                for i in range(len(total)):
                    total[i] += a * p[i] + b * q[i] + c * r[i] + d * s[i]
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
    found, amounts = np.zeros((2, len(vectors) + 3)), np.empty(_BLOCK)
    for first in range(0, len(sizes), _BLOCK):
        count, own_sizes, own_u, own_w = min(_BLOCK, len(sizes) - first), sizes[first:], u[first:], w[first:]
        for i in range(count):
            amounts[i] = own_sizes[i] * own_u[i]
        for k in range(0, len(vectors), 4):
            p, q, r, s = _four_from(vectors, k, first)
            pu = qu = ru = su = pw = qw = rw = sw = 0.0
            for i in range(count):
                one, other = amounts[i], np.float64(own_w[i])
                pu, qu, ru, su = pu + one * p[i], qu + one * q[i], ru + one * r[i], su + one * s[i]
                pw, qw, rw, sw = pw + other * p[i], qw + other * q[i], rw + other * r[i], sw + other * s[i]
            for n, (with_u, with_w) in enumerate(((pu, pw), (qu, qw), (ru, rw), (su, sw))):
                found[0, k + n] += with_u
                found[1, k + n] += with_w
    return found[:, : len(vectors)]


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
