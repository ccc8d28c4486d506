"""How long a model runs, by which method, how it is imaged, and what is kept of it."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ppmpy.simulation.model.table import NOT_NEGATIVE, Blur, Duration, Size, Table, Time, quantity

_DEFAULT_RECORDS = 100


class TimeSettings(Table):
    end: Duration
    record: list[Time] | None = None
    start: Literal["initial", "steady"] = "initial"

    def records(self) -> list[float]:
        """The times after 0 that get a row. By default they crowd at the start, where a curve is steep."""
        steps = range(1, _DEFAULT_RECORDS)
        default = [float(f"{self.end * (k / _DEFAULT_RECORDS) ** 2:.12g}") for k in steps]
        return sorted({*(default if self.record is None else self.record), self.end} - {0.0})


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, np.integer) else value


class SolverSettings(Table):
    spacing: Size | None = None
    method: Literal["deterministic", "gillespie", "brownian"] = "deterministic"
    operator: Literal["compact", "pse"] = "compact"
    stepper: Literal["auto", "chebyshev", "multilevel", "stabilised", "implicit", "euler", "rk4"] = "auto"
    tolerance: float = Field(1e-6, ge=1e-14, le=0.1)
    step: Duration | None = None
    max_step: Duration | None = None
    seed: Annotated[int, BeforeValidator(_plain)] = Field(0, strict=True)
    molecules: int | None = Field(None, ge=1)


class ImagingSettings(Table):
    """The microscope: its ``blur``, the rate of ``fading`` under its light, and the ``delay`` of the first frame."""

    blur: Blur | None = None
    fading: Annotated[float, quantity("1/s", "a rate"), NOT_NEGATIVE] | None = None
    delay: Time | None = None


class OutputSettings(Table):
    snapshots: list[Time] = Field(default_factory=list)
    checkpoint_every: Duration | None = None
