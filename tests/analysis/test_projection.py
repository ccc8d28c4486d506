import numpy as np

from ppmpy.analysis.projection import project
from ppmpy.geometry import Cuboid, sample


def test_blurring_spreads_a_lone_molecule_and_keeps_its_amount(comm):
    slab = sample(Cuboid((0, 0, 0), (1, 1, 0.01)), spacing=0.01, comm=comm)
    x, sizes = slab.particles.x, slab.particles["volume"]
    values = 1.0 * (np.abs(x[:, :2] - 0.505).max(axis=1) < 0.001)
    sharp, soft = (project(comm, slab.lattice, 2, x, sizes, values, blurred=b).mean for b in (False, True))
    np.testing.assert_array_equal(np.isnan(soft), np.isnan(sharp))
    np.testing.assert_allclose([np.nanmax(sharp), np.nansum(soft)], 1)
    assert np.nanmax(soft) < 0.05


def test_a_view_with_y_downward_is_from_below(comm):
    cube = sample(Cuboid((0, 0, 0), (1, 1, 1)), spacing=0.1, comm=comm)
    x, sizes = cube.particles.x, cube.particles["volume"]
    for downward in (False, True):
        view = project(comm, cube.lattice, 2, x, sizes, x[:, 2], opaque=True, downward=downward)
        assert (np.nanmean(view.mean) < 0.5) == downward
