"""Newton's method for an implicit step of a whole model, with GMRES on the coupled multigrid."""

from collections import Counter

import numpy as np

from ppmpy.methods.continuum.control import ErrorControl
from ppmpy.methods.continuum.linearised import Linearised
from ppmpy.methods.continuum.pools import Pools
from ppmpy.methods.continuum.system import System
from ppmpy.runtime.errors import InputError, point
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.timers import timers
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.stepping.gmres import Gmres

#: A linear solve need gain no more than this, since the equation is not linear.
_REDUCTION = 0.003
#: Where a change is more than this share of the one before, the matrix is made anew.
_SLOW = 0.2
#: Changes below this share of a species' size are rounding.
_ROUNDING = 2e-14


class Newton:
    """Solves y - γ F(y) = given. ``weights`` has a factor for each reaction. Collective, as are all methods.

    Attributes:
        work: How many "cycles", "residuals" and "matrices" it has worked out so far.
    """

    def __init__(
        self, model: SampledModel, system: System, control: ErrorControl, weights: np.ndarray
    ) -> None:
        self._model, self._system, self._control = model, system, control
        with timers("multigrid"):
            self._equation = Linearised(model, system, weights)
            self._pools = Pools(model, system, self._equation.terms)
        self._gmres = Gmres(system.extents.stop, self._leave_of, self._dot)
        self._residual, self._change = system.vector(), system.vector()
        self._scales = np.ones(len(model.species))
        self.work = Counter[str]()

    def solve(
        self, time: float, y: np.ndarray, given: np.ndarray, gamma: float, precision: float, iterations: int
    ) -> np.ndarray | None:
        """From the guess in ``y``, to a ``precision`` beside each species' size.

        Returns the turnover of each reaction at the solution, or None if it has failed.
        """
        with np.errstate(all="ignore"):
            if self._iterate(time, y, given, 1 / gamma, max(precision, _ROUNDING), iterations):
                turnover = self._pools.conserve(
                    y, self._change, given, 1 / gamma, self._scales, self._residual
                )
                if np.isfinite(turnover).all():
                    return turnover
        self._equation.multigrid.clear()
        self._residual[:] = self._gmres.source[:] = 0.0
        return None

    def failure(self, time: float, y: np.ndarray, what: str) -> InputError:
        """The error after a failed ``solve`` that has left ``y``. It blames the rate that is furthest from linear."""
        found, layout, change = [(-1.0, "solver", [0.0])], self._system.layout, np.nan_to_num(self._change)
        for term in self._equation.terms:
            kinetics, before = term.kinetics, term.rates.copy()
            moves = [term.at_sites(own, change[self._system.owned[k]]) for own, k in enumerate(term.members)]
            with np.errstate(all="ignore"):
                kinetics.add(time, y, layout, self._system.vector(), term.weights, term.rates)
                surprises = (term.rates - before) * kinetics.sites.sizes
                for (row, s), slopes in zip(term.entries, term.slopes, strict=True):
                    surprises[row] -= slopes * moves[s]
                surprises = (
                    np.abs(surprises)
                    * (np.abs(term.changes) / self._scales[term.members]).max(axis=1)[:, None]
                )
            surprises = np.where(
                np.isfinite(before), np.nan_to_num(surprises, nan=1e300, posinf=1e300), np.inf
            )
            if surprises.size:
                row, site = np.unravel_index(surprises.argmax(), surprises.shape)
                place = kinetics.network.reactions[row].place
                found.append((float(surprises[row, site]), place, kinetics.sites.x[site].tolist()))
        surprise, place, x = max(self._model.comm.allgather(max(found)))
        if surprise < 0:
            return InputError(f"solver: {what}; check the initial values, or loosen solver.tolerance")
        symptom = (
            "is not a finite number" if surprise == np.inf else "changes too abruptly with the concentrations"
        )
        return InputError(
            f"{place}: {what}, where this rate {symptom} at {point(x)} um; check its value, sign and unit, and "
            "smooth any switch in it, as with a / (k + a) for (a > 0)"
        )

    def _iterate(
        self, time: float, y: np.ndarray, given: np.ndarray, shift: float, goal: float, iterations: int
    ) -> bool:
        equation, gmres, change = self._equation, self._gmres, self._change
        last, is_stale, setbacks = np.inf, True, 0
        self._scales = self._control.scales(self._control.norms(y))
        for iteration in range(iterations):
            equation.residual(time, y, given, shift, self._residual)
            self.work["residuals"] += 1
            if is_stale:
                equation.linearise(time, y, shift)
                gmres.forget()
                self.work["matrices"] += 1
            equation.multigrid.solve_roughly(self._residual, gmres.source)
            self.work["cycles"] += 1
            if not np.isfinite(error := gmres.solve(change, goal, _REDUCTION)):
                change[:] = 0.0
                return False
            self._system.blend(y, 1.0, 1.0, change, 0.0, change)
            self._scales = self._control.scales(self._control.norms(y))
            size = self._dot(change, change) ** 0.5
            # The first change says nothing of how fast the iteration converges, unless it is small itself.
            rate = size / last if iteration else 0.5
            if error <= goal and (size <= goal or (rate < 0.5 and size * rate / (1 - rate) <= goal)):
                return True
            setbacks += not rate < 1
            if setbacks > iterations // 4:
                return False
            last, is_stale = size, bool(iteration) and rate > _SLOW
        return False

    def _leave_of(self, error: np.ndarray, out: np.ndarray) -> None:
        self._equation.multigrid.leave_of(error, out)
        self.work["cycles"] += 1

    def _dot(self, u: np.ndarray, v: np.ndarray) -> float:
        """The sum over the species of the mean of u v, beside the square of the species' size."""
        pairs = zip(self._model.species, self._system.owned, self._scales, self._control.totals, strict=True)
        local = sum(
            _dot(one.operator.sizes, u[own], v[own]) / scale / scale / total
            for one, own, scale, total in pairs
        )
        return float(allreduce(self._model.comm, local))


@jit(fastmath=FAST)
def _dot(sizes: np.ndarray, u: np.ndarray, v: np.ndarray) -> float:
    total = 0.0
    for i in range(len(sizes)):
        total += sizes[i] * u[i] * v[i]
    return total
