"""The grid of a hybrid model, its molecular region, and what its walls mean to both descriptions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import each_wall, wall_name
from ppmpy.methods.brownian.advice import number_of
from ppmpy.methods.brownian.kinetics import corners_within
from ppmpy.methods.hybrid import spreading
from ppmpy.runtime.checks import not_negative, per_axis
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

Value = float | Callable[[float], float]


@dataclass(frozen=True)
class _Open:
    """``value`` is a number or a function of time, or a dict of those by species, in which the others have 0."""

    value: Value | Mapping[str, Value]

    def _at(self, time: float, species: list[str]) -> np.ndarray:
        values = np.zeros(len(species))
        given = self.value if isinstance(self.value, Mapping) else dict.fromkeys(species, self.value)
        for name, value in given.items():
            number = number_of(name, species)
            values[number] = not_negative(
                f"{type(self).__name__}'s value", value(time) if callable(value) else value
            )
        return values


class Influx(_Open):
    """A wall through which ``value`` molecules enter per area and time."""


class Reservoir(_Open):
    """A wall at which the concentration is held at ``value``."""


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

    def walls(self, given: Any) -> tuple[dict[str, Any], np.ndarray, dict[int, _Open]]:
        """The walls as molecules meet them, their kinds for the field by axis and side, and the open ones."""
        for_molecules, sources = {}, {}
        kinds = np.where(self.box.periodic, spreading.PERIODIC, spreading.INFLUX).repeat(2)
        for wall, kind in each_wall(self.box, given).items():
            if isinstance(kind, _Open):
                sources[wall], kind = kind, "absorbing" if isinstance(kind, Reservoir) else "reflecting"
            for_molecules[wall_name(wall)] = kind
            if kind in ("absorbing", np.inf):
                kinds[wall] = spreading.RESERVOIR
            elif not (kind == 0 or isinstance(kind, str) or self._covers(wall)):
                raise InputError(
                    f"the wall {wall_name(wall)} binds single molecules, so the molecular region must cover it"
                )
        return for_molecules, kinds.reshape(-1, 2), sources

    def _covers(self, wall: int) -> bool:
        return bool(self._touches[wall % 2, wall // 2] and np.delete(self._touches, wall // 2, axis=1).all())
