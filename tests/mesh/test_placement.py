from itertools import product

import numpy as np
import pytest

import ppmpy as ppm
from tests.mesh.cases import SELF, layouts, orders, own_block, scattered
from tests.support import examples

FORMULAS = {
    "m4": lambda s: np.where(s < 1, 1 - 2.5 * s**2 + 1.5 * s**3, (s < 2) * 0.5 * (2 - s) ** 2 * (1 - s)),
    "nearest": lambda s: 1.0 * (s < 0.5),
    "linear": lambda s: np.maximum(1 - s, 0),
    "quadratic": lambda s: np.where(s < 0.5, 0.75 - s**2, 0.5 * np.maximum(1.5 - s, 0) ** 2),
    "cubic": lambda s: (np.maximum(2 - s, 0) ** 3 - 4 * np.maximum(1 - s, 0) ** 3) / 6,
    "quartic": lambda s: sum(c * np.maximum(r - s, 0) ** 4 for c, r in ((1, 2.5), (-5, 1.5), (10, 0.5))) / 24,
}


def by_images(box, shape, walls, x, q, kernel):
    """The strength at each node, by brute force over the particles and their images."""
    factors = []
    for a, n in enumerate(shape):
        u, nodes = (x[:, a, None] - box.lower[a]) / box.lengths[a] * n, np.arange(n) + 0.5
        if box.periodic[a]:
            images = [(1, u + k * n) for k in range(-2, 3)]
        else:
            lower, upper = (1 if walls["xyz"[a] + end] == "neumann" else -1 for end in "-+")
            images = [(1, u), (lower, -u), (upper, 2 * n - u)]
        factors.append(sum(sign * FORMULAS[kernel](abs(place - nodes)) for sign, place in images))
    axes = "ijk"[: len(shape)]
    return np.einsum(f"pc,{','.join('p' + a for a in axes)}->{axes}c", q, *factors)


def test_deposit_equals_brute_force_for_every_kernel(comm):
    rng = np.random.default_rng(0)
    for box, shape, walls in examples(comm, layouts(("neumann", "dirichlet")), 12):
        x, q = rng.uniform(box.lower, box.upper, (150, box.dimension)), rng.normal(size=(150, 2))
        mesh, particles = ppm.Mesh(box, shape, walls=walls, comm=comm), scattered(comm, box, x, q=q)
        for kernel in FORMULAS:
            found = mesh.deposit(particles, "q", kernel=kernel).values * mesh.cell_volume
            expected = by_images(box, shape, walls, x, q, kernel)
            np.testing.assert_allclose(found, own_block(mesh, expected), atol=1e-12)


def test_interpolation_is_the_adjoint_and_the_same_on_any_rank_count(comm):
    rng = np.random.default_rng(1)
    for (box, shape, walls), kernel in zip(examples(comm, layouts(), 18), list(FORMULAS) * 3, strict=False):
        corners = np.array(
            list(product(*zip(box.lower, (box.lower + box.upper) / 2, box.upper, strict=True)))
        )
        x = np.concatenate([corners, rng.uniform(box.lower, box.upper, (50, box.dimension))])
        q, u = rng.normal(size=len(x)), rng.normal(size=shape)
        mesh, particles = ppm.Mesh(box, shape, walls=walls, comm=comm), scattered(comm, box, x, q=q)
        at = mesh.field(own_block(mesh, u)).at(particles, kernel=kernel)
        density = mesh.deposit(particles, "q", kernel=kernel)
        on_mesh = mesh.field(density.values * own_block(mesh, u)).integral()
        assert comm.allreduce(at @ particles["q"]) == pytest.approx(on_mesh, abs=1e-11)
        serial = ppm.Mesh(box, shape, walls=walls, comm=SELF).field(u).at(particles.x, kernel=kernel)
        np.testing.assert_allclose(at, serial, atol=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_m4_conserves_three_moments_and_no_more(comm, dimension):
    """With free walls this holds right up to the walls. The mesh is large enough for several tiles."""
    rng, box = np.random.default_rng(2), ppm.Box([0] * dimension, [1] * dimension)
    x, q = rng.random((500, dimension)), rng.random(500)
    mesh = ppm.Mesh(box, {1: 9, 2: (70, 140), 3: (21, 18, 70)}[dimension], walls="free", comm=comm)
    density = mesh.deposit(scattered(comm, box, x, q=q), "q")
    for powers in [*product(range(3), repeat=dimension), (3, 0, 0)[:dimension]]:
        weight = np.prod(np.broadcast_arrays(*map(np.power, mesh.coordinates(), powers)), axis=0)
        error = abs(mesh.field(density.values * weight).integral() / (q @ (x**powers).prod(axis=1)) - 1)
        assert error < 1e-14 if max(powers) < 3 else error > 1e-9


@pytest.mark.parametrize(("kernel", "order"), [("m4", 3), ("linear", 2), ("quadratic", 2), ("nearest", 1)])
def test_interpolation_converges_at_the_order_of_the_kernel(kernel, order):
    def exact(x, y, z):
        return np.sin(2 * np.pi * x) * np.cos(np.pi * y) * np.sin(np.pi * z)

    box, x = ppm.Box([0] * 3, [1] * 3, (True, False, False)), np.random.default_rng(3).random((5000, 3))
    fields = [ppm.Mesh(box, n, walls={"z": "dirichlet"}).field(exact) for n in (32, 64)]
    errors = [np.std(field.at(x, kernel=kernel) - exact(*x.T)) for field in fields]
    assert orders(errors) == pytest.approx(order, abs=0.15)


def test_positions_wrap_before_they_have_migrated(comm):
    mesh = ppm.Mesh(ppm.Box(0, 1, True), 8, comm=comm)
    field = mesh.field(lambda x: np.cos(2 * np.pi * x + 1))
    np.testing.assert_allclose(field.at([-1e-17, 1.0, 3.75, -0.25]), field.at([0, 0, 0.75, 0.75]))
    assert mesh.deposit(np.empty((0, 1))).integral() == 0


def test_particles_may_be_on_a_communicator_with_its_ranks_reversed(comm):
    box, x = ppm.Box((0, 0), (1, 1), True), np.random.default_rng(4).random((40, 2))
    particles = scattered(comm.Split(0, -comm.rank), box, x)
    mesh = ppm.Mesh(box, 8, comm=comm)
    serial = ppm.Mesh(box, 8, comm=SELF).deposit(x)
    np.testing.assert_allclose(mesh.deposit(particles).values, own_block(mesh, serial.values), atol=1e-12)


def test_bad_particles_are_named_on_every_rank(comm):
    box = ppm.Box((0, 0), (1, 1), (True, False))
    particles, mesh = scattered(comm, box, np.full((3, 2), 0.9), q=np.ones(3)), ppm.Mesh(box, 8, comm=comm)
    with pytest.raises(ppm.InputError, match="no property 'charge'"):
        mesh.deposit(particles, "charge")
    with pytest.raises(ppm.InputError, match="did you mean 'linear'"):
        mesh.deposit(particles, "q", kernel="liner")
    particles["q"][particles.ids == 1] = np.inf
    with pytest.raises(ppm.InputError, match="particle 1 has the strength inf"):
        mesh.deposit(particles, "q")
    for place in ([np.nan, 0.5], [0.5, 1.01]):
        particles.x[particles.ids == 2] = place
        with pytest.raises(ppm.InputError, match=r"particle 2 is at .*outside the mesh"):
            mesh.field().at(particles)
