"""One level of the coupled multigrid, across all species.

Its matrix is split as B - N. B is the dense block of each particle: the shift, the reactions, and a diagonal that
stands for diffusion. N is the rest. A step of block Jacobi is x = B⁻¹ (b + N x).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.operators.lattice.coupled.sparse import Numbering, SparseTerms
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.timers import timers
from ppmpy.stepping.blocks import invert_each, multiply_each


class Member(NamedTuple):
    """A species. It follows the aggregates of a ``multigrid``, which may be that of another ``operator``."""

    operator: Exchange
    diffusivity: float
    multigrid: Multigrid

    @property
    def is_guest(self) -> bool:
        """Whether it diffuses by other links than those of the levels."""
        return bool(self.diffusivity) and self.operator is not self.multigrid.operator


class Tier:
    """Vectors have a ``length``, in which the species have their ``rooms``. Collective, as are all methods.

    A species whose multigrid has fewer levels than ``depth`` stays on its last.

    Attributes:
        blocks: For each of the ``groups`` of species, [row, column, particle]: its reactions, and then B⁻¹.
        sizes: The volumes or areas.
        diagonal: What stands for diffusion in B, over the diffusivity.
        walls: The terms between different groups.
        guests: The diffusion of the members that are guests.
    """

    walls: SparseTerms
    guests: SparseTerms

    def __init__(
        self,
        members: Sequence[Member],
        groups: Sequence[Sequence[int]],
        depth: int,
        rooms: Sequence[slice],
        length: int,
    ) -> None:
        self._members, self.groups, self.rooms = members, groups, rooms
        self.levels = [one.multigrid.levels[min(depth, len(one.multigrid.transfers))] for one in members]
        self.counts = [level.ghosts.owned for level in self.levels]
        self.owned = [slice(room.start, room.start + n) for room, n in zip(rooms, self.counts, strict=True)]
        self.numbering = Numbering(members[0].multigrid.comm, length)
        self._starts = [np.array([rooms[k].start for k in group]) for group in groups]
        self.blocks = [
            np.zeros((len(group), len(group), rooms[group[0]].stop - rooms[group[0]].start))
            for group in groups
        ]
        self.sizes, self.diagonal, self.source, self.residual, self.b, self.x = np.zeros((6, length))

    def add_shift(self, shift: float) -> None:
        for group, block in zip(self.groups, self.blocks, strict=True):
            for row, k in enumerate(group):
                block[row, row, : self.counts[k]] += shift * self.sizes[self.owned[k]]

    def invert(self) -> None:
        for group, block in zip(self.groups, self.blocks, strict=True):
            for row, k in enumerate(group):
                block[row, row, : self.counts[k]] += (
                    self._members[k].diffusivity * self.diagonal[self.owned[k]]
                )
            invert_each(block, self.counts[group[0]])

    def solve_blocks(self, b: np.ndarray, out: np.ndarray) -> None:
        """out = B⁻¹ b."""
        for group, block, starts in zip(self.groups, self.blocks, self._starts, strict=True):
            multiply_each(block, self.counts[group[0]], starts, b, out)

    def apply_rest(self, x: np.ndarray, out: np.ndarray, c: float, b: np.ndarray) -> None:
        """out = N x + c b."""
        for one, level, room, owned in zip(self._members, self.levels, self.rooms, self.owned, strict=True):
            if not one.diffusivity:
                np.multiply(b[owned], c, out=out[owned])
                continue
            timers.local_particle_sweeps += level.ghosts.owned
            if one.is_guest:
                out[owned] = c * b[owned] + one.diffusivity * self.diagonal[owned] * x[owned]
            else:
                factors = (0, 0, one.diffusivity, c / one.diffusivity)
                level.sweep(self.diagonal[room], -1.0, b[room], x[room], out[room], factors)
        self.walls.subtract(x, out)
        self.guests.subtract(x, out)
