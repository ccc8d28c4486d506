"""A sampled model's arrays in a checkpoint. Its particles are not stored: a resumed run samples them again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppmpy.io.archive import Archive, Table
from ppmpy.runtime.mpi import allreduce, collective
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import chunks
from ppmpy.simulation.checkpoints import MismatchError
from ppmpy.simulation.sampled.model import SampledModel, SampledSpecies

#: Arrays by name, each with a species on whose particles it lives.
Arrays = Mapping[str, tuple[SampledSpecies, np.ndarray]]


def pack_arrays(model: SampledModel, work: Arrays) -> dict[str, Table]:
    """The concentrations and a solver's ``work`` arrays, with what finds each particle's owner again."""
    tables: dict[str, Table] = {}
    for species, arrays in _by_particles(model, work).items():
        particles = species.compartment.particles
        # On the lattice, the id is the place.
        tables[species.name] = (
            {"ids": particles.ids} | ({"x": particles.x} if species.on_membrane else {}) | arrays
        )
    return tables


def unpack_arrays(model: SampledModel, work: Arrays, archive: Archive) -> None:
    """Fill in what ``pack_arrays`` gave. Collective."""
    for species, arrays in _by_particles(model, work).items():
        particles = species.compartment.particles
        for _, block in archive.read(species.name):
            x = block["x"] if "x" in block else species.compartment.lattice.centres(block["ids"])
            route = Route(model.comm, particles.topology.owner(x))
            ids = route.send(block["ids"])
            rows = np.searchsorted(particles.ids, ids).clip(max=len(particles) - 1)
            with collective(model.comm):
                if len(ids) and not (len(particles) and np.array_equal(particles.ids[rows], ids)):
                    raise MismatchError(f"the particles of {species.name} lie elsewhere")
            for name, array in arrays.items():
                array[rows] = route.send(block[name])


def check_geometry(model: SampledModel, stored: Mapping[str, Any]) -> None:
    """Refuse a ``stored`` result of ``geometry_fingerprint`` that is not this model's. Collective."""
    for name, now in geometry_fingerprint(model).items():
        then = stored.get(name, {})
        for what in now:
            if what == "cells" and then.get(what) != now[what]:
                raise MismatchError(f"the geometry of {name} has changed: its particles lie elsewhere")
            if not np.isclose(then.get(what, np.nan), now[what], rtol=1e-9, atol=0):
                raise MismatchError(
                    f"the geometry of {name} has changed: its {what} was {then.get(what)}, and now is {now[what]}"
                )


def geometry_fingerprint(model: SampledModel) -> dict[str, dict[str, float]]:
    """What tells one sampled geometry from another, whatever its file is called and on any rank count."""
    described = {}
    for name, one in model.compartments.items():
        ids, volumes = one.particles.ids, one.particles["volume"]
        cells, moment = np.zeros(1, np.uint64), 0.0
        for rows in chunks(len(ids)):
            mixed = ids[rows].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
            cells += (mixed ^ (mixed >> np.uint64(29))).sum() & np.uint64(0xFFFFFFFF)
            moment += float(volumes[rows] @ (mixed >> np.uint64(54)))
        described[name] = {
            "particle count": one.particles.count(),
            "volume in um^3": one.volume,
            "area in um^2": one.closed_area,
            "cells": int(allreduce(model.comm, cells)[0]) & 0xFFFFFFFF,
            "distance from the origin": float(np.linalg.norm(one.lattice.origin + one.lattice.spacing / 3)),
            "weighted volume": float(allreduce(model.comm, moment)),
        }
    return described


def _by_particles(model: SampledModel, work: Arrays) -> dict[SampledSpecies, dict[str, np.ndarray]]:
    """The arrays of each set of particles, under that of its species whose name comes first."""
    arrays = {f"species.{one.name}": (one, one.concentration) for one in model.species}
    arrays |= {f"solver.{name}": entry for name, entry in work.items()}
    first = {one.compartment: one for one in sorted(model.species, key=lambda one: one.name, reverse=True)}
    groups: dict[SampledSpecies, dict[str, np.ndarray]] = {}
    for name, (species, values) in arrays.items():
        groups.setdefault(first[species.compartment], {})[name] = values
    return groups
