"""Particles on any topology, placed on a mesh for transfers to it and back."""

from collections.abc import Mapping
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.mesh import kernels, sides
from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError, collective
from ppmpy.runtime.mpi import MPI
from ppmpy.runtime.route import Route

if TYPE_CHECKING:
    from ppmpy.mesh.mesh import Mesh

#: Particles are visited tile by tile, so that the nodes they touch stay in the cache.
_TILES = {1: (4096,), 2: (32, 128), 3: (8, 8, 64)}


class Placement:
    """A plan for transfers between a mesh and particles, which holds until they move. All is collective.

    A particle that lies in another rank's block of the mesh is sent there for the transfer.
    """

    def __init__(self, mesh: "Mesh", particles: Particles | ArrayLike, kernel: str) -> None:
        self.mesh, self._table = mesh, kernels.polynomials(kernel)
        self._particles = particles if isinstance(particles, Particles) else None
        self._frame = _frame(mesh)
        self._codes, self._tiles = _codes(mesh)
        with collective(mesh.comm):
            self._x = _positions(mesh, particles)
            self._order, self._away, owners = self._sort(self._x)
        self._route = Route(mesh.comm, owners, self._away)
        self._guests = self._route.send(self._x)
        self._guest_order = self._sort(self._guests)[0]

    def strengths(self, strength: str | ArrayLike) -> np.ndarray:
        """A property by name, or one number, or an array with a row per particle, as checked floats."""
        with collective(self.mesh.comm):
            if isinstance(strength, str) and self._particles is None:
                raise InputError(f"bare positions have no property {strength!r}; give its values instead")
            named = isinstance(strength, str) and self._particles is not None
            values = np.asarray(self._particles[strength] if named else strength, float)  # type: ignore[index]
            if values.ndim == 0:
                values = np.full(len(self._x), values)
            if len(values) != len(self._x):
                raise InputError(f"{len(values)} strengths were given for {len(self._x)} particles")
            if not np.isfinite(values).all():
                row = np.argwhere(~np.isfinite(values))[0, 0]
                raise InputError(f"{self._name(row)} has the strength {values[row].tolist()}")
        return values

    def deposit(self, values: np.ndarray, walls: Mapping[str, sides.Side]) -> np.ndarray:
        """The strength that each owned node receives."""
        padded = np.zeros(self.mesh.halo.padded + values.shape[1:])
        self._transfer(self._x, self._order, np.require(values, float, ["C", "W"]), padded, True)
        self._transfer(self._guests, self._guest_order, self._route.send(values), padded, True)
        sides.fold(self.mesh, walls, padded)
        return self.mesh.halo.put(padded)

    def interpolate(self, padded: np.ndarray) -> np.ndarray:
        """The values of a ghosted block at this rank's particles."""
        extra = padded.shape[self.mesh.box.dimension :]
        values, answers = np.empty((len(self._x), *extra)), np.empty((len(self._guests), *extra))
        self._transfer(self._x, self._order, values, padded, False)
        self._transfer(self._guests, self._guest_order, answers, padded, False)
        values[self._route.rows] = self._route.send_back(answers)
        return values

    def _transfer(
        self, x: np.ndarray, order: np.ndarray, values: np.ndarray, padded: np.ndarray, to_mesh: bool
    ) -> None:
        dimension = x.shape[1]
        strides = np.array([0] * (3 - dimension) + [prod(padded.shape[a + 1 :]) for a in range(dimension)])
        values = values.reshape(len(x), strides[2])
        kernels.transfer(x, order, self._frame, self._table, strides, values, padded.reshape(-1), to_mesh)

    def _sort(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows in this rank's block, tile by tile; the other rows; and the ranks that those go to."""
        keys = np.empty(len(x), np.int32)
        lost = kernels.classify(x, self._frame, self._codes[0], keys)
        if lost >= 0:
            raise InputError(
                f"{self._name(lost)} is at {x[lost].tolist()}, outside the mesh's {self.mesh.box}"
            )
        order = np.empty(len(x), np.int64)
        ends = np.zeros((x.shape[1] + 1) * self._tiles + 2, np.int64)
        kernels.sort_by_key(keys, ends, order)
        own, away = np.split(order, [ends[self._tiles - 1]])
        owners = keys[: len(away)]
        kernels.classify(x[away], self._frame, self._codes[1], owners)
        return own, away, owners

    def _name(self, row: int) -> str:
        return f"point {row}" if self._particles is None else f"particle {self._particles.ids[row]}"


def _positions(mesh: "Mesh", particles: Particles | ArrayLike) -> np.ndarray:
    if isinstance(particles, Particles):
        if particles.comm.Compare(mesh.comm) == MPI.UNEQUAL:
            raise InputError("the particles and the mesh are on different ranks; give both the same comm=")
        particles = particles.x
    x, dimension = np.require(particles, float, ["C", "W"]), mesh.box.dimension
    if x.ndim == 1 and (dimension == 1 or x.size == 0):
        x = x.reshape(-1, dimension)
    if x.shape[1:] != (dimension,):
        raise InputError(f"positions on this mesh need the shape (n, {dimension}), not {x.shape}")
    return x


def _frame(mesh: "Mesh") -> np.ndarray:
    box, nodes = mesh.box, np.array(mesh.shape, float)
    top = np.nextafter(nodes, 0)
    return np.column_stack(
        [box.lower, box.upper, nodes / box.lengths, top, nodes * box.periodic, mesh.offset]
    )


def _codes(mesh: "Mesh") -> tuple[np.ndarray, int]:
    """Per axis and cell, the terms of a tile's number and of a rank's; and the number of tiles.

    A cell outside this rank's block adds the number of tiles, so that it sorts after them all.
    """
    layout, sizes = mesh.layout, _TILES[mesh.box.dimension]
    counts = [max(-(-n // size), 1) for n, size in zip(layout.block, sizes, strict=True)]
    codes = np.full((2, len(counts), max(layout.shape)), prod(counts), np.int32)
    for axis, owned in enumerate(layout.indices()):
        cells = np.arange(layout.shape[axis])
        codes[0, axis, owned] = (owned - layout.offset[axis]) // sizes[axis] * prod(counts[axis + 1 :])
        codes[1, axis, cells] = layout.part(axis, cells) * prod(layout.parts[axis + 1 :])
    return codes, prod(counts)
