"""A regular mesh over a box, shared out among the ranks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box
from ppmpy.domain.boundaries import Condition, Conditions, conditions
from ppmpy.mesh import remeshing
from ppmpy.mesh.field import Field
from ppmpy.mesh.halo import Halo
from ppmpy.mesh.layout import GHOSTS, Layout
from ppmpy.mesh.placement import Placement
from ppmpy.particles import Particles
from ppmpy.runtime.checks import per_axis
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, collective, world


class Mesh:
    """``box`` cut into ``shape`` cells, with a node at the centre of each. Collective, as are its methods.

    ``walls`` says what holds where the box is closed, for fields that do not say otherwise: "neumann", "dirichlet",
    "free", a ``Dirichlet`` or a ``Neumann``, or a dict of those under "x", "x-", "x+", "y" and so on.

    Attributes:
        spacing, cell_volume: The size of a cell.
        offset, block: The first node that this rank owns, and how many along each axis.
        dropped: Per property, the net strength that fell under the threshold in the last ``remesh``.
    """

    def __init__(
        self, box: Box, shape: int | Sequence[int], *, walls: Conditions = "neumann", comm: Comm | None = None
    ) -> None:
        self.box, self.comm = box, world(comm)
        self.shape = per_axis("shape", shape, box.dimension, least=GHOSTS)
        self.spacing = box.lengths / self.shape
        self.cell_volume = float(self.spacing.prod())
        self.walls = conditions(box, walls)
        self.layout = Layout.even(self.comm, self.shape)
        self.offset, self.block = self.layout.offset, self.layout.block
        self._halo = Halo(self.layout, box.periodic)
        self.dropped: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"Mesh({self.box}, shape={self.shape})"

    def dm(self, components: int = 1) -> Any:
        """The DMDA, whose global vectors are laid out as ``Field.values``: its x is the mesh's last axis."""
        return self._halo.dm(components)

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """x, y, z of the nodes owned here, shaped to broadcast against each other. Not collective."""
        indices = self.layout.indices()
        return np.ix_(*(self.box.lower[a] + (i + 0.5) * self.spacing[a] for a, i in enumerate(indices)))

    def _walls_with(self, walls: Conditions | None) -> dict[str, Condition]:
        """The mesh's walls with ``walls`` laid over them. Not collective."""
        return self.walls if walls is None else conditions(self.box, walls, self.walls)

    def field(
        self,
        values: ArrayLike | Callable[..., object] = 0.0,
        *,
        components: int | None = None,
        walls: Conditions | None = None,
    ) -> Field:
        """A new field from a number, this rank's block, or a function of x, y, z.

        A tuple of those, given or returned by the function, makes a vector field.
        """
        with collective(self.comm):
            given = values(*self.coordinates()) if callable(values) else values
            extra = () if components is None else (components,)
            try:
                if isinstance(given, tuple):
                    given = np.stack([np.broadcast_to(part, self.block) for part in given], axis=-1)
                given = np.asarray(given, float)
                block = np.empty(self.block + (extra or given.shape[len(self.block) :]))
                block[...] = given
            except (TypeError, ValueError) as error:
                raise InputError(f"the values do not fit a block of {self.block + extra}: {error}") from None
        return Field(self, block, self._walls_with(walls))

    def deposit(
        self,
        particles: Particles | ArrayLike,
        strength: str | ArrayLike = 1.0,
        *,
        kernel: str = "m4",
        walls: Conditions | None = None,
    ) -> Field:
        """The strength per volume: sum over p of strength_p W(x - x_p) / cell_volume.

        ``strength`` is a property's name, a number, or an array with a row per particle. ``kernel`` is "m4",
        or a B-spline: "nearest", "linear" (cloud in cell), "quadratic", "cubic" or "quartic".
        """
        placement, held = Placement(self, particles, kernel), self._walls_with(walls)
        density = placement.deposit(placement.strengths(strength), held)
        density /= self.cell_volume
        return Field(self, density, held)

    def remesh(
        self,
        particles: Particles,
        names: str | Sequence[str],
        *,
        kernel: str = "m4",
        threshold: float = 1e-12,
        margin: int = 0,
        restore: bool = True,
        walls: Conditions | None = None,
    ) -> Particles:
        """New particles on the nodes, with the strengths ``names``, on the topology of the old ones.

        A node gets a particle where some strength exceeds ``threshold`` times its largest, or within
        ``margin`` nodes of such a place. What the other nodes held is kept in ``dropped``, and with
        ``restore`` it is shared among the new particles. An id is the node's index in C order.
        """
        fresh, self.dropped = remeshing.remesh(
            Placement(self, particles, kernel),
            particles.topology,
            [names] if isinstance(names, str) else names,
            self._walls_with(walls),
            threshold=threshold,
            margin=margin,
            restore=restore,
        )
        return fresh

    def distortion(self, particles: Particles, strength: str | ArrayLike = 1.0) -> float:
        """How far the particles are from one per cell: 0 after ``remesh``.

        It is the root mean square of (particles per cell - 1) at the particles, weighted by the magnitude of
        ``strength``, so that the weak rim of a cloud hardly counts. A deposit errs by about as much, so
        remesh before it reaches the error that you accept.
        """
        return remeshing.distortion(Placement(self, particles, "m4"), strength)
