"""Particles on lattices, for the tests of the operators."""

import numpy as np

from tests.particles.scenes import distribute


def lattice(comm, box, count, jitter=0.0, decomposition="cartesian"):
    """``count`` particles along each axis, moved by up to ``jitter`` spacings, with their "volume"."""
    shape = np.full(box.dimension, count)
    cells = np.indices(shape).reshape(box.dimension, -1).T + 0.5
    cells += np.random.default_rng(0).uniform(-jitter, jitter, cells.shape)
    volume = np.full(len(cells), np.prod(box.lengths / shape))
    return distribute(comm, box, box.lower + cells * box.lengths / shape, decomposition, volume=volume)


def largest(comm, values):
    return max(comm.allgather(np.abs(values).max(initial=0)))


def total(comm, values):
    return comm.allreduce(np.sum(values, axis=0))
