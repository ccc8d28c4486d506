import numpy as np
import pytest

import ppmpy as ppm
from tests.operators.lattices import largest, lattice
from tests.particles.scenes import unit_box


@pytest.mark.parametrize("order", [2, 4])
def test_the_field_converges_at_points_anywhere_on_any_rank(comm, order):
    def exact(x):
        return np.cos(2 * np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1])

    points, errors = np.random.default_rng(comm.rank).random((0 if comm.rank == 1 else 50, 2)), []
    for count in (20, 40):
        particles = lattice(comm, unit_box(2, [True, False]), count)
        particles["strength"] = exact(particles.x) * particles["volume"]
        u = ppm.operators.evaluate(
            particles, "strength", points, width=1.4 / count, order=order, walls="dirichlet"
        )
        errors.append(largest(comm, u - exact(points)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
    with pytest.raises(ppm.InputError, match=r"a point is at \[0.5, 2.0\], outside"):
        ppm.operators.evaluate(particles, "strength", [0.5, 2.0], width=0.1)
