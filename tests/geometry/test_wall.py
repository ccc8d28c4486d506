import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh, spsolve

from ppmpy.geometry import Ball, Cuboid, Cylinder, Membrane, Surface, sample
from ppmpy.geometry.membrane.contact import contacts_of
from ppmpy.geometry.membrane.wall import Wall
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import AXIS, CENTRE, KINDS, by_id, contact_of, globe, image, specimen, voxel_ball


@pytest.mark.parametrize("kind", KINDS)
def test_the_wall_encloses_the_volume_and_touches_both_sides_without_stiffness(tmp_path, kind):
    geometry = specimen(kind, tmp_path)
    around = Cuboid(geometry.bounds[0] - 0.3, geometry.bounds[1] + 0.3)
    inside, outside = sample_together([geometry, around], 0.125, exclude={1: [0]})
    wall = Membrane(inside).wall
    assert wall.area @ (wall.normal * wall.x).sum(axis=1) / 3 == pytest.approx(inside.volume, rel=0.02)
    for compartment, sign in ((inside, 1), (outside, -1)):
        contact = contact_of(wall, compartment)
        assert contact.area.sum() == pytest.approx(wall.area.sum(), rel=1e-3)
        assert (contact.collect(contact.area) / compartment.particles["volume"]).max() < 12.01 / 0.125
        depth = sign * ((wall.x - compartment.particles.x[contact.rows]) * wall.normal).sum(axis=1)
        assert contact.area[depth < 0].sum() < 1e-3 * contact.area.sum()


@pytest.mark.parametrize("kind", ["shape", "surface", "smooth", "voxel"])
def test_a_permeable_ball_first_loses_three_p_over_r(tmp_path, kind):
    if kind in ("smooth", "voxel"):
        geometry = image(tmp_path, voxel_ball(10)[0], 0.1, walls=kind)
    else:
        geometry = Ball(CENTRE, 1) if kind == "shape" else Surface(*globe())
    ball = sample(geometry, spacing=0.1)
    loss = contact_of(Membrane(ball).wall, ball).area.sum() / ball.volume
    print(loss / 3 - 1)
    assert loss == pytest.approx(3, rel=0.015)


def _held(compartment, wall, fractions, divide=False):
    """-V A with the wall held at 0 by ``fractions``, and each particle's conductance to the wall."""
    (contact,) = contacts_of(wall, [compartment], divide=divide).sides
    conductances = [contact.collect(fraction * contact.area / contact.distance) for fraction in fractions]
    return (
        sparse.diags_array(sum(conductances)) - CompactExchange(compartment).matrix()
    ).tocsc(), conductances


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("kind", ["aligned", "unaligned", "smooth", "voxel"])
def test_an_empty_box_has_tortuosity_one(tmp_path, kind, axis):
    if kind in ("smooth", "voxel"):
        geometry = image(tmp_path, np.ones((6, 5, 7), bool), 0.1, walls=kind)
    else:
        lower, upper = np.array([[0, -0.2, 0.3], [0.6, 0.3, 1.0]])
        shift = 0.1 * np.eye(3)[axis] * (kind == "unaligned")
        geometry = Cuboid(lower + 0.37 * shift, upper + 0.45 * shift)
    box, (lower, upper) = sample(geometry, spacing=0.1), geometry.bounds
    wall, along, edges = Wall.at_cuts(box) or Membrane(box).wall, np.eye(3)[axis], upper - lower
    ends = [
        Cuboid(lower - 1, np.where(along, lower, upper + 1)),
        Cuboid(np.where(along, upper, lower - 1), upper + 1),
    ]
    matrix, (source, sink) = _held(box, wall, [wall.within(end) for end in ends])
    assert sink @ spsolve(matrix, source) == pytest.approx(edges.prod() / edges[axis] ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("geometry", "rate"),
    [
        (Ball(CENTRE, 1), np.pi**2),
        (Cylinder(CENTRE, CENTRE + 2 * AXIS, 1), 2.404826**2 + np.pi**2 / 4),
        (Cylinder(CENTRE, CENTRE + np.array([0, 0, 2]), 1), 2.404826**2 + np.pi**2 / 4),
    ],
)
@pytest.mark.parametrize("divide", [False, True])
def test_the_slowest_mode_within_an_absorbing_wall(geometry, rate, divide):
    body = sample(geometry, spacing=0.125)
    matrix, _ = _held(body, Membrane(body).wall, [1.0], divide)
    slowest = eigsh(matrix, 1, sparse.diags_array(body.particles["volume"]).tocsc(), sigma=0)[0][0]
    print(slowest / rate - 1)
    assert slowest == pytest.approx(rate, rel=0.01)


def test_two_walls_in_one_cell_keep_their_own_areas():
    shapes = [Ball(CENTRE, 1.04), Ball(CENTRE, 1), Cuboid([-1.3] * 3, [1.3] * 3)]
    gap, core, rest = sample_together(shapes, 0.1, exclude={0: [1], 2: [0]})
    for owner, other in ((core, gap), (gap, rest)):
        wall = Membrane(owner).wall
        shared = np.minimum(contact_of(wall, owner).area, contact_of(wall, other).area)
        assert shared.sum() == pytest.approx(owner.geometry.area, rel=0.01)


def test_only_the_shared_part_of_a_wall_touches_a_neighbour():
    shapes = [Cuboid((0, 0, 0), (1, 1, 1)), Cuboid((1, 0, 0), (2, 0.5, 1)), Cuboid((-1, 0, 0), (-0.1, 1, 1))]
    one, neighbour, apart = sample_together(shapes, 0.1)
    wall = Membrane(one).wall
    assert contact_of(wall, neighbour).area.sum() == pytest.approx(0.5, rel=1e-4)
    assert (contact_of(wall, apart).rows == -1).all()
    with pytest.raises(InputError, match="sampled together"):
        contact_of(wall, sample(shapes[1], spacing=0.1))


@pytest.mark.parametrize("shape", [Cuboid((-2, -2, 0.5), (2, 2, 2)), Ball((0, 0, 1), 1)])
def test_a_region_covers_its_share_of_the_wall(shape):
    membrane = Membrane(sample(Ball((0, 0, 0), 1), spacing=0.07))
    assert membrane.wall.within(shape) @ membrane.wall.area == pytest.approx(np.pi, rel=0.01)
    assert membrane.region(shape).local_size(membrane.particles["volume"]) == pytest.approx(np.pi, rel=0.01)


@pytest.mark.parametrize("inner", [Ball(CENTRE, 0.6), Cuboid((-0.5, -0.5, -0.5), (0, 0.5, 0))])
def test_transport_is_the_same_on_any_ranks_even_with_the_wall_on_a_cut(comm, inner):
    def gains(on):
        parts = sample_together([inner, Cuboid([-1] * 3, [1] * 3)], 0.125, on, exclude={1: [0]})
        membrane, found = Membrane(parts[0]), []
        for wall in (membrane.patches(), membrane.wall):
            sides = contacts_of(wall, parts, divide=True).sides
            a, b = (side.read(np.sin(part.particles.ids)) for side, part in zip(sides, parts, strict=True))
            flux = np.minimum(sides[0].area, sides[1].area) * (a - b) / sides[1].distance
            found += [by_id(on, p.particles.ids, s.collect(flux)) for s, p in zip(sides, parts, strict=True)]
        return np.concatenate(found)

    assert np.allclose(gains(comm), gains(MPI.COMM_SELF), rtol=1e-10, atol=1e-14)
