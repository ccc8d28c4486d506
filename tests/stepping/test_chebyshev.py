import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.special import ive

from ppmpy.geometry import Ball, Cuboid, sample
from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.stepping.chebyshev import Chebyshev, coefficients


@pytest.mark.parametrize("z", [1e-9, 0.3, 40, 1e4, 1e8])
def test_coefficients_are_scaled_bessel_functions(z):
    c = coefficients(z, 1e-13)
    k = np.arange(len(c))
    assert c == pytest.approx((2 - (k == 0)) * ive(k, z), rel=1e-8)
    assert c.sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("bleached", [True, False])
def test_field_and_amounts_meet_the_tolerance(tolerance, bleached):
    ball = sample(Ball((0, 0, 0), 1), spacing=0.25)
    operator, x = CompactExchange(ball), ball.particles.x
    sizes, region = (
        operator.sizes,
        Region.covered_by(Cuboid((-2, -2, -2), (-0.3, 0.4, 2)), x, ball.lattice.spacing),
    )
    start = np.full(len(x), 2.0) if bleached else 1 + np.sin(5 * x[:, 0] + x[:, 1])
    start[region.rows] *= 1 - region.fraction.astype(float)
    rates, modes = eigh(operator.matrix().toarray(), np.diag(sizes))
    taus = [0.0, 1e-3, 0.02, 0.3, 2.0]
    exact = [modes @ (np.exp(rates * tau) * (modes.T @ (sizes * start))) for tau in taus]

    field = start.copy()
    series = Chebyshev(operator, field, [region], tolerance, field_at=0.02)
    list(series.extend(0.3))
    list(series.extend(2.0))
    total, inside = series.amounts(taus).T
    assert np.abs(field - exact[2]).max() < tolerance
    assert total == pytest.approx(np.full(5, sizes @ start), rel=1e-13)
    assert inside == pytest.approx(
        [region.local_amount(sizes, u) for u in exact], abs=tolerance * region.local_size(sizes)
    )
    terms = len(coefficients(operator.bound, tolerance))
    assert series.sweeps_for(2.0) == (terms // 2 if bleached else terms - 1)
