import numpy as np
import pytest
from hypothesis import strategies as st

import ppmpy as ppm
from ppmpy.nbody import Kernel, evaluate, within
from ppmpy.nbody.sums import Sum
from ppmpy.runtime.mpi import MPI
from tests.nbody.clouds import SHAPES, cloud, error, worst
from tests.support import examples

CASES = st.tuples(
    st.sampled_from([2, 3]), st.sampled_from(SHAPES), st.booleans(), st.booleans(), st.integers(0, 1000)
)


def share(comm, count, seed):
    """A scattered share of the rows; with an odd seed, rank 0 gets none unless it is alone."""
    first = seed % 2 if comm.size > 1 else 0
    return np.flatnonzero(np.random.default_rng(seed).integers(first, comm.size, count) == comm.rank)


def particles_of(comm, x, *, room=1.0, **properties):
    """With much ``room`` in the box, all particles fall to one rank."""
    lower, span = x.min(axis=0) - 1e-3, np.ptp(x, axis=0) + 2e-3
    particles = ppm.Particles(ppm.Topology(ppm.Box(lower, lower + room * span), comm=comm))
    mine = np.arange(comm.rank, len(x), comm.size)
    particles.add(x[mine], ids=mine, **{name: values[mine] for name, values in properties.items()})
    return particles


def assert_same(found, serial, rows):
    for part, whole in ((found.potential, serial.potential), (found.gradient, serial.gradient)):
        np.testing.assert_allclose(part, whole[rows], rtol=0, atol=1e-12 * np.abs(whole).max())
    assert found.order == serial.order


@pytest.mark.parametrize("method", ["fmm", "barnes-hut", "direct"])
def test_the_rank_count_changes_only_rounding(comm, method):
    for dimension, shape, separate, as_arrays, seed in examples(comm, CASES, 6):
        x, q, p = cloud(shape, 500, dimension, seed)
        targets = cloud("uniform", 200, dimension, seed + 1)[0] if separate else None
        options = {"method": method, "tolerance": 1e-2, "leaf_size": 30, "smoothing": 0.02 * (seed % 3 == 1)}
        serial = evaluate(x, q, dipoles=p, targets=targets, comm=MPI.COMM_SELF, **options)
        rows = share(comm, 200, seed + 1)
        options["targets"] = targets[rows] if separate else None
        if as_arrays:
            mine = share(comm, 500, seed)
            found = evaluate(x[mine], q[mine], dipoles=p[mine], comm=comm, **options)
        else:
            particles = particles_of(comm, x, room=1 + seed % 2, q=q, p=p)
            found, mine = evaluate(particles, "q", dipoles="p", **options), particles.ids
        assert_same(found, serial, rows if separate else mine)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("dimension", "tolerance"), [(2, 1e-8), (3, 1e-4), pytest.param(3, 1e-8, marks=pytest.mark.validate)]
)
def test_the_tolerance_holds_with_empty_ranks(comm, dimension, tolerance, shape):
    x, q, _ = cloud(shape, 800, dimension)
    particles = particles_of(comm, x, room=1.5, charge=q)
    found = evaluate(particles, "charge", tolerance=tolerance, leaf_size=60)
    order = np.argsort(np.concatenate(comm.allgather(particles.ids)))
    joined = [np.concatenate(comm.allgather(part))[order] for part in (found.potential, found.gradient)]
    assert found.order > 0
    assert worst(Sum(*joined), evaluate(x, q, method="direct", comm=MPI.COMM_SELF)) <= tolerance


@pytest.mark.ranks(2, 4)
@pytest.mark.parametrize("as_arrays", [False, True])
def test_ranks_fetch_only_a_rim(comm, as_arrays):
    x, q, _ = cloud("uniform", 40_000, 2)
    mine = share(comm, len(x), 0)
    given = (x[mine], q[mine]) if as_arrays else (particles_of(comm, x, q=q), "q")
    found = evaluate(*given, tolerance=1e-2, comm=comm)
    assert 0 < found.local_sources_received < 2.2 / 32 * len(x)  # two of the 32 columns of leaves
    assert 0 < found.local_cells_received < 340  # of 1,360


@pytest.mark.ranks(3)
def test_a_users_kernel_on_a_reversed_communicator(comm):
    comm = comm.Split(0, -comm.rank)
    x, q, _ = cloud("uniform", 600, 2)
    particles = particles_of(comm, x, q=q)
    found = ppm.nbody.potential(particles, "q", kernel=Kernel(lambda r: np.exp(-r)), tolerance=1e-6)
    assert error(found, np.exp(-np.linalg.norm(particles.x[:, None] - x, axis=2)) @ q) < 1e-6


def test_bad_input_on_one_rank_is_raised_on_all(comm):
    x, q, _ = cloud("uniform", 100, 2)
    q[17] = np.nan
    with pytest.raises(ppm.InputError, match="particle 17 has a charge"):
        evaluate(particles_of(comm, x, q=q), "q")
    with pytest.raises(ppm.InputError, match="no property 'charge'"):
        evaluate(particles_of(comm, x, q=q), "charge")


@pytest.mark.ranks(2)
def test_ranks_that_disagree_are_refused(comm):
    with pytest.raises(ppm.InputError, match="same on all ranks"):
        evaluate(np.zeros((3, 2 + comm.rank)), 1.0, comm=comm)


def test_neighbours_are_those_of_brute_force(comm):
    for dimension, shape, separate, as_arrays, seed in examples(comm, CASES, 8):
        x, radius = cloud(shape, 300, dimension, seed)[0], [0.01, 0.1, 5.0][seed % 3]
        mine = np.array_split(np.arange(len(x)), comm.size)[comm.rank]
        sources = x[mine] if as_arrays else particles_of(comm, x)
        mine = mine if as_arrays else sources.ids
        targets = cloud("uniform", 50 * comm.rank, dimension, seed)[0] if separate else None
        rows, ids, distances, apart = within(sources, radius, targets=targets, comm=comm)
        assert np.allclose(distances**2, (apart**2).sum(axis=1))
        offsets = x - (targets if separate else x[mine])[:, None]
        close = np.linalg.norm(offsets, axis=2) <= radius
        if not separate:
            close[np.arange(len(mine)), mine] = False
        np.testing.assert_array_equal(np.lexsort((ids, distances, rows)), range(len(ids)))
        by_id = np.lexsort((ids, rows))
        np.testing.assert_array_equal([rows[by_id], ids[by_id]], np.nonzero(close))
        np.testing.assert_array_equal(apart[by_id], offsets[close])
