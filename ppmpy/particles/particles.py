"""A distributed set of particles with ids and named properties."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box, Topology
from ppmpy.domain.hilbert import hilbert_order
from ppmpy.particles import loops
from ppmpy.particles.columns import Columns, as_column, as_mask, common_schema
from ppmpy.particles.kernels import ParticleKernel
from ppmpy.particles.links import Links
from ppmpy.particles.lists import pairs_within
from ppmpy.particles.sides import for_kernel, particle_type
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.jit.pair_values import SET
from ppmpy.runtime.mpi import MPI, allreduce, collective, offset_and_total
from ppmpy.runtime.random import FIRST_CHILD_ID
from ppmpy.runtime.route import Route

_NO_ROWS = np.empty(0, np.int64)


class Particles:
    """Particles on a topology. ``x``, ``ids`` and ``particles[name]`` are views of those owned here.

    A view holds until particles are next added, removed, migrated, reordered or replaced.

    Attributes:
        revision: Grows whenever this rank's rows or the topology change, so that plans know they are stale.
        links: The bonds, angles and state of pairs, by name.
        state_passes: How often a kernel has advanced the state of their pairs.
        next_id: New ids start here or higher, so that none is that of a particle which this rank has removed.
        lattice_size: If they were sampled, the cells of their lattice, by which ids in one cell differ; else 0.
    """

    lattice_size = 0

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.comm = topology.comm
        self.revision = self.next_id = self.state_passes = 0
        self.links: dict[str, Links] = {}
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
        """Replace the topology, positions, ids, properties and bonds by copies of ``other``'s. Call it on all ranks.

        Whatever holds this set, such as a ``Neighbours``, follows. The box and the ranks must be the same.
        """
        self.topology.require_same_space(other.topology)
        self.become(other)

    def become(self, other: "Particles") -> None:
        """As ``take_over``, in whichever box ``other`` lies."""
        data = Columns(other._data)
        data.renew()
        for name in self._data:
            self._data.retire(name)
        self.topology, self._data, self.next_id = other.topology, data, other.next_id
        self.links = {name: Links(table.kept()) for name, table in other.links.items()}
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
        self._check_tuple(name, values, len(self))
        self._data.assign(name, values)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_data", ()) and not (name in vars(self) or hasattr(type(self), name)):
            raise AttributeError(f"{name!r} is a property, not an attribute; write particles[{name!r}] = ...")
        super().__setattr__(name, value)

    def __delitem__(self, name: str) -> None:
        if self[name] is self.x or self[name] is self.ids:
            raise InputError(f"particles cannot do without {name!r}")
        del self._data[name]

    def agree_on_properties(self, call: str = "another call") -> None:
        """Give each property one type and shape on all ranks, and zeros where it is not set. Collective.

        Whatever sends properties calls this first. Ranks that name different ``call``s are refused.
        """
        if self.comm.size > 1:
            self._data.conform(common_schema(self.comm, self._data, call))

    def count(self) -> int:
        """The number of particles on all ranks. Collective."""
        return int(allreduce(self.comm, len(self)))

    def sum(self, name: str) -> np.ndarray:
        """The sum of a property over all ranks. Collective."""
        self.agree_on_properties(f"sum({name!r})")
        return allreduce(self.comm, self[name].sum(axis=0))[()]

    def apply(self, kernel: ParticleKernel, /, **parameters: Any) -> float:
        """Run a ``particle_kernel`` on every particle; returns the sum of what it returns. Collective."""
        ParticleKernel.require(kernel)
        bound = kernel.bind(parameters)
        self.agree_on_properties(f"apply({kernel.name})")
        written = {name: for_kernel(name, self[name]) for name in kernel.changes}
        read = {name: for_kernel(name, self[name]) for name in kernel.reads if name not in written}
        changes = {name: (SET, values) for name, values in written.items()}
        loop = kernel.loop(
            loops.particle_loop,
            particle_type(
                read, changes, "list what the kernel reads in reads=, and what it changes in writes="
            ),
        )

        def work(arguments: tuple[Any, ...]) -> float:
            total = loop(len(self), (*read.values(), *written.values()), tuple(written.values()), arguments)
            for name, values in written.items():
                checking.refuse_nan(f"{name!r} after {kernel.title}", values, self.ids)
                self._data.assign(name, values)
            return total

        return kernel.run(self.comm, work, bound)

    def add(self, x: ArrayLike, *, ids: ArrayLike | None = None, **properties: ArrayLike) -> None:
        """Add particles, of which any rank hands in any share; each goes to its owner. Collective.

        A property takes one value, or one row per particle, and is zero where it is not given. Without
        ``ids``, the particles are numbered on from the highest id that there has been, in the order of the
        ranks. The particles that were there before migrate too.
        """
        self.agree_on_properties("add")
        with collective(self.comm):
            x = self.topology.box.as_positions(x).copy()
            for name, values in properties.items():
                self._check_tuple(name, values, len(x))
            new = {k: as_column(k, values, len(x), self._data.get(k)) for k, values in properties.items()}
            ids = None if ids is None else _as_ids(ids, len(x))
        ids = self._new_ids(ids, len(x))
        with collective(self.comm):
            self.topology.box.confine(x, ids)
            for name, values in new.items():
                checking.refuse_nan(f"the new value of {name!r}", values, ids)
        schema = common_schema(self.comm, new)
        self.migrate()
        self._data.conform(schema)
        added = Columns({"x": x, "ids": ids, **new})
        added.conform({name: (values.dtype, values.shape[1:]) for name, values in self._data.items()})
        self._exchange(_NO_ROWS, Route(self.comm, self.topology.owner(x)), added)

    def remove(self, which: ArrayLike) -> None:
        """Remove the owned particles where the mask ``which`` is true. The others keep their order."""
        which = as_mask(which, len(self), "particles")
        if which.any():
            self.next_id = max(self.next_id, _after_highest(self.ids[which]))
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
            self.agree_on_properties("migrate")
            owners = self.topology.owner(self.x)
            leaving = np.flatnonzero(owners != self.comm.rank)
            self._exchange(leaving, Route(self.comm, owners[leaving], leaving), self._data)
        if checking.ENABLED:  # so that a view which is kept too long fails on any number of ranks
            self._data.renew()

    def resize(self, box: Box, *, scale: bool = True) -> None:
        """Move to another box with the same periodic axes, and migrate. Collective.

        With ``scale`` the positions are stretched with the box, as under a barostat; otherwise they stay.
        """
        old, topology = self.topology.box, self.topology.stretched(box)
        self.agree_on_properties(f"resize({box})")
        with collective(self.comm):
            x = self.x.copy()
            old.confine(x, self.ids)
            if scale:
                x = np.minimum(box.lower + (x - old.lower) * (box.lengths / old.lengths), box.upper)
            box.confine(x, self.ids)
        self.x, self.topology = x, topology
        self.revision += 1
        self.migrate()

    def reorder(self) -> None:
        """Sort the owned particles along a Hilbert curve, so that those close in space are so in memory."""
        self._data.select(hilbert_order(self.topology.box, self.x))
        self.revision += 1

    def pairs(self, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ids i and j, and x_j - x_i, of each pair closer than ``cutoff``, on one rank. Collective."""
        self.agree_on_properties("pairs")
        return pairs_within(self.topology, self.x, self.ids, cutoff)

    def gather(self, name: str) -> np.ndarray | None:
        """A property of all particles in the order of their ids, on rank 0; None elsewhere. Collective."""
        self.agree_on_properties(f"gather({name!r})")
        route = Route(self.comm, np.zeros(len(self), np.int32))
        values, ids = route.send(self[name]), route.send(self.ids)
        return values[np.argsort(ids)] if self.comm.rank == 0 else None

    def _check_tuple(self, name: str, values: object, count: int) -> None:
        """A bare tuple is one number for each particle, though one of this length was probably meant as a vector."""
        dimension = self.topology.box.dimension
        if (
            name not in self
            and isinstance(values, tuple)
            and dimension > 1
            and np.shape(values) == (dimension,)
        ):
            message = (
                f"{values} could be one vector or one number for each particle of the new property {name!r}; "
                f"write [{values}] for the first, or {list(values)} for the second"
            )
            if count != dimension:
                raise InputError(message)
            warnings.warn(f"{message}, which is what it is taken for", stacklevel=3)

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
            first = allreduce(self.comm, max(self.next_id, _after_highest(self.ids)), MPI.MAX)
            return first + offset_and_total(self.comm, count)[0] + np.arange(count)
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


def _after_highest(ids: np.ndarray) -> int:
    return int(ids.max(initial=-1, where=ids < FIRST_CHILD_ID)) + 1


def _as_ids(ids: ArrayLike, count: int) -> np.ndarray:
    ids = np.atleast_1d(ids)
    if ids.shape != (count,):
        raise InputError(f"{count} new particles need as many ids, not an array of shape {ids.shape}")
    ids = np.array(as_column("ids", ids, count, _NO_ROWS))
    if (ids < 0).any():
        raise InputError(f"an id must not be negative, as {ids.min()} is")
    return ids
