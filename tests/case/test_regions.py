"""Regions from polygons, ImageJ's files and masks."""

import numpy as np
import pytest
import roifile
import tifffile

import ppmpy as ppm
from ppmpy.case.reader import read_case
from tests.frap import flat_case
from tests.reactions.cases import Run

ELL = [[1.03, 1], [3, 1], [3, 2], [2, 2], [2, 3.31], [1.03, 3.31]]


def region(**keys):
    return read_case(flat_case(regions={"r": keys})).regions["r"]


def area(shape, step):
    axes = [np.arange(low - step, high + step, step) for low, high in shape.bounds.T[:2]]
    centres = np.stack(np.meshgrid(*axes, [0.0]), axis=-1).reshape(-1, 3)
    return shape.cell_overlap(centres, np.full(3, step)).sum() * step**2


@pytest.mark.parametrize("kind", ["polygon", "roi", "mask"])
def test_each_kind_bleaches_its_own_area_in_its_own_place(comm, shared_path, kind):
    if comm.rank == 0:
        pixels = (np.array(ELL) - [1, 0]) * 100
        roifile.roiwrite(shared_path / "set.zip", [roifile.ImagejRoi.frompoints(pixels, name="ell")])
        mask = np.zeros((400, 400), np.uint8)
        mask[100:200, 103:300] = mask[100:331, 103:200] = 255
        tifffile.imwrite(
            shared_path / "mask.tif", mask, imagej=True, resolution=(100, 100), metadata={"unit": "um"}
        )
    comm.Barrier()
    roi = {"file": str(shared_path / "set.zip"), "pixel": "10 nm", "origin": [1, 0]}
    keys = {"polygon": ELL, "roi": roi, "mask": str(shared_path / "mask.tif")}
    arm = {"box": {"lower": [2.25, 1, -1], "upper": [3, 2, 1]}}
    run = Run(flat_case(4.0, regions={"spot": {kind: keys[kind]}, "arm": arm}, time={"end": 1e-3}), comm)
    assert 16 - run["gfp.total"][0] / 0.125 == pytest.approx(0.97 * 2.31 + 1, rel=1e-3)
    assert run["gfp.arm"][0] == pytest.approx(0, abs=1e-6)


def test_a_mask_with_slices_and_labels(tmp_path):
    labels = np.zeros((4, 5, 6), np.uint8)
    labels[1:3, 2, 3:5], labels[0, 0, 0] = 7, 2
    np.save(tmp_path / "m.npy", labels)
    mask = region(mask={"file": str(tmp_path / "m.npy"), "labels": 7, "pixel": [1, 2, 3]})
    np.testing.assert_allclose(mask.bounds, [[3, 4, 3], [5, 6, 9]])
    assert mask.cell_overlap(np.array([[3.0, 5, 3]]), np.ones(3)) == pytest.approx(0.25)
    np.testing.assert_allclose(
        mask.distance(np.array([[2.5, 5, 4.5], [3.5, 5, 4.5], [0, 5, 4.5]])), [0.5, -0.5, 3]
    )


def test_a_drawn_region_on_a_membrane_and_in_the_report(tmp_path):
    tables = flat_case(
        regions={"spot": {"polygon": [[0.1, -2], [2, -2], [2, 2], [0.1, 2]]}}, time={"end": 0.01}
    )
    tables |= {
        "compartments": {"b": {"shape": "ball", "radius": 1}},
        "species": {"m": {"on": "b", "diffusivity": 1}},
    }
    assert ppm.run(tables, tmp_path).curves["m.total"][0] == pytest.approx(2 * np.pi * 1.1, rel=3e-3)


@pytest.mark.parametrize(
    ("file", "name", "bounds", "expected"),
    [
        ("rectangle.roi", None, (43, 19, 86, 55), 1548),
        ("oval.roi", None, (97, 58, 131, 95), np.pi * 34 * 37 / 4),
        ("oval-left.roi", None, (-3, 1, 3, 7), np.pi * 9),
        ("polygon.roi", None, (65, 49, 174, 138), 7163),
        ("freehand.roi", None, (95, 11, 181, 66), 2063.5),
        ("ellipse.roi", None, (4, 1, 11, 6), 24.6),
        ("composite-rect-in-rect.roi", None, (40, 61, 101, 103), 2004),
        ("RoiSet.zip", 1, None, 557.33),
        ("RoiSet.zip", "2", None, 587.93),
        ("RoiSet.zip", "3", None, 3395.4),
    ],
)
def test_real_rois(data, file, name, bounds, expected):
    shape = region(roi={"file": str(data / "movies" / "roi" / file), "pixel": 1, "name": name})
    assert area(shape, expected**0.5 / 31) == pytest.approx(expected, rel=2e-3)
    if bounds:
        np.testing.assert_allclose(shape.bounds[:, :2].ravel(), bounds, atol=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "line1.roi", "pixel": 1}, "line selection, which has no area"),
        ({"file": "RoiSet.zip", "pixel": 1}, "'1', '2', '3'; choose one"),
        ({"file": "RoiSet.zip", "pixel": 1, "name": "x"}, "no ROI 'x'"),
        ({"file": "oval.roi"}, "add pixel"),
        ({"file": "../README.md", "pixel": 1}, "no ImageJ ROI"),
    ],
)
def test_bad_rois(data, keys, message):
    with pytest.raises(ppm.InputError, match=message):
        region(roi=keys | {"file": str(data / "movies" / "roi" / keys["file"])})


def test_bad_polygons_and_masks(tmp_path):
    np.save(tmp_path / "m.npy", 1 - np.pad(np.ones((2, 2), np.uint8), 2))
    for keys, message in [
        ({"polygon": [[0, 0], [1, 1]]}, "three or more"),
        ({"polygon": [[0, 0], [1, 1], [2, 2]]}, "one line"),
        ({"mask": {"file": str(tmp_path / "m.npy"), "pixel": 1}}, "may be inverted"),
        ({"mask": {"file": str(tmp_path / "m.npy"), "pixel": 1, "labels": 5}}, "empty"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            region(**keys)
