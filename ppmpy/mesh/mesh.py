"""A regular mesh over a box: making fields on it, depositing particles, and remeshing them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box
from ppmpy.domain.boundaries import Conditions
from ppmpy.mesh.field import Field, shifted
from ppmpy.mesh.grid import Grid
from ppmpy.mesh.placement import Placement
from ppmpy.mesh.stencils import StencilKernel
from ppmpy.particles import Particles
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective, world


class Mesh(Grid):
    """``box`` cut into ``shape`` cells, with a node at the centre of each. Collective, as are its methods.

    ``walls`` says what holds where the box is closed, for fields that do not say otherwise: "neumann", "dirichlet",
    "free", a ``Dirichlet`` or a ``Neumann``, or a dict of those under "x", "x-", "x+", "y" and so on.

    Attributes, beside those of ``Grid``:
        dropped: Per property, the net strength that fell under the threshold in the last ``remesh``.
    """

    def __init__(
        self, box: Box, shape: int | Sequence[int], *, walls: Conditions = "neumann", comm: Comm | None = None
    ) -> None:
        super().__init__(box, shape, walls, world(comm))
        self.dropped: dict[str, np.ndarray] = {}

    def dm(self, components: int = 1) -> Any:
        """The DMDA, whose global vectors are laid out as ``Field.values``: its x is the mesh's last axis."""
        return self.halo.dm(components)

    def field(
        self,
        values: ArrayLike | Callable[..., object] = 0.0,
        *,
        components: int | None = None,
        walls: Conditions | None = None,
    ) -> Field["Mesh"]:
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
        return Field(self, block, self.walls_with(walls))

    def apply(self, kernel: StencilKernel, /, **parameters: Any) -> Field["Mesh"]:
        """A new field, with the mesh's walls, of what a ``stencil_kernel`` returns at each node."""
        StencilKernel.require(kernel)
        return Field(self, kernel.on(self, parameters), self.walls)

    def deposit(
        self,
        particles: Particles | ArrayLike,
        strength: str | ArrayLike = 1.0,
        *,
        kernel: str = "m4",
        walls: Conditions | None = None,
    ) -> Field["Mesh"]:
        """The strength per volume: sum over p of strength_p W(x - x_p) / cell_volume.

        ``strength`` is a property's name, a number, or an array with a row per particle. ``kernel`` is "m4",
        or a B-spline: "nearest", "linear" (cloud in cell), "quadratic", "cubic" or "quartic".
        """
        placement, held = Placement(self, particles, kernel), self.walls_with(walls)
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
        placement, held = Placement(self, particles, kernel), self.walls_with(walls)
        names = [names] if isinstance(names, str) else names
        if not names or {"x", "ids"} & set(names):
            raise InputError(f"remeshing needs the names of one or more strengths, not {list(names)}")
        if not 0 <= threshold < 1:
            raise InputError(
                f"the threshold is a fraction of the largest strength, in [0, 1), not {threshold}"
            )
        whole("the margin", margin, least=0)
        nodes = {name: placement.deposit(placement.strengths(name), held) for name in names}
        kept = np.zeros(self.block, bool)
        for values in nodes.values():
            size = _magnitude(values, len(self.block))
            kept |= size > threshold * allreduce(self.comm, size.max(initial=0), MPI.MAX)
        for _ in range(margin):
            kept = _grown(self, kept)

        strengths, dropped = {}, {}
        for name, values in nodes.items():
            own = strengths[name] = values[kept]
            dropped[name], total = allreduce(self.comm, [values[~kept].sum(axis=0), abs(own).sum(axis=0)])
            if restore:
                # In proportion to magnitude, which keeps signs. A component with nothing left has equal shares.
                count = max(int(allreduce(self.comm, len(own))), 1)
                own += dropped[name] * np.where(
                    total > 0, abs(own) / np.where(total > 0, total, 1), 1 / count
                )
        indices = np.argwhere(kept) + self.offset
        x = self.box.lower + (indices + 0.5) * self.spacing
        fresh = Particles(particles.topology)
        fresh.add(x, ids=np.ravel_multi_index(tuple(indices.T), self.shape), **strengths)
        self.dropped = dropped
        return fresh

    def distortion(self, particles: Particles, strength: str | ArrayLike = 1.0) -> float:
        """How far the particles are from one per cell: 0 after ``remesh``.

        It is the root mean square of (particles per cell - 1) at the particles, weighted by the magnitude of
        ``strength``, so that the weak rim of a cloud hardly counts. A deposit errs by about as much, so
        remesh before it reaches the error that you accept.
        """
        placement = Placement(self, particles, "m4")
        weights, walls = _magnitude(placement.strengths(strength), 1), self.walls_with("neumann")
        counts = Field(self, placement.deposit(np.ones(len(weights)), walls), walls)
        excess = placement.interpolate(counts.ghosted()) - 1
        squares, total = allreduce(self.comm, [weights @ excess**2, weights.sum()])
        return float(np.sqrt(squares / total)) if total else 0.0


def _magnitude(values: np.ndarray, leading: int) -> np.ndarray:
    """The largest absolute component, which unlike a sum of squares cannot underflow."""
    size = abs(values)
    while size.ndim > leading:
        size = np.maximum.reduce([size[..., c] for c in range(size.shape[-1])])
    return size


def _grown(mesh: Mesh, kept: np.ndarray) -> np.ndarray:
    """``kept`` and the nodes next to it along an axis."""
    padded, grown = mesh.halo.get(kept.astype(float)) > 0, kept.copy()
    for axis in range(kept.ndim):
        grown |= shifted(padded, mesh.block, axis, -1) | shifted(padded, mesh.block, axis, 1)
    return grown
