"""Which voxels are meant: names, layers, masks made grey, and the survey of an image."""

import numpy as np
import PIL.Image
import pytest
import tifffile
from scipy import ndimage

from ppmpy.geometry import Ball, LevelSet, sample
from ppmpy.geometry.files import open_image
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.image import LabelImage
from ppmpy.geometry.sources.image_survey import survey_image
from ppmpy.geometry.sources.voxels import selection
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from tests.geometry.files import writers as w

FIRST = np.random.default_rng(0).integers(0, 4, (6, 7, 8))
SECOND = np.random.default_rng(1).integers(0, 2, (6, 7, 8))
SEGMENTS = [("ER", 0, 1), ("Golgi: cis", 0, 2), ("Ω {x}", 0, 3), ("spot", 1, 1), ("unused", 1, 9)]


def measured(path, comm=MPI.COMM_SELF, **options):
    """The geometry, and its count of voxels."""
    geometry = LabelImage(path, voxel=1, **options)
    return geometry, geometry.measure(comm, Lattice.covering(geometry.bounds, geometry.voxel)).volume


@pytest.fixture
def layered(tmp_path):
    return w.segmentation(tmp_path / "a.seg.nrrd", [FIRST, SECOND], SEGMENTS)


@pytest.mark.parametrize(
    ("options", "inside"),
    [
        ({"labels": "ER"}, FIRST == 1),
        ({"labels": ["spot"]}, SECOND == 1),
        ({"labels": ["Golgi: cis", "spot", 3]}, (FIRST >= 2) | (SECOND == 1)),
        ({}, FIRST + SECOND > 0),
        ({"channel": 2, "labels": ["spot", 1]}, SECOND == 1),
    ],
)
def test_a_compartment_is_the_union_of_its_parts_in_all_layers(layered, options, inside):
    geometry, count = measured(layered, **options)
    assert count == inside.sum()
    assert "'spot'" in geometry.describe()[-2]
    assert not geometry.warnings


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("er", "no label 'er'; did you mean 'ER'"),
        ("spots", "did you mean 'spot'"),
        (1, "does not tell which label is meant; give a name: 'ER', 'spot'"),
        ("unused", "no label 'unused'; those present are 'ER', 'Golgi: cis', 'Ω {x}', 'spot'"),
    ],
)
def test_a_wrong_label_gets_the_right_ones(layered, labels, message):
    with pytest.raises(InputError, match=message):
        measured(layered, labels=labels)


def test_names_beside_numbers_in_one_layer(tmp_path):
    path = w.amira(tmp_path / "a.am", FIRST.astype(np.uint8))
    assert "'ER'" in LabelImage(path).describe()[-1]
    geometry, count = measured(path, labels=["ER", np.uint8(3)])
    assert count == (FIRST % 2).sum()
    assert "labels present: 0 'Exterior', 1 'ER', 2 'Golgi {cis}', 3" in geometry.describe()
    with pytest.raises(InputError, match="names no labels"):
        measured(w.nrrd(tmp_path / "a.nrrd", FIRST), labels="2")


def test_older_segmentations_have_a_layer_for_each_segment(tmp_path):
    path = w.segmentation(tmp_path / "a.nrrd", [FIRST == 1, SECOND, FIRST == 2], [("a",), ("b",), ("a",)])
    assert measured(path, labels="b")[1] == SECOND.sum()
    assert measured(path, labels="a")[1] == np.isin(FIRST, [1, 2]).sum()


def tubules():
    mask = np.zeros((20, 30), np.uint8)
    mask[5:7, 3:27] = mask[8:10, 3:27] = 255
    return mask


def ball(radius):
    return np.linalg.norm(np.indices((24, 24, 24)) - 11.3, axis=0) < radius


def resized(mask, size, how):
    return np.asarray(PIL.Image.fromarray(mask).resize(size, how))


BALL = 255 * ball(7).astype(np.uint8)
GREY = {
    "bilinear": resized(tubules(), (60, 40), PIL.Image.BILINEAR),
    "bicubic": resized(BALL[11], (72, 72), PIL.Image.BICUBIC),
    "lanczos": resized(BALL[11], (37, 37), PIL.Image.LANCZOS),
    "shrunk": resized(BALL[11], (12, 12), PIL.Image.BILINEAR),
    "along z": ndimage.zoom(BALL, (2, 1, 1), order=1),
    "blurred": ndimage.gaussian_filter(BALL, 1),
    "labels": ndimage.zoom(BALL // 255 * np.uint8([20, 30]).repeat(12), 2, order=1),
}
SHARP = {
    "membrane": 1 * ball(8) + ball(7),
    "outlined": ball(8) + ball(7) * np.arange(20, 44, 4).repeat(4),
    "shells": 85 * (1 * ball(11) + ball(7) + ball(3)),
    "touching": ball(9) * np.arange(10, 250, 40).repeat(4),
}


@pytest.mark.parametrize("name", GREY | SHARP)
def test_a_mask_made_grey_is_told_from_labels(tmp_path, name):
    np.save(tmp_path / "a.npy", array := (GREY | SHARP)[name])
    geometry, count = measured(tmp_path / "a.npy")
    assert count == np.count_nonzero(array)
    assert ["grey edges" in warning for warning in geometry.warnings] == [True] * (name in GREY)
    assert survey_image(tmp_path / "a.npy").value_range == ((0, array.max()) if name in GREY else None)


def test_the_threshold_in_the_warning_restores_the_mask(tmp_path):
    np.save(path := tmp_path / "a.npy", GREY["bilinear"])
    for options in ({}, {"labels": 255}):
        assert "`threshold`, such as 128" in measured(path, **options)[0].warnings[0]
    geometry, count = measured(path, threshold=128)
    assert (count, geometry.warnings) == (384, [])


def test_ranks_agree_on_layers_and_grey_edges(comm, shared_path, monkeypatch):
    if comm.rank == 0:
        w.segmentation(shared_path / "a.nrrd", [FIRST, SECOND], SEGMENTS)
        np.save(shared_path / "a.npy", GREY["bilinear"])
    comm.Barrier()
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 64)
    assert measured(shared_path / "a.nrrd", comm, labels=["ER", "spot"])[1] == ((FIRST == 1) | SECOND).sum()
    assert "grey edges" in measured(shared_path / "a.npy", comm)[0].warnings[0]


def test_a_survey_gives_what_labels_takes(layered, monkeypatch):
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 64)
    survey = survey_image(layered)
    assert (survey.shape, survey.voxel) == ((8, 7, 6), (0.02, 0.03, 0.05))
    assert [label.name for label in survey.labels] == [name for name, _, _ in SEGMENTS[:4]]
    for label in survey.labels:
        assert measured(layered, labels=label.value)[1] == label.voxels


def test_a_survey_of_grey_values_many_labels_and_an_inverted_mask(tmp_path):
    path, noise = tmp_path / "a.tif", np.random.default_rng(0).random((30, 30))
    for grey in (noise, (60 * noise).astype(np.uint8) + 9):
        tifffile.imwrite(path, grey)
        survey = survey_image(path)
        assert (survey.labels, survey.value_range, survey.voxel) == ((), (grey.min(), grey.max()), None)
    tifffile.imwrite(path, np.kron(np.arange(400.0).reshape(20, 20), np.ones((4, 4))))
    assert survey_image(path).labels == tuple((value, None, 16) for value in range(1, 400))
    tifffile.imwrite(path, tubules() == 0, photometric="miniswhite")
    assert survey_image(path).labels == ((0, None, 96),)


CHEST = [8487, 1216, 2712, 3259, 34450, 33700, 154589]
REAL = {
    "mitochondria_rle.am": ((862, 971, 200), "15.5757 x", [2, 6343197, 28302, 1551429]),
    "LHMask.Labels.rle.am": ((50, 50, 50), "1.4 x 1.4 x 1.4", [28669]),
    "LHMask.zip.am": ((50, 50, 50), "1.4 x 1.4 x 1.4", [28669]),
    "LHMask.nrrd": ((50, 50, 50), (1.4, 1.4, 1.4), [28669]),
    "chest.seg.nrrd": ((128, 128, 34), "3.04688 x 3.04688 x 10", CHEST),
    "chest_overlapping.seg.nrrd": ((128, 128, 34), "3.04688 x 3.04688 x 10", [*CHEST, 19139]),
    "frogtissue.mhd": ((500, 470, 136), "1 x 1 x 1.5", 1156957),
    "nuclei_labels.mha": ((256, 256, 60), "0.26 x 0.26 x 0.29", 684943),
    "minimal.ims": ((128, 128, 1), "0.0546875 x 0.0546875 x 0.1", []),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files_give_their_known_counts(data, name):
    shape, voxel, counts = REAL[name]
    survey = survey_image(data / "formats" / name)
    found = [label.voxels for label in survey.labels]
    assert (survey.shape, found if isinstance(counts, list) else sum(found)) == (shape, counts)
    assert survey.voxel == voxel or (survey.voxel is None and voxel in survey.voxel_source)


def test_real_files_agree_across_formats_and_by_name(data):
    def read(name):
        return open_image(data / "formats" / name).read()

    assert read("minimal.ims").sum() == 1439095
    np.testing.assert_array_equal(read("nuclei_labels.mha"), read("../geometry/nuclei_labels.tif"))
    for name in ("LHMask.Labels.rle.am", "LHMask.zip.am"):
        np.testing.assert_array_equal(read(name), read("LHMask.nrrd"))
    assert measured(data / "formats/chest_overlapping.seg.nrrd", labels="overlapping sphere")[1] == 19139
    assert measured(data / "formats/mitochondria_rle.am", labels="NE")[1] == 1551429


@pytest.mark.parametrize("name", ["nuclei_labels.tif", "er_cortical_cryoet.mrc", "golgi_cryoet_crop.ome.tif"])
def test_real_labels_that_touch_raise_no_warning(data, name):
    assert not measured(data / "geometry" / name)[0].warnings


def test_an_image_within_a_union_keeps_its_warnings(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 4, 4)))
    image = LabelImage(tmp_path / "a.npy", threshold=0.5, voxel=0.1)
    union = LevelSet.of(image | Ball((0, 0, 0), 0.2))
    sample(union, spacing=0.1)
    assert union.holds_an_image()
    assert any("every voxel" in warning for warning in union.warnings)
