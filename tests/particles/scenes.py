"""Particle sets and decompositions for the tests, and the pairs that brute force finds in them."""

import numpy as np
from hypothesis import strategies as st

import ppmpy as ppm

SCHEMES = ["diagonal", "half-shell", "one-sided"]
DECOMPOSITIONS = {
    "slab": lambda box, x, comm: ppm.Topology.slab(box, comm=comm),
    "pencil": lambda box, x, comm: ppm.Topology.pencil(box, comm=comm),
    "cartesian": lambda box, x, comm: ppm.Topology.cartesian(box, comm=comm),
    "bisection": lambda box, x, comm: ppm.Topology.bisection(box, x, comm=comm),
    "curve": lambda box, x, comm: ppm.Topology.curve(box, x, per_rank=3, comm=comm),
}


def unit_box(dimension, periodic=True):
    return ppm.Box([0] * dimension, [1] * dimension, periodic=periodic)


def distribute(comm, box, x, decomposition="cartesian", **properties):
    """Particles with ids 0, 1, ... from arrays that every rank holds."""
    x, share = box.as_positions(x), slice(comm.rank, None, comm.size)
    particles = ppm.Particles(DECOMPOSITIONS[decomposition](box, x[share], comm))
    particles.add(x[share], ids=np.arange(len(x))[share], **{k: v[share] for k, v in properties.items()})
    return particles


def everywhere(particles, name):
    return particles.comm.bcast(particles.gather(name))


def separations(box, x, y):
    """y_j - x_i for the nearest images."""
    dx = y[None] - x[:, None]
    return dx - box.periodic * box.lengths * np.round(dx / box.lengths)


def assert_brute_force_pairs(particles, cutoff, scheme, skin=0.0, neighbours=None):
    neighbours = neighbours or ppm.Neighbours(particles, cutoff, scheme=scheme, skin=skin)
    i, j, dx = neighbours.pairs()
    ids, x = neighbours.get("ids"), everywhere(particles, "x")
    i, j, dx = map(np.concatenate, zip(*particles.comm.allgather((ids[i], ids[j], dx)), strict=True))
    exact = separations(particles.topology.box, x, x)
    times = np.zeros((len(x), len(x)), int)
    np.add.at(times, (i, j), 1)
    expected = ((exact**2).sum(axis=2) < cutoff**2) & ~np.eye(len(x), dtype=bool)
    assert np.array_equal(times if scheme == "one-sided" else times + times.T, expected), scheme
    assert np.allclose(dx, exact[i, j], rtol=0, atol=1e-12 * particles.topology.box.lengths.max())


@st.composite
def scenes(draw, dimension):
    """A box, positions in it, and a cutoff. The positions are even, clustered, or on a coarse lattice."""
    axes = lambda values: np.array([draw(values) for _ in range(dimension)])  # noqa: E731
    lower, lengths = axes(st.sampled_from([0.0, -0.3, 17.1])), axes(st.sampled_from([1.0, 0.7, 3.1]))
    box = ppm.Box(lower, lower + lengths, periodic=axes(st.booleans()))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    unit = rng.random((draw(st.sampled_from([120, 40, 3])), dimension))
    unit = draw(st.sampled_from([unit, unit**4, np.round(unit * 8) / 8]))
    cutoff = draw(st.sampled_from([0.2137, 0.4871, 0.0719])) * lengths.min()
    return box, np.minimum(lower + unit * lengths, box.upper), cutoff
