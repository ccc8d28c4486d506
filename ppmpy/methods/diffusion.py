"""Pure diffusion, by one Chebyshev series per species and stretch of time."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any

import numpy as np

from ppmpy.methods.model import Model, Species
from ppmpy.methods.solver import Solver
from ppmpy.stepping.chebyshev import Chebyshev

#: Where only the curves are needed, the field is kept at this share of the stretch. That costs few sweeps,
#: and is early enough for a picture in which the recovery can be seen.
_GLIMPSE = 0.05


class ChebyshevSolver(Solver):
    """Each stretch errs by at most ``tolerance``, as ``Chebyshev`` defines it."""

    def __init__(self, model: Model, tolerance: float) -> None:
        super().__init__(model)
        self._tolerance = tolerance
        # The stretch under way: its records, the time of its field, and the amounts of the finished species.
        self._stretch: dict[str, Any] | None = None
        self._series: Chebyshev | None = None

    def advance(self, records: Sequence[float], until: float, need_state: bool) -> Iterator[float]:
        if self._stretch is not None:
            yield from self._finish_stretch()
        pending = self._pending(records, until)
        if pending or (need_state and self.time < until):
            field_time = until if need_state else self.time + _GLIMPSE * (until - self.time)
            self._stretch = {"records": pending, "field_time": field_time, "amounts": []}
            yield from self._finish_stretch()

    def effort(self, duration: float, need_state: bool) -> float:
        return sqrt(duration)

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"stretch": self._stretch, "series": self._series and self._series.memory()}

    def recall(self, memory: dict[str, Any]) -> None:
        super().recall(memory)
        self._stretch = memory["stretch"]
        if memory["series"]:
            self._series = self._new_series()
            self._series.recall(memory["series"])

    def vectors(self) -> dict[str, tuple[Species, np.ndarray]]:
        vectors = self._series.vectors() if self._series else {}
        return {name: (self._species(), values) for name, values in vectors.items()}

    def _species(self) -> Species:
        assert self._stretch is not None
        return self.model.species[len(self._stretch["amounts"])]

    def _new_series(self) -> Chebyshev:
        assert self._stretch is not None
        one = self._species()
        field_at = one.diffusivity * (self._stretch["field_time"] - self.time)
        return Chebyshev(
            one.operator, one.concentration, list(one.regions.values()), self._tolerance, field_at
        )

    def _finish_stretch(self) -> Iterator[float]:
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
        self.rows += [
            [time, *self.model.observe([one[k] for one in amounts])] for k, time in enumerate(records)
        ]
        self.time, self._stretch = self._stretch["field_time"], None
