"""Pure diffusion, by one Chebyshev series per species and stretch of time."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.timeline import Curves
from ppmpy.stepping.chebyshev import Chebyshev, check_reach

#: Where only the curves are needed, the field is kept at this share of the stretch. That costs few sweeps,
#: and is early enough for a picture in which the recovery can be seen.
_EARLY_FIELD = 0.05


class ChebyshevSolver(ModelSolver):
    """The stretches between the stops of a run share its tolerance, as ``Chebyshev`` defines that."""

    def __init__(self, model: SampledModel) -> None:
        super().__init__(model, "chebyshev")
        self._tolerance = model.description.solver.tolerance
        check_reach(model.description.time.end * model.bound / 2)
        # The stretch under way: its records, the time of its field, and the amounts of the finished species.
        self._stretch: dict[str, Any] | None = None
        self._series: Chebyshev | None = None

    def plan_stops(self, stops: Sequence[float], records: Sequence[float]) -> None:
        self._tolerance = self.model.description.solver.tolerance / len(stops)

    def step_through(self, until: float, curves: Curves | None, need_state: bool) -> Iterator[float]:
        """One series gives all rows of a stretch, without the state at their times."""
        if self._stretch is not None:
            yield from self._finish_stretch(curves)
        records = self.records_ahead(until, curves)
        if records or (need_state and self.time < until):
            field_time = until if need_state else self.time + _EARLY_FIELD * (until - self.time)
            self._stretch = {"records": records, "field_time": field_time, "amounts": []}
            yield from self._finish_stretch(curves)

    def concentration(self, species: str) -> np.ndarray:
        self._require_field()
        return super().concentration(species)

    def observe(self) -> dict[str, float]:
        self._require_field()
        return super().observe()

    def relative_cost(self, duration: float) -> float:
        return sqrt(duration)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "stretch": self._stretch,
            "series": self._series and self._series.get_state(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._stretch = state["stretch"]
        if state["series"]:
            self._series = self._new_series()
            self._series.set_state(state["series"])

    def work_arrays(self) -> dict[str, tuple[SampledSpecies, np.ndarray]]:
        vectors = self._series.vectors() if self._series else {}
        return {name: (self._species(), values) for name, values in vectors.items()}

    def _require_field(self) -> None:
        if self._stretch is not None:
            raise InputError(
                "halfway through a Chebyshev series there are no concentrations; look at them with At or Every"
            )

    def _species(self) -> SampledSpecies:
        assert self._stretch is not None
        return self.model.species[len(self._stretch["amounts"])]

    def _new_series(self) -> Chebyshev:
        assert self._stretch is not None
        one = self._species()
        field_at = one.diffusivity * (self._stretch["field_time"] - self.time)
        return Chebyshev(
            one.operator, one.concentration, list(one.regions.values()), self._tolerance, field_at
        )

    def _finish_stretch(self, curves: Curves | None) -> Iterator[float]:
        assert self._stretch is not None
        records, amounts = self._stretch["records"], self._stretch["amounts"]
        costs = np.array([sqrt(one.diffusivity) + 1e-9 for one in self.model.species])
        while (number := len(amounts)) < len(costs):
            self._series = self._series or self._new_series()
            taus = self._species().diffusivity * (np.array(records) - self.time)
            for share in self._series.extend(taus.max(initial=0.0)):
                yield (costs[:number].sum() + share * costs[number]) / costs.sum()
            amounts.append(self._series.amounts(taus))
            self._series = None
        for k, time in enumerate(records):
            assert curves is not None
            curves.add(time, self.model.observe([one[k] for one in amounts]))
        self.time, self._stretch = self._stretch["field_time"], None
