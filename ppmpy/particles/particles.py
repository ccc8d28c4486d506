"""A distributed set of particles with ids and named properties."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Topology
from ppmpy.domain.hilbert import hilbert_order
from ppmpy.particles.columns import Columns, as_column, common_schema
from ppmpy.particles.lists import pairs_within
from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.mpi import MPI, allreduce, collective, offset_and_total
from ppmpy.runtime.random import FIRST_CHILD_ID
from ppmpy.runtime.route import Route

_NO_ROWS = np.empty(0, np.int64)


class Particles:
    """Particles on a topology. ``x``, ``ids`` and ``particles[name]`` are views of those owned here.

    A view holds until particles are next added, removed, migrated, reordered or replaced.

    Attributes:
        revision: Grows whenever this rank's rows or the topology change, so that plans know they are stale.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.comm = topology.comm
        self.revision = 0
        self._data = Columns({"x": np.empty((0, topology.box.dimension)), "ids": np.empty(0, np.int64)})

    @classmethod
    def from_owned(
        cls, topology: Topology, x: np.ndarray, ids: np.ndarray, **properties: np.ndarray
    ) -> "Particles":
        """A set made of arrays that this rank already owns, in their order, with no copy, check or message."""
        particles = cls(topology)
        particles._data = Columns({"x": x, "ids": ids, **properties})
        return particles

    def take_over(self, other: "Particles") -> None:
        """Replace the topology, positions, ids and properties by copies of ``other``'s. Call it on all ranks.

        Whatever holds this set, such as a ``Neighbours``, follows. The box and the ranks must be the same.
        """
        self.topology.require_same_space(other.topology)
        self.topology = other.topology
        self._data = Columns({name: values.copy() for name, values in other._data.items()})
        self.revision += 1

    def __len__(self) -> int:
        """The number of particles that this rank owns."""
        return len(self.ids)

    @property
    def x(self) -> np.ndarray:
        return self._data["x"]

    @x.setter
    def x(self, values: ArrayLike) -> None:
        self["x"] = values

    @property
    def ids(self) -> np.ndarray:
        return self._data["ids"]

    @property
    def properties(self) -> tuple[str, ...]:
        """The names of the properties, in alphabetical order and without ``x`` and ``ids``."""
        return tuple(sorted(self._data.keys() - {"x", "ids"}))

    def __contains__(self, name: str) -> bool:
        return name in self._data

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._data:
            raise InputError(f"the particles have no property {name!r}; {suggestion(name, list(self._data))}")
        return self._data[name]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        """Set a property of the owned particles. A new one takes its type and shape from ``values``."""
        if name not in self._data:
            self._data[name] = as_column(name, values, len(self), None).copy()
        elif values is not self._data[name]:  # as after +=
            self._data[name][...] = as_column(name, values, len(self), self._data[name])

    def __delitem__(self, name: str) -> None:
        if self[name] is self.x or self[name] is self.ids:
            raise InputError(f"particles cannot do without {name!r}")
        del self._data[name]

    def agree_on_properties(self) -> None:
        """Give each property one type and shape on all ranks, and zeros where it is not set. Collective.

        Whatever sends properties calls this first.
        """
        if self.comm.size > 1:
            self._data.conform(common_schema(self.comm, self._data))

    def count(self) -> int:
        """The number of particles on all ranks. Collective."""
        return int(allreduce(self.comm, len(self)))

    def sum(self, name: str) -> np.ndarray:
        """The sum of a property over all ranks. Collective."""
        self.agree_on_properties()
        return allreduce(self.comm, self[name].sum(axis=0))[()]

    def add(self, x: ArrayLike, *, ids: ArrayLike | None = None, **properties: ArrayLike) -> None:
        """Add particles, of which any rank hands in any share; each goes to its owner. Collective.

        A property takes one value, or one row per particle, and is zero where it is not given. Without
        ``ids``, the particles are numbered on from the highest id, in the order of the ranks. The particles
        that were there before migrate too.
        """
        self.agree_on_properties()
        with collective(self.comm):
            x = self.topology.box.as_positions(x).copy()
            new = {k: as_column(k, values, len(x), self._data.get(k)) for k, values in properties.items()}
            ids = None if ids is None else _as_ids(ids, len(x))
        ids = self._new_ids(ids, len(x))
        with collective(self.comm):
            self.topology.box.confine(x, ids)
        schema = common_schema(self.comm, new)
        self.migrate()
        self._data.conform(schema)
        added = Columns({"x": x, "ids": ids, **new})
        added.conform({name: (values.dtype, values.shape[1:]) for name, values in self._data.items()})
        self._exchange(_NO_ROWS, Route(self.comm, self.topology.owner(x)), added)

    def remove(self, which: ArrayLike) -> None:
        """Remove the owned particles where the mask ``which`` is true. The others keep their order."""
        which = np.asarray(which)
        if which.shape != (len(self),) or (which.size and which.dtype != bool):
            raise InputError(
                f"remove needs one true or false for each of the {len(self)} particles on this rank, "
                f"not an array of shape {which.shape} and type {which.dtype}"
            )
        if which.any():
            self._data.select(np.flatnonzero(~which))
            self.revision += 1

    def migrate(self, topology: Topology | None = None) -> None:
        """Wrap positions into the box, and send each particle to its owner, however far. Collective.

        A rank talks only to the ranks that it trades particles with. With ``topology``, the set moves to it.
        """
        if topology is not None:
            self.topology.require_same_space(topology)
        with collective(self.comm):
            self.revision += self.topology.box.confine(self.x, self.ids) > 0
        if topology is not None:
            self.topology = topology
            self.revision += 1
        if self.comm.size > 1:
            self.agree_on_properties()
            owners = self.topology.owner(self.x)
            leaving = np.flatnonzero(owners != self.comm.rank)
            self._exchange(leaving, Route(self.comm, owners[leaving], leaving), self._data)

    def reorder(self) -> None:
        """Sort the owned particles along a Hilbert curve, so that those close in space are so in memory."""
        self._data.select(hilbert_order(self.topology.box, self.x))
        self.revision += 1

    def pairs(self, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ids i and j, and x_j - x_i, of each pair closer than ``cutoff``, on one rank. Collective."""
        self.agree_on_properties()
        return pairs_within(self.topology, self.x, self.ids, cutoff)

    def gather(self, name: str) -> np.ndarray | None:
        """A property of all particles in the order of their ids, on rank 0; None elsewhere. Collective."""
        self.agree_on_properties()
        route = Route(self.comm, np.zeros(len(self), np.int32))
        values, ids = route.send(self[name]), route.send(self.ids)
        return values[np.argsort(ids)] if self.comm.rank == 0 else None

    def _exchange(self, leaving: np.ndarray, route: Route, source: Columns) -> None:
        arriving = {name: route.send(source[name]) for name in sorted(self._data)}
        if len(leaving) or route.received:
            self._data.replace(leaving, arriving)
            self.revision += 1

    def _new_ids(self, ids: np.ndarray | None, count: int) -> np.ndarray:
        """Number the new particles, or else make sure that their ids are free."""
        given, missing = allreduce(self.comm, [ids is not None and count, ids is None and count], MPI.MAX)
        if given and missing:
            raise InputError("some ranks gave ids for their new particles and others did not")
        if not given:
            highest = allreduce(self.comm, self.ids.max(initial=-1, where=self.ids < FIRST_CHILD_ID), MPI.MAX)
            return highest + 1 + offset_and_total(self.comm, count)[0] + np.arange(count)
        ids = _NO_ROWS if ids is None else ids
        # Children's ids are spread over all that exist, and are not worth a pass over them at every birth.
        chosen = ids[ids < FIRST_CHILD_ID]
        low, high = allreduce(
            self.comm, [-chosen.min(initial=FIRST_CHILD_ID), chosen.max(initial=-1)], MPI.MAX
        )
        rivals = np.concatenate(
            [ids, self.ids[(self.ids >= -low) & (self.ids <= high)] if high >= 0 else _NO_ROWS]
        )
        met = np.sort(Route(self.comm, rivals % 1_000_003 % self.comm.size).send(rivals))
        with collective(self.comm):
            if len(twice := met[1:][met[1:] == met[:-1]]):
                raise InputError(
                    f"the id {twice[0]} is given to two particles; each rank adds only its own share"
                )
        return ids


def _as_ids(ids: ArrayLike, count: int) -> np.ndarray:
    ids = np.atleast_1d(ids)
    if ids.shape != (count,):
        raise InputError(f"{count} new particles need as many ids, not an array of shape {ids.shape}")
    ids = np.array(as_column("ids", ids, count, _NO_ROWS))
    if (ids < 0).any():
        raise InputError(f"an id must not be negative, as {ids.min()} is")
    return ids
