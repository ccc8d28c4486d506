import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from ppmpy.geometry import Ball, Cuboid, Cylinder, Reticulum, sample
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.runtime.mpi import MPI

BALL_MODE = 2.0815759778**2  # the first zero of the derivative of the spherical Bessel function j1, squared


def symmetric(operator):
    scale = diags_array(operator.sizes**-0.5)
    return -scale @ operator.matrix() @ scale


def slowest_rate(shape, spacing):
    matrix = symmetric(CompactExchange(sample(shape, spacing=spacing)))
    start = np.random.default_rng(0).random(matrix.shape[0])
    rates = eigsh(matrix, 4, which="SA", v0=start, tol=1e-7, ncv=60, return_eigenvectors=False)
    return rates[rates > 1e-6].min()


@pytest.mark.parametrize("direction", [(1, 1, 1), (1, 2, 0), (3, 1, 2)])
def test_the_slowest_mode_of_an_oblique_tube(direction):
    start = np.array([0.3, 0.1, 0.45])
    tube = Cylinder(start, start + 40 * np.divide(direction, np.linalg.norm(direction)), 3)
    error = slowest_rate(tube, 1) / (np.pi / 40) ** 2 - 1
    print(f"tube along {direction}: {error:+.2%}")
    assert abs(error) < 0.01


@pytest.mark.parametrize("radii", [(4, 8), pytest.param((4, 8, 16, 32), marks=pytest.mark.validate)])
def test_the_slowest_mode_of_a_ball_converges_at_second_order(radii):
    errors = [slowest_rate(Ball((0.013, 0.021, 0.034), 1), 1 / radius) / BALL_MODE - 1 for radius in radii]
    orders = -np.diff(np.log2(np.abs(errors)))
    print("radii", radii, "errors", [f"{error:+.4%}" for error in errors], "orders", orders.round(2))
    assert orders.min() > 1.5


def test_a_thin_layer_of_slivers_does_not_slow_the_flow_along_it():
    rate = slowest_rate(Cuboid((0, 0, 0), (20, 2.05, 2.05)), 1)
    assert rate == pytest.approx(2 - 2 * np.cos(np.pi / 20), rel=1e-4)


def test_it_is_symmetric_and_its_bound_holds():
    operator = CompactExchange(sample(Reticulum(0.5, seed=1), spacing=0.015))
    matrix = operator.matrix()
    assert abs(matrix - matrix.T).max() == 0
    assert operator.links().weight.min() > 0
    fastest = eigsh(symmetric(operator), 1, which="LA", return_eigenvectors=False)[0]
    assert fastest <= operator.bound < 1.1 * fastest


@pytest.mark.parametrize("sweeps", [2, 12, 16])
def test_sweeps_that_share_a_pass_equal_those_taken_in_turn(comm, sweeps, monkeypatch):
    """Ranks choose their order of work by their own size, so here every other one takes passes."""
    monkeypatch.setattr("ppmpy.operators.lattice.wavefront._CACHED_PARTICLES", comm.rank % 2 * 10**9)
    monkeypatch.setattr("ppmpy.operators.lattice.wavefront._TILE_PARTICLES", 1)
    monkeypatch.setattr("ppmpy.operators.lattice.wavefront._NARROWEST_BAND", 5)
    for geometry, spacing in ((Reticulum(0.7, seed=2), 0.01), (Cuboid((0, 0, 0), (3, 1, 1)), 1.0)):
        operator = CompactExchange(sample(geometry, spacing=spacing, comm=comm))
        start = np.random.default_rng(comm.rank).random((2, len(operator.sizes)))
        (u, v), (p, q) = map(operator.vector, start), map(operator.vector, start)
        sums = operator.recur(u, v, 4 / operator.bound, 2.0, -1.0, sweeps)
        for row in sums:
            assert row == pytest.approx(operator.sweep(p, q, 4 / operator.bound, 2.0, -1.0), rel=1e-11)
            p, q = q, p
        assert np.array_equal(np.c_[u, v][: start.shape[1]], np.c_[p, q][: start.shape[1]])


def test_a_sweep_is_the_serial_matrix_product(comm):
    shared, alone = (sample(Reticulum(0.5, seed=2), spacing=0.02, comm=c) for c in (comm, MPI.COMM_SELF))
    serial = CompactExchange(alone)
    u, v = np.random.default_rng(1).random((2, len(alone.particles)))
    expected = 1e-5 * (serial.matrix() @ u) / serial.sizes + 2 * u - v
    mine = np.searchsorted(alone.particles.ids, shared.particles.ids)
    compact = CompactExchange(shared)
    for operator in (compact, Exchange(compact.ghosts, compact.sizes, compact.links(), compact.placement)):
        result = v[mine]
        sums = operator.sweep(operator.vector(u[mine]), result, 1e-5, 2.0, -1.0)
        assert result == pytest.approx(expected[mine], abs=1e-13)
        assert sums == pytest.approx([operator.sizes @ (result * w) for w in (1, result, u[mine])], rel=1e-12)
        assert operator.bound == serial.bound
