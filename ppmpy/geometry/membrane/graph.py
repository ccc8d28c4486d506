"""Weighted links between the patches of a wall, each held by the ranks that own its two ends."""

from typing import NamedTuple

import numpy as np

from ppmpy.domain.topology import GhostTargets
from ppmpy.geometry.lattice import Lattice, find_rows, row_index
from ppmpy.geometry.membrane.patches import add_pairs, slots
from ppmpy.particles import Particles
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.route import Route


class Graph(NamedTuple):
    """Links from the owned particle ``one`` to the owned particle or ghost ``other``, in the order of ids.

    Attributes:
        ids: Of the owned particles, then the ghosts.
        values: A row for each link, the same from both of its ends.
    """

    ghosts: GhostPlan
    ids: np.ndarray
    one: np.ndarray
    other: np.ndarray
    values: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """Where the links of each owned particle start, and where the last ones end."""
        return np.searchsorted(self.one, np.arange(self.ghosts.owned + 1))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each owned particle's links."""
        return np.bincount(self.one, values, self.ghosts.owned).astype(float, copy=False)

    def across(self, values: np.ndarray) -> np.ndarray:
        """For each link, the value at its other end, given the owned particles' values. Collective."""
        return self.ghosts.extended(values).take(self.other, axis=0)


def connect(
    particles: Particles, lattice: Lattice, one: np.ndarray, other: np.ndarray, values: np.ndarray
) -> Graph:
    """Link the patches with ids ``one`` and ``other``, wherever they are; repeated links add up. Collective."""
    topology, comm, ids = particles.topology, particles.comm, particles.ids

    def owner(of: np.ndarray) -> np.ndarray:
        return topology.owner(lattice.centres(of // slots(lattice)))

    one, other, values = add_pairs(np.minimum(one, other), np.maximum(one, other), values)
    one, other = np.r_[one, other], np.r_[other, one]
    route = Route(comm, owner(one))
    one, other, values = add_pairs(route.send(one), route.send(other), route.send(np.r_[values, values]))
    rows, ranks = np.searchsorted(ids, one), owner(other)
    wanted = np.unique(np.c_[rows, ranks][ranks != comm.rank], axis=0)
    ghosts = GhostPlan(comm, len(ids), GhostTargets(wanted[:, 0], wanted[:, 1]))
    ids = ghosts.extended(ids)
    return Graph(
        ghosts, ids, rows.astype(np.int32), find_rows(row_index(ids), other).astype(np.int32), values
    )
