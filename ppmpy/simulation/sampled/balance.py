"""The balance of a run: what was there, what came and went through each process, and what is left."""

from typing import Any

import numpy as np

from ppmpy.reactions.invariants import conserved_sums
from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.model.processes import Event
from ppmpy.simulation.sampled.model import SampledModel

#: A flash or an operation that changes a quantity by less than this share of it has not touched it.
_ROUNDING = 1e-13


class Balance:
    """Each process is counted as it acts, apart from the amounts, so that the two check each other.

    Attributes:
        initial: The amount of each species when the balance was opened.
        local_extents: The amount that each of the model's reactions has turned over on this rank, for steps to add to.
    """

    def __init__(self, model: SampledModel) -> None:
        self._model, self._since, self._booked = model, 0.0, dict[str, np.ndarray]()
        self.initial: np.ndarray | None = None
        self.local_extents = np.zeros(len(model.reactions))

    def open(self, time: float, totals: np.ndarray) -> None:
        self._since, self.initial = time, totals

    def book(self, cause: str, change: np.ndarray) -> None:
        """Note what something other than a reaction has done to the amount of each species."""
        self._booked[cause] = self._booked.get(cause, 0.0) + change

    def report(self, totals: np.ndarray) -> dict[str, dict[str, Any]]:
        """The entry of summary.json, for the present ``totals``. Collective."""
        assert self.initial is not None
        model, report = self._model, {}
        extents = allreduce(model.comm, self.local_extents)
        for weights in self._quantities():
            initial, final = float(weights @ self.initial), float(weights @ totals)
            gains, moved = dict[str, float](), dict[str, float]()
            for reaction, change, extent in zip(
                model.reactions, model.changes, extents.tolist(), strict=True
            ):
                if gain := float(weights @ change):
                    gains[reaction.place] = gains.get(reaction.place, 0.0) + gain * extent
                elif carried := float(weights @ np.maximum(change, 0)):
                    moved[reaction.place] = moved.get(reaction.place, 0.0) + carried * extent
            for cause, change in self._booked.items():
                if abs(gain := float(weights @ change)) > _ROUNDING * max(abs(initial), abs(final)):
                    gains[cause] = gain
            names = [
                f"{n} " * (n > 1) + name for n, name in zip(weights.tolist(), model.layout, strict=True) if n
            ]
            report[" + ".join(names)] = {
                "since_s": self._since,
                "initial": initial,
                "came": {place: gain for place, gain in gains.items() if gain > 0},
                "went": {place: -gain for place, gain in gains.items() if gain < 0},
                "moved": moved,
                "final": final,
                "unaccounted": final - initial - sum(gains.values()),
            }
        return report

    def get_state(self) -> dict[str, Any]:
        """Collective."""
        extents = allreduce(self._model.comm, self.local_extents)
        places = [reaction.place for reaction in self._model.reactions]
        return {
            "since": self._since,
            "initial": self.initial,
            "booked": [[cause, change.tolist()] for cause, change in self._booked.items()],
            "extents": [list(pair) for pair in zip(places, extents.tolist(), strict=True)],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._since, self.initial = state["since"], state["initial"]
        self._booked = {cause: np.array(change) for cause, change in state["booked"]}
        places = [reaction.place for reaction in self._model.reactions]
        self.local_extents[:] = 0.0
        for place, extent in state["extents"] if self._model.comm.rank == 0 else ():
            self.local_extents[places.index(place)] += extent

    def _quantities(self) -> np.ndarray:
        """The sums that all conversions conserve, and then each species that is in none of them.

        A conversion uses something up and makes something else. Any other process is a source or a sink.
        """
        changes, names = self._model.changes, list(self._model.layout)
        conversions = list(changes[(changes > 0).any(axis=1) & (changes < 0).any(axis=1)])
        alone = np.eye(len(names), dtype=np.int64)
        for event in self._model.description.all_events().values():
            if isinstance(event, Event) and event.into:
                conversions += [
                    alone[names.index(event.into)] - alone[names.index(one)] for one in event.species or ()
                ]
        sums = conserved_sums(np.reshape(conversions, (-1, len(names))))
        return np.r_[sums, alone[~sums.any(axis=0)]]
