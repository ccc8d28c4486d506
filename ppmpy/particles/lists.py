"""Neighbour lists of plain positions, with the ghosts that they need."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.domain import Box, Topology
from ppmpy.domain.boundaries import each_wall
from ppmpy.domain.layers import Layers
from ppmpy.particles import cells
from ppmpy.particles.halo import Halo
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.timers import timers


class PairLists:
    """The pairs within ``cutoff + skin`` among one set of positions, or between two, as last searched.

    Attributes:
        halos: For each set, the plan that lays its values out in slots, ghosts and images included.
        lists: For each slot of the first set, its partners among the slots of the last.
    """

    def __init__(
        self, box: Box, cutoff: float, skin: float, scheme: int, mirrors: bool | Mapping[str, bool]
    ) -> None:
        self._mirrors = np.zeros((2, box.dimension), bool)
        for wall, flag in each_wall(box, mirrors).items():
            self._mirrors[wall % 2, wall // 2] = flag
        _check_reach(box, cutoff, skin, self._mirrors[0] | self._mirrors[1])
        self.cutoff, self.skin, self._scheme = float(cutoff), float(skin), scheme
        self._listed = 0

    def _search(self, topology: Topology, sets: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Build the halos and the lists from each set's positions and ids. Collective."""
        box = topology.box
        reach = box.widened(self.cutoff + self.skin)
        below = np.full(box.dimension, 0.0 if self._scheme == cells.DIAGONAL else reach)
        below[-1] *= self._scheme != cells.HALF_SHELL
        layers = [Layers.around(box, 0, 0)] * (len(sets) - 1)
        layers.append(Layers.around(box, below, reach, self._mirrors))
        self.halos = [Halo(topology, x, ids, one) for (x, ids), one in zip(sets, layers, strict=True)]
        with timers("neighbour lists"):
            grid = cells.CellGrid(topology, reach)
            binned = [grid.sort(halo, one) for halo, one in zip(self.halos, layers, strict=True)]
            vars(self).pop("lists", None)  # so that the old and the new are not held at once
            self.lists = grid.search(self._scheme, binned[0], binned[-1], self._listed)
        self._listed = len(self.lists.partners)
        self.ghosts = binned[-1].flags != 0

    def _close_pairs(self, positions: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Slots i and j, and x_j - x_i, of the listed pairs that are now within the cutoff. Collective."""
        x = [halo.positions(owned) for owned, halo in zip(positions, self.halos, strict=True)]
        i = np.repeat(np.arange(len(x[0])), np.diff(self.lists.starts))
        j = self.lists.partners.astype(np.int64)
        dx = x[-1].take(j, axis=0) - x[0].take(i, axis=0)
        near = np.flatnonzero(sum(column**2 for column in dx.T) < self.cutoff**2)
        return i[near], j[near], dx.take(near, axis=0)


def pairs_within(
    topology: Topology, x: np.ndarray, ids: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ids i and j, and x_j - x_i, of each pair closer than ``cutoff``, on one rank. Collective."""
    found = PairLists(topology.box, cutoff, 0.0, cells.DIAGONAL, mirrors=False)
    found._search(topology, [(x, ids)])
    i, j, dx = found._close_pairs([x])
    ids = found.halos[0].get(ids)
    return ids[i], ids[j], dx


def _check_reach(box: Box, cutoff: float, skin: float, mirrored: np.ndarray) -> None:
    positive("the cutoff", cutoff)
    not_negative("the skin", skin)
    for axis, length in enumerate(box.lengths):
        side = f"which is {length} long along {'xyz'[axis]}"
        if box.periodic[axis] and cutoff > length / 2:
            raise InputError(f"the cutoff {cutoff} is more than half of the periodic box, {side}")
        if (box.periodic[axis] or mirrored[axis]) and cutoff + skin > length:
            raise InputError(f"the cutoff {cutoff} and the skin {skin} reach further than the box, {side}")
