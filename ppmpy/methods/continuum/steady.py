"""The steady state of a model, with its conserved amounts held.

F(u) = 0 alone is singular: it leaves each conserved amount free, in each connected body. So Newton's method is applied
to backward Euler steps, which hold them all, and which grow within a few dozen to days, where they are Newton's own
steps. This is pseudo-transient continuation; see Kelley and Keyes, "Convergence analysis of pseudo-transient
continuation". Nothing controls the error on the way, which only decides which of several steady states is reached.
"""

import numpy as np

from ppmpy.methods.continuum.control import LARGEST, ErrorControl, ImplicitStep
from ppmpy.methods.continuum.newton import Newton
from ppmpy.methods.continuum.system import System
from ppmpy.reactions.invariants import conserved_sums
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel

#: The rates are those just before the run begins, so that what is switched on at 0 is still off.
_BEFORE = -1e-300
#: The last step is at least this long, in s, lest a slow process pass for rest.
_LONG = 1e5
#: Of a step times the fastest rate. Beyond it, rounding swamps the amounts that the step must hold.
_STIFFEST = 1e13
_MOST_STEPS, _MOST_FAILURES, _ITERATIONS = 400, 30, 12
#: Steps grow so that they change the species by about this share of their peaks, within these factors.
_USUAL_CHANGE, _GROWTH = 0.3, (2.0, 30.0)
_ON_THE_WAY = 1e-3  # the precision of a step that changes much


def bring_to_rest(model: SampledModel) -> None:
    """Replace ``model.state`` by the steady state that it leads to. Collective."""
    _Search(model).run()


class _Search:
    def __init__(self, model: SampledModel) -> None:
        self._model, self._system = model, System(model)
        self._control = ErrorControl(model, self._system)
        # The microscope is not yet on.
        self._weights = np.array([not one.place.startswith("imaging.") for one in model.reactions], float)
        self._newton = Newton(model, self._system, self._control, self._weights)
        self._y, self._new, self._change, self._last_change = (self._system.vector() for _ in range(4))
        for one, part in zip(model.species, self._system.parts(self._y), strict=True):
            part[:] = one.concentration
        self._control.peaks = self._control.first
        self._sums = conserved_sums(model.changes * self._weights[:, None]).astype(float)
        self._amounts = self._sums @ self._totals(self._y)

    def run(self) -> None:
        model, control, layout = self._model, self._control, self._system.layout
        tolerance, end = max(control.tolerance, 1e-11), model.description.time.end
        kinetics = float(model.stiffness(_BEFORE, self._y, layout) @ self._weights)
        dt, failures, change = _round(0.1 / (kinetics + 1 / end)), 0, np.ones(len(model.species))
        for _ in range(_MOST_STEPS):
            precision = float(np.clip(1e-3 * change.max(), 0.03 * tolerance, _ON_THE_WAY))
            norms = self._solve(dt, precision)
            if norms is None or self._has_overshot(norms, precision):
                dt, failures = dt / 4, failures + 1
                if failures > _MOST_FAILURES:
                    raise self._newton.failure(_BEFORE, self._new, "Newton's method finds no steady state")
                continue
            moved, failures = control.norms(self._change), max(failures - 1, 0)
            self._y, self._new, self._change, self._last_change = (
                self._new,
                self._y,
                self._last_change,
                self._change,
            )
            control.peaks, change = np.maximum(control.peaks, norms), moved / control.scales(norms)
            if control.peaks.max() > LARGEST:
                break
            kinetics = float(model.stiffness(_BEFORE, self._y, layout) @ self._weights)
            longest = _round(_STIFFEST / (model.bound + kinetics + 1e-2))
            rounding = 1e-15 * dt * kinetics
            if (
                dt >= min(max(_LONG, 1000 * end), longest)
                and max(change.max(), precision) <= tolerance + rounding
            ):
                for one, part in zip(model.species, self._system.parts(self._y), strict=True):
                    one.concentration[:] = part
                return
            share = (moved / control.scales(control.peaks)).max() + 1e-30
            dt = min(_round(dt * float(np.clip(_USUAL_CHANGE / share, *_GROWTH)) * 1.001), longest)
        name = model.species[int(change.argmax())].name
        causes = [one.place for one in model.reactions if one.changes().get(name)]
        raise InputError(
            f"there is no steady state to be found: {name} still changes by {100 * change.max():.2g} % in a step of "
            f"{dt:.2g} s; look in {', '.join(dict.fromkeys(causes)) or 'the model'} for a source without a sink, or "
            "for an oscillation"
        )

    def _solve(self, dt: float, precision: float) -> np.ndarray | None:
        """Take a step into ``_new``, and return its species' sizes; or None."""
        self._new[:] = self._y
        if self._newton.solve(_BEFORE, self._new, self._y, dt, precision, _ITERATIONS) is None:
            return None
        self._hold_amounts()
        norms = self._control.settle(self._new, ImplicitStep(self._y, dt, _BEFORE, precision))
        self._system.blend(self._change, 0.0, 1.0, self._new, -1.0, self._y)
        return norms

    def _hold_amounts(self) -> None:
        """Scale the species by the least that undoes the rounding of so long a step."""
        parts, species = self._system.parts(self._new), self._model.species
        local = [one.operator.sizes @ np.abs(part) for one, part in zip(species, parts, strict=True)]
        matrix = self._sums * allreduce(self._model.comm, local)
        sizes = matrix.sum(axis=1) + 1e-300
        defects = self._amounts - self._sums @ self._totals(self._new)
        shares = np.linalg.lstsq(matrix / sizes[:, None], defects / sizes, rcond=1e-10)[0]
        for part, share in zip(parts, shares, strict=True):
            part += share * np.abs(part)

    def _has_overshot(self, norms: np.ndarray, precision: float) -> bool:
        """A step longer than the time in which something grows turns back, towards a state that is unstable."""
        control, system = self._control, self._system
        scales = control.scales(norms)
        if not (control.norms(self._change) > 30 * np.maximum(precision, control.tolerance) * scales).any():
            return False
        pairs = zip(
            self._model.species, system.parts(self._change), system.parts(self._last_change), strict=True
        )
        local = [[one.operator.sizes @ (a * b) for a, b in ((u, v), (u, u), (v, v))] for one, u, v in pairs]
        along, square, last_square = 1 / (control.totals * scales**2) @ allreduce(self._model.comm, local)
        return bool(along < -0.5 * np.sqrt(square * last_square) and square > last_square)

    def _totals(self, vector: np.ndarray) -> np.ndarray:
        pairs = zip(self._model.species, self._system.parts(vector), strict=True)
        return allreduce(self._model.comm, [one.operator.sizes @ part for one, part in pairs])


def _round(dt: float) -> float:
    """To two digits, so that rounding in a sum over the ranks does not move it."""
    return float(f"{dt:.2g}")
