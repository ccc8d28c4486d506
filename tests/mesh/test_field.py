import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.domain.boundaries import Dirichlet, Neumann
from tests.mesh.cases import SELF, layouts, orders, own_block
from tests.support import examples


def test_ghosts_equal_numpy_padding(comm):
    modes = {
        "neumann": lambda edge: edge[::-1][:2],
        "dirichlet": lambda edge: -edge[::-1][:2],
    }
    for box, shape, walls in examples(comm, layouts(list(modes))):
        mesh = ppm.Mesh(box, shape, walls=walls, comm=comm)
        whole = expected = np.random.default_rng(1).normal(size=(*shape, 2))
        for axis, name in enumerate("xyz"[: box.dimension]):
            v = np.moveaxis(expected, axis, 0)
            if box.periodic[axis]:
                below, above = v[-2:], v[:2]
            else:
                below, above = modes[walls[name + "-"]](v[::-1])[::-1], modes[walls[name + "+"]](v)
            expected = np.moveaxis(np.concatenate([below, v, above]), 0, axis)
        field = mesh.field(own_block(mesh, whole))
        padded, gathered = field.ghosted(), field.gather()
        if field.values.size:
            block = tuple(slice(a, a + n + 4) for a, n in zip(field.offset, mesh.block, strict=True))
            np.testing.assert_array_equal(padded, expected[block])
        np.testing.assert_allclose(field.integral(), whole.reshape(-1, 2).sum(0) * mesh.cell_volume)
        assert np.array_equal(gathered, whole) if comm.rank == 0 else gathered is None


@pytest.mark.parametrize("order", [2, 4])
def test_derivatives_converge_at_their_order(order):
    s, c = np.sin, np.cos
    exact = {
        "divergence": lambda x, y, z: c(x) * c(y) - s(y + z) + s(x) * c(z),
        "curl": lambda x, y, z: (s(y + z), -c(x) * s(z), s(x) * s(y)),
        "laplacian": lambda x, y, z: (-2 * s(x) * c(y), -2 * c(y + z), -2 * s(x) * s(z)),
    }
    errors = []
    for n in (12, 24):
        mesh = ppm.Mesh(ppm.Box([0] * 3, [2 * np.pi] * 3, True), (n, n * 3 // 2, n * 2))
        u = mesh.field(lambda x, y, z: (s(x) * c(y), c(y + z), s(x) * s(z)))
        errors.append(
            [abs(getattr(u, k)(order=order).values - mesh.field(f).values).max() for k, f in exact.items()]
        )
        last = mesh.field(lambda x, y, z: (c(x) * s(z), 0, s(x) * c(z)))
        errors[-1].append(abs(u.gradient(order=order).values[..., 2, :] - last.values).max())
    np.testing.assert_allclose(orders(errors), order, atol=0.2)


def test_curls_in_the_plane_are_exact_for_a_parabola_with_free_sides(comm):
    mesh = ppm.Mesh(ppm.Box((0, 0), (1, 2)), (9, 7), walls="free", comm=comm)
    velocity = mesh.field(lambda x, y: x * x + 3 * y * y + x * y).curl()
    np.testing.assert_allclose(velocity.values, mesh.field(lambda x, y: (6 * y + x, -2 * x - y)).values)
    np.testing.assert_allclose(velocity.curl().values, -8)


def test_values_on_the_sides_reproduce_a_plane_up_to_the_corners(comm):
    def plane(x, y):
        return 1 + 2 * x - 3 * y

    walls = {"x-": Neumann(-2), "x+": Dirichlet(plane), "y-": Dirichlet(plane), "y+": Neumann(-3)}
    field = ppm.Mesh(ppm.Box((0, 0), (1, 1)), 8, walls=walls, comm=comm).field(plane)
    points = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (0.3, 0.99)])
    np.testing.assert_allclose(field.at(points), plane(*points.T), atol=1e-13)


def test_the_dmda_numbers_nodes_as_the_fields_do(comm):
    mesh = ppm.Mesh(ppm.Box([0] * 3, [1] * 3), (9, 8, 5), comm=comm)
    assert mesh.dm().getCorners() == (mesh.offset[::-1], mesh.block[::-1])
    numbers = mesh.layout.numbers(mesh.layout.indices())
    np.testing.assert_array_equal(
        numbers.ravel(), np.arange(*mesh.dm().createGlobalVec().getOwnershipRange())
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda box: ppm.Mesh(box, (4, 4, 4)), "each axis in 2D"),
        (lambda box: ppm.Mesh(box, (4, 1)), "at least 2"),
        (lambda box: ppm.Mesh(box, 4.5), "a whole number"),
        (lambda box: ppm.Mesh(box, 4, walls="dirichlett"), "did you mean 'dirichlet'"),
        (lambda box: ppm.Mesh(box, 4, walls={"x-": "free"}), "its walls are y-, y+"),
        (lambda box: ppm.Mesh(box, 4).field(np.zeros((3, 3))), "do not fit a block of"),
        (lambda box: ppm.Mesh(box, 4).field().divergence(), "needs 2 components"),
        (lambda box: ppm.Mesh(box, 4).field(components=3).curl(), "a curl needs"),
        (lambda box: ppm.Mesh(box, 4).field().gradient(order=3), "order 2 or 4"),
        (lambda box: ppm.Mesh(box, 4, walls=Dirichlet(np.nan)).field().ghosted(), "wall y. must be finite"),
        (lambda box: ppm.Mesh(box, (1 << 32, 1 << 31), comm=SELF), "too many for PETSc's .*-bit indices"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ppm.InputError, match=message):
        make(ppm.Box((0, 0), (1, 1), (True, False)))
