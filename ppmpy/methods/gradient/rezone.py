"""Rezoning: fewer particles, of even mass and pointing one way in each cell, for the same gradient."""

import numpy as np

from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.route import Route
from ppmpy.runtime.rows import offsets, ranges


def rezone(
    particles: Particles, *, spacing: float, mass: float, most: float, key: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, ids and vector masses of new particles of about ``mass``, or more if need be to make only
    ``most`` of them on average. Collective.

    In each cell of a grid, the masses add up as vectors, so opposed parts cancel. The new particles share
    that sum, and take the places of old ones, drawn in proportion to their part in it. A cell with less than
    one particle's mass keeps one at random, which is right on average.
    """
    comm = particles.comm
    route = Route(comm, particles.topology.owner((np.floor(particles.x / spacing) + 0.5) * spacing))
    x, ids, masses = (route.send(particles[name]) for name in ("x", "ids", "mass"))
    cells = np.floor(x / spacing)
    order = np.lexsort((ids, *cells.T))
    x, ids, masses, cells = x[order], ids[order], masses[order], cells[order]
    begins = np.diff(cells, axis=0, prepend=np.nan).any(axis=1)
    first, cell = np.flatnonzero(begins), begins.cumsum() - 1

    sums = np.add.reduceat(masses, first)
    sizes = np.linalg.norm(sums, axis=1)
    mass = max(mass, float(allreduce(comm, sizes.sum())) / most)
    rounding, phase = random.uniforms(key, ids[first], 2).T
    counts = (sizes / mass + rounding).astype(np.int64)
    home, number = np.arange(len(first)).repeat(counts), ranges(np.zeros_like(counts), counts)

    running = offsets(np.einsum("na,na->n", masses, sums[cell]).clip(0) / np.maximum(sizes[cell], mass))
    last = np.r_[first, len(x)][1:]
    low, high = running[first][home], running[last][home]
    drawn = low + (high - low) * (number + phase[home]) / counts[home]
    old = (np.searchsorted(running, drawn) - 1).clip(first[home], last[home] - 1)
    scale = np.maximum(mass / sizes[home], 1) / counts[home]
    new_ids = random.child_ids(key, random.child_ids(key + 1, ids[first])[home] ^ number)
    return x[old], new_ids, sums[home] * scale[:, None]
