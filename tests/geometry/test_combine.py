import numpy as np
import pytest
from scipy import ndimage

from ppmpy.geometry import Ball, Cuboid, Membrane, Surface
from ppmpy.geometry.sampling.combine import find_overlap
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import CENTRE, by_id, contact_of, evolve, globe, image, voxel_ball


@pytest.mark.parametrize("exclude", [{0: [1], 1: [2]}, {0: [2, 1], 1: [2]}])
def test_nested_compartments_share_out_the_volume(exclude):
    shapes = [Cuboid([-1.2] * 3, [1.2] * 3), Ball(CENTRE, 1), Surface(*globe(0.93))]
    parts = sample_together(shapes, 0.1, exclude=exclude)
    expected = -np.diff([shape.volume for shape in shapes], append=0)
    assert [part.volume for part in parts] == pytest.approx(expected, rel=2e-3)
    assert [part.components for part in parts] == [1, 1, 1]
    assert not any(find_overlap(parts[a], parts[b]) for a, b in [(0, 1), (0, 2), (1, 2)])


def test_a_body_that_sticks_out_removes_only_what_is_inside():
    box, _ = sample_together([Cuboid((0, 0, 0), (2, 2, 2)), Ball((0, 1, 1), 0.7)], 0.1, exclude={0: [1]})
    assert box.volume == pytest.approx(8 - 2 / 3 * np.pi * 0.7**3, rel=1e-4)


@pytest.mark.parametrize("walls", ["smooth", "voxel"])
def test_an_image_is_cut_out_of_a_shape(tmp_path, walls):
    inside, middle = voxel_ball(6)
    outer = Ball([0.1 * middle] * 3, 1)
    hole, rest = sample_together([image(tmp_path, inside, 0.1, walls=walls), outer], exclude={1: [0]})
    assert rest.volume == pytest.approx(outer.volume - inside.sum() * 1e-3, rel=1e-3)
    assert find_overlap(hole, rest) is None


@pytest.mark.parametrize("walls", ["smooth", "voxel"])
@pytest.mark.parametrize("spacing", [1.0, 0.5])
@pytest.mark.parametrize("contacts", [1, 3])
def test_nothing_crosses_an_excluded_shell_one_voxel_thick(tmp_path, walls, spacing, contacts):
    ball = voxel_ball(7)[0]
    core = ndimage.binary_erosion(ball, ndimage.generate_binary_structure(3, contacts))
    geometries = [Cuboid((0, 0, 0), ball.shape), image(tmp_path, ball & ~core, 1.0, walls=walls)]
    rest, shell = sample_together(geometries, spacing, exclude={0: [1]})
    voxels = tuple(rest.particles.x.astype(int).T)
    assert evolve(CompactExchange(rest), core[voxels], 20.0)[~ball[voxels]].max() < 1e-8
    assert rest.components == 2
    assert ball.size - rest.volume == pytest.approx(shell.volume, rel=0.05)


def test_overlap_is_found_with_its_place_and_touching_is_none():
    shapes = [Ball((0, 0, 0), 1), Ball((1.5, 0, 0), 1), Ball((-1.2, -1.6, 0), 1)]
    one, other, touching = sample_together(shapes, 0.07)
    overlap = find_overlap(one, other)
    assert overlap.volume == pytest.approx(np.pi * 5.5 * 0.25 / 12, rel=0.02)
    assert max(shape.distance(overlap.place[None])[0] for shape in shapes[:2]) < 0.07
    assert find_overlap(one, touching) is None


@pytest.mark.parametrize(("exclude", "message"), [({0: [1], 1: [0]}, "circle"), ({0: [2]}, "geometry 2")])
def test_bad_exclusions_are_refused(exclude, message):
    with pytest.raises(InputError, match=message):
        sample_together([Ball(CENTRE, 1), Ball(CENTRE, 2)], 0.5, exclude=exclude)


def test_exclusion_and_overlap_are_the_same_on_any_ranks(comm, shared_path):
    sponge = image(shared_path, np.random.default_rng(0).random((5, 5, 5)) < 0.5, 0.1, comm)
    shapes = [Ball(CENTRE, 1), Cuboid([-0.4] * 3, [-0.13] * 3), Ball((1, 0, 0), 0.3), sponge]
    mine, serial = (sample_together(shapes, 0.1, on, exclude={0: [1, 3]}) for on in (comm, MPI.COMM_SELF))
    particles = mine[0].particles
    assert np.array_equal(by_id(comm, particles.ids, particles["volume"]), serial[0].particles["volume"])
    assert np.array_equal(find_overlap(mine[0], mine[2]).place, find_overlap(serial[0], serial[2]).place)


def test_the_real_er_inside_its_plasma_membrane(data):
    names = ["er_astrocyte_d1s15a32b1.stl", "astrocyte_membrane_d1s15a32b1.stl"]
    surfaces = [Surface.read(data / "geometry" / name, unit=1) for name in names]
    er, cytosol = sample_together(surfaces, 0.01, exclude={1: [0]})
    assert cytosol.volume == pytest.approx(0.4173, rel=2e-4)
    assert find_overlap(er, cytosol) is None
    wall = Membrane(er).wall
    shared = np.minimum(contact_of(wall, er).area, contact_of(wall, cytosol).area).sum()
    print(f"cytosol {cytosol.volume:.6f} um^3, wall between them {shared:.6f} um^2")
    assert shared == pytest.approx(0.850654, rel=2e-3)
