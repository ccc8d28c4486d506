"""What the steppers with error control share: the size that each species' error is held against, and its sign."""

from typing import NamedTuple

import numpy as np

from ppmpy.methods.continuum.system import System
from ppmpy.reactions.positivity import keep_signs, local_sums, remove_negatives
from ppmpy.reactions.pulses.course import MARGIN
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel

#: Of a step, beside the time. A jump in a rate can defeat the estimate of the error, and is crossed by such steps.
SHORTEST = 1e-13
MOST_FORCED = 200
LARGEST = 1e30
#: A species counts as at least this share of its own peak so far.
_OF_ITS_PEAK = 1e-3
#: One that starts from nothing has no size yet. It counts as this, in µM: a molecule in a thousand cells.
_TRACE = 1e-9
_SLIGHT = 10  # tolerances: negative values up to this are a step's error, and beyond it the model's own


class ImplicitStep(NamedTuple):
    """From the state ``start``, over some ``length``, to a ``time``. It was solved to a relative ``precision``."""

    start: np.ndarray
    length: float
    time: float
    precision: float


class ErrorControl:
    """Errors and sizes are root mean squares, one for each species. Methods that take a vector are collective.

    Attributes:
        totals: The volume or area that each species lives on.
        first, peaks: Its size at the start, and its largest since.
    """

    def __init__(self, model: SampledModel, system: System) -> None:
        self._model, self._system, self.tolerance = model, system, model.description.solver.tolerance
        self._sizes = [one.operator.sizes for one in model.species]
        self.totals = allreduce(model.comm, [sizes.sum() for sizes in self._sizes])
        self.first = self._norms([one.concentration for one in model.species])
        self.peaks = np.zeros(len(model.species))

    def norms(self, vector: np.ndarray) -> np.ndarray:
        return self._norms(self._system.parts(vector))

    def roots(self, local_squares: np.ndarray) -> np.ndarray:
        """From this rank's Σ V u², with the species last. Collective."""
        return np.sqrt(allreduce(self._model.comm, local_squares) / self.totals)

    def scales(self, norms: np.ndarray) -> np.ndarray:
        """What the errors are held against, where the species have these sizes."""
        peaks = np.maximum(self.peaks, norms)
        return np.maximum(norms, np.maximum(_OF_ITS_PEAK * peaks, self._floors(peaks)))

    def allowed(self, norms: np.ndarray, time: float, dt: float) -> np.ndarray:
        """The errors that a step of ``dt`` may make.

        A species that a pulse makes from nothing is at first no more exact than the time since the pulse began.
        """
        is_newborn = self._system.timed & (self.first == 0) & (norms > self.peaks)
        return (self.tolerance + is_newborn * MARGIN * time / dt) * self.scales(norms)

    def faint_species(self) -> list[str]:
        """Those that have appeared, but have stayed far below what their error is held against."""
        is_faint = (self.peaks > 0) & (self.peaks < _OF_ITS_PEAK * self._floors(self.peaks))
        return [one.name for one, faint in zip(self._model.species, is_faint, strict=True) if faint]

    def settle(self, new: np.ndarray, step: ImplicitStep | None = None) -> np.ndarray | None:
        """Remove the slight negative values that a step has left. Returns the sizes, or None if it has failed.

        An implicit ``step`` can slip smoothly onto a negative root of its equation, which no error shows. So it fails
        if it leaves larger negative values than the model itself makes.
        """
        parts, comm = self._system.parts(new), self._model.comm
        sums = allreduce(comm, list(map(local_sums, self._sizes, parts)))
        if not np.isfinite(sums).all():
            return None
        gains, deficits, deficit_squares, squares = sums.T
        norms = np.sqrt(squares / self.totals)
        if not deficits.any():
            return norms
        tolerance = max(self.tolerance, step.precision if step else 0.0)
        slight = np.sqrt(deficit_squares / self.totals) <= _SLIGHT * tolerance * self.scales(norms)
        if step:
            drains, earlier = self._drains(new, step)
            is_own = (step.length * drains > 1e-3 * deficits) | (~slight & (2 * earlier > deficits))
            if not (slight | is_own).all():
                return None
            slight &= ~is_own
        extents = remove_negatives(parts, gains, deficits, slight, self._model.changes)
        new[self._system.extents] += extents * (comm.rank == 0)
        return norms

    def _drains(self, new: np.ndarray, step: ImplicitStep) -> np.ndarray:
        """How fast the model goes on taking from each species where that has run out, and what it lacked before."""
        system, lifted, slope = self._system, new.copy(), self._system.vector()
        keep_signs(step.start, lifted)
        system.slope(step.time, lifted, slope)
        local = [
            (sizes @ np.where(values < 0, np.maximum(-gain, 0), 0), local_sums(sizes, before)[1])
            for sizes, values, gain, before in zip(
                self._sizes, *map(system.parts, (new, slope, step.start)), strict=True
            )
        ]
        return allreduce(self._model.comm, local).T

    def _floors(self, peaks: np.ndarray) -> np.ndarray:
        trace = min(_TRACE, 1e-6 * peaks.max() + 1e-15)
        return np.where(self.first > 0, np.minimum(trace, _OF_ITS_PEAK * self.first + 1e-100), trace)

    def _norms(self, parts: list[np.ndarray]) -> np.ndarray:
        return self.roots(np.array([local_sums(*pair)[3] for pair in zip(self._sizes, parts, strict=True)]))
