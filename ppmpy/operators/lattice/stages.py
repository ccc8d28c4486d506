"""Sweeps over strips that make a whole stage of a Runge-Kutta step in one pass through memory."""

from collections.abc import Callable

import numpy as np

from ppmpy.operators.lattice.strips import FIRST, SIDES, Spurs, strip_flux
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.vectors import LANES, blend, broadcast, lanes, load, prefetch, store

_STRIPS = 16384  # in a block, of all species together, whose sources must stay in the cache
_AHEAD = 256  # rows by which memory is asked for before it is needed

#: u, v, p and q: vectors that hold a work vector of the operator for each of several species.
Vectors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class StageSweep:
    """With F = a D A u + g s, where the source s is worked out block by block, sets v = F + b u + c v + d p + e q.

    A sweep that *measures* sets v = F instead, and then sums V (b u + c v + d p + e q)².
    """

    def __init__(
        self,
        strips: np.ndarray,
        patterns: np.ndarray,
        spurs: Spurs,
        sizes: np.ndarray,
        unit: float,
        species: int,
    ) -> None:
        self._strips, self._patterns, self._unit = strips, patterns, unit
        self._blocks, length = [], max(_STRIPS // species, 1)
        for start in range(0, len(strips) - 1, length):
            stop = min(start + length, len(strips) - 1)
            rows = range(strips[start, FIRST], strips[stop, FIRST])
            own = sizes[rows.start :]
            if len(own) < len(rows) + LANES:  # whole vectors are read
                own = np.r_[own, np.ones(LANES)]
            within = slice(*np.searchsorted(spurs.row, [rows.start, rows.stop]))
            self._blocks.append((start, stop, rows, own, Spurs(*(column[within] for column in spurs))))
        self._width = max((len(block[2]) for block in self._blocks), default=0) + 2 * LANES

    def __call__(
        self,
        vectors: Vectors,
        starts: np.ndarray,
        diffusivities: np.ndarray,
        factors: tuple[float, ...],
        source: Callable[[range, np.ndarray], None],
        *,
        measure: bool,
    ) -> np.ndarray:
        """Returns this rank's sum for each species. The ghosts of u must be fresh, and v finite.

        Species k begins at ``starts[k]``, and ``factors`` are (a, b, c, d, e, g). Unless g is 0,
        ``source(rows, out)`` is asked for each species' s on those rows, as a row of ``out``.
        """
        kernel, weights = _measuring if measure else _summing, diffusivities * self._unit
        sources, sums = np.zeros((len(starts), self._width)), np.zeros(len(starts))
        numbers, tables = np.array(factors, float), (self._strips, self._patterns)
        spurred = np.append(numbers[:-1], 1.0)
        for start, stop, rows, sizes, spurs in self._blocks:
            if factors[-1]:
                source(rows, sources)
            if len(spurs.row):
                _add_spurs(
                    spurs, rows.start, sizes, vectors[0], starts, factors[0] * weights, numbers[-1], sources
                )
            used = spurred if len(spurs.row) else numbers
            kernel(*tables, start, stop, sizes, sources, *vectors, starts, weights, used, sums)
        return sums


@jit
def _add_spurs(
    spurs: Spurs,
    base: int,
    sizes: np.ndarray,
    us: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    factor: float,
    sources: np.ndarray,
) -> None:
    """Replace a block's sources by ``factor`` times them, plus what its spurs carry."""
    for k, offset in enumerate(starts):
        for place in range(sources.shape[1]):
            sources[k, place] *= factor
        for spur, row in enumerate(spurs.row):
            flux = spurs.weight[spur] * (us[offset + spurs.other[spur]] - us[offset + row])
            sources[k, row - base] += weights[k] * flux / sizes[row - base]


def _kernel(measure: bool) -> Callable[..., None]:
    """``StageSweep`` on a range of strips. Its ``sizes`` and ``sources`` begin at the range's first row."""

    @jit(_nrt=False)
    def stage(strips, patterns, start, stop, sizes, sources, us, vs, ps, qs, starts, weights, factors, sums):  # type: ignore[no-untyped-def]
        b, c, d = broadcast(factors[1]), broadcast(factors[2]), broadcast(factors[3])
        e, g, zero = broadcast(factors[4]), broadcast(factors[5]), broadcast(0.0)
        base = strips[start, FIRST]
        for k, offset in enumerate(starts):
            u, v, p, q, source = us[offset:], vs[offset:], ps[offset:], qs[offset:], sources[k]
            a, total, old = broadcast(factors[0] * weights[k]), zero, load(v, base)
            for s in range(np.uint64(start), np.uint64(stop)):  # unsigned, which spares a test at each index
                row, following = strips[s, FIRST], strips[s + np.uint64(1), FIRST]
                prefetch(u, strips[s, SIDES - 1] + _AHEAD)
                prefetch(strips, (s + _AHEAD // LANES) * strips.shape[1])
                prefetch(v, row + _AHEAD)
                prefetch(p, row + _AHEAD)
                prefetch(q, row + _AHEAD)
                prefetch(sizes, row - base + _AHEAD)
                own, size = load(u, row), load(sizes, row - base)
                flux = strip_flux(strips, patterns, s, u, own * broadcast(-1.0))
                slope = a * (flux / size) + g * load(source, row - base)
                rest = b * own + c * (slope if measure else old) + d * load(p, row) + e * load(q, row)
                # The next strip may overlap this one's store, and would stall if it read after it.
                kept, old = old, load(v, following)
                store(v, row, blend(following - row, slope if measure else slope + rest, kept))
                if measure:
                    total += blend(following - row, size * rest * rest, zero)
            sums[k] += sum(lanes(total))

    return stage


_summing, _measuring = _kernel(False), _kernel(True)
