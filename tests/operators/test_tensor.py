import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.sparse.linalg import spsolve

from ppmpy.geometry import Ball, Cuboid, Cylinder, Surface, sample
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.tensor import TensorExchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import AXIS, CENTRE, by_id, decay_rate, globe, image

TENSOR = np.array([[3.0, 1.0, -0.8], [1.0, 2.0, 0.5], [-0.8, 0.5, 1.5]])


@pytest.fixture(scope="module")
def ball():
    return sample(Ball(CENTRE, 1), spacing=0.25)


@pytest.mark.parametrize("two", [2.0, 2 * np.eye(3)])
def test_a_constant_is_the_compact_operator(ball, two):
    operator = TensorExchange(ball, two)
    assert abs(operator.matrix() - 2 * CompactExchange(ball).matrix()).max() < 1e-12
    assert (operator.links().weight >= 0).all()


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_any_field_of_tensors_is_symmetric_and_dissipative(ball, rank):
    roots = np.random.default_rng(rank).normal(size=(len(ball.particles), 3, rank))
    operator = TensorExchange(ball, roots @ roots.swapaxes(1, 2))
    matrix = operator.matrix().toarray()
    assert np.abs(matrix - matrix.T).max() < 1e-14
    assert np.linalg.eigvalsh(matrix).max() < 1e-12
    assert not (operator.links().weight >= 0).all()


def test_away_from_walls_it_is_exact_for_quadratics_and_a_dominant_diagonal_keeps_weights_positive():
    box = sample(Cuboid((0, 0, 0), (1, 1, 1)), spacing=0.125)
    x, operator = box.particles.x, TensorExchange(box, TENSOR)
    form, deep = np.random.default_rng(0).normal(size=(3, 3)), (np.abs(x - 0.5) < 0.25).all(axis=1)
    assert operator(((x @ form) * x).sum(axis=1))[deep] == pytest.approx(2 * (form * TENSOR).sum())
    starts, _, weight = operator.links()
    assert weight[deep.repeat(np.diff(starts))].min() > 0


@pytest.mark.parametrize("shape", [(), (3, 3)])
def test_layers_add_their_resistances(shape):
    bar = sample(Cuboid((0, 0, 0), (1, 0.1, 0.1)), spacing=0.1)
    values = np.where(bar.particles.x[:, 0] < 0.3, 100.0, 1.0)
    matrix = -TensorExchange(bar, values[:, None, None] * np.eye(3) if shape else values).matrix()
    drop = spsolve(matrix[:-1, :-1].tocsc(), np.eye(9)[0])[0]
    assert drop == pytest.approx((0.25 / 100 + 0.65) / 0.01)


@pytest.mark.parametrize(("direction", "tolerance"), [(np.eye(3)[0], 0.01), (AXIS, 0.003)])
def test_walls_turn_the_flux_along_a_thin_tube(direction, tolerance):
    """No flux crosses the walls, so along the tube D is 1 / (t · D⁻¹ · t), and not t · D · t."""
    thin = Cuboid((0, 0, 0), (8, 0.3, 0.3)) if direction[0] == 1 else Cylinder((0, 0, 0), 8 * direction, 0.3)
    tube = sample(thin, spacing=0.075)
    mode = np.cos(tube.particles.x @ direction * np.pi / 8)
    along = 1 / (direction @ np.linalg.solve(TENSOR, direction))
    assert decay_rate(TensorExchange(tube, TENSOR), mode, 0.3) == pytest.approx(
        along * (np.pi / 8) ** 2, rel=tolerance
    )


def test_no_diagonal_link_crosses_a_contact_along_an_edge(tmp_path):
    inside = np.kron(np.eye(2), np.ones((3, 3)))[:, :, None].repeat(5, axis=2) > 0
    blocks = sample(image(tmp_path, inside, 1.0, walls="voxel"))
    assert not TensorExchange(blocks, TENSOR)(blocks.particles.x[:, 0] < 3).any()


def test_an_ellipsoid_that_matches_the_tensor_relaxes_like_a_ball_at_second_order():
    (vertices, faces), stretch, errors = globe(1, 0, 20000), sqrtm(TENSOR), []
    ellipsoid = Surface(vertices @ stretch + 0.013, faces)
    # Its flat triangles make it a little smaller.
    exact = 2.081576**2 * (4 / 3 * np.pi * np.linalg.det(stretch) / ellipsoid.volume) ** (2 / 3)
    for spacing in (0.2, 0.1):
        body = sample(ellipsoid, spacing=spacing)
        mode = (body.particles.x - 0.013) @ np.linalg.solve(stretch, AXIS)
        errors.append(decay_rate(TensorExchange(body, TENSOR), mode, 0.3) / exact - 1)
    print(errors)
    assert abs(errors[1]) < 0.004
    assert np.log2(errors[0] / errors[1]) > 1.8


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (-1.0, "is negative"),
        (np.nan, "not finite"),
        (np.ones(3), "shape"),
        (np.triu(TENSOR), "not symmetric"),
        (TENSOR - np.eye(3), "negative eigenvalue"),
    ],
)
def test_what_is_no_diffusivity_is_refused(ball, given, message):
    with pytest.raises(InputError, match=message):
        TensorExchange(ball, given)


def test_it_is_the_same_on_any_ranks(comm):
    def applied(on):
        body = sample(Ball(CENTRE, 1), spacing=0.2, comm=on)
        x, ids = body.particles.x, body.particles.ids
        fields = [2 + x[:, 0], TENSOR + x[:, :, None] * x[:, None]]
        return by_id(on, ids, np.stack([TensorExchange(body, d)(np.sin(ids)) for d in fields], axis=1))

    assert np.allclose(applied(comm), applied(MPI.COMM_SELF), rtol=1e-10, atol=1e-10)


def test_a_bad_value_on_one_rank_is_refused_on_all_with_its_place(comm):
    body = sample(Ball(CENTRE, 1), spacing=0.2, comm=comm)
    with pytest.raises(InputError, match=r"at \[.*\] is negative"):
        TensorExchange(body, 2.0 - 3 * (body.particles.x @ AXIS > 0.9))
