"""A distributed set of particles with ids and named properties."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Topology
from ppmpy.runtime.errors import InputError, collective, suggestion
from ppmpy.runtime.mpi import MPI, allreduce, offset_and_total
from ppmpy.runtime.route import Route


class Particles:
    """Particles on a topology. ``x``, ``ids`` and ``particles[name]`` are views of those owned here."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.comm = topology.comm
        self._data = {"x": np.empty((0, topology.box.dimension)), "ids": np.empty(0, np.int64)}

    @classmethod
    def adopt(
        cls, topology: Topology, x: np.ndarray, ids: np.ndarray, **properties: np.ndarray
    ) -> "Particles":
        """Take over arrays of particles that this rank already owns, in their order and without a copy."""
        particles = cls(topology)
        particles._data = {"x": x, "ids": ids, **properties}
        return particles

    def __len__(self) -> int:
        """The number of particles that this rank owns."""
        return len(self.ids)

    @property
    def x(self) -> np.ndarray:
        return self._data["x"]

    @property
    def ids(self) -> np.ndarray:
        return self._data["ids"]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._data:
            raise InputError(f"the particles have no property {name!r}; {suggestion(name, list(self._data))}")
        return self._data[name]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        if name not in self._data:
            values = np.asarray(values)
            self._data[name] = np.empty((len(self), *values.shape[1:]), values.dtype)
        self._data[name][...] = values

    def count(self) -> int:
        """The number of particles on all ranks. Collective."""
        return int(allreduce(self.comm, len(self)))

    def add(self, x: ArrayLike, *, ids: ArrayLike | None = None, **properties: ArrayLike) -> None:
        """Add particles, of which any rank hands in any share; each goes to its owner. Collective."""
        x = np.asarray(x, float).reshape(-1, self.topology.box.dimension)
        if ids is None:
            first = int(allreduce(self.comm, self.ids.max(initial=-1), MPI.MAX)) + 1
            ids = first + offset_and_total(self.comm, len(x))[0] + np.arange(len(x))
        new = {"x": x, "ids": np.asarray(ids, np.int64)} | {k: np.asarray(v) for k, v in properties.items()}
        for name, values in new.items():
            self._data.setdefault(name, np.zeros((len(self), *values.shape[1:]), values.dtype))
        for name, old in self._data.items():
            added = np.full((len(x), *old.shape[1:]), new.get(name, 0), old.dtype)
            self._data[name] = np.concatenate([old, added])
        self.migrate()

    def migrate(self) -> None:
        """Wrap positions into the box, and send each particle to its owner. Collective."""
        box = self.topology.box
        box.wrap(self.x)
        with collective(self.comm):
            lost = np.flatnonzero(~((self.x >= box.lower) & (self.x <= box.upper)).all(axis=1))
            if len(lost):
                raise InputError(
                    f"particle {self.ids[lost[0]]} is at {self.x[lost[0]].tolist()}, outside {box}"
                )
        route = Route(self.comm, self.topology.owner(self.x))
        for name in sorted(self._data):
            self._data[name] = route.send(self._data[name])

    def gather(self, name: str) -> np.ndarray | None:
        """A property of all particles in the order of their ids, on rank 0; None elsewhere. Collective."""
        route = Route(self.comm, np.zeros(len(self), np.int32))
        values, ids = route.send(self[name]), route.send(self.ids)
        return values[np.argsort(ids)] if self.comm.rank == 0 else None
