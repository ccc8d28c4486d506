from math import pi

import numpy as np
import pytest

from ppmpy.geometry import Membrane, Skeleton, sample
from ppmpy.geometry.sources import solid_rays


@pytest.fixture
def skeleton(tmp_path):
    def make(*points, **options):
        """From rows of type, x, y, z, radius and parent."""
        lines = [" ".join(map(str, [number, *row])) + "\n" for number, row in enumerate(points, 1)]
        (tmp_path / "a.swc").write_text("".join(lines))
        return Skeleton(tmp_path / "a.swc", **options)

    return make


@pytest.mark.parametrize(
    "end", [(2, 0, 0), (-2, 0, 0), (0, 2, 0), (1.1, -1.2, 0.7), (2, 0.3, 0), (0.4, 0, 0.3)]
)
@pytest.mark.parametrize("radii", [(0.6, 0.3), (0.0, 0.5), (0.4, 0.4)])
def test_a_cone_has_its_volume(skeleton, end, radii):
    (a, b), length = radii, np.linalg.norm(end)
    body = sample(skeleton((3, 0, 0, 0, a, -1), (3, *end, b, 1)), spacing=0.05)
    assert body.volume == pytest.approx(pi / 3 * length * (a * a + a * b + b * b), rel=2e-3)
    full = body.particles["volume"] > 0.999 * 0.05**3
    assert body.geometry.contains(body.particles.x[full]).all()


def test_a_joint_has_no_gap_and_no_buried_wall(skeleton):
    r = 0.3  # A right angle, whose corner is given twice.
    bend = skeleton((3, 1, 0, 0, r, -1), (3, 0, 0, 0, r, 1), (3, 0, 0, 0, r, 2), (3, 0, 1, 0, r, 3))
    body = sample(bend, spacing=0.03)
    assert body.volume == pytest.approx(2 * pi * r**2 + (pi - 4) / 3 * r**3, rel=1e-3)
    membrane = Membrane(body)
    assert membrane.area == pytest.approx(4 * pi * r + (3 * pi - 4) * r**2, rel=0.02)
    assert body.bodies == body.components == membrane.components == 1


RING = [(1, np.cos(t), np.sin(t), 0, 0.05, k or -1) for k, t in enumerate(np.arange(8) * pi / 4)]
THREE = [(1, 0, 0, 0, 1, -1), (1, 0, -1, 0, 1, 1), (1, 0, 1, 0, 1, 1)]
STACK = [(1, 0, y, 0, 1, k or -1) for k, y in enumerate([0, 0.4, 0.8, 1.2])]


@pytest.mark.parametrize(
    ("soma", "volume"),
    [(THREE[:1], 4 * pi / 3), (THREE, 4 * pi / 3), (RING, 4 * pi / 3), (STACK, 1.2 * pi)],
    ids=["one point", "three points", "outline", "cylinders"],
)
def test_somas(skeleton, soma, volume):
    cell = [*soma, (2, 0, -3, 0, 0.2, 1)]
    assert sample(skeleton(*cell, labels="soma"), spacing=0.1).volume == pytest.approx(volume, rel=2e-3)
    assert sample(skeleton(*cell, labels=2), spacing=0.05).volume == pytest.approx(0.12 * pi, rel=5e-3)
    whole = sample(skeleton(*cell), spacing=0.1)
    assert whole.volume == pytest.approx(volume + 0.04 * pi * (3 if soma is STACK else 2), rel=3e-3)
    assert whole.bodies == whole.components == 1
    assert Membrane(whole).components == 1


def test_the_cost_follows_the_volume_and_not_the_box(skeleton, monkeypatch):
    columns, trace = [], solid_rays.fill_tile

    def counted(*arguments):
        columns[-1] += np.ptp(arguments[2], axis=1).prod(axis=1).sum()
        return trace(*arguments)

    monkeypatch.setattr(solid_rays, "fill_tile", counted)
    for side in 20, 200:
        columns.append(0)
        body = sample(skeleton((2, 0, 0, 0, 0.1, -1), (2, side, side, side, 0.1, 1)), spacing=0.1)
        assert body.volume == pytest.approx(0.01 * pi * 3**0.5 * side, rel=0.02)
    assert columns[1] < 11 * columns[0]


def test_branches_that_are_lost_are_reported(skeleton):
    cell = skeleton(THREE[0], (2, 2, 0, 0, 0.01, 1), (2, 3, 0, 0, 0, 2), (2, 4, 0, 0, 0, 3))
    sample(cell, spacing=0.1)
    assert "1 segments have the radius 0" in cell.warnings[0]
    assert "thinnest branch, of radius 5 nm" in cell.warnings[1]
