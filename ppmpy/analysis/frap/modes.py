"""A bleach of any length, shape and strength, with or without binding, on a few dozen fields.

Diffusion and the beam are projected on a basis that holds the fields which such bleaches leave, and those
through which the measured regions see them. A recovery then costs small matrices, whatever the geometry.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from ppmpy.analysis.frap.propagate import Propagator
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.light import Illumination, mixing_rate

#: About how many values each particle needs while the basis is built.
VALUES_PER_PARTICLE = 250
#: Among the regions of some modes, the name of all the blobs of a movie. Its values have a further axis for them.
SEEN = "under the blobs"
_NEGLIGIBLE = 5e-4  # What is left of a field beside the basis. Curves err by about its square.
_TOLERANCE = 1e-7
_STEADY_DOSE = 300.0  # After this, a bleach's field keeps its shape.
_LEVELS = np.geomspace(1e-7, 1, 400)  # of a soft beam's intensity, by which molecules at rest are grouped
_SATURATIONS = np.linspace(0, 9.5, 20)  # log(1 + unmixed dose), at which a sharp beam is tabulated


class Pulses(NamedTuple):
    """When the light is on, in seconds: from each of the rising ``starts``, for the ``duration``, which may be 0."""

    starts: np.ndarray
    duration: float

    def done_by(self, times: np.ndarray) -> np.ndarray:
        """How many there have been by each time. One that is under way counts in part."""
        since = times[:, None] - self.starts
        return ((since / self.duration).clip(0, 1) if self.duration else since >= 0).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenvectors of diffusion within the basis, which are orthonormal in Σ V u v.

    Attributes:
        rates: How fast each decays, in 1/µm².
        uniform: The field 1, as a sum of them.
        means: For each region, their means in it.
        beams: The matrix of the beam's intensity; for a sharp beam, one for each of ``_SATURATIONS``.
        exposure: For each region, some intensities, and the share of its molecules that sit in each.
        reach: The spread D t up to which the basis was built.
    """

    rates: np.ndarray
    uniform: np.ndarray
    means: dict[str, np.ndarray]
    beams: np.ndarray
    exposure: dict[str, tuple[np.ndarray, np.ndarray]]
    spacing: float
    reach: float

    @property
    def settled(self) -> bool:
        """Whether all has evened out by ``reach``, so that the modes hold for ever."""
        later = np.exp(-self.rates * self.reach / 2) - np.exp(-self.rates * self.reach)
        change = later * (self.beams[0] @ self.uniform)
        return all(np.abs(change @ mean).max() < 2e-5 for mean in self.means.values())

    def fixed_loss(self, region: str, pulses: Pulses, times: np.ndarray, dose: float) -> np.ndarray:
        """The share of a region's immobile molecules that are dark at ``times``, with ``dose`` in each pulse."""
        counts, which = np.unique(pulses.done_by(times), return_inverse=True)
        intensities, shares = self.exposure[region]
        return (-np.expm1(-dose * np.outer(counts, intensities)) @ shares)[which]

    def dark_modes(
        self,
        pulses: Pulses,
        times: np.ndarray,
        diffusivity: float,
        dose: float,
        binding: tuple[float, float] | None,
    ) -> np.ndarray:
        """The dark share of the molecules that move, as [time, mode]. ``binding`` is the on and the off rate.

        The dark share u obeys du/dt = D A u + k I (1 - u), where k I is the rate of bleaching.
        """
        decay, parts = exchange_modes(diffusivity * self.rates, binding)
        pools = np.sqrt([binding[1], binding[0]] / np.sum(binding)) if binding else np.ones(1)
        which = np.tile(np.arange(len(self.rates)), len(pools))
        visible = pools @ parts  # how much of each coupled mode counts in the sum of free and bound
        uniform = visible * self.uniform[which]

        def coupled(matrices: list[np.ndarray]) -> np.ndarray:
            """The action on the coupled modes of a matrix for the free molecules, and one for the bound."""
            if not binding:
                return matrices[0]
            return np.sum(
                [np.outer(p, p) * np.tile(m, (2, 2)) for p, m in zip(parts, matrices, strict=True)], axis=0
            )

        if pulses.duration:
            rate, alone = dose / pulses.duration, 1 / pulses.duration
            free = mixing_rate(diffusivity, self.spacing, pulses.duration)
            mixing = [free, alone + 1 / (1 / binding[1] + 1 / free)] if binding else [free]
            light = rate * coupled([self._beam(rate / one) for one in mixing])
            lit_decay, vectors = np.linalg.eigh(light + np.diag(decay))
            source = vectors.T @ (light @ uniform)

            def bleach(states: np.ndarray, spans: Any) -> np.ndarray:
                exponents = -lit_decay * spans
                return (states @ vectors * np.exp(exponents) + source * spans * exprel(exponents)) @ vectors.T
        else:
            flash = coupled([self._flash(dose)] * len(pools))

            def bleach(states: np.ndarray, spans: Any) -> np.ndarray:
                return states + (uniform - states) @ flash

        before, after = np.zeros((2, len(pulses.starts), len(decay)))
        pauses = np.exp(-np.outer(np.diff(pulses.starts) - pulses.duration, decay))
        for k in range(len(pulses.starts)):
            before[k] = after[k - 1] * pauses[k - 1] if k else 0.0
            after[k] = bleach(before[k], pulses.duration)
        last = np.searchsorted(pulses.starts, times, side="right") - 1
        since = times - pulses.starts[last]
        states = after[last] * np.exp(-np.outer(np.maximum(since - pulses.duration, 0), decay).clip(max=200))
        if (lit := (last >= 0) & (since < pulses.duration)).any():
            states[lit] = bleach(before[last[lit]], since[lit, None])
        states[last < 0] = 0
        return (states * visible).reshape(len(times), len(pools), -1).sum(axis=1)

    def _beam(self, unmixed_dose: float) -> np.ndarray:
        if len(self.beams) == 1:
            return self.beams[0]
        return self._saturating(min(np.log1p(unmixed_dose), _SATURATIONS[-1]))

    def _flash(self, dose: float) -> np.ndarray:
        """The matrix of the share that an instant bleach takes."""
        if len(self.beams) > 1:
            return -np.expm1(-dose) * self.beams[0]
        levels, vectors = self._beam_levels
        return vectors * -np.expm1(-dose * levels.clip(min=0)) @ vectors.T

    @cached_property
    def _saturating(self) -> Any:
        return CubicSpline(_SATURATIONS, self.beams)

    @cached_property
    def _beam_levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.beams[0])


def exchange_modes(decay: np.ndarray, binding: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray]:
    """What binding makes of modes with these rates of ``decay``: first the fast ones, then the slow ones.

    Returns their rates, and a row each for their free and bound parts. Each pool is scaled by the root of its
    size, which makes the exchange symmetric.
    """
    if not binding:
        return decay, np.ones((1, len(decay)))
    on, off = binding
    half, coupling = (decay + on - off) / 2, np.sqrt(on * off)
    fast, angle = (decay + on + off) / 2 + np.hypot(half, coupling), np.arctan2(coupling, half) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    return np.r_[fast, decay * off / fast], np.array([np.r_[cos, sin], np.r_[-sin, cos]])


def find_modes(
    propagator: Propagator,
    lit: Illumination,
    regions: Mapping[str, np.ndarray],
    spacing: float,
    reach: float,
    progress: Callable[[float], None],
    seen: np.ndarray | None = None,
) -> tuple[Modes, np.ndarray]:
    """The modes for a beam, and for ``regions`` given as the weight of each particle; and their fields. Collective.

    ``seen`` is each particle's share in each blob of a movie. The blobs add no fields of their own to the basis.
    """
    operator = propagator.operator
    comm, sizes = operator.ghosts.comm, operator.sizes

    def intensity(unmixed_dose: float) -> np.ndarray:
        values = np.zeros(len(sizes))
        values[lit.rows] = lit.effective(unmixed_dose)
        return values

    def spreads(first: float, last: float) -> np.ndarray:
        return np.geomspace(min(first, last / 10), last, int(abs(np.log(last / first))) + 4)

    basis = _Basis(operator)
    basis.add(np.ones((1, len(sizes))))
    basis.add(np.array([intensity(0), *(-np.expm1(-dose * intensity(dose)) for dose in 2.0 ** np.arange(7))]))
    for weights in regions.values():
        basis.add(
            np.vstack([weights, propagator.evolve(weights, spreads(spacing**2 / 20, reach), _TOLERANCE)])
        )
    strengths = np.geomspace(1 / reach, 100 / spacing**2, int(np.log(100 * reach / spacing**2) / 1.7) + 2)
    for number, strength in enumerate(strengths):  # the rate of bleaching over D
        progress((number + 1) / (len(strengths) + 1))
        beam = intensity(strength / mixing_rate(1.0, spacing, np.inf))
        steps = spreads(min(spacing**2 / 4, 0.5 / strength), min(reach, _STEADY_DOSE / strength))
        basis.add(propagator.with_losses(strength * beam).evolve(beam, steps, _TOLERANCE, as_source=True))

    fields = basis.fields
    rates, turn = np.linalg.eigh(-allreduce(comm, [fields @ (sizes * operator(one)) for one in fields]))
    near, whole = turn.T @ fields[:, lit.rows], (lit.intensity == 1) & lit.is_sharp

    def matrix(part: np.ndarray, values: np.ndarray) -> np.ndarray:
        return allreduce(comm, near[:, part] * (sizes[lit.rows] * values)[part] @ near[:, part].T)

    doses = np.expm1(_SATURATIONS) if lit.is_sharp else [0.0]
    beams = matrix(whole, lit.intensity) + np.array([matrix(~whole, lit.effective(dose)) for dose in doses])
    means, exposure = {}, {}
    for name, weights in regions.items():
        shares = sizes * weights / allreduce(comm, sizes @ weights)
        means[name] = turn.T @ allreduce(comm, fields @ shares)
        exposure[name] = _exposure(operator, lit, shares[lit.rows])
    if seen is not None:
        means[SEEN] = turn.T @ allreduce(comm, np.array([fields @ shares for shares in seen])).T
        exposure[SEEN] = _exposure(operator, lit, seen[:, lit.rows])
    uniform = turn.T @ allreduce(comm, fields @ sizes)
    return Modes(rates.clip(min=0), uniform, means, beams, exposure, spacing, reach), turn.T @ fields


def _exposure(operator: Exchange, lit: Illumination, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the ``shares`` of the lit particles in one region, or for a row of them for each of several."""
    comm = operator.ghosts.comm
    if lit.is_sharp:
        return np.ones(1), allreduce(comm, np.array([shares @ lit.intensity]))
    level, rows = np.searchsorted(_LEVELS, lit.intensity), np.atleast_2d(shares)
    total = np.abs(rows).sum(axis=0)
    sums = [np.bincount(level, one, len(_LEVELS) + 1) for one in (total, total * lit.intensity, *rows)]
    weight, moment, *found = allreduce(comm, np.array(sums, float))
    used = weight > 0
    return moment[used] / weight[used], np.transpose(found)[used].reshape(used.sum(), *shares.shape[:-1])


class _Basis:
    """``fields`` that are orthonormal in Σ V u v. Collective."""

    def __init__(self, operator: Exchange) -> None:
        self._comm, self._sizes = operator.ghosts.comm, operator.sizes
        self.fields = np.empty((0, len(self._sizes)))

    def add(self, new: np.ndarray) -> None:
        """Take up what is not negligible of some fields, each beside its own size."""
        comm, sizes = self._comm, self._sizes
        norms = np.sqrt(allreduce(comm, new**2 @ sizes))
        new = new / np.maximum(norms, 1e-2 * norms.max() * (norms[-1] < norms[0]) + 1e-300)[:, None]
        for least in (_NEGLIGIBLE, 0.1):  # The second pass removes the rounding errors of the first.
            new -= allreduce(comm, (new * sizes) @ self.fields.T) @ self.fields
            squares, turn = comm.bcast(np.linalg.eigh(allreduce(comm, (new * sizes) @ new.T)))
            kept = squares > least**2
            new = (turn[:, kept] / np.sqrt(squares[kept])).T @ new
        self.fields = np.vstack([self.fields, new])
