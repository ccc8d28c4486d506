"""The compact exchange operator: each particle trades with its six neighbours through their open faces."""

import numpy as np

from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.faces import Faces
from ppmpy.operators.lattice import strips, wavefront
from ppmpy.operators.lattice.exchange import Exchange, Links, Placement
from ppmpy.operators.lattice.stages import StageSweep
from ppmpy.runtime.jit import jit
from ppmpy.runtime.timers import timers
from ppmpy.stepping.operator import Series

#: No particle exchanges faster than this many times one in the interior. Slivers at the wall would be up
#: to hundreds of times faster, and the fastest particle sets the number of sweeps for all.
_RATE_CAP = 3.0
_NO_SERIES = np.empty(0), np.empty(0)


class CompactExchange(Exchange):
    """Particle strength exchange at its smallest support: w = open area / spacing. Collective.

    It is second order, keeps concentrations non-negative, and is closed at the walls.
    """

    sweep_cost = 0.2

    def __init__(self, compartment: SampledCompartment) -> None:
        self.ghosts, self.sizes = compartment.ghosts, compartment.particles["volume"]
        spacing, faces = compartment.lattice.spacing, compartment.faces
        self._unit = compartment.lattice.cell_volume / spacing[0] ** 2  # the weight of a whole x face
        whole = (spacing[0] / spacing) ** 2
        self._good_bound = 4.001 * float((spacing**-2).sum())  # that of a box without slivers
        above = faces.above[: self.ghosts.owned]
        limit = np.empty(len(faces.below), np.float32)
        cap = _RATE_CAP * 2 * whole.sum() / compartment.lattice.cell_volume
        _limit_slivers(faces, above, whole, self.sizes, cap, limit)
        self.ghosts.get(limit)
        row, other, side, open_ = faces.branches
        weight = np.minimum(whole[side // 2] * open_, np.minimum(limit[row], limit[other]))
        self._spurs = strips.Spurs(row, other, weight.astype(np.float32))
        self._schedules: dict[int, wavefront.Schedule] = {}
        self.placement = Placement.of(compartment.particles, compartment.lattice)
        self._keys, self._shape = compartment.particles.ids, compartment.lattice.shape

        def stencils(rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return *_stencils(faces, whole, limit, rows.start, rows.stop), self._keys[rows] // self._shape[0]

        self._strips = strips.pack(stencils, len(above))

    def recur(
        self,
        u: np.ndarray,
        v: np.ndarray,
        a: float,
        b: float,
        c: float,
        sweeps: int,
        series: Series | None = None,
    ) -> np.ndarray:
        return self._run(u, v, (a * self._unit, b, c, -1.0), sweeps, series)

    def stage_sweep(self, species: int) -> StageSweep:
        """The sweep that also adds sources and earlier stages, for so many ``species`` at once."""
        return StageSweep(*self._strips, self._spurs, self.sizes, self._unit, species)

    def tables(self) -> tuple[np.ndarray, np.ndarray, strips.Spurs, float]:
        return *self._strips, self._spurs, self._unit

    def links(self) -> Links:
        starts, other, weight = strips.unpack(*self._strips, self._spurs)
        return Links(starts, other, weight * self._unit)

    def _apply_magnitudes(self, x: np.ndarray, y: np.ndarray) -> None:
        self._run(x, y, (self._unit, 0.0, 0.0, 1.0), 1, None)

    def _run(
        self, u: np.ndarray, v: np.ndarray, factors: tuple[float, ...], sweeps: int, series: Series | None
    ) -> np.ndarray:
        if sweeps not in self._schedules:
            self._schedules[sweeps] = wavefront.schedule(
                *self._strips, self._spurs, self._keys, self._shape, sweeps
            )
        sums, (a, b, c, sign) = np.zeros((sweeps, 3)), map(float, factors)
        channel = self.ghosts.route.channel(u.itemsize)
        seconds = strips.sweep(
            *self._strips,
            self._spurs,
            self.sizes,
            *self._schedules[sweeps],
            channel.arrays,
            u,
            v,
            (a, b, c, sign),
            sums,
            *series or _NO_SERIES,
        )
        channel.count(sweeps, seconds)
        timers.local_particle_sweeps += sweeps * self.ghosts.owned
        return sums


@jit
def _limit_slivers(
    faces: Faces, above: np.ndarray, whole: np.ndarray, volumes: np.ndarray, cap: float, limit: np.ndarray
) -> None:
    """The ceiling on each particle's weights that holds its rate, Σ w / V, to ``cap``.

    Trimming only the widest faces leaves the narrow ones, which carry the flow along the wall, as they are.
    """
    branches, branch = faces.branches, 0
    weights = np.empty(6 + len(branches.row))
    for i in range(len(above)):
        total, count = 0.0, 6
        while branch < len(branches.row) and branches.row[branch] == i:
            weights[count] = whole[branches.side[branch] // 2] * branches.open[branch]
            total, count, branch = total + weights[count], count + 1, branch + 1
        for axis in range(3):
            weights[axis] = whole[axis] * faces.open[i, axis]
            upper = above[i, axis]
            weights[axis + 3] = whole[axis] * faces.open[np.uint32(max(upper, 0)), axis] * (upper >= 0)
            total += weights[axis] + weights[axis + 3]
        budget = cap * volumes[i]
        ceiling = np.inf if total <= budget else budget / count
        for _ in range(count if total > budget else 0):
            kept, trimmed = 0.0, 0
            for weight in weights[:count]:
                kept += weight if weight <= ceiling else 0.0
                trimmed += int(weight > ceiling)
            if trimmed:
                ceiling = (budget - kept) / trimmed
        limit[i] = ceiling


@jit
def _stencils(
    faces: Faces, whole: np.ndarray, limit: np.ndarray, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """The six neighbours and weights of some particles. Both ends of a link take the stricter limit."""
    other, weight = np.empty((last - first, 6), np.int32), np.empty((last - first, 6), np.float32)
    for place in range(np.uint64(last - first)):
        i = np.uint64(first) + place
        for axis in range(3):  # A particle stands in for its missing neighbour, which spares a branch.
            lower, upper = faces.below[i, axis], faces.above[i, axis]
            j, k = np.uint64(lower) if lower >= 0 else i, np.uint64(upper) if upper >= 0 else i
            other[place, 2 * axis], other[place, 2 * axis + 1] = lower, upper
            down, up = whole[axis] * faces.open[i, axis], whole[axis] * faces.open[k, axis] * (upper >= 0)
            weight[place, 2 * axis] = min(down, limit[i], limit[j])
            weight[place, 2 * axis + 1] = min(up, limit[i], limit[k])
    return other, weight
