"""What a ``ReactingSolver`` asks of its steppers."""

from collections.abc import Generator
from typing import Any

import numpy as np

from ppmpy.methods.continuum.control import ErrorControl
from ppmpy.methods.continuum.system import System
from ppmpy.reactions.pulses.guard import PulseGuard
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.storage import Arrays


class Stepper:
    """Keeps the state in vectors of the ``system``, and adds what its steps turn over to ``extents``. Collective.

    Attributes:
        dt: The step that it will try next; 0 before the first.
    """

    name: str
    #: Whether it knows the state at any time within its last step.
    interpolates = False

    def __init__(
        self,
        model: SampledModel,
        system: System,
        control: ErrorControl,
        pulses: PulseGuard,
        extents: np.ndarray,
    ) -> None:
        self._model, self._system, self._control, self._pulses = model, system, control, pulses
        self._extents, self.dt, self._forced = extents, 0.0, 0

    def read_model(self, time: float) -> None:
        """Take up ``model.state``."""
        raise NotImplementedError

    def write_model(self, time: float) -> None:
        """Set ``model.state`` to that at the end of the last step, or at a ``time`` within it."""
        raise NotImplementedError

    def try_step(self, time: float, target: float) -> Generator[None, None, float]:
        """Returns the time reached, which is ``time`` if the step failed. Where it yields, nothing has changed yet."""
        raise NotImplementedError

    def get_state(self) -> dict[str, Any]:
        return {"dt": self.dt}

    def set_state(self, state: dict[str, Any]) -> None:
        self.dt = state["dt"]

    def work_arrays(self) -> Arrays:
        return {}


def share_of(left: float, wanted: float) -> float:
    """The step towards a time that is ``left`` ahead, such that the last one is not much shorter than ``wanted``."""
    return wanted if left > 2 * wanted else left / 2 if left > 1.1 * wanted else left
