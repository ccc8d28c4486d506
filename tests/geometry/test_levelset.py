import numpy as np
import pytest
from scipy.spatial import ConvexHull

from ppmpy.geometry import Ball, Cuboid, LevelSet, Membrane, NarrowBand, Reticulum, Surface, sample
from ppmpy.geometry.sources.marching import march
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import CENTRE, by_id, globe, image, voxel_ball

LENS = np.pi * 5 / 12  # that two unit balls share, one radius apart


def radius(x):
    return np.linalg.norm(x - CENTRE, axis=1)


def warped(x):
    """The unit ball, by a function that is far from a distance."""
    return 50 * (radius(x) ** 2 - 1) * np.exp(x[:, 0] + 0.5 * x[:, 1])


def near_the_ball(width, count=300):
    random = np.random.default_rng(0)
    directions = random.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return CENTRE + directions * random.uniform(1 - width, 1 + width, (count, 1)), directions


def test_marching_closes_every_pattern_of_nodes():
    values = np.pad(np.random.default_rng(0).normal(size=(20, 20, 20)), 1, constant_values=1)
    corners, vertices = march(values, [np.arange(22.0)] * 3)
    tails, heads = vertices.ravel(), np.roll(vertices, -1, axis=1).ravel()
    assert np.array_equal(np.sort(tails << 32 | heads), np.sort(heads << 32 | tails))
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(4000, rel=0.25)


def test_distance_normals_and_curvature_of_a_function_that_is_no_distance():
    level, (x, directions) = LevelSet(warped, [-1.5] * 3, [1.5] * 3), near_the_ball(0.3)
    assert level.distance(x) == pytest.approx(radius(x) - 1, abs=1e-6)
    wall = level.closest(x)
    assert level.normals(wall) == pytest.approx(directions, abs=1e-5)
    assert level.curvature(wall) == pytest.approx(2, abs=1e-4)


def test_the_curvature_of_a_torus():
    def torus(x):
        return (np.hypot(x[:, 0], x[:, 1]) - 2) ** 2 + x[:, 2] ** 2 - 0.25

    angle = np.linspace(0, 6, 20)
    ring = 2 + 0.5 * np.cos(angle)
    x = np.c_[0.6 * ring, 0.8 * ring, 0.5 * np.sin(angle)]
    assert LevelSet(torus, (-3, -3, -1), (3, 3, 1)).curvature(x) == pytest.approx(
        2 + np.cos(angle) / ring, abs=1e-5
    )


def test_the_distance_from_a_surface_is_exact():
    box = Cuboid((0, 0, 0), (1, 2, 3))
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * box.bounds[1]
    x = np.random.default_rng(0).integers(-8, 32, (2000, 3)) / 8  # many rays run through edges
    assert LevelSet.of(Surface(corners, ConvexHull(corners).simplices)).distance(x) == pytest.approx(
        box.distance(x)
    )


def test_surfaces_and_images_have_distances_normals_and_curvature(tmp_path):
    (inside, middle), (x, directions) = voxel_ball(12), near_the_ball(0.1)
    for geometry, shift in ((Surface(*globe()), 0), (image(tmp_path, inside, 1 / 12), middle / 12 - CENTRE)):
        level = LevelSet.of(geometry)
        assert level.distance(x + shift) == pytest.approx(radius(x) - 1, abs=0.5 / 12)
        assert (level.normals(CENTRE + directions + shift) * directions).sum(axis=1).min() > 0.98
        assert level.curvature(CENTRE + directions + shift).mean() == pytest.approx(2, rel=0.1)


def test_union_intersection_and_difference():
    one, other, ball = LevelSet(warped, [-1.5] * 3, [1.5] * 3), Ball(CENTRE + np.eye(3)[0], 1), 4 * np.pi / 3
    cases = [
        (one | other, 2 * ball - LENS, 6),
        (other & one, LENS, 2),
        (one - other, ball - LENS, 4),
        (other - one, ball - LENS, 4),
    ]
    for level, volume, area in cases:
        body = sample(level, spacing=0.1)
        assert body.volume == pytest.approx(volume, rel=0.006)
        assert Membrane(body).area == pytest.approx(area * np.pi, rel=0.025)


def test_the_distance_from_the_sharp_rim_of_a_lens():
    lens = LevelSet.of(Ball((-0.5, 0, 0), 1)) & Ball((0.5, 0, 0), 1)
    assert lens.distance([[0.02, 1, 0], [0, 0.6, 0.8]]) == pytest.approx(
        np.hypot([0.02, 0], 1 - 0.75**0.5), abs=1e-3
    )


def test_a_reticulum_as_a_level_set_has_the_same_cells():
    network = Reticulum((3, 3, 1), radius=0.25, pitch=1, sheets=0.5)
    assert sample(LevelSet.of(network), spacing=0.08).volume == pytest.approx(
        sample(network, spacing=0.08).volume, rel=0.01
    )


def test_the_bounds_close_a_region_that_runs_on():
    slab = LevelSet(lambda x: 1e-3 * (np.abs(x[:, 2]) - 0.23), (0, 0, -1), (14, 1, 1))
    assert sample(slab, spacing=0.1).volume == pytest.approx(14 * 0.46, rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sample(LevelSet(lambda x: x, [0] * 3, [1] * 3), spacing=0.5), "one value for each"),
        (
            lambda: sample(LevelSet(lambda x: np.full(len(x), np.nan), [0] * 3, [1] * 3), spacing=0.5),
            "nan at",
        ),
        (lambda: LevelSet.of(Ball(CENTRE, 1)) & Ball((5, 0, 0), 1), "do not intersect"),
        (lambda: LevelSet.of(Ball(CENTRE, 1)).distance([1, 2, 3]), r"shape \(n, 3\)"),
        (lambda: NarrowBand(LevelSet(lambda x: 1 + x[:, 0], [0] * 3, [1] * 3), spacing=0.5), "no wall"),
    ],
)
def test_bad_level_sets_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_band_holds_just_the_cells_near_the_wall():
    band = NarrowBand(LevelSet(warped, [-1.5] * 3, [1.5] * 3), spacing=0.125, layers=2)
    every = band.lattice.centres(np.arange(band.lattice.shape.prod()))
    assert np.array_equal(band.particles.ids, np.flatnonzero(np.abs(radius(every) - 1) <= 0.25))
    assert band.particles["distance"] == pytest.approx(radius(band.particles.x) - 1, abs=1e-6)


def test_redistancing_normals_and_curvature_converge():
    errors = []
    for spacing in (1 / 7, 1 / 14):
        band = NarrowBand(Ball(CENTRE, 1), spacing=spacing, layers=5)
        x = band.particles.x
        band.particles["distance"][:] = warped(x)
        band.redistance()
        r = radius(x)
        near = np.abs(r - 1) < spacing
        misses = [
            band.particles["distance"] - r + 1,
            band.normals() - (x - CENTRE) / r[:, None],
            band.curvature() - 2 / r,
        ]
        errors.append([np.abs(miss[near]).max() for miss in misses])
    orders = np.log2(np.divide(*errors))
    print(orders)
    assert (orders > [3.5, 1.7, 1.6]).all()
    assert np.less(errors[1], [2e-5, 2e-3, 0.01]).all()


def test_a_band_is_the_same_on_any_ranks(comm):
    def moved(on):
        band = NarrowBand(Ball(CENTRE, 1), spacing=0.15, comm=on)
        band.particles["distance"][:] = 3 * (band.particles["distance"] - 0.1 * band.particles.x[:, 0])
        band.redistance()
        return band, by_id(on, band.particles.ids, np.c_[band.particles["distance"], band.curvature()])

    band, values = moved(comm)
    assert np.allclose(values, moved(MPI.COMM_SELF)[1], rtol=1e-9, atol=1e-9, equal_nan=True)
    band.particles["distance"][:] -= 0.7
    with pytest.raises(InputError, match="more layers"):
        band.redistance()


def test_a_subclass_is_sampled_by_its_own_function():
    class Shrunk(LevelSet):
        def __call__(self, x):
            return super().__call__(x) + 0.2

    shrunk = Shrunk(lambda x: np.linalg.norm(x, axis=1) - 0.9, [-1] * 3, [1] * 3)
    assert sample(shrunk, spacing=0.1).volume == pytest.approx(4 / 3 * np.pi * 0.7**3, rel=0.01)
