"""Sampling geometries in parallel, and balancing the particles over the ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.ray_patterns import is_flat_along_x, rays_for
from ppmpy.geometry.sampling.combine import between_walls, nesting, subtract
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.flat_walls import with_exact_flat_walls
from ppmpy.geometry.sampling.runs import balance, to_owners
from ppmpy.geometry.sampling.splitting.split import split_cells
from ppmpy.geometry.sources.base import Geometry, Measures, bounds_of
from ppmpy.geometry.vectors import bounding_box
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import Comm, collective, world
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import grown

#: The peak memory of a run with one species, set-up included.
BYTES_PER_PARTICLE = 140
_MAX_PER_RANK = 2**31 - 2**27  # rows within a rank are 32-bit, ghosts included


class SamplingPlan(NamedTuple):
    """What is known before any particle is made. ``particles`` is an estimate."""

    lattice: Lattice
    measures: list[Measures]
    particles: float


def sample(
    geometry: Geometry, *, spacing: float | None = None, comm: Comm | None = None
) -> SampledCompartment:
    """Fill a geometry with particles ``spacing`` µm apart, an equal share on each rank. Collective."""
    if getattr(geometry, "has_open_border", False):
        raise InputError('border="open" needs a Model, whose species say at what value the border is held')
    compartment = sample_together([geometry], spacing, world(comm))[0]
    require_particles(compartment)
    return compartment


def require_particles(compartment: SampledCompartment) -> None:
    if compartment.volume == 0:
        raise InputError(
            f"the geometry is at most {np.ptp(compartment.geometry.bounds, axis=0).max():.3g} um across, and no "
            f"particle {compartment.lattice.spacing.min():.3g} um wide falls inside; check its unit and the spacing"
        )


def plan_sampling(
    geometries: Sequence[Geometry], spacing: float | None, comm: Comm, bytes_each: float
) -> SamplingPlan:
    """Lay out the lattice, and refuse it if its particles would not fit in memory. Collective."""
    lattice = common_lattice(geometries, spacing)
    measures = [geometry.measure(comm, lattice) for geometry in geometries]
    particles = sum(expected_particles(one, lattice.spacing) for one in measures)
    refuse_if_too_large(comm, particles, bytes_each, lattice)
    return SamplingPlan(lattice, measures, particles)


def sample_together(
    geometries: Sequence[Geometry],
    spacing: float | None = None,
    comm: Comm | None = None,
    bytes_each: float = BYTES_PER_PARTICLE,
    *,
    exclude: Mapping[int, Sequence[int]] | None = None,
) -> list[SampledCompartment]:
    """Sample on one lattice and one topology, so that particles in the same cell share a rank. Collective.

    ``exclude`` maps the number of a geometry to the numbers of those that are cut out of it.
    """
    comm, holes = world(comm), nesting(len(geometries), exclude or {})
    lattice, measures, _ = plan_sampling(geometries, spacing, comm, bytes_each)
    with collective(comm):
        walls = [one.wall_directions() for one in geometries]
        lattice = replace(lattice, rays=rays_for(walls))
        shares, grazed = zip(*(_collect(geometry, lattice, comm) for geometry in geometries), strict=True)
    has_flat_walls = any(map(is_flat_along_x, walls)) and not any(one.holds_an_image() for one in geometries)
    inner = {j for found in holes.values() for j in found}  # these take the place of cells already counted
    topology = balance(comm, lattice, [share[0] for i, share in enumerate(shares) if i not in inner])
    cut_out: dict[int, Cells] = {}
    made: dict[int, SampledCompartment] = {}
    for i, found in holes.items():
        cells, inside = to_owners(shares[i], lattice, topology), [cut_out[j] for j in found]
        if has_flat_walls:
            others = [*geometries[:i], *geometries[i + 1 :]]
            cells = with_exact_flat_walls(cells, geometries[i], others, lattice, topology)
        between = between_walls(cells, inside)
        for j in found:  # A hole that only grazes a cell may still close the whole face.
            between = np.union1d(
                between, Route(comm, topology.owner(lattice.centres(grazed[j]))).send(grazed[j])
            )
        cells = subtract(cells, inside)
        if i in inner:
            cut_out[i] = Cells(*map(np.copy, cells))
        with collective(comm):
            for j in found:
                cells = geometries[j].seal(cells, lattice)
        direct = [made[j] for j in found if not any(j in holes[k] for k in found)]
        cells, splits = split_cells(
            geometries[i], [one.geometry for one in direct], lattice, topology, cells, between
        )
        made[i] = SampledCompartment(
            geometries[i], measures[i], lattice, topology, cells, splits, between, direct
        )
    return [made[i] for i in range(len(geometries))]


def common_lattice(geometries: Sequence[Geometry], wanted: float | None) -> Lattice:
    """The lattice over all geometries. One that has a grid of its own, an image, sets the spacing."""
    bounds = bounding_box(np.concatenate([bounds_of(geometry) for geometry in geometries]))
    wanted = None if wanted is None else positive("the spacing, in um,", wanted)
    gridded = [geometry for geometry in geometries if geometry.has_voxels]
    spacing, *others = [geometry.lattice_spacing(wanted) for geometry in gridded or geometries]
    for other in others:
        if not np.allclose(other, spacing, rtol=1e-6, atol=0):
            raise InputError(f"the images need one voxel size, but give spacings of {spacing} and {other} um")
    return Lattice.covering(bounds, spacing)


def expected_particles(measures: Measures, spacing: np.ndarray) -> float:
    """The cells inside, plus half of those that a wall of random direction cuts."""
    cut = 0.0 if measures.bodies is None and measures.exact_area else 0.25 * measures.area * spacing.sum()
    return float((measures.volume + cut) / spacing.prod())


def refuse_if_too_large(
    comm: Comm, particles: float, bytes_each: float, lattice: Lattice, dimension: int = 3
) -> None:
    """Refuse particles that fill a volume, or in ``dimension`` 2 a membrane, if memory is short. Collective."""
    available = available_bytes(comm)
    room = min(available / bytes_each, _MAX_PER_RANK * comm.size)
    if particles > room:
        spacing = lattice.spacing.min()
        raise InputError(
            f"a spacing of {1e3 * spacing:.3g} nm gives about {particles:.2g} particles, which need "
            f"{particles * bytes_each / 1e9:.3g} GB of memory where {available / 1e9:.3g} GB are free; "
            f"use a spacing of {1.2e3 * spacing * (particles / room) ** (1 / dimension):.2g} nm or more, or more nodes"
        )


def _collect(geometry: Geometry, lattice: Lattice, comm: Comm) -> tuple[list[np.ndarray], np.ndarray]:
    """This rank's share, as the columns of ``Cells`` in a list from which they can be freed one by one.

    The cells that are only grazed are given apart, by their keys.
    """
    grazed = [np.empty(0, np.int64)]
    columns: list[np.ndarray] = [np.empty(0, np.int64), np.empty(0, np.float32), np.empty((0, 3), np.float32)]
    for batch in geometry.cells(lattice, comm.rank, comm.size):
        grazed.append(batch.keys[batch.filled == 0])
        for column, values in zip(columns, batch.chosen(np.flatnonzero(batch.filled > 0)), strict=True):
            grown(column, values)
    return columns, np.concatenate(grazed)
