import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppmpy import InputError
from ppmpy.geometry import Ball, Cuboid, Cylinder, sample
from ppmpy.geometry.sampling.region import Region

points = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)
shapes = st.one_of(
    st.builds(Ball, points, st.floats(0.5, 1)),
    st.builds(lambda at, edges: Cuboid(at, at + 1.6 + edges / 2), points, points),
    st.builds(Cylinder, points, points.map(lambda end: end + np.array([0, 3, 0])), st.floats(0.5, 1)),
)


@settings(max_examples=25)
@given(shapes)
def test_sampled_volume_and_area_match_the_closed_forms(shape):
    compartment = sample(shape, spacing=0.07)
    assert compartment.volume == pytest.approx(shape.volume, rel=2e-3)
    assert compartment._area_of_cells(()) == pytest.approx(shape.area, rel=0.1)  # edges are cut short
    assert compartment.components == 1
    assert shape.distance(compartment.particles.x).max() < 0.07 * np.sqrt(3) / 2


@pytest.mark.parametrize("end", [(1, 0, 0), (0, 1, 0), (0, 0, 1)])
def test_cylinders_along_each_axis(end):
    assert sample(Cylinder((0, 0, 0), end, 0.3), spacing=0.05).volume == pytest.approx(0.09 * np.pi, rel=2e-3)


def test_a_box_on_the_lattice_is_whole_cells():
    compartment = sample(Cuboid((-0.2, 0, 0.1), (0.3, 0.3, 0.8)), spacing=0.1)
    assert compartment.particles["volume"] == pytest.approx(np.full(5 * 3 * 7, 1e-3), rel=1e-12)


@settings(max_examples=10)
@given(shapes)
def test_a_region_counts_particles_by_the_fraction_inside(shape):
    block = sample(Cuboid(*shape.bounds + np.array([[-0.2], [0.2]])), spacing=0.1)
    region = Region.covered_by(shape, block.particles.x, block.lattice.spacing)
    assert region.local_size(block.particles["volume"]) == pytest.approx(shape.volume, rel=3e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball((0, 0), 1), "three finite"),
        (lambda: Ball((0, 0, 0), -1), "radius must be a positive"),
        (lambda: Cuboid((0, 0, 0), (1, 0, 1)), "must be below"),
        (lambda: Cylinder((1, 1, 1), (1, 1, 1), 1), "start to end"),
    ],
)
def test_impossible_shapes_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
