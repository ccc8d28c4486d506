"""Counter-based random numbers: each is a pure function of seed, purpose, step, particle id and a counter.

Nothing is stored, so results depend neither on the rank count nor on where a run was restarted.

>>> step_key = key(seed, "walk", step)
>>> particles.x[:] += sigma * normals(step_key, particles.ids, 3)      # from numpy
>>> own = stream(step_key, ids[p])                                     # in a kernel
>>> wait, kick = exponential(own, 0), normal(own, 1)

Keys and streams are both int64, and ``stream`` may be nested. Use each counter of a stream for one draw only.
A stream is the SplitMix64 sequence (Steele, Lea and Flood, "Fast splittable pseudorandom number generators"),
started from a hash of its key and id.
"""

import hashlib
import math
from collections.abc import Callable
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

#: Ids from here up belong to particles born during a run.
FIRST_CHILD_ID = 1 << 62

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_BLOCK = 256
_TAIL = 3.654152885361009  # where the lowest of the ziggurat's 256 layers ends


def _ziggurat() -> np.ndarray:
    """Half-widths of 256 layers of equal area under exp(-x²/2), from the base up, and then 0."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < 256:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


def key(seed: int, purpose: str, step: int = 0) -> int:
    """The key for one use of randomness in one step. Different purposes give independent numbers."""
    if not isinstance(seed, Integral):
        raise InputError(f"a seed must be a whole number, not {seed!r}")
    if not (isinstance(np.asarray(step)[()], Real) and step % 1 == 0):
        raise InputError(
            f"a step must be a whole number, not {step!r}; count the steps, and do not pass the time"
        )
    digest = hashlib.blake2b(f"{int(seed)} {int(step)} {purpose}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


@jit
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _MULTIPLIERS[0]
    z = (z ^ (z >> np.uint64(27))) * _MULTIPLIERS[1]
    return z ^ (z >> np.uint64(31))


@jit
def _bits(stream: int, counter: int) -> np.uint64:
    if stream != int(stream) or counter != int(counter):  # compiles to nothing for whole types
        raise InputError("random keys, streams, ids and counters must be whole numbers")
    return _mix(np.uint64(stream) + np.uint64(counter + 1) * _GOLDEN)


@jit
def stream(key: int, number: int) -> int:
    """The stream of one particle under ``key``; or, nested, of a step, a realisation or a partner."""
    if key != int(key):
        raise InputError("a random key must be a whole number; make it with random.key")
    return np.int64(_mix(np.uint64(key) + _bits(0, number)))  # type: ignore[return-value]


@jit
def uniform(stream: int, counter: int) -> float:
    """Draw number ``counter`` of a stream, uniform on (0, 1) and never at either end."""
    return float(np.int64(_bits(stream, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@jit
def exponential(stream: int, counter: int) -> float:
    """Draw number ``counter`` of a stream, exponential with mean 1."""
    return -math.log(uniform(stream, counter))


@jit
def _candidate(bits: int) -> tuple[int, float]:
    layer = bits & 255
    return layer, ((bits >> 11) + 0.5) * 2.0**-52 * _EDGES[layer]


@jit
def _normal_outside_core(bits: int) -> float:
    """The rare case, which takes further numbers from a stream of its own so that counters stay free."""
    extra, counter = stream(bits, 0), 0
    while True:
        layer, x = _candidate(bits)
        if abs(x) < _EDGES[layer + 1]:
            return x
        while layer == 0:
            excess = exponential(extra, counter) / _TAIL
            if 2 * exponential(extra, counter + 1) > excess * excess:
                return math.copysign(_TAIL + excess, x)
            counter += 2
        height = _HEIGHTS[layer] + uniform(extra, counter) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            return x
        bits, counter = np.int64(_bits(extra, counter + 1)), counter + 2  # type: ignore[assignment]


@jit(forceinline=True)
def normal(stream: int, counter: int) -> float:
    """Draw number ``counter`` of a stream, standard normal, by Marsaglia and Tsang's ziggurat."""
    bits: int = np.int64(_bits(stream, counter))  # type: ignore[assignment]
    layer, x = _candidate(bits)
    return x if abs(x) < _EDGES[layer + 1] else _normal_outside_core(bits)


@jit
def child_id(stream: int, counter: int) -> int:
    """An id for a particle born during a run: draw number ``counter`` of its parent's stream.

    It needs no communication and no state. Among n such particles alive together, two share an id with
    probability n² / 2⁶³: 1e-7 for a million.
    """
    return np.int64(_bits(stream, counter) >> np.uint64(2)) | FIRST_CHILD_ID  # type: ignore[return-value]


def uniforms(key: int, ids: ArrayLike, count: int | None = None) -> np.ndarray:
    """The first ``count`` uniform draws of each id's stream, one row per id; without ``count``, one each."""
    return _table(_fill_uniform, float, key, ids, count)


def normals(key: int, ids: ArrayLike, count: int | None = None) -> np.ndarray:
    """As ``uniforms``, standard normal. Do not take both from one key."""
    return _table(lambda key, ids, out: fill_normals(key, ids, ids[:0], 1.0, out), float, key, ids, count)


def child_ids(key: int, parents: ArrayLike, count: int | None = None) -> np.ndarray:
    """As ``uniforms``, with ``child_id``. For births without a parent, number them from 0 in each step."""
    return _table(_fill_child_id, np.int64, key, parents, count)


def _table(fill: Callable[..., None], dtype: type, key: int, ids: ArrayLike, count: int | None) -> np.ndarray:
    given = np.asarray(ids)
    if given.dtype.kind == "f" and (broken := given != np.floor(given)).any():
        raise InputError(f"ids must be whole numbers, not {given[broken][0]}")
    ids = np.asarray(given, np.int64)
    out: np.ndarray = np.empty((ids.size, 1 if count is None else count), dtype)
    fill(key, ids.ravel(), out)
    return out.reshape(ids.shape if count is None else (*ids.shape, count))


def _filler(draw: Callable[[int, int], float]) -> Callable[..., None]:
    @jit
    def fill(key: int, ids: np.ndarray, out: np.ndarray) -> None:
        for p in range(len(ids)):
            own = stream(key, ids[p])
            for counter in range(out.shape[1]):
                out[p, counter] = draw(own, counter)

    return fill


_fill_uniform, _fill_child_id = _filler(uniform), _filler(child_id)


@jit
def fill_normals(key: int, ids: np.ndarray, skipped: np.ndarray, width: float, out: np.ndarray) -> None:
    """Set ``out[p, k] = width * normal(stream(key, ids[p]), k)``, at twice the speed, since the common case is
    vectorised. A kernel that moves many particles calls this for a few hundred at a time.

    Unless ``skipped`` is empty, each particle first passes over so many draws.
    """
    streams, draws = np.empty(_BLOCK, np.int64), np.empty(_BLOCK)
    for first in range(0, len(ids), _BLOCK):
        block, rows = ids[first : first + _BLOCK], out[first : first + _BLOCK]
        for p in range(len(block)):
            streams[p] = stream(key, block[p])
        for p, before in enumerate(skipped[first : first + _BLOCK]):
            streams[p] = np.int64(np.uint64(streams[p]) + np.uint64(before) * _GOLDEN)
        for counter in range(out.shape[1]):
            for p in range(len(block)):
                layer, x = _candidate(np.int64(_bits(streams[p], counter)))  # type: ignore[arg-type]
                draws[p] = x if abs(x) < _EDGES[layer + 1] else math.nan
            for p in range(len(block)):
                rows[p, counter] = width * (normal(streams[p], counter) if math.isnan(draws[p]) else draws[p])
