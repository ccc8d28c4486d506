"""Pure diffusion over long times, by one projection per species and stretch of time."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ppmpy.methods.continuum.chebyshev import EARLY_FIELD, ChebyshevSolver
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.errors import InputError
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies
from ppmpy.simulation.timeline import Curves
from ppmpy.stepping.chebyshev import Chebyshev, check_reach, level_and_depth
from ppmpy.stepping.costs import saving
from ppmpy.stepping.multilevel import Projection, ProjectionError

_PICTURE_TOLERANCE = 1e-2


class MultilevelSolver(ChebyshevSolver):
    """Uses the series where a projection fails, and under "auto" also wherever the series is cheaper.

    Where only the curves are needed, no field is worked out to the tolerance. The state then stays at the start of
    the stretch, and a rough field is kept for the picture alone.
    """

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "multilevel")
        self._multigrid = cache(Multigrid)  # Only an operator that is projected needs its levels.
        self._projection: Projection | None = None
        self._picture_time, self._pictures = 0.0, dict[str, np.ndarray]()

    def step_through(self, until: float, curves: Curves | None, need_state: bool) -> Iterator[float]:
        self._picture_time = 0.0 if need_state else self.time + EARLY_FIELD * (until - self.time)
        return super().step_through(until, curves, need_state)

    def relative_cost(self, duration: float) -> float:
        return float(duration > 0)

    def fields_to_show(self) -> tuple[float, dict[str, np.ndarray]]:
        if self._picture_time <= self.time:
            return super().fields_to_show()
        for one in self.model.species:
            if one.name not in self._pictures:
                self._pictures[one.name] = self._rough_field(
                    one, one.diffusivity * (self._picture_time - self.time)
                )
        return self._picture_time, self._pictures

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"projection": self._projection and self._projection.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if state["projection"]:
            self._projection = self._new_projection()
            self._projection.set_state(state["projection"])

    def work_arrays(self) -> dict[str, tuple[SampledSpecies, np.ndarray]]:
        vectors = self._projection.vectors() if self._projection else {}
        return super().work_arrays() | {name: (self._species(), values) for name, values in vectors.items()}

    def _early_field_time(self, until: float) -> float:
        return self.time

    def _field_at(self) -> float:
        assert self._stretch is not None
        return self._species().diffusivity * (self._stretch["field_time"] - self.time)

    def _new_projection(self) -> Projection:
        one = self._species()
        regions, multigrid = list(one.regions.values()), self._multigrid(one.operator)
        return Projection(multigrid, one.concentration, regions, self._tolerance, self._field_at() or None)

    def _take_species(self, taus: np.ndarray, amounts: list[np.ndarray]) -> Iterator[float]:
        one, wanted = self._species(), np.append(taus, self._field_at())
        if not self._series and (wanted := wanted[wanted > 0]).size:
            if not self._projection and self._is_worth_projecting(one, wanted):
                self._projection = self._new_projection()
            try:
                if self._projection:
                    yield from self._projection.extend(wanted.min(), wanted.max())
                    if self._picture_time > self.time and not self._field_at():
                        tau = one.diffusivity * (self._picture_time - self.time)
                        self._pictures[one.name] = self._projection.field(tau)
                    amounts.append(self._projection.amounts(taus))
                    self._projection = None
                    return
            except ProjectionError as error:
                self._projection = None
                self._require_series(one, wanted.max(), error)
                notice = f"species.{one.name}: the multilevel stepper gives way to the slower series, since {error}"
                self.warnings += [notice] * (notice not in self.warnings)
        yield from super()._take_species(taus, amounts)

    def _require_series(self, species: SampledSpecies, tau: float, cause: ProjectionError) -> None:
        try:
            check_reach(tau * species.operator.bound / 2)
        except InputError:
            raise InputError(
                f"species.{species.name}: the multilevel stepper has failed, since {cause}, and the series would "
                "never end; raise solver.tolerance or solver.spacing, or use more nodes"
            ) from None

    def _is_worth_projecting(self, species: SampledSpecies, taus: np.ndarray) -> bool:
        if self.model.description.solver.stepper == "multilevel":
            return True
        depth = level_and_depth(species.operator, species.concentration, list(species.regions.values()))[1]
        is_squared = bool(depth) and not self._field_at()
        return saving(species.operator, taus.min(), taus.max(), self._tolerance, is_squared) > 0

    def _rough_field(self, species: SampledSpecies, tau: float) -> np.ndarray:
        field, operator = species.concentration.copy(), species.operator
        if tau and saving(operator, tau, tau, _PICTURE_TOLERANCE, False) > 0:
            with suppress(ProjectionError):
                list(
                    Projection(self._multigrid(operator), field, [], _PICTURE_TOLERANCE, tau).extend(tau, tau)
                )
                return field
        list(Chebyshev(operator, field, [], _PICTURE_TOLERANCE, tau).extend(tau))
        return field
