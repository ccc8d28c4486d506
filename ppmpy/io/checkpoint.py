"""Checkpoints of particles, mesh fields and plain values, which any number of ranks can load."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppmpy.domain import Box, Topology
from ppmpy.domain.boundaries import Conditions
from ppmpy.io.archive import Archive, Table, write_archive
from ppmpy.mesh.field import Field
from ppmpy.mesh.mesh import Mesh
from ppmpy.particles import Particles
from ppmpy.particles.links import Links, agreed
from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.mpi import MPI, Comm, allreduce, world
from ppmpy.runtime.route import Route


def write_checkpoint(
    path: str | os.PathLike[str], items: Mapping[str, Any], *, comm: Comm | None = None
) -> None:
    """Store named particle sets, mesh fields and plain values in one file. Collective.

    Particles bring their bonds, their angles and the state of their pairs.
    Plain values (numbers, text, NumPy arrays, and lists and dicts of them) are taken from rank 0. ``comm``
    defaults to that of the particles or fields. An older file stays until the new one is complete.
    """
    distributed = [item for item in items.values() if isinstance(item, Particles | Field)]
    if comm is None and distributed:
        comm = (first.mesh if isinstance(first := distributed[0], Field) else first).comm
    write_archive(path, world(comm), *pack_items(items))


def pack_items(items: Mapping[str, Any]) -> tuple[dict[str, Table], dict[str, Any]]:
    """The tables and values of an archive from which ``Checkpoint`` gets the items back. Collective."""
    tables: dict[str, Table] = {}
    described: dict[str, dict[str, Any]] = {"particles": {}, "field": {}, "value": {}}
    for name, item in items.items():
        if isinstance(item, Particles):
            tables[name], described["particles"][name] = particle_table(item), _describe(item.topology.box)
            links = agreed(item.comm, item.links)
            tables |= {_links_table(name, kind): table.kept() for kind, table in links.items()}
            next_id = int(allreduce(item.comm, item.next_id, MPI.MAX))
            described["particles"][name] |= {"links": list(links), "next id": next_id}
        elif isinstance(item, Field):
            mesh = item.mesh
            tables[name] = {"values": item.values.reshape(-1, *item.components)}
            blocks = mesh.comm.gather([mesh.offset, mesh.block])
            described["field"][name] = _describe(mesh.box) | {"shape": mesh.shape, "blocks": blocks}
        else:
            described["value"][name] = item
    return tables, {"items": described}


class Checkpoint:
    """A file of ``write_checkpoint``. Collective, as are its methods.

    Attributes:
        values: The plain values by name, the same on every rank. Tuples come back as lists.
    """

    def __init__(self, path: str | os.PathLike[str], *, comm: Comm | None = None) -> None:
        self._archive = Archive(path, world(comm))
        if "items" not in self._archive.values:
            raise InputError(f"{path} is the checkpoint of a case; take it up with `ppmpy run --resume`")
        self.values: dict[str, Any] = self._archive.values["items"]["value"]

    def particles(self, name: str, topology: Topology | None = None) -> Particles:
        """The particles, each on its owner. The default topology gives every rank an equal volume."""
        stored = self._described("particles", name)
        box = _box(stored)
        topology = topology or Topology(box, comm=self._archive.comm)
        if topology.box != box:
            raise InputError(f"the particles {name!r} were stored in {box}, not in {topology.box}")
        particles = load_particles(self._archive, name, topology)
        particles.next_id = stored.get("next id", 0)
        for kind in stored.get("links", ()):  # any rank may hold any row
            blocks = [block for _, block in self._archive.read(_links_table(name, kind))]
            particles.links[kind] = Links(
                {key: np.concatenate([one[key] for one in blocks]) for key in blocks[0]}
            )
        return particles

    def field(self, name: str, mesh: Mesh, *, walls: Conditions | None = None) -> Field:
        """The field, on a mesh of the same box and shape. Walls are not stored: give ``walls=`` again."""
        stored = self._described("field", name)
        if any(
            stored[key] != value for key, value in (_describe(mesh.box) | {"shape": list(mesh.shape)}).items()
        ):
            raise InputError(
                f"the field {name!r} was stored on {stored['shape']} nodes in {_box(stored)}, not on {mesh}"
            )
        offsets, blocks = np.array(stored["blocks"]).swapaxes(0, 1)
        starts, layout, values = np.r_[0, blocks.prod(axis=1).cumsum()], mesh.layout, None
        for first, block in self._archive.read(name):
            # A block of rows comes from one writer, whose nodes run in C order.
            writer = min(np.searchsorted(starts, first, side="right") - 1, len(blocks) - 1)
            rows = first - starts[writer] + np.arange(len(block["values"]))
            nodes = np.transpose(np.unravel_index(rows, blocks[writer].clip(min=1))) + offsets[writer]
            parts = [layout.part(axis, along) for axis, along in enumerate(nodes.T)]
            route = Route(mesh.comm, np.asarray(np.ravel_multi_index(parts, layout.parts)))
            if values is None:
                values = np.empty(mesh.block + block["values"].shape[1:])
            values[tuple((route.send(nodes) - mesh.offset).T)] = route.send(block["values"])
        assert values is not None
        return mesh.field(values, walls=walls)

    def refill(self, name: str, present: Particles | Field | None) -> Particles | Field:
        """Put what is stored into ``present``, so that the lists and operators that hold it stay valid.

        Particles that have no such set, or whose box has other axes, come back as a new one.
        """
        if isinstance(present, Field):
            present.values = self.field(name, present.mesh).values
            return present
        if present is None:
            if name in self._archive.values["items"]["field"]:
                raise InputError(
                    f"the stored field {name!r} needs its mesh; make the field when the solver is made"
                )
            return self.particles(name)
        box = _box(self._described("particles", name))
        if present.topology.box.periodic.tolist() != box.periodic.tolist():
            return self.particles(name)
        if present.topology.box != box:
            present.become(self.particles(name, present.topology.stretched(box)))
            return present
        loaded = self.particles(name, present.topology)
        ours, theirs = np.argsort(present.ids), np.argsort(loaded.ids)
        unmoved = all(np.array_equal(present[key][ours], loaded[key][theirs]) for key in ("ids", "x"))
        if allreduce(present.comm, int(not unmoved)):
            if not _fill_split_cells(present, loaded):
                present.take_over(loaded)
            return present
        present.links, present.next_id = loaded.links, loaded.next_id
        # The particles of a sampled geometry must keep their order.
        for key in present.properties:
            if key not in loaded or present[key].dtype != loaded[key].dtype:
                del present[key]
        for key in loaded.properties:
            present[key] = loaded[key][theirs[np.argsort(ours)]]
        return present

    def _described(self, kind: str, name: str) -> dict[str, Any]:
        known = self._archive.values["items"][kind]
        if name not in known:
            raise InputError(
                f"{self._archive.path} holds no {kind} {name!r}; {suggestion(name, list(known))}"
            )
        return known[name]


def _fill_split_cells(present: Particles, loaded: Particles) -> bool:
    """The first release had one particle in each cell of a sampled geometry. Collective.

    If those were ``loaded``, give each cell's values to all its ``present`` pieces, which keeps every amount.
    """
    cells, order = present.ids % (present.lattice_size or 1), np.argsort(loaded.ids)
    fits = bool(present.lattice_size) and np.array_equal(np.unique(cells), loaded.ids[order])
    if allreduce(present.comm, int(not fits)) or present.count() == loaded.count():
        return False
    rows = order[np.searchsorted(loaded.ids[order], cells)]
    for key in set(present.properties) - {"volume"}:
        del present[key]
    for key in loaded.properties:
        if key != "volume":
            present[key] = loaded[key][rows]
    return True


def particle_table(particles: Particles) -> Table:
    """Collective."""
    particles.agree_on_properties()
    return {name: particles[name] for name in ("x", "ids", *particles.properties)}


def load_particles(archive: Archive, table: str, topology: Topology) -> Particles:
    """Particles from a ``particle_table``, which need not have been migrated. Collective."""
    pieces: dict[str, list[np.ndarray]] = {}
    for _, block in archive.read(table):
        topology.box.wrap(block["x"])
        route = Route(topology.comm, topology.owner(block["x"]))
        for name, values in block.items():
            pieces.setdefault(name, []).append(route.send(values))
    return Particles.from_owned(topology, **{name: np.concatenate(pieces.pop(name)) for name in list(pieces)})


def _links_table(particles: str, kind: str) -> str:
    return f"{particles} / {kind}"


def _box(described: Mapping[str, Any]) -> Box:
    return Box(described["lower"], described["upper"], periodic=described["periodic"])


def _describe(box: Box) -> dict[str, Any]:
    return {"lower": box.lower.tolist(), "upper": box.upper.tolist(), "periodic": box.periodic.tolist()}
