"""What every geometry offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm


class Measures(NamedTuple):
    """What a geometry knows of itself before it is sampled.

    Attributes:
        volume: In µm³. An estimate will do: it only sizes the memory that sampling needs.
        area: In µm².
        exact_area: Whether ``area`` is exact; if not, the area is measured on the particles.
        bodies: The number of separate bodies, or None if that is unknown or sampling cannot change it.
    """

    volume: float
    area: float
    exact_area: bool
    bodies: int | None


class Geometry(ABC):
    """A closed region of space, with lengths in µm.

    Attributes:
        bounds: Its lower and upper corner, of shape (2, 3).
    """

    bounds: np.ndarray

    def _spacing(self, wanted: float | None) -> np.ndarray:
        """The lattice spacing along x, y and z that comes closest to the one wanted, or the natural one."""
        if wanted is None:
            raise InputError(
                'solver.spacing is needed for surfaces and shapes, such as "4 nm" (0.004 in Python)'
            )
        return np.full(3, wanted, float)

    @abstractmethod
    def _measure(self, comm: Comm, lattice: Lattice) -> Measures:
        """The geometry's size and bodies, ahead of sampling it on ``lattice``. Collective."""

    @abstractmethod
    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        """Share number ``part`` of the cells inside, in batches of bounded size. It does not communicate.

        The shares are disjoint and about equally costly, and a cell's values do not depend on ``parts``.
        """

    def describe(self) -> list[str]:
        """Lines on what was read, for ``ppmpy check``."""
        return []
