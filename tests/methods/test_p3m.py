from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.special import erfc

import ppmpy as ppm
from ppmpy.methods import P3M
from tests.mesh.cases import SELF, scattered

BOX = ppm.Box((0, -1, 0), (4, 4, 6), periodic=True)
X = np.random.default_rng(0).uniform(BOX.lower, BOX.upper, (120, 3))  # at a mean spacing of 1
Q = np.resize([1.0, -1.0], len(X))


@cache
def ewald(net=0.0, alpha=2.4):
    """Potentials and forces by Ewald's sum, converged to 1e-10."""
    q, dx = Q + net / len(Q), X[:, None] - X
    dx -= BOX.lengths * np.round(dx / BOX.lengths)
    r = np.linalg.norm(dx, axis=2) + 1e3 * np.eye(len(X))
    near = erfc(alpha * r) / (4 * np.pi * r)
    push = (near + alpha / (2 * np.pi**1.5) * np.exp(-((alpha * r) ** 2))) / r**2
    k = 2 * np.pi * np.array([m for m in product(range(-23, 24), repeat=3) if m > (0, 0, 0)]) / BOX.lengths
    k = k[(k * k).sum(axis=1) < 100 * alpha**2]
    squares, waves = (k * k).sum(axis=1), np.exp(1j * X @ k.T)
    terms = waves * (q @ waves).conj() * 2 * np.exp(-squares / (4 * alpha**2)) / squares / BOX.lengths.prod()
    own = q * alpha / (2 * np.pi**1.5) + net / (4 * alpha**2 * BOX.lengths.prod())
    field = np.einsum("ij,j,ija->ia", push, q, dx) + terms.imag @ k
    return near @ q + terms.real.sum(axis=1) - own, q[:, None] * field


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_the_force_error_is_near_the_accuracy_asked_for(tolerance):
    particles = scattered(SELF, BOX, X, q=Q)
    result, (potential, force) = P3M(particles, "q", tolerance=tolerance).evaluate(), ewald()
    error = 4 * np.pi * np.sqrt(((result.force - force[particles.ids]) ** 2).sum(axis=1).mean())
    assert tolerance / 5 < error < tolerance
    assert 4 * np.pi * np.std(result.potential - potential[particles.ids]) < tolerance
    assert result.energy == pytest.approx(Q @ potential / 2, abs=tolerance * len(Q) / (4 * np.pi))
    np.testing.assert_allclose(result.force.sum(axis=0), 0, atol=1e-12)


def test_results_agree_on_any_rank_count_before_a_migration(comm):
    serial, particles = scattered(SELF, BOX, X, q=Q), scattered(comm, BOX, (X + 1) % 4, q=Q)
    expected, solver = P3M(serial, "q").evaluate(), P3M(particles, "q")
    particles.x[:] = X[particles.ids] + BOX.lengths
    found, rows = solver.evaluate(), np.argsort(serial.ids)[particles.ids]
    np.testing.assert_allclose(found.force, expected.force[rows], atol=1e-11)
    np.testing.assert_allclose(found.potential, expected.potential[rows], atol=1e-12)
    assert found.energy == pytest.approx(expected.energy, abs=1e-11)


def test_a_net_charge_needs_a_background():
    particles = scattered(SELF, BOX, X, q=Q + 6 / len(Q))
    with pytest.raises(ppm.InputError, match="sum to 6; balance them"):
        P3M(particles, "q").evaluate()
    found = P3M(particles, "q", tolerance=1e-5, neutralise=True).evaluate().potential
    np.testing.assert_allclose(found, ewald(net=6.0)[0][particles.ids], atol=2e-6)


@pytest.mark.parametrize(
    ("box", "options", "message"),
    [
        (ppm.Box(BOX.lower, BOX.upper), {}, "periodic box in 3D"),
        (BOX, {"tolerance": 0}, "between 1e-9 and 0.1"),
        (BOX, {"cutoff": 2.5}, "half of the shortest edge"),
    ],
)
def test_bad_input_is_named(box, options, message):
    with pytest.raises(ppm.InputError, match=message):
        P3M(scattered(SELF, box, X, q=Q), "q", **options)
