"""Scalar and vector fields on a mesh, and their derivatives."""

from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import FREE, Condition
from ppmpy.mesh.grid import Grid
from ppmpy.mesh.layout import GHOSTS, Slabs
from ppmpy.mesh.placement import Placement
from ppmpy.mesh.wall_ghosts import fill_ghosts
from ppmpy.particles import Particles
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce

#: The type of ``Field.mesh``. A field needs only a ``Grid``, but gives back the ``Mesh`` that made it.
M = TypeVar("M", bound=Grid)

#: Central differences, as {offset: weight}, for (which derivative, order of accuracy).
_DIFFERENCES: dict[tuple[int, int], dict[int, float]] = {
    (1, 2): {-1: -1 / 2, 1: 1 / 2},
    (1, 4): {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12},
    (2, 2): {-1: 1, 0: -2, 1: 1},
    (2, 4): {-2: -1 / 12, -1: 4 / 3, 0: -5 / 2, 1: 4 / 3, 2: -1 / 12},
}


class Field(Generic[M]):
    """Values at the nodes of a mesh, made by ``Mesh.field``. Every method is collective.

    Derivatives are central differences of ``order`` 2 or 4. Their results have free walls.

    Attributes:
        walls: The condition at each wall, by name.
    """

    def __init__(self, mesh: M, values: np.ndarray, walls: Mapping[str, Condition]) -> None:
        self.mesh, self.walls = mesh, dict(walls)
        self._values = np.ascontiguousarray(values)

    @property
    def values(self) -> np.ndarray:
        """This rank's block, indexed [i, j, k] or [i, j, k, component]. Assigning to it copies."""
        return self._values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        self._values[...] = values

    @property
    def offset(self) -> tuple[int, ...]:
        """The place of ``values[0, 0, 0]`` in the whole mesh."""
        return self.mesh.offset

    @property
    def components(self) -> tuple[int, ...]:
        """The shape of the value at one node: () for a scalar."""
        return self._values.shape[self.mesh.box.dimension :]

    def ghosted(self, *, width: int = GHOSTS) -> np.ndarray:
        """A copy of ``values`` inside ``width`` layers of up-to-date ghosts, from other ranks or the walls."""
        width = whole("the width of the ghost layer", width, least=0)
        for name, condition in self.walls.items():
            if condition.mirror_sign and width > (nodes := self.mesh.shape["xyz".index(name[0])]):
                raise InputError(
                    f"{width} layers of ghosts cannot mirror the {nodes} nodes before the wall {name}"
                )
        padded = self.mesh.halo.get(self._values, width)
        fill_ghosts(self.mesh, self.walls, padded)
        return padded

    def at(self, particles: Particles | ArrayLike, *, kernel: str = "m4") -> np.ndarray:
        """The field at this rank's particles, or at positions of shape (n, dimension)."""
        return Placement(self.mesh, particles, kernel).interpolate(self.ghosted())

    def integral(self) -> np.ndarray:
        """The integral over the box."""
        local = self._values.sum(axis=tuple(range(self.mesh.box.dimension)))
        return allreduce(self.mesh.comm, local) * self.mesh.cell_volume

    def gather(self) -> np.ndarray | None:
        """The values of the whole mesh on rank 0; None elsewhere."""
        nodes = Slabs(self.mesh.layout, 1).forward(self._values)
        return nodes.copy() if self.mesh.comm.rank == 0 else None

    def gradient(self, *, order: int = 2) -> "Field[M]":
        """A field with one more index, the last, for the axis of the derivative."""
        padded = self.ghosted()
        parts = [self._difference(padded, axis, 1, order) for axis in range(self.mesh.box.dimension)]
        return self._derived(np.stack(parts, axis=-1))

    def laplacian(self, *, order: int = 2) -> "Field[M]":
        padded = self.ghosted()
        return self._derived(
            sum(self._difference(padded, a, 2, order) for a in range(self.mesh.box.dimension))
        )

    def divergence(self, *, order: int = 2) -> "Field[M]":
        dimension = self.mesh.box.dimension
        if self.components[-1:] != (dimension,):
            raise InputError(f"a divergence needs {dimension} components, not the shape {self.components}")
        padded = self.ghosted()
        return self._derived(sum(self._difference(padded[..., a], a, 1, order) for a in range(dimension)))

    def curl(self, *, order: int = 2) -> "Field[M]":
        """In 2D, the curl of a vector is a scalar, and that of a scalar is (d/dy, -d/dx) of it."""
        kind = (self.mesh.box.dimension, *self.components)
        if kind not in ((3, 3), (2, 2), (2,)):
            raise InputError(
                f"a curl needs a vector in 3D, or a vector or scalar in 2D, not the shape {self.components} "
                f"in {kind[0]}D"
            )
        padded = self.ghosted()

        def rotation(a: int, b: int) -> np.ndarray:
            return self._difference(padded[..., b], a, 1, order) - self._difference(
                padded[..., a], b, 1, order
            )

        if kind == (2, 2):
            return self._derived(rotation(0, 1))
        if kind == (2,):
            parts = [self._difference(padded, 1, 1, order), -self._difference(padded, 0, 1, order)]
        else:
            parts = [rotation(1, 2), rotation(2, 0), rotation(0, 1)]
        return self._derived(np.stack(parts, axis=-1))

    def _difference(self, padded: np.ndarray, axis: int, derivative: int, order: int) -> np.ndarray:
        if (derivative, order) not in _DIFFERENCES:
            raise InputError(f"differences have the order 2 or 4, not {order!r}")
        scale = self.mesh.spacing[axis] ** -derivative
        terms = (weight * scale * shifted(padded, self.mesh.block, axis, offset)
                 for offset, weight in _DIFFERENCES[derivative, order].items())  # fmt: skip
        total = next(terms)
        for term in terms:
            total += term
        return total

    def _derived(self, values: ArrayLike) -> "Field[M]":
        return Field(self.mesh, np.asarray(values), dict.fromkeys(self.walls, FREE))


def shifted(padded: np.ndarray, block: tuple[int, ...], axis: int, offset: int) -> np.ndarray:
    """A view of each owned node's neighbour ``offset`` nodes along ``axis``."""
    firsts = [GHOSTS + offset * (a == axis) for a in range(len(block))]
    return padded[tuple(slice(first, first + n) for first, n in zip(firsts, block, strict=True))]
