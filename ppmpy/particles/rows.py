"""The layout in which ``Neighbours`` hands out arrays: the owned particles in their order, and then the ghosts."""

import numpy as np

from ppmpy.particles.halo import Halo


class Rows:
    """Slots are sorted by cell for speed. Users' arrays are not, so that a row below ``owned`` is that particle.

    Attributes:
        of_slots: The row of each slot.
        count: The number of rows. An owned particle that has strayed from this rank has a row and no slot.
    """

    def __init__(self, halo: Halo, owned: int) -> None:
        slots = np.full(owned, -1)
        itself = np.flatnonzero((halo.sources < owned) & (halo.images == 0))
        slots[halo.sources[itself]] = itself  # any one will do, where it lies near several subdomains
        further = np.ones(len(halo), bool)
        further[slots[slots >= 0]] = False
        self.of_slots = np.where(further, owned - 1 + further.cumsum(), halo.sources)
        self.count = owned + int(further.sum())

    def arranged(self, owned: np.ndarray, slots: np.ndarray) -> np.ndarray:
        values = np.empty((self.count, *slots.shape[1:]), slots.dtype)
        values[: len(owned)] = owned
        values[self.of_slots] = slots
        return values
