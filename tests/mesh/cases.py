"""Meshes and manufactured solutions that several mesh tests share."""

import numpy as np
from hypothesis import strategies as st
from mpi4py import MPI

import ppmpy as ppm

SELF = MPI.COMM_SELF


@st.composite
def layouts(draw, kinds=("neumann", "dirichlet", "free"), largest=11):
    """A box, a shape and walls, down to meshes too small to give every rank a block."""
    dimension = draw(st.integers(1, 3))
    shape = [draw(st.integers(2, largest)) for _ in range(dimension)]
    periodic = [draw(st.booleans()) for _ in range(dimension)]
    lower = np.array([draw(st.floats(-2, 2)) for _ in range(dimension)])
    lengths = np.array([draw(st.floats(0.5, 2)) for _ in range(dimension)])
    closed = [axis for axis, wraps in zip("xyz", periodic, strict=False) if not wraps]
    walls = {axis + end: draw(st.sampled_from(kinds)) for axis in closed for end in "-+"}
    return ppm.Box(lower, lower + lengths, periodic), shape, walls


def own_block(mesh, whole):
    return whole[tuple(slice(first, first + n) for first, n in zip(mesh.offset, mesh.block, strict=True))]


def scattered(comm, box, x, **properties):
    """Particles handed in by all ranks, on a topology that has nothing to do with the mesh's blocks."""
    share = slice(comm.rank, None, comm.size)
    particles = ppm.Particles(ppm.Topology.bisection(box, x[share], comm=comm))
    particles.add(x[share], ids=np.arange(len(x))[share], **{k: v[share] for k, v in properties.items()})
    return particles


def orders(errors):
    """The orders of convergence of errors on meshes that are each twice as fine."""
    return np.log2(np.divide(errors[:-1], errors[1:]))
