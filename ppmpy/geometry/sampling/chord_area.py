"""The area of a wall, from how often random lines cross it. Walls that share a cell do not cancel in that."""

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sampling.splitting.by_rays import Body
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.vectors import unit
from ppmpy.runtime import random
from ppmpy.runtime.mpi import Comm, allreduce

_LINES = 60_000  # on all ranks; they leave an error of about one per cent


def area_by_chords(geometry: Geometry, lattice: Lattice, keys: np.ndarray, comm: Comm) -> float:
    """Within the cells that the ranks own, whose sorted ``keys`` each gives. Collective.

    By Crofton's formula, a line that is drawn evenly from all those through a ball of radius R crosses a wall of area
    A in it A / (2π R²) times on average. Each cell has such a ball around it, and draws its lines by its key.
    """
    per_cell = _LINES / max(int(allreduce(comm, len(keys))), 1)
    counts = (per_cell + random.uniforms(random.key(0, "cells with chords"), keys)).astype(np.int64)
    keys, counts, crossings = keys[counts > 0], counts[counts > 0], 0
    radius = np.linalg.norm(lattice.spacing) / 2
    if len(keys):
        cell = np.arange(len(keys)).repeat(counts)
        number = np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
        start, end, hits = _chords(keys[cell] + lattice.size * number, radius, lattice.spacing)
        _, low, high = Body(geometry, [], lattice, keys).stretches(cell[hits], start[hits], end[hits])
        crossings = int(np.count_nonzero(low > 1e-6) + np.count_nonzero(high < 1 - 1e-6))
    return float(2 * np.pi * radius**2 * allreduce(comm, crossings) / per_cell)


def _chords(ids: np.ndarray, radius: float, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the line of each id enters and leaves a cell, in cells from its corner, and whether it meets it at all."""
    draws = random.normals(random.key(0, "directions of chords"), ids, 6)
    way = unit(draws[:, :3])
    reach = radius * np.sqrt(random.uniforms(random.key(0, "places of chords"), ids, 1))
    through, way = 0.5 + reach * unit(np.cross(way, draws[:, 3:])) / spacing, way / spacing
    enter = (((way < 0) - through) / way).max(axis=1, keepdims=True)
    leave = (((way > 0) - through) / way).min(axis=1, keepdims=True)
    return through + enter * way, through + leave * way, (enter < leave)[:, 0]
