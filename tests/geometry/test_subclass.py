"""A user's own subclass of Geometry, and every kind of geometry as a region."""

import numpy as np
import pytest

from ppmpy import InputError
from ppmpy.geometry import Ball, Cuboid, Geometry, LevelSet, Membrane, NarrowBand, sample
from ppmpy.geometry.enclosure import enclose, inside
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.runtime.mpi import MPI, allreduce
from tests.geometry.walls import KINDS, by_id, image, specimen, voxel_ball

VOLUME, AREA = 2 * np.pi**2 * 0.4**2, 4 * np.pi**2 * 0.4
BLOCK = Cuboid((-1.6, -1.6, -0.6), (1.6, 1.6, 0.6))
POINTS = np.random.default_rng(0).uniform(*BLOCK.bounds, (5000, 3))


class Torus(Geometry):
    bounds = ((-1.4, -1.4, -0.4), (1.4, 1.4, 0.4))

    def distance(self, x):
        return np.hypot(np.hypot(x[:, 0], x[:, 1]) - 1, x[:, 2]) - 0.4


class Altered(Geometry):
    """The torus, with its distance d at x replaced by ``change(d, x)``."""

    def __init__(self, change=lambda d, x: d, bounds=Torus.bounds):
        self.change, self.bounds = change, bounds

    def distance(self, x):
        return self.change(Torus().distance(x), x)


class Boundless(Geometry):
    distance = Torus.distance


def covered(compartment, geometry):
    size = compartment.region(geometry).local_size(compartment.particles["volume"])
    return allreduce(compartment.particles.comm, size)


def test_a_torus_has_its_volume_and_area_on_any_ranks(comm):
    body, alone = (sample(Torus(), spacing=0.06, comm=on) for on in (comm, MPI.COMM_SELF))
    membrane = Membrane(body)
    assert body.volume == pytest.approx(VOLUME, rel=2e-3)
    assert body.area == pytest.approx(AREA, rel=5e-3)
    assert membrane.area == pytest.approx(AREA, rel=2e-3)
    assert body.components == membrane.components == 1
    assert np.array_equal(
        by_id(comm, body.particles.ids, body.particles["volume"]), alone.particles["volume"]
    )


def test_a_torus_excludes_and_is_excluded(comm):
    bead = Ball((1, 0, 0), 0.3)
    parts = sample_together([BLOCK, Torus(), bead], 0.08, comm, exclude={0: [1], 1: [2]})
    expected = [BLOCK.volume - VOLUME, VOLUME - bead.volume, bead.volume]
    assert [part.volume for part in parts] == pytest.approx(expected, rel=4e-3)


def test_a_torus_is_a_region_of_volumes_and_membranes(comm):
    assert covered(sample(BLOCK, spacing=0.1, comm=comm), Torus()) == pytest.approx(VOLUME, rel=3e-3)
    # The top of this slab cuts the torus in a ring of radii 0.6 and 1.4.
    membrane = Membrane(sample(Cuboid((-2, -2, -1), (2, 2, 0)), spacing=0.1, comm=comm))
    ring = np.pi * (1.4**2 - 0.6**2)
    assert covered(membrane, Torus()) == pytest.approx(ring, rel=0.01)
    assert allreduce(comm, membrane.wall.within(Torus()) @ membrane.wall.area) == pytest.approx(
        ring, rel=0.01
    )


def test_a_torus_as_a_level_set_and_a_band():
    distance = Torus().distance(POINTS)
    assert LevelSet.of(Torus()).distance(POINTS) == pytest.approx(distance, abs=1e-5)
    band = NarrowBand(Torus(), spacing=0.1).particles
    assert band["distance"] == pytest.approx(Torus().distance(band.x), abs=1e-5)
    assert np.array_equal(Torus().contains(POINTS), distance < 0)


@pytest.mark.parametrize("left", [lambda one: one, LevelSet.of])
@pytest.mark.parametrize("right", [lambda one: one, LevelSet.of])
def test_operators_work_with_or_without_a_level_set(left, right):
    half = Cuboid((0, -2, -1), (2, 2, 1))
    one, other = left(Torus()), right(half)
    for made, volume in (
        (one | other, half.volume + VOLUME / 2),
        (one & other, VOLUME / 2),
        (one - other, VOLUME / 2),
    ):
        assert sample(made, spacing=0.1).volume == pytest.approx(volume, rel=0.01)
        assert isinstance(made, LevelSet) == (LevelSet.of in (left, right))


def test_a_torus_walls_in_molecules_or_keeps_them_out():
    lattice, distance = sample(BLOCK, spacing=0.1).lattice, Torus().distance(POINTS)
    clear = np.abs(distance) > 0.005
    for geometry, holes, expected in ((Torus(), [], distance < 0), (BLOCK, [Torus()], distance > 0)):
        walls = enclose(geometry, holes, lattice, BLOCK.bounds, 0.05)
        assert np.array_equal(inside(walls, POINTS)[clear], expected[clear])


def shifts_its_argument(d, x):
    x += 1
    return d


@pytest.mark.parametrize(
    "change",
    [
        lambda d, x: 1000 * d,
        lambda d, x: 1e-9 * d,
        lambda d, x: (d + 0.4) ** 2 - 0.16,
        lambda d, x: d * np.exp(x[:, 0]),
        lambda d, x: d.astype(np.float32),
        shifts_its_argument,
    ],
)
def test_a_function_that_is_no_true_distance_gives_the_same_body(change):
    body = sample(Altered(change), spacing=0.08)
    assert (body.volume, Membrane(body).area) == pytest.approx((VOLUME, AREA), rel=6e-3)
    assert covered(sample(BLOCK, spacing=0.1), Altered(change)) == pytest.approx(VOLUME, rel=6e-3)
    near = POINTS[np.abs(Torus().distance(POINTS)) < 0.1]
    if change(np.zeros(1), np.zeros((1, 3))).dtype == float:
        assert LevelSet.of(Altered(change)).distance(near) == pytest.approx(Torus().distance(near), abs=1e-4)


def test_a_body_that_is_thin_within_its_bounds_is_found():
    wire = Altered(lambda d, x: d + 0.398)
    assert wire.contains([[1, 0, 0], [1, 0, 0.01]]).tolist() == [True, False]


@pytest.mark.parametrize(
    "use",
    [
        lambda one: sample(one, spacing=0.2),
        lambda one: sample(BLOCK, spacing=0.2).region(one),
        lambda one: Membrane(sample(BLOCK, spacing=0.2)).region(one),
        lambda one: one.contains(POINTS),
        lambda one: one.outline((0, 1)),
        lambda one: one | BLOCK,
        LevelSet.of,
    ],
)
@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        (Boundless(), "Boundless.bounds must be"),
        (Altered(bounds=(-1.4, 1.4)), "bounds must be"),
        (Altered(bounds=Torus.bounds[::-1]), "bounds must be"),
        (Altered(bounds=[(-1.4, 1.4)] * 3), "bounds must be"),
        (Altered(bounds=[[-np.inf] * 3, [np.inf] * 3]), "bounds must be"),
        (Altered(bounds=np.multiply(Torus.bounds, 0.98)), "outside the bounds"),
        (Altered(lambda d, x: np.minimum(d, Ball((3, 0, 0), 0.5).distance(x))), "outside the bounds"),
        (Altered(lambda d, x: -d), "outside the bounds"),
        (Altered(lambda d, x: d[:, None]), "Altered.distance must give one value for each"),
        (Altered(lambda d, x: None), "one value for each"),
        (Altered(lambda d, x: np.where(d < -0.2, np.nan, d)), "Altered.distance is nan at"),
        (Altered(lambda d, x: d < 0), "nowhere negative"),
        (Altered(lambda d, x: np.abs(d)), "nowhere negative"),
        (Altered(lambda d, x: np.sign(d)), "jumps or is flat"),
        (Altered(lambda d, x: d**3), "jumps or is flat"),
        (Altered(lambda d, x: np.minimum(d, 0)), "jumps or is flat"),
    ],
)
def test_mistakes_are_named(geometry, words, use):
    with pytest.raises(InputError, match=words):
        use(geometry)


def test_a_thin_spike_beyond_the_bounds_is_refused_on_all_ranks(comm):
    spike = Cuboid((1, 0.002, 0.002), (1.5, 0.014, 0.014))
    with pytest.raises(InputError, match="outside the bounds"):
        sample(Altered(lambda d, x: np.minimum(d, spike.distance(x))), spacing=0.04, comm=comm)


@pytest.mark.parametrize("parent", [Ball((0, 0, 0), 1), Cuboid((-1, -1, -1), (1, 1, 1))])
def test_a_shape_that_overrides_its_distance_is_not_taken_for_its_parent(parent):
    class Hollow(type(parent)):
        def distance(self, x):
            return np.maximum(super().distance(x), 0.5 - np.linalg.norm(x, axis=1))

    class Renamed(type(parent)):
        pass

    arguments = (parent.center, parent.radius) if isinstance(parent, Ball) else parent.bounds
    body, volume = sample(Hollow(*arguments), spacing=0.07), parent.volume - np.pi / 6
    assert body.volume == pytest.approx(volume, rel=5e-3)
    assert Membrane(body).area == pytest.approx(parent.area + np.pi, rel=0.02)
    assert covered(sample(Ball((0, 0, 0), 2), spacing=0.1), Hollow(*arguments)) == pytest.approx(
        volume, rel=0.01
    )
    assert Membrane(sample(Renamed(*arguments), spacing=0.2)).area == parent.area


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_a_region(kind, tmp_path):
    geometry = specimen(kind, tmp_path)
    box = Cuboid(*geometry.bounds + np.array([[-0.2], [0.2]]))
    body = sample(geometry, spacing=0.0625)
    assert covered(sample(box, spacing=0.1), geometry) == pytest.approx(body.volume, rel=0.02)
    share, count = body.volume / box.volume, 20000
    hits = geometry.contains(np.random.default_rng(0).uniform(*box.bounds, (count, 3)))
    assert hits.mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / count))
    outline, x = geometry.outline((0, 2)), body.particles.x[:, [0, 2]]
    assert outline[0] == pytest.approx(outline[-1])
    assert np.r_[outline.min(0), outline.max(0)] == pytest.approx(np.r_[x.min(0), x.max(0)], abs=0.07)
    assert geometry.warnings == []


def test_an_image_with_voxel_walls_is_refused_as_a_region(tmp_path):
    with pytest.raises(InputError, match='only with walls = "smooth"'):
        sample(BLOCK, spacing=0.2).region(image(tmp_path, voxel_ball(4)[0], 0.125, walls="voxel"))
