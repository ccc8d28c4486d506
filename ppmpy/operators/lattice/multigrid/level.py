"""One level of a multigrid: its links in strips, and the one sweep that serves all steps of a cycle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppmpy.operators.lattice.exchange import PADDING
from ppmpy.operators.lattice.strips import FIRST, PATTERN, SIDES, Spurs, strip_flux
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.vectors import LANES, blend, broadcast, lanes, load, prefetch, rounded, store

_STRIPS = 1 << 12  # whose links are listed at a time
_AHEAD = 32  # strips between a prefetch and its use


class Edges(NamedTuple):
    """Links from the owned particles ``row`` to the owned particles or ghosts ``other``."""

    row: np.ndarray
    other: np.ndarray
    weight: np.ndarray


class Level:
    """The matrix K with (K u)_i = ``unit`` Σ_j w_ij (u_i - u_j). Collective.

    Attributes:
        diagonal: Σ_j |w_ij| times the unit, with which Jacobi's method is stable also where weights are negative.
    """

    def __init__(
        self, ghosts: GhostPlan, strips: np.ndarray, patterns: np.ndarray, spurs: Spurs, unit: float
    ) -> None:
        self.ghosts, self.unit, self._tables = ghosts, unit, (strips, patterns, spurs)
        self.diagonal = np.zeros(ghosts.owned + ghosts.count + PADDING, np.float32)
        _add_magnitudes(strips, patterns, spurs, unit, self.diagonal)
        ghosts.get(self.diagonal)

    def edges(self) -> Iterator[Edges]:
        """All links, in batches that fit the cache. Weights are without the unit."""
        strips, patterns, spurs = self._tables
        for start in range(0, len(strips) - 1, _STRIPS):
            yield Edges(*_edges(strips, patterns, start, min(start + _STRIPS, len(strips) - 1)))
        yield Edges(*spurs)

    def sweep(
        self,
        mass: np.ndarray,
        shift: float,
        b: np.ndarray,
        u: np.ndarray,
        out: np.ndarray,
        factors: tuple[float, ...],
    ) -> tuple[float, float]:
        """Set out = keep u + (p / d + q) (c b - M u), where ``factors`` are (keep, p, q, c). Collective.

        M is K + shift diag(mass), and d its diagonal. Returns this rank's part of Σ out b and Σ out u.
        """
        self.ghosts.get(u)
        keep, p, q, c = map(float, factors)
        return _sweep(*self._tables, self.diagonal, mass, b, u, out, (self.unit, float(shift), keep, p, q, c))


@jit
def _add_magnitudes(
    strips: np.ndarray, patterns: np.ndarray, spurs: Spurs, unit: float, out: np.ndarray
) -> None:
    spur = 0
    for s in range(len(strips) - 1):
        for lane in range(strips[s + 1, FIRST] - strips[s, FIRST]):
            row, total = strips[s, FIRST] + lane, 0.0
            for side in range(SIDES):
                total += abs(patterns[strips[s, PATTERN], side * LANES + lane])
            while spur < len(spurs.row) and spurs.row[spur] == row:
                total, spur = total + abs(spurs.weight[spur]), spur + 1
            out[row] = unit * total


@jit
def _edges(strips: np.ndarray, patterns: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, ...]:
    room, count = SIDES * (strips[stop, FIRST] - strips[start, FIRST]), 0
    row, other, weight = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32)
    for s in range(start, stop):
        for lane in range(strips[s + 1, FIRST] - strips[s, FIRST]):
            for side in range(SIDES):
                at = np.uint64(count)
                row[at], other[at] = strips[s, FIRST] + lane, strips[s, side] + lane
                weight[at] = patterns[np.uint32(strips[s, PATTERN]), side * LANES + lane]
                count += weight[at] != 0
    return row[:count], other[:count], weight[:count]


@jit(_nrt=False)
def _sweep(
    strips: np.ndarray,
    patterns: np.ndarray,
    spurs: Spurs,
    diagonal: np.ndarray,
    mass: np.ndarray,
    b: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
    numbers: tuple[float, ...],
) -> tuple[float, float]:
    unit, shift, keep = broadcast(numbers[0]), broadcast(numbers[1]), broadcast(numbers[2])
    p, q, c = broadcast(numbers[3]), broadcast(numbers[4]), broadcast(numbers[5])
    with_b = with_u = zero = broadcast(0.0)
    tiny = broadcast(1e-300)  # for a particle without links, where there is no shift
    for s in range(np.uint64(0), np.uint64(len(strips) - 1)):  # unsigned, which spares a test at each index
        first, following = strips[s, FIRST], strips[s + np.uint64(1), FIRST]
        prefetch(patterns, (strips[s, PATTERN] + _AHEAD) * SIDES * LANES)
        prefetch(patterns, (strips[s, PATTERN] + _AHEAD) * SIDES * LANES + 16)
        prefetch(strips, (s + _AHEAD) * 8)
        prefetch(u, strips[s, SIDES - 1] + _AHEAD * LANES)
        own, source, weight = load(u, first), load(b, first), shift * load(mass, first)
        residual = (
            c * source + unit * strip_flux(strips, patterns, s, u, rounded(u, zero - own)) - weight * own
        )
        factor = q
        if numbers[3]:  # A residual or a product needs neither the diagonal nor the division.
            factor = p / (load(diagonal, first) + tiny + weight) + q
        new = blend(following - first, keep * own + factor * residual, zero)
        store(out, first, new)  # The lanes beyond the strip are overwritten by the next one.
        with_b, with_u = with_b + new * source, with_u + new * own
    total_b, total_u = sum(lanes(with_b)), sum(lanes(with_u))
    for spur in range(len(spurs.row)):
        i = spurs.row[spur]
        flux = numbers[0] * spurs.weight[spur] * (np.float64(u[spurs.other[spur]]) - u[i])
        change = (numbers[3] / (diagonal[i] + numbers[1] * mass[i]) + numbers[4]) * flux
        out[i] += change
        total_b, total_u = total_b + change * b[i], total_u + change * u[i]
    return total_b, total_u
