"""Movies that invite a refusal, or a confident wrong D."""

import numpy as np
import pytest
from scipy import ndimage

from ppmpy.analysis.frap.movie.frames import Placement, read_movie
from ppmpy.analysis.frap.movie.scene import survey
from ppmpy.runtime.errors import InputError
from tests.analysis.test_frap_movies import CELL, FLAT, LONG, fitted, flat_images, round_cell
from tests.movies import record, save


def movie(folder, images, **keys):
    return save(folder / "m.tif", record(images, **keys), 0.125, 0.05)


def disc(shape, x, y, radius):
    across, down = np.indices(shape) + 0.5
    return ndimage.gaussian_filter(1.0 * (np.hypot(across - x, down - y) < radius), 1.2)


def test_a_bleach_is_found_in_a_dim_movie(tmp_path):
    for seed in range(3):
        path = movie(tmp_path, [CELL.ones] * 6 + flat_images(), photons=6, seed=seed)
        assert read_movie(path, Placement()).after[0] == 10
        with pytest.raises(InputError, match="shows no bleach"):
            read_movie(movie(tmp_path, [CELL.ones] * 40, photons=6, seed=seed), Placement())


@pytest.mark.parametrize("strength", [0.5, 1.5])
def test_the_frames_end_at_a_second_bleach(tmp_path, strength):
    images = flat_images()
    again = [images[-1] * image**strength for image in images[4:20]]
    found = read_movie(movie(tmp_path, images + again, photons=1000), Placement())
    assert (len(found.before), found.after[-1]) == (4, 33)
    assert "frame 35 shows a second bleach" in found.warnings[0]


def test_a_bright_aggregate_is_not_taken_for_the_cell(tmp_path):
    images = [image + 8 * disc(image.shape, 13, 22, 4) for image in round_cell()]
    scene = survey(read_movie(movie(tmp_path, images, photons=500), Placement()), rises=False)
    assert scene.offset == pytest.approx(100, abs=2)
    assert scene.cell.sum() == pytest.approx(np.pi * 17**2, rel=0.1)


def test_flags_that_cannot_be_right(tmp_path):
    path = movie(tmp_path, flat_images())
    with pytest.raises(InputError, match="no more than the offset of 5000"):
        fitted(path, offset=5000)
    with pytest.raises(InputError, match="misses the geometry"):
        fitted(path, FLAT, focal_plane=3)


@LONG
def test_a_geometry_beside_the_frames_is_given_its_origin(tmp_path):
    path = movie(tmp_path, round_cell(), photons=500)
    cell = {"shape": "cylinder", "start": [3, 2.75, 0], "end": [3, 2.75, 0.125], "radius": 2.125}
    tables = {"compartments": {"cell": cell}, "solver": {"spacing": 0.125}, "imaging": {"blur": 0.15}}
    assert not fitted(path, tables).warnings
    assert any("--origin 0,0" in text for text in fitted(path, tables, origin=(-0.375, 0.25)).warnings)


@LONG
def test_a_crop_that_was_not_placed(tmp_path):
    path = movie(tmp_path, [image[8:-8, 8:-8] for image in flat_images()], photons=2000)
    said = " ".join(fitted(path, offset=100).warnings)
    assert "of a larger geometry" in said
    placed = fitted(path, offset=100, origin=(1, 1))
    assert (placed.diffusivity.value, placed.warnings) == (pytest.approx(1, rel=0.04), [])


@LONG
def test_a_large_offset_that_nothing_shows(tmp_path):
    found = fitted(movie(tmp_path, flat_images(dose=12), photons=2000, offset=10_000, fading=0.02))
    assert found.diffusivity.lower < 1 < found.diffusivity.upper
    assert any("--offset" in text for text in found.warnings)


@LONG
def test_an_outline_that_shrinks_and_a_neighbour_that_arrives(tmp_path):
    shape = (80, 80)
    images = [
        np.pad(image, 20, mode="edge") * disc(shape, 40, 40, 20 - 0.04 * n) + disc(shape, 78 - 0.4 * n, 56, 7)
        for n, image in enumerate(flat_images(count=30, interval=0.02))
    ]
    path = save(tmp_path / "m.tif", record(images, photons=2000), 0.125, 0.02)
    found = fitted(path, {"imaging": {"blur": 0.15}})
    assert found.diffusivity.value == pytest.approx(1, rel=0.05)
