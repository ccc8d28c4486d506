from itertools import product

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from ppmpy import InputError
from ppmpy.geometry import Ball, Cuboid, Cylinder, Reticulum, Surface, sample
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import decay_rate
from tests.support import examples

networks = st.fixed_dictionaries(
    {
        "size": st.tuples(st.floats(0.1, 1), st.floats(0.1, 1), st.floats(0.1, 0.5)),
        "sheets": st.floats(0, 1),
        "seed": st.integers(0, 99),
    }
)


def test_a_reticulum_is_one_piece_and_the_same_on_any_rank_count(comm):
    for keys in examples(comm, networks, 6):
        shared, alone = (sample(Reticulum(**keys), spacing=0.015, comm=c) for c in (comm, MPI.COMM_SELF))
        assert shared.components == 1
        assert shared.area == pytest.approx(alone.area, rel=1e-12)
        mine = np.searchsorted(alone.particles.ids, shared.particles.ids)
        assert shared.particles.count() == len(alone.particles)
        assert np.array_equal(shared.particles["volume"], alone.particles["volume"][mine])


def test_the_seed_decides_the_reticulum():
    first, again, other = (Reticulum(1, seed=seed)._solids.centre for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first[:64], other[:64])


def test_one_cell_leaves_the_other_ranks_empty(comm):
    compartment = sample(Cuboid((0, 0, 0), (1, 1, 1)), spacing=1, comm=comm)
    assert (compartment.particles.count(), compartment.volume, compartment.components) == (1, 1, 1)


def test_a_spacing_that_cannot_fit_is_refused(comm):
    with pytest.raises(InputError, match=r"0.1 nm gives about 4.2e\+12 particles.*use a spacing of"):
        sample(Ball((0, 0, 0), 1), spacing=1e-4, comm=comm)


@pytest.mark.parametrize("along", [0, 1, 2])
@pytest.mark.parametrize("thickness", [1.07, 1.32, 2.58])
@pytest.mark.parametrize("as_surface", [False, True])
def test_a_thin_rod_between_flat_walls_conducts_alike_along_each_axis(along, thickness, as_surface):
    lower, upper = np.full(3, 0.033), np.full(3, 0.033 + 0.1 * thickness)
    lower[along], upper[along] = 0, 6
    corners = np.array(list(product(*zip(lower, upper, strict=True))))
    rod = sample(
        Surface(corners, ConvexHull(corners).simplices) if as_surface else Cuboid(lower, upper), spacing=0.1
    )
    rate = decay_rate(CompactExchange(rod), np.cos(np.pi * rod.particles.x[:, along] / 6), 1.0)
    assert rate == pytest.approx((np.pi / 6) ** 2, rel=1e-3)


@pytest.mark.parametrize("normal", [(0, 1, 1), (0, 1, -1)])
def test_a_flat_wall_along_the_rays_lies_where_it_should(normal):
    axis = np.array(normal) / np.linalg.norm(normal)
    for thickness in np.linspace(0.2, 0.26, 13):
        disc = Cylinder(0.013 * axis, (0.013 + thickness) * axis, 1.5)
        assert sample(disc, spacing=0.1).volume / (np.pi * 1.5**2) == pytest.approx(thickness, abs=0.0035)
