import numpy as np
import pytest
from mpi4py import MPI
from scipy import ndimage, signal
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

import ppmpy as ppm
from ppmpy.geometry import Ball, Cuboid, sample
from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.lattice.pse import kernel_exchange
from ppmpy.stepping.chebyshev import Chebyshev
from tests.particles.scenes import everywhere


def test_at_flat_walls_it_is_the_kernel_summed_over_mirror_particles(comm):
    compartment = sample(Cuboid((0, 0, 0), (2, 1.25, 1)), spacing=0.25, comm=comm)
    particles, u = compartment.particles, np.random.default_rng(0).random((8, 5, 4))
    hop = ndimage.generate_binary_structure(3, 1) / 12
    hop[1, 1, 1] = 1 / 2
    kernel = signal.convolve(signal.convolve(hop, hop), hop)
    kernel *= 2 / (kernel * (0.25 * np.arange(-3, 4)) ** 2).sum()
    expected = ndimage.convolve(u, kernel, mode="reflect") - kernel.sum() * u
    cells = tuple((particles.x / 0.25).astype(int).T)
    assert np.allclose(kernel_exchange(compartment)(u[cells]), expected[cells], rtol=0, atol=1e-11)


def test_a_ball_conserves_mass_and_ranks_agree(comm):
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        compartment = sample(Ball((0.02, 0.01, 0), 1), spacing=0.23, comm=ranks)
        particles, exchange = compartment.particles, kernel_exchange(compartment)
        assert (exchange.links().weight > 0).all()
        particles["rate"] = exchange(np.exp(particles.x[:, 0])) * particles["volume"]
        assert abs(particles.sum("rate")) < 1e-13
        results.append(everywhere(particles, "rate"))
    assert np.allclose(*results, rtol=0, atol=1e-14)


def test_a_balls_slowest_mode_converges():
    errors = []
    for cells in (4, 8):
        exchange = kernel_exchange(sample(Ball((0.02, 0.01, 0), 1), spacing=1 / cells, comm=MPI.COMM_SELF))
        scale = diags_array(exchange.sizes**-0.5)
        rates = eigsh(scale @ exchange.matrix() @ scale, 5, which="LA", v0=exchange.sizes, tol=1e-8)[0]
        errors.append(abs(np.sort(rates)[-2] / -(2.081575978**2) - 1))
    assert errors[1] < 0.015
    assert errors[0] / errors[1] > 3


def test_nothing_crosses_a_wall_thinner_than_the_cutoff(comm, shared_path):
    mask = np.ones((7, 7, 7), np.uint8)
    mask[3] = 0
    if comm.rank == 0:
        np.save(shared_path / "halves.npy", mask)
    comm.Barrier()
    image = ppm.geometry.LabelImage(shared_path / "halves.npy", voxel=(1, 1, 1), labels=[1])
    compartment = sample(image, comm=comm)
    assert compartment.volume == pytest.approx(6 * 49)
    assert not kernel_exchange(compartment)(1.0 * (compartment.particles.x[:, 2] > 3.5)).any()


@pytest.mark.validate
def test_recovery_in_a_real_er_matches_finite_elements(data):
    surface = ppm.geometry.Surface.read(data / "geometry" / "er_astrocyte_d1s15a32b1.stl", unit=1.0)
    compartment = sample(surface, spacing=0.004, comm=MPI.COMM_SELF)
    exchange, x = kernel_exchange(compartment), compartment.particles.x
    spot = Region.covered_by(Cuboid((-0.1, 0, -0.7), (0.15, 0.4, 0.2)), x, compartment.lattice.spacing)
    field = np.ones(len(x))
    field[spot.rows] -= spot.fraction
    times, reference = np.loadtxt(data / "reference" / "er_lumen.csv", delimiter=",", skiprows=1).T
    series = Chebyshev(exchange, field, [spot], 1e-6)
    list(series.extend(10 * times[-1]))
    error = np.abs(series.amounts(10 * times)[:, -1] / spot.local_size(exchange.sizes) - reference).max()
    print(f"largest error {error:.2g} with {len(exchange.links().other) / len(x):.0f} links per particle")
    assert error < 0.001
