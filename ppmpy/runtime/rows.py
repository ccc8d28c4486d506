"""Ranges of rows in long arrays."""

from collections.abc import Iterator

import numpy as np

_CHUNK = 1 << 18


def chunks(count: int) -> Iterator[slice]:
    """Slices that cover ``count`` rows, short enough that temporaries cost no memory to speak of."""
    return (slice(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """``arange(start, start + size)`` for each start and size, joined."""
    return np.repeat(starts - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum())


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each piece begins when they are laid end to end, and then the total."""
    return np.concatenate([[0], np.cumsum(sizes)])


def grown(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Append rows to an array in place, which remaps its pages and does not copy them. No view of it may be in use."""
    if not array.flags.owndata:
        return np.concatenate([array, more])
    start = len(array)
    array.resize((start + len(more), *array.shape[1:]), refcheck=False)
    array[start:] = more
    return array
