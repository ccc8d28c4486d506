import numpy as np
import pytest
import trimesh

from ppmpy import InputError
from ppmpy.geometry import Membrane, Surface, sample
from ppmpy.geometry.sources.rays import side_of


def cube(lower=(0, 0, 0), edge=1.0):
    return trimesh.creation.box(bounds=[lower, np.add(lower, edge)]).triangles.copy()


def surface(*parts, **options):
    """From triangles that share no vertices, as in an STL file."""
    corners = np.concatenate(parts)
    return Surface(
        corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3), name="it.stl", **options
    )


def some_flipped(triangles):
    flip = np.random.default_rng(0).random(len(triangles)) < 0.5
    return np.where(flip[:, None, None], triangles[:, ::-1], triangles)


HOLLOW = cube((0.25, 0.25, 0.25), 0.5)


@pytest.mark.parametrize(
    ("parts", "volume", "bodies", "components"),
    [
        pytest.param([cube()], 1, 1, 1, id="plain"),
        pytest.param([cube()[:, ::-1]], 1, 1, 1, id="inside out"),
        pytest.param([some_flipped(cube())], 1, 1, 1, id="mixed sides"),
        pytest.param([cube(), HOLLOW[:, ::-1]], 0.875, 1, 1, id="cavity"),
        pytest.param([cube(), HOLLOW], 0.875, 1, 1, id="cavity facing outwards"),
        pytest.param([cube(), HOLLOW, cube((0.375,) * 3, 0.25)], 0.890625, 2, 2, id="body in a cavity"),
        pytest.param([cube(), cube((2, 0, 0))[:, ::-1]], 2, 2, 2, id="one of two inside out"),
        pytest.param([cube(), cube((1, 1, 0))], 2, 2, 2, id="edge of four faces"),
        pytest.param([cube(), cube((1, 1, 1))], 2, 2, 2, id="corner contact"),
        pytest.param([cube(), cube((0.5, 0.5, 0.5))], 1.875, 1, 1, id="overlap"),
    ],
)
def test_what_is_inside(parts, volume, bodies, components):
    compartment = sample(surface(*parts), spacing=0.125)
    assert compartment.volume == pytest.approx(volume, rel=1e-9)
    assert (compartment.bodies, compartment.components) == (bodies, components)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_scale_does_not_matter(scale):
    ball = trimesh.creation.icosphere(2)
    one, other = (sample(surface(ball.triangles * s), spacing=0.25 * s).particles for s in (1, scale))
    assert one["volume"].sum() == pytest.approx(ball.volume, rel=1e-3)
    assert np.array_equal(one.ids, other.ids)
    assert other["volume"] / scale**3 == pytest.approx(one["volume"], abs=1e-7)


def test_rays_through_vertices_and_edges_cross_once():
    ring = [(1.0, 0.0), (1.0, 1.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)]
    fan = [((0.0, 0.0), ring[k - 1], ring[k]) for k in range(len(ring))]
    for ray in [(0.0, 0.0), (0.5, 0.0), (0.5, 0.5), (0.0, -0.5)]:
        moved = np.array(fan) - ray
        hits = [
            abs(sum(side_of(*corners[k - 1], *corners[k])[1] for k in range(3))) == 3 for corners in moved
        ]
        assert sum(hits) == 1


def test_a_hole_is_refused_with_its_place():
    triangles = cube((5, 0, 0))
    kept = triangles[triangles[:, :, 0].min(axis=1) < 6]
    with pytest.raises(
        InputError, match=r"it.stl is not closed: 4 open edges, one near \(6, .*holes = .fill"
    ):
        surface(kept)


def test_a_flat_surface_is_refused():
    with pytest.raises(InputError, match="no volume"):
        surface(cube()[:1], cube()[:1, ::-1])


BESIDE, BUMP = cube((1, 0, 0)), cube((1, 0.25, 0.25), 0.5)
UNIONS = {
    "overlap": ([cube(), cube((0.5, 0.25, 0.25))], 1.71875, 9.375, 1),
    "overlap with walls in one plane": ([cube(), cube((0.5, 0, 0))], 1.5, 8, 1),
    "face to face": ([cube(), BESIDE], 2, 10, 1),
    "face to face with the same triangles": ([cube(), cube() * [-1, 1, 1]], 2, 10, 1),
    "face to face, one inside out": ([cube(), BESIDE[:, ::-1]], 2, 10, 1),
    "a small face on a large one": ([cube(), BUMP], 1.125, 7, 1),
    "flush within": ([cube(), cube((0.5, 0.25, 0.25), 0.5)], 1, 6, 1),
    "twice": ([cube(), cube()], 1, 6, 1),
    "twice, once inside out": ([cube(), cube()[:, ::-1]], 1, 6, 1),
    "twice and touching": ([cube(), BESIDE, cube()], 2, 10, 1),
    "one triangle twice": ([cube(), cube()[:1]], 1, 6, 1),
    "hollow, twice": ([cube(), HOLLOW, cube(), HOLLOW], 0.875, 7.5, 2),
    "hollow, and overlapped": ([cube(), HOLLOW[:, ::-1], cube((0.875, 0, 0))], 1.75, 11, 2),
    "a cavity in both": ([cube(), HOLLOW[:, ::-1], cube((0.125, 0, 0))], 1, 8, 2),
}


@pytest.mark.parametrize("stored", ["plainly", "shuffled", "turned and rounded"])
@pytest.mark.parametrize("name", UNIONS)
def test_buried_faces_are_neither_area_nor_membrane(name, stored):
    parts, volume, area, walls = UNIONS[name]
    corners = np.concatenate(parts)
    if stored == "shuffled":
        corners = np.random.default_rng(1).permutation(corners)
    elif stored != "plainly":
        corners = (corners @ trimesh.transformations.euler_matrix(0.3, 0.5, 1.1)[:3, :3] + 2).astype("f4")
    whole = surface(corners)
    body = sample(whole, spacing=0.125)
    membrane, rel = Membrane(body), 1e-4 if "rounded" in stored else 1e-12
    assert (whole.volume, whole.area, body.area, membrane.area) == pytest.approx(
        (volume, *[area] * 3), rel=rel
    )
    assert body.volume == pytest.approx(volume, rel=2e-3)
    assert (whole.bodies, body.components, membrane.components, whole.warnings) == (1, 1, walls, [])


def test_bodies_that_only_come_close_keep_their_triangles():
    parts = [cube(), cube((1, 1, 0)), cube((0, 0, 1.001))]
    whole = surface(*parts)
    assert np.array_equal(whole.vertices[whole.faces], np.concatenate(parts))


def test_a_shell_that_passes_through_itself_is_reported():
    ring = trimesh.creation.torus(0.5, 0.2)
    x, y, z = ring.vertices.T
    eight = Surface(np.c_[x, y - np.sign(y) * 0.45 * np.exp(-((x / 0.3) ** 2)), z], ring.faces)
    assert "passes through itself" in eight.warnings[0]


@pytest.mark.parametrize("seed", range(8))
def test_holes_are_filled(seed):
    ball, random = trimesh.creation.icosphere(2), np.random.default_rng(seed)
    kept = ball.triangles[random.random(len(ball.faces)) > 0.1]  # Some holes share a corner.
    whole = surface(some_flipped(kept), holes="fill")
    assert (whole.volume, whole.area) == pytest.approx((ball.volume, ball.area), rel=0.01)
    assert whole.warnings[0] in whole.describe()


def test_the_ends_of_a_pipe_are_filled_as_rings():
    pipe = trimesh.creation.annulus(0.5, 1, 2)
    whole = surface(pipe.triangles[np.abs(pipe.face_normals[:, 2]) < 0.5], holes="fill")
    assert (whole.volume, whole.area) == pytest.approx((pipe.volume, pipe.area))


@pytest.mark.parametrize(
    ("name", "unit", "edges", "volume", "rel"),
    [
        ("astrocyte_open_d1s10a24b1.stl", 1, 3, 0.342808, 1e-5),
        ("astrocyte_open_d2s6a9b1.stl", 1, 292, 0.505, 2e-3),
        ("isosurface.mod", None, 20, 124_421e-9, 1e-3),
    ],
)
def test_real_open_surfaces(data, name, unit, edges, volume, rel):
    with pytest.raises(InputError, match=f"{edges} open edges"):
        Surface.read(data / "formats" / name, unit=unit)
    whole = Surface.read(data / "formats" / name, unit=unit, holes="fill")
    assert whole.volume == pytest.approx(volume, rel=rel)
    assert sample(whole, spacing=volume ** (1 / 3) / 30).volume == pytest.approx(whole.volume, rel=2e-3)
