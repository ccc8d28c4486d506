"""Cutting compartments out of each other, and finding those that overlap."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice, RowIndex, find_rows
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import VoxelMask
from ppmpy.geometry.sources.voxels.mask import Block
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce

_DUST = 1e-5  # of a cell: what rounding leaves where two walls coincide
# By what share two compartments may overfill a cell. Images need more, as touching labels are smoothed apart.
_SLACK_TRACED, _SLACK_SMOOTHED = 0.05, 0.9


class Overlap(NamedTuple):
    """At least ``volume`` µm³ belong to two compartments, some of them at ``place``."""

    volume: float
    place: np.ndarray


def nesting(count: int, exclude: Mapping[int, Sequence[int]]) -> dict[int, list[int]]:
    """For each geometry, innermost first: all those that it excludes, directly or through others."""
    if unknown := {*exclude, *(j for inner in exclude.values() for j in inner)} - set(range(count)):
        raise InputError(f"exclude names geometry {min(unknown)}, but they are numbered 0 to {count - 1}")
    try:
        order = list(TopologicalSorter({i: exclude.get(i, ()) for i in range(count)}).static_order())
    except CycleError as error:
        raise InputError(f"the geometries {error.args[1][1:]} exclude each other in a circle") from None
    holes: dict[int, list[int]] = {}
    for i in order:
        holes[i] = sorted({k for j in exclude.get(i, ()) for k in (j, *holes[j])})
    return holes


def subtract(cells: Cells, holes: Sequence[Cells]) -> Cells:
    """``cells`` without the disjoint ``holes``. All are sorted by key, and ``cells`` is overwritten."""
    if not holes:
        return cells
    for hole in holes:
        rows, theirs = _shared(cells.keys, hole.keys)
        cells.filled[rows] -= hole.filled[theirs]
        left = cells.open[rows] - hole.open[theirs]
        cells.open[rows] = left * (left > _DUST)
    return cells.chosen(cells.filled > _DUST)


def between_walls(cells: Cells, holes: Sequence[Cells]) -> np.ndarray:
    """The keys of the cells that are cut by more than one of the walls of a geometry and its ``holes``."""
    cut = [one.keys[one.filled < 1 - _DUST] for one in (cells, *holes) if holes]
    keys, counts = np.unique(np.concatenate([np.empty(0, np.int64), *cut]), return_counts=True)
    return keys[counts > 1]


def find_overlap(one: SampledCompartment, other: SampledCompartment) -> Overlap | None:
    """Where two compartments that were sampled together hold more than fits in a cell. Collective."""
    comm, lattice = one.particles.comm, one.lattice
    (keys, volumes), (their_keys, their_volumes) = one.by_cell(), other.by_cell()
    rows, theirs = _shared(keys, their_keys)
    excess = (volumes[rows] + their_volumes[theirs]) / lattice.cell_volume - 1
    slack = _SLACK_SMOOTHED if one.geometry.has_voxels or other.geometry.has_voxels else _SLACK_TRACED
    keys = keys[rows[excess > slack]]
    # Smooth walls of labels that only touch bulge into each other, so between images the voxels decide.
    images = [mask for part in (one, other) if (mask := part.geometry.voxel_mask())]
    shared = (
        key for key in keys[:, None] if len(images) < 2 or all(_holds(mask, lattice, key) for mask in images)
    )
    firsts = np.concatenate(comm.allgather(next(shared, keys[:0])))
    if not len(firsts):
        return None
    volume = float(allreduce(comm, excess.clip(min=0).sum())) * lattice.cell_volume
    return Overlap(volume, lattice.centres(firsts.min(keepdims=True))[0])


def _holds(image: VoxelMask, lattice: Lattice, key: np.ndarray) -> bool:
    voxel = np.floor(lattice.centres(key)[0] / image.voxel).astype(np.int64)
    return bool(image.mask.read_padded(Block(voxel, voxel + 1)).all())


def _shared(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, in both sorted lists, of the keys that they have in common."""
    rows = find_rows(RowIndex(keys, np.arange(len(keys))), others)
    return rows[rows >= 0], np.flatnonzero(rows >= 0)
