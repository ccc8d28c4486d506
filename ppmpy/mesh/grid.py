"""Where the nodes of a mesh lie, and which rank owns them."""

from collections.abc import Sequence

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import Condition, Conditions, conditions
from ppmpy.mesh.halo import Halo
from ppmpy.mesh.layout import GHOSTS, Layout
from ppmpy.runtime.checks import per_axis
from ppmpy.runtime.mpi import Comm


class Grid:
    """The part of a ``Mesh`` that fields, transfers and solvers are built on. Collective.

    Attributes:
        spacing, cell_volume: The size of a cell.
        offset, block: The first node that this rank owns, and how many along each axis.
        layout: The blocks of all ranks.
        halo: The exchange of ghost nodes between ranks and across periodic edges.
    """

    def __init__(self, box: Box, shape: int | Sequence[int], walls: Conditions, comm: Comm) -> None:
        self.box, self.comm = box, comm
        self.shape = per_axis("shape", shape, box.dimension, least=GHOSTS)
        self.spacing = box.lengths / self.shape
        self.cell_volume = float(self.spacing.prod())
        self.walls = conditions(box, walls)
        self.layout = Layout.even(self.comm, self.shape)
        self.offset, self.block = self.layout.offset, self.layout.block
        self.halo = Halo(self.layout, box.periodic)

    def __repr__(self) -> str:
        return f"Mesh({self.box}, shape={self.shape})"

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """x, y, z of the nodes owned here, shaped to broadcast against each other. Not collective."""
        indices = self.layout.indices()
        return np.ix_(*(self.box.lower[a] + (i + 0.5) * self.spacing[a] for a, i in enumerate(indices)))

    def walls_with(self, walls: Conditions | None) -> dict[str, Condition]:
        """The conditions that ``walls`` gives, and the mesh's own at the other walls. Not collective."""
        return self.walls if walls is None else conditions(self.box, walls, self.walls)
