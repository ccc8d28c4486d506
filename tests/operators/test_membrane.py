import numpy as np
import pytest
from scipy.special import j0

from ppmpy.geometry import Ball, Cuboid, Cylinder, Membrane, Reticulum, Surface, sample
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.membrane import MembraneExchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from ppmpy.stepping.chebyshev import Chebyshev
from tests.geometry.walls import (
    AXIS,
    CENTRE,
    KINDS,
    by_id,
    contact_of,
    decay_rate,
    evolve,
    globe,
    image,
    specimen,
    voxel_ball,
)

TENSOR = np.eye(3) + 9 * np.outer(AXIS, AXIS)


def harmonic_errors(membrane, centre):
    operator, (x, y, z) = MembraneExchange(membrane), (membrane.particles.x - centre).T
    modes = [(1, z), (2, x * y), (2, x * x - y * y), (3, x * y * z), (3, z * (5 * z * z - 3))]
    return np.array([decay_rate(operator, mode) / (n * (n + 1)) - 1 for n, mode in modes])


@pytest.mark.parametrize("counts", [(8, 32), pytest.param((8, 16, 32, 64), marks=pytest.mark.validate)])
def test_spherical_harmonics_converge_at_second_order(counts):
    balls = (sample(Ball(CENTRE, 1), spacing=1 / n) for n in counts)
    errors = np.array([np.abs(harmonic_errors(Membrane(ball), CENTRE)).max() for ball in balls])
    print(dict(zip(counts, errors.round(6).tolist(), strict=True)))
    assert (errors * np.square(counts) < 1).all()
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] < -1.85


def test_spherical_harmonics_on_a_surface_and_an_image(tmp_path):
    surface = Membrane(sample(Surface(*globe()), spacing=1 / 12))
    assert np.abs(harmonic_errors(surface, CENTRE)).max() < 0.01
    inside, middle = voxel_ball(12)
    assert (
        np.abs(harmonic_errors(Membrane(sample(image(tmp_path, inside, 1 / 12))), middle / 12)).max() < 0.02
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_symmetric_non_negative_and_hardly_stiffer_than_the_lumen(tmp_path, kind):
    lumen = sample(specimen(kind, tmp_path), spacing=0.125)
    membrane = Membrane(lumen)
    operator = MembraneExchange(membrane)
    matrix = operator.matrix()
    assert (matrix != matrix.T).nnz == 0
    assert (operator.links().weight >= 0).all()
    assert operator.sizes.min() > 0
    assert operator.sizes.sum() == pytest.approx(membrane.area, rel=1e-12)
    assert membrane.area == pytest.approx(lumen.area, rel=0.04)
    assert membrane.components == 1
    assert operator.bound < 3 * CompactExchange(lumen).bound


def test_sheets_within_one_cell_do_not_exchange():
    (outer, faces), (inner, _) = globe(1.0, count=400), globe(0.98, count=400)
    membrane = Membrane(sample(Surface(np.r_[outer, inner], np.r_[faces, faces + 400]), spacing=0.2))
    assert membrane.components == 2
    outside = ((membrane.particles.x - CENTRE) * membrane.normals).sum(axis=1) > 0
    assert np.abs(evolve(MembraneExchange(membrane), outside, 5.0) - outside).max() < 1e-8


def test_each_piece_has_one_steady_constant():
    (one, faces), (other, _) = globe(0.5, count=50), globe(0.4, CENTRE + AXIS, count=50)
    membrane = Membrane(sample(Surface(np.r_[one, other], np.r_[faces, faces + 50]), spacing=0.2))
    rates = -np.linalg.eigvalsh(MembraneExchange(membrane).matrix().toarray())
    assert np.count_nonzero(rates < 1e-10) == membrane.components == 2


def test_the_two_sides_of_a_flat_sac_exchange_only_round_its_rim():
    membrane = Membrane(sample(Cylinder(CENTRE, CENTRE + 0.01 * AXIS, 1), spacing=0.08))
    radius, side = np.linalg.norm(membrane.particles.x - CENTRE, axis=1), membrane.normals @ AXIS
    mode = np.sign(side) * j0(2.404826 * radius)
    assert decay_rate(MembraneExchange(membrane), mode, 0.05) == pytest.approx(
        (2.404826 / 1.005) ** 2, rel=0.08
    )


@pytest.mark.parametrize("shift", [(1, 1, 0), (1, 1, 1), (2, 0, 0)])
def test_voxels_that_meet_at_an_edge_or_corner_or_not_at_all_have_separate_membranes(tmp_path, shift):
    inside = np.zeros((12, 12, 12), bool)
    inside[1:5, 1:5, 1:5] = True
    inside[tuple(slice(4 + step, 8 + step) for step in shift)] = True
    assert Membrane(sample(image(tmp_path, inside, 0.1), spacing=0.3)).components == 2


def test_a_tube_thinner_than_a_cell_conducts_along_its_length():
    membrane = Membrane(sample(Cylinder(CENTRE, CENTRE + 4 * AXIS, 0.03), spacing=0.1))
    mode = np.cos((membrane.particles.x - CENTRE) @ AXIS * np.pi / 4)
    assert decay_rate(MembraneExchange(membrane), mode, 0.2) == pytest.approx((np.pi / 4.03) ** 2, rel=0.03)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_unit_of_length_does_not_matter(scale):
    def solved(unit):
        network = Reticulum(np.array([2, 2, 1]) * unit, radius=0.27 * unit, pitch=unit)
        lumen = sample(network, spacing=0.2 * unit)
        membrane = Membrane(lumen)
        contact = contact_of(membrane.wall, lumen)
        values = evolve(MembraneExchange(membrane), membrane.particles.x[:, 0] / unit, 0.3 * unit**2)
        return np.r_[values, contact.collect(contact.area / contact.distance) / unit]

    assert solved(scale) == pytest.approx(solved(1.0), abs=1e-7)


@pytest.mark.parametrize(("along", "around"), [(1, 1), (10, 1), (1, 4)])
def test_a_tensor_spreads_along_and_around_an_oblique_tube_at_its_own_rates(along, around):
    membrane = Membrane(sample(Cylinder((0, 0, 0), 8 * AXIS, 1), spacing=0.125))
    operator = MembraneExchange(membrane, around * np.eye(3) + (along - around) * np.outer(AXIS, AXIS))
    s, cosine = membrane.particles.x @ AXIS - 4, membrane.particles.x @ np.array([2, -1, 0]) / 5**0.5
    start, time = cosine * np.exp(-s * s), 0.2 / max(along, around)
    before, after = (operator.sizes * cosine * values for values in (start, evolve(operator, start, time)))
    assert np.log(before.sum() / after.sum()) / time == pytest.approx(around, rel=0.01)
    assert (after / after.sum() - before / before.sum()) @ s**2 / (2 * time) == pytest.approx(
        along, rel=0.025
    )
    assert (operator.links().weight >= 0).all() == (along == around)


def test_a_tensor_leaves_it_symmetric_and_dissipative():
    membrane = Membrane(sample(Ball(CENTRE, 1), spacing=0.25))
    roots = np.random.default_rng(1).normal(size=(len(membrane.particles), 3, 3))
    matrix = MembraneExchange(membrane, roots @ roots.swapaxes(1, 2)).matrix().toarray()
    assert np.array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix).max() < 1e-10


def test_a_diffusivity_that_varies_over_a_sphere():
    membrane = Membrane(sample(Ball((0, 0, 0), 1), spacing=1 / 16))
    z = membrane.particles.x[:, 2]
    operator = MembraneExchange(membrane, 2 + z)
    # ∇ · ((2 + z) ∇z) = 1 - 4z - 3z², whose product with z² has the mean -4/15.
    early = evolve(operator, z, 0.004)
    change = (evolve(operator, early, 0.001) - early) / 0.001
    assert operator.sizes @ (change * z * z) / membrane.area == pytest.approx(-4 / 15, rel=0.09)
    assert operator.sizes @ (change * z) / membrane.area == pytest.approx(-4 / 3, rel=0.025)


def test_a_membrane_too_large_for_the_memory_is_refused(monkeypatch):
    lumen = sample(Ball(CENTRE, 1), spacing=0.1)
    monkeypatch.setattr("ppmpy.geometry.sampling.sampling.available_bytes", lambda comm: 1e6)
    with pytest.raises(InputError, match="use a spacing of"):
        Membrane(lumen)


def test_a_wall_that_the_lattice_misses_is_refused():
    with pytest.raises(InputError, match="too coarse"):
        Membrane(sample(Ball((0.02, 0.81, 0.91), 0.04), spacing=1.0))


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_same_on_any_ranks(comm, shared_path, kind):
    geometry = specimen(kind, shared_path, comm)

    def built(on):
        membrane = Membrane(sample(geometry, spacing=0.125, comm=on))
        particles = membrane.particles
        assert (particles.topology.owner(particles.x) == on.rank).all()
        operators = [MembraneExchange(membrane, tensor) for tensor in (None, TENSOR)]
        results = [operator(np.sin(particles.x @ AXIS)) * operator.sizes for operator in operators]
        columns = np.c_[particles.x, particles["volume"], *results]
        facts = membrane.components, *(operator.bound for operator in operators)
        return by_id(on, particles.ids, particles.ids), by_id(on, particles.ids, columns), facts

    mine, serial = built(comm), built(MPI.COMM_SELF)
    assert np.array_equal(mine[0], serial[0])
    assert np.allclose(mine[1], serial[1], rtol=1e-10, atol=1e-12)
    assert mine[2] == serial[2]


def test_ranks_without_any_wall(comm):
    membrane = Membrane(sample(Cuboid([0.2] * 3, [0.7] * 3), spacing=1.0, comm=comm))
    assert membrane.particles.count() == 1
    assert MembraneExchange(membrane, TENSOR).bound == 0


@pytest.mark.parametrize(
    ("file", "reference", "box"),
    [
        ("er_astrocyte_d1s15a32b1.stl", "er_membrane.csv", [(-0.1, 0, -0.7), (0.15, 0.4, 0.2)]),
        ("mito5_inner_membrane.ply", "mito_inner_membrane.csv", [(1.8, 0.7, 0.5), (2.2, 1.1, 0.75)]),
    ],
)
def test_recovery_on_real_membranes(data, file, reference, box):
    surface = Surface.read(data / "geometry" / file, unit=1)
    membrane = Membrane(sample(surface, spacing=0.004))
    operator, spot = MembraneExchange(membrane), membrane.region(Cuboid(*box))
    times, expected = np.loadtxt(data / "reference" / reference, delimiter=",", skiprows=1).T
    values = np.ones(len(operator.sizes))
    values[spot.rows] -= spot.fraction
    series = Chebyshev(operator, values, [spot], 1e-6)
    list(series.extend(10 * times[-1]))
    error = np.abs(series.amounts(10 * times)[:, 1] / spot.local_size(operator.sizes) - expected).max()
    print(f"{file}: {len(values)} particles, error {error:.2g}, bound {operator.bound * 0.004**2:.3g} / h^2")
    assert error < 0.001
    assert (membrane.area, membrane.components) == (pytest.approx(surface.area, rel=1e-9), surface.bodies)
