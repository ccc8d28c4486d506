import numpy as np
import pytest

import ppmpy
from ppmpy.analysis import report
from ppmpy.geometry import Cuboid, LabelImage, sample


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(report, "save", lambda figure, path: drawn.append(figure))
    return drawn


@pytest.fixture
def letter(tmp_path):
    mask = np.zeros((40, 30), np.uint8)
    mask[3:37, 5:9] = mask[3:7, 5:25] = 1
    np.save(tmp_path / "a.npy", mask)
    return mask


def test_an_image_is_drawn_with_row_0_on_top_and_straight_edges(tmp_path, figures, letter):
    report.write_geometry(tmp_path, {"c": sample(LabelImage(tmp_path / "a.npy", voxel=1))}, {})
    report.write_geometry(tmp_path, {"c": sample(Cuboid((0, 0, 0), (1, 1, 1)), spacing=0.25)}, {})
    assert [panel.yaxis_inverted() for figure in figures for panel in figure.axes] == [True] + [False] * 5
    (picture,) = figures[0].axes[0].images
    left, _, low, _ = map(round, picture.get_extent())
    opaque = np.argwhere(picture.get_array()[..., 3] > 0.4) + np.array([low, left])
    assert picture.origin == "lower"
    np.testing.assert_array_equal(opaque, np.argwhere(letter))


def test_a_run_draws_its_fields_the_same_way_up(tmp_path, figures, letter):
    compartments = {"c": {"file": str(tmp_path / "a.npy"), "voxel": 1}}
    ppmpy.run(
        {"compartments": compartments, "species": {"a": {"diffusivity": 1}}, "time": {"end": 1}},
        tmp_path / "out",
    )
    assert [panel.yaxis_inverted() for panel in figures[0].axes] == [True, True, False]
