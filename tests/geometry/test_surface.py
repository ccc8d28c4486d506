import numpy as np
import pytest
import trimesh

from ppmpy import InputError
from ppmpy.geometry import Surface, sample
from ppmpy.geometry.sources.rays import side_of


def cube(lower=(0, 0, 0), edge=1.0):
    return trimesh.creation.box(bounds=[lower, np.add(lower, edge)]).triangles.copy()


def surface(*parts):
    """From triangles that share no vertices, as in an STL file."""
    corners = np.concatenate(parts)
    return Surface(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3), name="it.stl")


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
        pytest.param([cube(), cube((0.5, 0.5, 0.5))], 1.875, 2, 1, id="overlap"),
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
    with pytest.raises(InputError, match=r"it.stl is not closed: 4 open edges, one near \(6, "):
        surface(kept)


def test_a_flat_surface_is_refused():
    with pytest.raises(InputError, match="no volume"):
        surface(cube()[:1], cube()[:1, ::-1])
