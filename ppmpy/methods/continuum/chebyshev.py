"""Pure diffusion, by one Chebyshev series per species and stretch of time."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.timeline import Curves
from ppmpy.stepping.chebyshev import Chebyshev

#: Where only the curves are needed, the field is kept at this share of the stretch. That costs few sweeps,
#: and is early enough for a picture in which the recovery can be seen.
EARLY_FIELD = 0.05


class ChebyshevSolver(ModelSolver):
    """The stretches between the stops of a run share its tolerance, as ``Chebyshev`` defines that."""

    def __init__(self, model: SampledModel, method_name: str = "chebyshev") -> None:
        super().__init__(model, method_name)
        self._tolerance = model.description.solver.tolerance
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
            field_time = until if need_state else self._early_field_time(until)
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

    def _early_field_time(self, until: float) -> float:
        return self.time + EARLY_FIELD * (until - self.time)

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

    def _take_species(self, taus: np.ndarray, amounts: list[np.ndarray]) -> Iterator[float]:
        """Take the present species through the stretch. Yields the share done, and appends its ``amounts``."""
        self._series = self._series or self._new_series()
        yield from self._series.extend(taus.max(initial=0.0))
        amounts.append(self._series.amounts(taus))
        self._series = None

    def _finish_stretch(self, curves: Curves | None) -> Iterator[float]:
        assert self._stretch is not None
        records, amounts = self._stretch["records"], self._stretch["amounts"]
        costs = np.array([self.relative_cost(one.diffusivity) + 1e-9 for one in self.model.species])
        while (number := len(amounts)) < len(costs):
            for share in self._take_species(
                self._species().diffusivity * (np.array(records) - self.time), amounts
            ):
                yield (costs[:number].sum() + share * costs[number]) / costs.sum()
        for k, time in enumerate(records):
            assert curves is not None
            curves.add(time, self.model.observe([one[k] for one in amounts]))
        self.time, self._stretch = self._stretch["field_time"], None
