"""Storing a running case, and taking it up again on any number of ranks."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.case.results import CHECKPOINT, PREVIOUS
from ppmpy.case.schema import Case
from ppmpy.case.simulation import Simulation
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.io.archive import Archive, DamagedError, Table, write_archive
from ppmpy.io.atomic import explained
from ppmpy.io.checkpoint import load_particles, particle_table
from ppmpy.methods.model import Species
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce, collective, on_root
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import chunks

_MAY_CHANGE = ("time.", "output.")


def save(folder: Path, simulation: Simulation) -> None:
    """Write the folder's checkpoint. At every moment the folder holds a complete one, if it did. Collective."""
    timeline, comm = simulation.timeline, simulation.comm
    values = {
        "case": model_keys(simulation.case),
        "geometry": _geometry(simulation),
        "stepper": simulation.stepper,
        "end": timeline.end,
        "passed": timeline.passed,
        "records": list(timeline.records),
        "snapshots": list(timeline.snapshots),
        "solver": timeline.solver.memory(),
    }
    tables: dict[str, Table] = {
        name: _places(species) | arrays for name, (species, arrays) in _state(simulation).items()
    }
    tables |= {
        f"set.{name}": particle_table(one) for name, one in simulation.timeline.solver.particle_sets().items()
    }
    on_root(comm, lambda: _keep_previous(folder))
    write_archive(folder / CHECKPOINT, comm, tables, values)


class Stored:
    """The checkpoint in a folder, found to belong to ``case``. Collective."""

    def __init__(self, path: Path, case: Case, comm: Comm) -> None:
        self._path = path
        with self._advising():
            self._archive = Archive(path, comm)
        self._values = values = self._archive.values
        if "case" not in values:
            raise InputError(f"{path} is not the checkpoint of a case")
        self.stepper: str = values["stepper"]
        then, now = values["case"], model_keys(case)
        for key in sorted({*then, *now}):
            if then.get(key) != now.get(key):
                raise self._refusal(
                    f"{key} was {then.get(key, 'not set')}, and now is {now.get(key, 'not set')}"
                )
        if case.time.end < values["end"]:
            raise self._refusal(f"time.end was {values['end']:g} s, and can only be raised")
        # Snapshots are numbered, and the stretch under way ends at the next one.
        reach = min((time for time in values["snapshots"] if time > values["passed"]), default=values["end"])
        before, after = (
            {t for t in times if t <= reach} for times in (values["snapshots"], case.output.snapshots)
        )
        if before != after:
            raise self._refusal(f"output.snapshots up to {reach:g} s were {sorted(before)}, and must stay so")
        if missed := sorted({t for t in case.time.record or () if 0 < t <= reach} - set(values["records"])):
            raise self._refusal(
                f"time.record gains {missed[0]:g} s, but can gain only times after {reach:g} s"
            )

    @classmethod
    def find(cls, folder: Path, case: Case, comm: Comm) -> "Stored | None":
        paths = on_root(comm, lambda: [p for p in (folder / CHECKPOINT, folder / PREVIOUS) if p.exists()])
        return cls(paths[0], case, comm) if paths else None

    def restore(self, simulation: Simulation) -> None:
        """Put a fresh simulation into the stored state. Collective."""
        for name, now in _geometry(simulation).items():
            then = self._values["geometry"].get(name, {})
            for what in now:
                if what == "cells" and then.get(what) != now[what]:
                    raise self._refusal(f"the geometry of {name} has changed: its particles lie elsewhere")
                if not np.isclose(then.get(what, np.nan), now[what], rtol=1e-9, atol=0):
                    raise self._refusal(
                        f"the geometry of {name} has changed: its {what} was {then.get(what)}, and now is {now[what]}"
                    )
        simulation.timeline.passed = self._values["passed"]
        simulation.timeline.solver.recall(self._values["solver"])
        with self._advising():
            for name, (species, arrays) in _state(simulation).items():
                self._fill(name, species, arrays)
            sets = simulation.timeline.solver.particle_sets().items()
            if loaded := {
                name: load_particles(self._archive, f"set.{name}", one.topology) for name, one in sets
            }:
                simulation.timeline.solver.take_particle_sets(loaded)

    def _fill(self, table: str, species: Species, arrays: Table) -> None:
        compartment = species.compartment
        particles = compartment.particles
        order = None if isinstance(compartment, SampledCompartment) else np.argsort(particles.ids)
        for _, block in self._archive.read(table):
            x = block["x"] if "x" in block else compartment.lattice.centres(block["ids"])
            route = Route(particles.comm, particles.topology.owner(x))
            ids = route.send(block["ids"])
            rows = np.searchsorted(particles.ids, ids, sorter=order).clip(max=len(particles) - 1)
            with collective(particles.comm):
                rows = rows if order is None else order[rows]
                if len(ids) and not (len(particles) and np.array_equal(particles.ids[rows], ids)):
                    raise self._refusal(f"the particles of {species.name} lie elsewhere")
            for name, array in arrays.items():
                array[rows] = route.send(block[name])

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"cannot resume from {self._path}: {difference}; restore the case, or start again with --overwrite"
        )

    @contextlib.contextmanager
    def _advising(self) -> Iterator[None]:
        try:
            yield
        except DamagedError as error:
            if self._path.name == CHECKPOINT and self._path.with_name(PREVIOUS).exists():
                raise DamagedError(f"{error}; remove it, and --resume goes on from {PREVIOUS}") from None
            raise DamagedError(f"{error}; restore it from a copy, or start again with --overwrite") from None


def _keep_previous(folder: Path) -> None:
    newest, previous = folder / CHECKPOINT, folder / PREVIOUS
    if newest.exists():
        with explained(previous):
            previous.unlink(missing_ok=True)
            try:
                os.link(newest, previous)
            except OSError:  # a file system without hard links
                newest.rename(previous)


def _state(simulation: Simulation) -> dict[str, tuple[Species, dict[str, np.ndarray]]]:
    """The arrays to store: a table for each set of particles, named after its first species."""
    solver = simulation.timeline.solver
    arrays = {f"species.{one.name}": (one, one.concentration) for one in solver.model.species}
    arrays |= {f"solver.{name}": entry for name, entry in solver.vectors().items()}
    first = {id(one.compartment): one for one in sorted(solver.model.species, key=lambda one: one.name)[::-1]}
    tables: dict[str, tuple[Species, dict[str, np.ndarray]]] = {}
    for name, (species, values) in arrays.items():
        head = first[id(species.compartment)]
        tables.setdefault(head.name, (head, {}))[1][name] = values
    return tables


def _places(species: Species) -> dict[str, np.ndarray]:
    """What finds each particle's owner again. On the lattice, the id is the place."""
    particles = species.compartment.particles
    return {"ids": particles.ids} | (
        {} if isinstance(species.compartment, SampledCompartment) else {"x": particles.x}
    )


def _geometry(simulation: Simulation) -> dict[str, dict[str, float]]:
    """What tells one sampled geometry from another, whatever its file is called and on any rank count."""
    described = {}
    for name, one in simulation.compartments.items():
        ids, volumes = one.particles.ids, one.particles["volume"]
        cells, moment = np.zeros(1, np.uint64), 0.0
        for rows in chunks(len(ids)):
            mixed = ids[rows].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            cells += (mixed ^ (mixed >> np.uint64(29))).sum() & np.uint64(0xFFFFFFFF)
            moment += float(volumes[rows] @ (mixed >> np.uint64(54)))
        described[name] = {
            "particle count": one.particles.count(),
            "volume in um^3": one.volume,
            "area in um^2": one.area,
            "cells": int(allreduce(simulation.comm, cells)[0]) & 0xFFFFFFFF,
            "distance from the origin": float(np.linalg.norm(one.lattice.origin + one.lattice.spacing / 3)),
            "weighted volume": float(allreduce(simulation.comm, moment)),
        }
    return described


def model_keys(case: Case) -> dict[str, Any]:
    """The keys that define the model. Defaults are left out, so that a release may add keys."""
    flat: dict[str, Any] = {}

    def walk(key: str, value: Any) -> None:
        if isinstance(value, dict):
            for name, item in value.items():
                walk(f"{key}.{name}".removeprefix("."), item)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            for number, item in enumerate(value):
                walk(f"{key}[{number}]", item)
        elif not key.startswith(_MAY_CHANGE) and not (
            key.startswith("compartments.") and key.endswith(".file")
        ):
            flat[key] = value

    walk("", case.model_dump(mode="json", by_alias=True, exclude_defaults=True))
    return flat | {
        "the order of the species": list(case.species),
        "the order of the regions": list(case.regions),
    }
