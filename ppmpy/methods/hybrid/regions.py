"""The grid of a hybrid model, its molecular region, and what its walls mean to both descriptions."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import (
    Adsorbing,
    Condition,
    Dirichlet,
    Influx,
    Neumann,
    as_condition,
    each_wall,
    wall_name,
)
from ppmpy.methods.brownian.walls import reactivity_of
from ppmpy.methods.hybrid import spreading
from ppmpy.reactions.molecular.channels import corners_within
from ppmpy.runtime.checks import not_negative, per_axis
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm


class Regions:
    """``box`` cut into ``shape`` cells, and those into slabs along x.

    Attributes:
        core: The corners of the region that only molecules describe. It is made of whole cells.
        reach: The corners of the core with its overlap, in which molecules stay molecules.
        cuts: The first plane of each rank, and then their number.
        first: The number of this rank's first cell.
    """

    def __init__(
        self, box: Box, shape: int | Sequence[int], molecules: Box, overlap: float, comm: Comm
    ) -> None:
        self.box, self.shape = box, per_axis("shape", shape, box.dimension)
        self.spacing = box.lengths / self.shape
        self.cell_volume = math.prod(self.spacing.tolist())
        self.cuts = np.arange(comm.size + 1) * self.shape[0] // comm.size
        self.first = int(self.cuts[comm.rank]) * math.prod(self.shape[1:])
        self._indices = [np.arange(*self.cuts[comm.rank : comm.rank + 2]), *map(np.arange, self.shape[1:])]
        self.block = tuple(map(len, self._indices))
        self.core = corners_within(box, molecules)
        faces = (self.core - box.lower) / self.spacing
        if np.abs(faces - faces.round()).max() > 1e-6:
            nearest = (box.lower + faces.round() * self.spacing).round(12).tolist()
            raise InputError(
                f"the molecular region {molecules} must end on faces of cells, such as {nearest}"
            )
        self._touches = faces.round() == [np.zeros(box.dimension), self.shape]
        grown = self.core + not_negative("the overlap", overlap) * np.array([[-1], [1]])
        self.reach = grown.clip(box.lower, box.upper)
        if self._touches.all():
            raise InputError(
                "the molecular region fills the box, which leaves no field; use Brownian instead"
            )

    def centres(self) -> tuple[np.ndarray, ...]:
        """x, y, z of this rank's cells, shaped to broadcast against each other."""
        return np.ix_(*(self.box.lower[a] + (i + 0.5) * self.spacing[a] for a, i in enumerate(self._indices)))

    def covered(self, corners: np.ndarray) -> np.ndarray:
        """The fraction of each of this rank's cells that lies between two corners, flat."""
        low, high = (corners - self.box.lower) / self.spacing
        along = [
            (np.minimum(high[a], i + 1) - np.maximum(low[a], i)).clip(0) for a, i in enumerate(self._indices)
        ]
        return reduce(np.multiply.outer, along).ravel()

    def walls(self, given: Any) -> tuple[dict[str, Any], np.ndarray, dict[int, Condition]]:
        """The walls as molecules meet them, their kinds for the field by axis and side, and those with a value."""
        for_molecules: dict[str, Any] = {}
        kinds, sources = np.where(self.box.periodic, spreading.PERIODIC, spreading.INFLUX).repeat(2), {}
        for wall, entry in each_wall(self.box, given).items():
            condition = as_condition(entry)
            if type(condition) is Dirichlet and callable(condition.value):
                raise InputError(
                    "a Hybrid's wall has one value all over; for a function of time, use Reservoir"
                )
            if isinstance(condition, Influx | Dirichlet):
                sources[wall], condition = (
                    condition,
                    Neumann() if isinstance(condition, Influx) else Dirichlet(),
                )
            for_molecules[wall_name(wall)] = condition
            if (reactivity := reactivity_of(condition)) == np.inf and not isinstance(condition, Adsorbing):
                kinds[wall] = spreading.RESERVOIR
            elif (reactivity or isinstance(condition, Adsorbing)) and not self._covers(wall):
                raise InputError(
                    f"the wall {wall_name(wall)} binds single molecules, so the molecular region must cover it"
                )
        # An absorbing wall needs no value, which saves looking it up in every step.
        return (
            for_molecules,
            kinds.reshape(-1, 2),
            {wall: one for wall, one in sources.items() if one is not as_condition("absorbing")},
        )

    def _covers(self, wall: int) -> bool:
        return bool(self._touches[wall % 2, wall // 2] and np.delete(self._touches, wall // 2, axis=1).all())
