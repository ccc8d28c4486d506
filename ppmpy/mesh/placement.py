"""Particles on any topology, placed on a mesh for transfers to it and back."""

from collections.abc import Mapping
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Condition
from ppmpy.mesh import kernels
from ppmpy.mesh.grid import Grid
from ppmpy.mesh.wall_ghosts import fold_ghosts
from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, collective
from ppmpy.runtime.route import Route

#: Particles are visited tile by tile, so that the nodes they touch stay in the cache.
_TILES = {1: (4096,), 2: (32, 128), 3: (4, 8, 512)}


class _Sorted(NamedTuple):
    """Positions: the first ``here`` are in this rank's block, tile by tile. Row p went to ``slots[p]``."""

    x: np.ndarray
    slots: np.ndarray
    here: int


class Placement:
    """A plan for transfers between a mesh and particles, which holds until they move. All is collective.

    A particle that lies in another rank's block of the mesh is sent there for the transfer.
    """

    def __init__(self, mesh: Grid, particles: Particles | ArrayLike, kernel: str) -> None:
        self.mesh, self._table = mesh, kernels.polynomials(kernel)
        self._particles = particles if isinstance(particles, Particles) else None
        self._frame = _frame(mesh)
        self._codes, self._tiles = _codes(mesh)
        with collective(mesh.comm):
            x = _positions(mesh, particles)
            self._local = self._sort(x)
        self._count, away = len(x), self._local.x[self._local.here :]
        owners = np.empty(len(away), np.uint32)
        kernels.classify(away, self._frame, self._codes[1], owners)
        self._route = Route(mesh.comm, owners, self._local.here + np.arange(len(away)))
        self._guests = self._sort(self._route.send(self._local.x))

    def strengths(self, strength: str | ArrayLike) -> np.ndarray:
        """A property by name, or one number, or an array with a row per particle, as checked floats."""
        with collective(self.mesh.comm):
            if isinstance(strength, str) and self._particles is None:
                raise InputError(f"bare positions have no property {strength!r}; give its values instead")
            named = isinstance(strength, str) and self._particles is not None
            values = np.asarray(self._particles[strength] if named else strength, float)  # type: ignore[index]
            if values.ndim == 0:
                values = np.full(self._count, values)
            if len(values) != self._count:
                raise InputError(f"{len(values)} strengths were given for {self._count} particles")
            if not np.isfinite(values).all():
                row = np.argwhere(~np.isfinite(values))[0, 0]
                raise InputError(f"{self._name(row)} has the strength {values[row].tolist()}")
        return values

    def deposit(self, values: np.ndarray, walls: Mapping[str, Condition]) -> np.ndarray:
        """The strength that each owned node receives."""
        extra, block = values.shape[1:], self.mesh.halo.padded
        nodes = np.zeros((prod(extra), prod(block)))
        local = _in_order(values.reshape(self._count, len(nodes)), self._local.slots)
        self._transfer(self._local, local, nodes, True)
        self._transfer(self._guests, _in_order(self._route.send(local), self._guests.slots), nodes, True)
        padded = np.ascontiguousarray(nodes.T).reshape(block + extra)
        fold_ghosts(self.mesh, walls, padded)
        return self.mesh.halo.put(padded)

    def interpolate(self, padded: np.ndarray) -> np.ndarray:
        """The values of a ghosted block at this rank's particles."""
        extra = padded.shape[self.mesh.box.dimension :]
        nodes = np.ascontiguousarray(padded.reshape(-1, prod(extra)).T)
        local, answers = np.empty((self._count, len(nodes))), np.empty((self._guests.here, len(nodes)))
        self._transfer(self._local, local, nodes, False)
        self._transfer(self._guests, answers, nodes, False)
        local[self._route.rows] = self._route.send_back(answers.take(self._guests.slots, axis=0))
        return local.take(self._local.slots, axis=0).reshape(self._count, *extra)

    def _transfer(self, group: _Sorted, values: np.ndarray, nodes: np.ndarray, to_mesh: bool) -> None:
        block = (1, 1, *self.mesh.halo.padded)[-3:]
        strides, x = np.array([block[1] * block[2], block[2], 1]), group.x[: group.here]
        kernels.transfer(x, self._frame, self._table, strides, values, nodes.reshape(-1), to_mesh)

    def _sort(self, x: np.ndarray) -> _Sorted:
        keys = np.empty(len(x), np.uint32)
        if not kernels.classify(x, self._frame, self._codes[0], keys):
            lost = int(
                ((x >= self._frame[:, kernels.LEAST]) & (x <= self._frame[:, kernels.MOST])).all(1).argmin()
            )
            raise InputError(
                f"{self._name(lost)} is at {x[lost].tolist()}, outside the mesh's {self.mesh.box}"
            )
        ends = np.zeros((x.shape[1] + 1) * self._tiles + 2, np.int64)
        kernels.sort_by_key(keys, ends)
        return _Sorted(_in_order(x, keys), keys, int(ends[self._tiles - 1]))

    def _name(self, row: int) -> str:
        return f"point {row}" if self._particles is None else f"particle {self._particles.ids[row]}"


def _in_order(values: np.ndarray, slots: np.ndarray) -> np.ndarray:
    out = np.empty(values.shape)
    kernels.scatter(np.require(values, float, ["C", "W"]), slots, out)
    return out


def _positions(mesh: Grid, particles: Particles | ArrayLike) -> np.ndarray:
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


def _frame(mesh: Grid) -> np.ndarray:
    box, nodes = mesh.box, np.array(mesh.shape, float)
    far = 1e9 * box.lengths * box.periodic  # a position that has not been wrapped yet is still inside
    columns = [box.lower, nodes / box.lengths, np.nextafter(nodes, 0), nodes * box.periodic, mesh.offset]
    return np.column_stack([*columns, box.lower - far, box.upper + far])


def _codes(mesh: Grid) -> tuple[np.ndarray, int]:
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
