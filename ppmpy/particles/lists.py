"""Neighbour lists of plain positions, with the ghosts that they need."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.domain import Box, Topology
from ppmpy.domain.boundaries import each_wall
from ppmpy.domain.layers import Layers
from ppmpy.particles import cells
from ppmpy.particles.halo import Halo
from ppmpy.particles.sizes import Sized, search_by_size
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit.sifting import FIXED, MEAN
from ppmpy.runtime.mpi import MPI, Comm, allreduce
from ppmpy.runtime.timers import timers


class PairLists:
    """The pairs within ``cutoff + skin`` among one set of positions, or between two, as last searched.

    Attributes:
        halos: For each set, the plan that lays its values out in slots, ghosts and images included.
        lists: For each slot of the first set, its partners among the slots of the last.
        outside: For each slot of the last set, whether it lies outside its subdomain.
        candidates: How many pairs the last search has had to hold, which is a measure of its cost.
    """

    def __init__(self, box: Box, scheme: int, mirrors: bool | Mapping[str, bool], rule: int = FIXED) -> None:
        self.mirrors = np.zeros((2, box.dimension), bool)
        for wall, flag in each_wall(box, mirrors).items():
            self.mirrors[wall % 2, wall // 2] = flag
        self.scheme, self.rule, self.candidates = scheme, rule, 0
        self._owners = np.empty(0), np.empty(0)

    def search(
        self,
        topology: Topology,
        sets: Sequence[tuple[np.ndarray, np.ndarray]],
        cutoff: float,
        skin: float,
        cutoffs: Sequence[np.ndarray] = (),
    ) -> None:
        """Build the halos and the lists from each set's positions and ids. Collective.

        Where the particles have ``cutoffs`` of their own, ``cutoff`` is the largest that a pair can have.
        """
        box = topology.box
        check_reach(box, cutoff, skin, self.mirrors)
        reach = box.widened(cutoff + skin)
        below = np.full(box.dimension, 0.0 if self.scheme == cells.DIAGONAL else reach)
        below[-1] *= self.scheme != cells.HALF_SHELL
        layers = [Layers.around(box, 0, 0)] * (len(sets) - 1)
        layers.append(Layers.around(box, below, reach, self.mirrors))
        self.halos = [Halo(topology, x, ids, one) for (x, ids), one in zip(sets, layers, strict=True)]
        # Slots are ordered by the cells of a typical particle, which keeps neighbours together in memory.
        typical = float(np.median(cutoffs[-1])) + skin if cutoffs and len(cutoffs[-1]) else reach
        with timers("neighbour lists"):
            grid = cells.CellGrid(topology, np.clip(typical, reach / 1000, reach))
            binned = [grid.sort(halo, one) for halo, one in zip(self.halos, layers, strict=True)]
            vars(self).pop("lists", None)  # so that the old and the new are not held at once
            if cutoffs:
                reaches = [
                    box.widened(halo.get(own) + skin) for halo, own in zip(self.halos, cutoffs, strict=True)
                ]
                sized = [
                    Sized(one, grid.subdomains(one), own) for one, own in zip(binned, reaches, strict=True)
                ]
                self.lists, self.candidates = search_by_size(topology, self.scheme, self.rule, sized)
            else:
                self.lists = grid.search(self.scheme, binned[0], binned[-1], self.candidates)
                self.candidates = len(self.lists.partners)
        self.outside = binned[-1].flags != 0

    def owners(self) -> np.ndarray:
        """As ``lists.firsts()``, worked out once for these lists."""
        if self._owners[0] is not self.lists.starts:
            self._owners = self.lists.starts, cells.owners_of(self.lists.starts)
        return self._owners[1]

    def close_pairs(
        self, positions: Sequence[np.ndarray], cutoff: float, cutoffs: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Slots i and j, and x_j - x_i, of the listed pairs that are now within the cutoff. Collective."""
        x = [halo.positions(owned) for owned, halo in zip(positions, self.halos, strict=True)]
        i, j = self.lists.firsts(), self.lists.partners.astype(np.int64)
        dx = x[-1].take(j, axis=0) - x[0].take(i, axis=0)
        if own := [halo.get(values) for halo, values in zip(self.halos, cutoffs, strict=False)]:
            cutoff = (own[0][i] + own[-1][j]) / 2 if self.rule == MEAN else np.maximum(own[0][i], own[-1][j])
        near = np.flatnonzero(sum(column**2 for column in dx.T) < cutoff**2)
        return i[near], j[near], dx.take(near, axis=0)


def pairs_within(
    topology: Topology, x: np.ndarray, ids: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ids i and j, and x_j - x_i, of each pair closer than ``cutoff``, on one rank. Collective."""
    cutoff = largest_of_ranks(topology.comm, "cutoff", positive("the cutoff", cutoff))
    found = PairLists(topology.box, cells.DIAGONAL, mirrors=False)
    found.search(topology, [(x, ids)], cutoff, 0.0)
    i, j, dx = found.close_pairs([x], cutoff)
    ids = found.halos[0].get(ids)
    return ids[i], ids[j], dx


def largest_of_ranks(comm: Comm, what: str, length: float) -> float:
    """One length for all ranks, whose ghosts would otherwise not fit each other's lists. Collective."""
    largest, least = allreduce(comm, [length, -length], MPI.MAX) * [1, -1]
    if largest - least > 1e-9 * largest and comm.rank == 0:
        warnings.warn(
            f"the {what} differs between the ranks, and the largest is taken; a value such as particles[name].max() "
            "is only this rank's",
            stacklevel=1,
        )
    return float(largest)


def check_reach(box: Box, cutoff: float, skin: float, mirrors: np.ndarray) -> None:
    positive("the cutoff", cutoff)
    not_negative("the skin", skin)
    for axis, length in enumerate(box.lengths):
        side = f"which is {length} long along {'xyz'[axis]}"
        if box.periodic[axis] and cutoff > length / 2:
            raise InputError(f"the cutoff {cutoff} is more than half of the periodic box, {side}")
        if (box.periodic[axis] or mirrors[:, axis].any()) and cutoff + skin > length:
            raise InputError(f"the cutoff {cutoff} and the skin {skin} reach further than the box, {side}")
