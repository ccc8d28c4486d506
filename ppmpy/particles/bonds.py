"""Bonds and angles: fixed groups of particles, named by their ids, whichever ranks own them."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import loops
from ppmpy.particles.columns import as_column, as_mask, common_schema
from ppmpy.particles.kernels import AngleKernel, PairKernel, PropertyKernel
from ppmpy.particles.links import Links, answered, gathered, homes, rows_of
from ppmpy.particles.particles import Particles
from ppmpy.particles.sides import Side, kept_values
from ppmpy.particles.slots import Slots
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError, refer
from ppmpy.runtime.jit.small_arrays import type_of
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.route import Route
from ppmpy.runtime.timers import timers


class _Groups:
    """What bonds and angles share. The table belongs to the particles, whose checkpoints so include it."""

    _MEMBERS: ClassVar[int]
    _WORD: ClassVar[str]

    def __init__(self, particles: Particles, name: str) -> None:
        self.particles, self._name = particles, f"{self._WORD}s: {name}"
        self._ids_seen = particles.ids[:0]
        self._revision = -1
        self._table()

    def __len__(self) -> int:
        """The number that this rank holds."""
        return len(self.ids)

    @property
    def ids(self) -> np.ndarray:
        """The ids of the members, a row for each that this rank holds. Read-only."""
        return self["ids"]

    def __getitem__(self, name: str) -> np.ndarray:
        """A property of those that this rank holds. The view holds until the next collective call."""
        refer(f"the {self._name}", "property", name, self._table())
        values = self._table()[name].view()
        values.flags.writeable = name != "ids"
        return values

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        table = self._table()
        if name == "ids":
            raise InputError(f"the members of a {self._WORD} cannot change; remove it, and add another")
        table.assign(name, values)

    def add(self, ids: ArrayLike, **properties: ArrayLike) -> None:
        """Add some, of which any rank hands in any share. Properties are as for ``Particles.add``. Collective."""
        comm, table = self.particles.comm, self._agreed("add")
        with collective(comm):
            ids = self._checked(ids)
            new = Links(
                {"ids": ids} | {k: as_column(k, v, len(ids), table.get(k)) for k, v in properties.items()}
            )
        missing = self._whereabouts(ids)[..., 0] < 0
        # A group and its reverse are the same one.
        keys = np.concatenate([table["ids"], ids])
        keys = np.where(keys[:, :1] < keys[:, -1:], keys, keys[:, ::-1])
        keys = homes(comm, keys[:, 0]).send(keys)
        twice = keys[rows_of(keys, keys) != np.arange(len(keys))]
        with collective(comm):
            if missing.any():
                raise InputError(
                    f"a {self._WORD} names the particle {ids[missing][0]}, which does not exist; add it first"
                )
            if len(twice):
                raise InputError(
                    f"the {self._WORD} {twice[0].tolist()} is given twice; each rank adds only its own share, and "
                    "particles from a checkpoint have theirs already"
                )
        table.conform(common_schema(comm, new))
        new.conform({name: (values.dtype, values.shape[1:]) for name, values in table.items()})
        table.replace(np.empty(0, np.int64), new)
        table.user, table.revision = None, table.revision + 1

    def remove(self, which: ArrayLike) -> None:
        """Remove those of this rank where the mask is true. Those of a removed particle go by themselves."""
        table, which = self._table(), as_mask(which, len(self), f"{self._WORD}s")
        if which.any():
            table.select(np.flatnonzero(~which))
            table.user, table.revision = None, table.revision + 1

    def count(self) -> int:
        """The number on all ranks. Collective."""
        return int(allreduce(self.particles.comm, len(self._planned("count")["ids"])))

    def gather(self, name: str) -> np.ndarray | None:
        """A property, or ``"ids"``, of all in the order of their ids, on rank 0; None elsewhere. Collective."""
        table = self._planned(f"gather({name!r})")
        refer(f"the {self._name}", "property", name, table)
        return gathered(self.particles.comm, table, name)

    @property
    def revision(self) -> int:
        """Grows whenever this rank adds or removes some, so that lists which leave them out know they are stale."""
        return self._table().revision

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """For those whose first member this rank owns: its row, and the id of the last member. Collective."""
        table = self._planned("exclusion")
        return self._members[:, 0], table["ids"][:, -1]

    def _apply(self, kernel: PropertyKernel, parameters: dict[str, Any], both_orders: bool = False) -> float:
        particles, bound = self.particles, kernel.bind(parameters)
        table, box = self._planned(f"apply({kernel.name})"), particles.topology.box
        particles.agree_on_properties()
        side = Side(kernel, particles, self._slots, in_place=not checking.ENABLED)
        link, kept = kept_values(kernel, table, "property")
        periods = np.array([box.lengths * box.periodic, box.periodic / box.lengths])
        x = self._slots.get(np.ascontiguousarray(particles.x))
        second = side.unchanging_kind if both_orders else side.kind
        loop = kernel.loop(
            loops.link_loop, self._MEMBERS, type_of((box.dimension,), float), side.kind, second, link
        )
        members = np.concatenate([self._members, self._members[:, ::-1]]) if both_orders else self._members
        ids = self._slots.get(particles.ids) if checking.ENABLED else particles.ids

        def work(arguments: tuple[Any, ...]) -> float:
            with timers("pairs"):
                total = loop(members, x, periods, side.reads, side.shares, kept, arguments)
            if checking.ENABLED:
                side.refuse_nan(ids)
                for name, values in zip(kernel.keeps, kept, strict=True):
                    checking.refuse_nan(f"{name!r} after {kernel.title}", values, table["ids"])
            return total

        total = kernel.run(particles.comm, work, bound)
        side.give_back()
        for name, values in zip(kernel.keeps, kept, strict=True):
            table.assign(name, values)
        return total

    def _table(self) -> Links:
        if self._name not in self.particles.links:
            self.particles.links[self._name] = Links({"ids": np.empty((0, self._MEMBERS), np.int64)})
        return self.particles.links[self._name]

    def _agreed(self, call: str) -> Links:
        table, comm = self._table(), self.particles.comm
        if comm.size > 1:
            table.conform(common_schema(comm, table, f"{call} of the {self._name}"))
        return table

    def _checked(self, given: ArrayLike) -> np.ndarray:
        ids, members = np.asarray(given), self._MEMBERS
        if ids.size == 0 or ids.shape == (members,):
            ids = ids.reshape(-1, members)
        if ids.shape[1:] != (members,):
            raise InputError(f"{self._WORD}s need ids of the shape (n, {members}), not {ids.shape}")
        ids = np.array(as_column("ids", ids, len(ids), np.empty((0, members), np.int64)), order="C")
        if (repeats := (np.diff(np.sort(ids), axis=1) == 0).any(axis=1)).any():
            raise InputError(f"the {self._WORD} {ids[repeats][0].tolist()} names one particle twice")
        return ids

    def _whereabouts(self, ids: np.ndarray) -> np.ndarray:
        """The rank and the row of each id, along a further axis; -1 where there is no such particle. Collective."""
        comm, owned, wanted = self.particles.comm, self.particles.ids, ids.reshape(-1)
        found = np.empty((len(wanted), 2), np.int64)
        found[:, 1] = rows = rows_of(owned, wanted)
        elsewhere = np.flatnonzero(rows < 0)
        found[:, 0] = comm.rank
        found[elsewhere, 0] = -1
        if comm.size > 1:
            register, questions = homes(comm, owned), homes(comm, wanted[elsewhere])
            entries = rows_of(register.send(owned), questions.send(wanted[elsewhere]))
            ranks, rows = np.append(register.sources, -1), np.append(register.send_packed(register.rows), -1)
            found[elsewhere] = answered(questions, np.column_stack([ranks[entries], rows[entries]]))
        return found.reshape(*ids.shape, 2)

    def _planned(self, call: str) -> Links:
        """The table, with each row on the rank of its first member, and with slots for all members. Collective."""
        particles, table = self.particles, self._agreed(call)
        moved = self._revision != particles.revision and not np.array_equal(self._ids_seen, particles.ids)
        self._revision = particles.revision
        if allreduce(particles.comm, int(moved or table.user is not self), MPI.MAX):
            with timers("neighbour lists"):
                self._plan(table)
            table.user, self._ids_seen = self, particles.ids.copy()
        return table

    def _plan(self, table: Links) -> None:
        comm, owned = self.particles.comm, len(self.particles)
        # For as long as the rows travel, the members' whereabouts are one more of their columns.
        table[""] = found = self._whereabouts(table["ids"])
        if found.size and found.min() < 0:
            table.select(np.flatnonzero((found[..., 0] >= 0).all(axis=1)))
        if comm.size > 1:
            leaving = np.flatnonzero(table[""][:, 0, 0] != comm.rank)
            route = Route(comm, table[""][leaving, 0, 0], leaving)
            table.replace(leaving, {name: route.send(table[name]) for name in sorted(table)})
        found = table.pop("").reshape(-1, 2)
        members, remote = found[:, 1].copy(), np.flatnonzero(found[:, 0] != comm.rank)
        requests = Route(comm, found[remote, 0])
        route = Route(comm, requests.sources, requests.send(members[remote]))
        members[remote[requests.order]] = owned + np.arange(len(remote))
        self._slots, self._members = (
            Slots(route, np.arange(owned + len(remote))),
            members.reshape(-1, self._MEMBERS),
        )


class Bonds(_Groups):
    """Pairs of ``particles``, by id, that interact at any distance below half of a periodic box.

    >>> bonds = Bonds(beads)
    >>> bonds.add([[0, 1], [1, 2]], length=1.0)
    >>> energy = bonds.apply(spring)

    They belong to the particles, under ``name``, so those from a checkpoint have them already.
    """

    _MEMBERS, _WORD = 2, "bond"

    def __init__(self, particles: Particles, *, name: str = "default") -> None:
        super().__init__(particles, name)

    def apply(self, kernel: PairKernel, /, **parameters: Any) -> float:
        """Run a ``pair_kernel`` on each bond, with p and q in the order given; returns its sum. Collective."""
        PairKernel.require(kernel)
        return self._apply(kernel, parameters, both_orders=not kernel.symmetric)


class Angles(_Groups):
    """Triples of ``particles``, by id, with the vertex in the middle. Otherwise as ``Bonds``."""

    _MEMBERS, _WORD = 3, "angle"

    def __init__(self, particles: Particles, *, name: str = "default") -> None:
        super().__init__(particles, name)

    def apply(self, kernel: AngleKernel, /, **parameters: Any) -> float:
        """Run an ``angle_kernel`` on each angle; returns the sum of what it returns. Collective."""
        AngleKernel.require(kernel)
        return self._apply(kernel, parameters)
