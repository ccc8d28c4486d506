"""Images from the case file, against reference curves of real organelles."""

import numpy as np
import pytest

import ppmpy
from ppmpy.case.reader import read_case
from ppmpy.geometry.files import read_triangles
from ppmpy.runtime.errors import InputError


def frap_case(compartment, lower=(0, 0, 0), upper=(1, 1, 1), times=(1,)):
    return {
        "compartments": {"a": compartment},
        "species": {"gfp": {"diffusivity": 10}},
        "regions": {"spot": {"box": {"lower": list(lower), "upper": list(upper)}}},
        "bleach": {"region": "spot"},
        "time": {"end": times[-1], "record": list(times)},
    }


def largest_error(reference, compartment, lower, upper, out):
    times, expected = np.loadtxt(reference, delimiter=",", skiprows=1).T
    results = ppmpy.run(frap_case(compartment, lower, upper, times.tolist()), out)
    return np.abs(results.curves["gfp.spot"][1:] - expected).max(), results.summary["compartments"]["a"]


def test_the_keys_of_an_image_reach_its_geometry(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((2, 6, 8, 10)))
    table = {"file": tmp_path / "a.npy", "voxel": ["20 nm", "0.03 µm", 0.05], "labels": 2, "channel": 2}
    table["crop"] = {"lower": ["40 nm", 0, 0], "upper": [1, 1, "0.1 micron"]}
    geometry = read_case(frap_case(table)).compartments["a"].geometry
    np.testing.assert_allclose(geometry.bounds, [(0.04, 0, 0), (0.2, 0.24, 0.1)])
    assert geometry.walls == "smooth"
    with pytest.raises(InputError, match="did you mean 'smooth'"):
        read_case(frap_case(table | {"walls": "smoth"}))


@pytest.mark.validate
@pytest.mark.parametrize(
    ("reference", "name", "keys", "lower", "upper", "pieces"),
    [
        (
            "er_cortical",
            "er_cortical_cryoet.mrc",
            {"labels": [3], "voxel": "1.368 nm"},
            (0, 0, 0),
            (0.02052, 1, 0.0342),
            None,
        ),
        ("nuclei", "nuclei_labels.tif", {"voxel": [0.26, 0.26, 0.29]}, (0, 0, 0), (33.28, 26, 8.7), 12),
        ("golgi_lumen", "golgi_cryoet_crop.ome.tif", {"labels": [2]}, (0, 0.3368, 0), (1, 0.5052, 1), 168),
    ],
)
def test_real_images(data, tmp_path, reference, name, keys, lower, upper, pieces):
    table, curve = {"file": data / "geometry" / name} | keys, data / "reference" / f"{reference}.csv"
    error, voxel = largest_error(curve, table | {"walls": "voxel"}, lower, upper, tmp_path / "voxel")
    smooth = ppmpy.run(frap_case(table, lower, upper, [1e-9]), tmp_path / "smooth").summary["compartments"][
        "a"
    ]
    change = smooth["volume_um3"] / voxel["volume_um3"] - 1
    print(f"{reference}: {error:.1e} off with voxel walls; smooth walls change the volume by {change:.0e}")
    assert error < 1e-4
    assert smooth["components"] == voxel["components"] == (pieces or voxel["components"])
    assert abs(change) < 0.01


def binary_image(path, voxel):
    """Whether each voxel's centre is inside a surface, by VTK; and the image's lower corner."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkImagingStencil import vtkImageStencilToImage, vtkPolyDataToImageStencil
    from vtkmodules.vtkIOGeometry import vtkSTLReader

    vertices = read_triangles(path)[0]
    corner = (np.floor(vertices.min(axis=0) / voxel) - 2) * voxel
    shape = ((vertices.max(axis=0) - corner) / voxel + 3).astype(int)
    reader = vtkSTLReader(file_name=str(path))
    stencil = vtkPolyDataToImageStencil(
        output_origin=tuple(corner + voxel / 2),
        output_spacing=(voxel,) * 3,
        output_whole_extent=tuple(np.c_[0 * shape, shape - 1].ravel().tolist()),
    )
    image = (reader >> stencil >> vtkImageStencilToImage(inside_value=1, outside_value=0))()
    return vtk_to_numpy(image.GetPointData().GetScalars()).reshape(shape[::-1]).astype(np.uint8), corner


@pytest.mark.validate
def test_the_real_er_as_a_binary_image(data, tmp_path):
    mask, corner = binary_image(data / "geometry" / "er_astrocyte_d1s15a32b1.stl", 0.004)
    np.save(tmp_path / "er.npy", mask)
    errors = {}
    for walls in ("smooth", "voxel"):
        errors[walls], found = largest_error(
            data / "reference" / "er_lumen.csv",
            {"file": tmp_path / "er.npy", "voxel": "4 nm", "walls": walls},
            ((-0.1, 0, -0.7) - corner).tolist(),
            ((0.15, 0.4, 0.2) - corner).tolist(),
            tmp_path / walls,
        )
        print(f"{walls} walls: {errors[walls]:.4f} off, {found}")
        assert found["volume_um3"] == pytest.approx(0.00868238, rel=0.01)
    assert errors["smooth"] < 0.005 < errors["voxel"]
