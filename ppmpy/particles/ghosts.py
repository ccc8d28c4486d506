"""Copies of particles that other ranks own, kept up to date by a plan."""

import numpy as np

from ppmpy.domain.topology import GhostTargets
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.route import Route


class GhostPlan:
    """The exchange between ``owned`` particles and their ghosts, planned once and replayed. Collective.

    It works on arrays of ``owned + count`` rows, in which the ghosts follow the owned particles.
    """

    def __init__(self, comm: Comm, owned: int, targets: GhostTargets) -> None:
        self.comm = comm
        self.owned = owned
        self.route = Route(comm, targets.ranks, targets.rows)
        self.count = self.route.received

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """The ghosts' values alone, from an array that needs no room for them. Collective."""
        return self.route.send(values)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """The owned particles' values, followed by the ghosts'. Collective."""
        return np.concatenate([values, self.fetch(values)])

    def get(self, values: np.ndarray) -> None:
        """Copy the owners' values into the ghost rows. Collective."""
        self.route.send(values, values[self.owned : self.owned + self.count])

    def put(self, values: np.ndarray) -> None:
        """Add the ghost rows to their owners' values. Collective."""
        np.add.at(values, self.route.rows, self.route.send_back(values[self.owned : self.owned + self.count]))
