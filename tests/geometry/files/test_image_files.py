import gzip
import struct
import tracemalloc

import h5py
import mrcfile
import nibabel
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr

from ppmpy.geometry import LabelImage
from ppmpy.geometry.files import open_image
from ppmpy.runtime.errors import InputError

ZYX = np.random.default_rng(1).integers(0, 5, (7, 37, 41)).astype(np.uint16)
VOXEL = (0.02, 0.03, 0.05)


def tiff(data=ZYX, **options):
    return lambda path: tifffile.imwrite(path, data, **options)


def imagej(data=ZYX, resolution=(50, 100 / 3), **metadata):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.05} | metadata
    metadata = {key: value for key, value in metadata.items() if value is not None}
    return tiff(data, imagej=True, resolution=resolution, metadata=metadata)


def ome(**options):
    sizes = {"PhysicalSizeX": 20, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.03}
    return tiff(ome=True, metadata={"axes": "ZYX", "PhysicalSizeZ": 0.05} | sizes, **options)


def page_by_page(path):
    for plane in ZYX:
        tifffile.imwrite(path, plane, append=True)


def mrc(data=ZYX, angstroms=(200, 300, 500), **header):
    def write(path):
        with mrcfile.new(path, data) as file:
            file.header.mx, file.header.my, file.header.mz = ZYX.shape[::-1]
            file.voxel_size = angstroms
            for name, value in header.items():
                file.header[name] = value

    return write


def nifti(path, kind=nibabel.Nifti1Image, unit="micron"):
    image = kind(ZYX.T, np.diag([*VOXEL, 1]))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("cell/er", data=ZYX, chunks=(2, 8, 8), compression="gzip")
        data.attrs["element_size_um"] = VOXEL[::-1]


def ome_zarr(path):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=ZYX[None], chunks=(1, 4, 32, 32))
    group.create_array("1", data=ZYX[None, ::2, ::2, ::2])
    axes = [{"name": "c"}] + [{"name": name, "unit": "nanometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 50, 30, 20]}]
    levels = [{"path": "0", "coordinateTransformations": scale}, {"path": "1"}]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": levels}]


def folder(suffix):
    def write(path):
        path.mkdir()
        (path / f"._z1{suffix}").write_bytes(b"left by macOS")
        for z, plane in enumerate(ZYX, 7):
            PIL.Image.fromarray(plane).save(path / f"z{z}{suffix}")

    return write


FORMATS = {
    "plain.tif": (tiff(), None),
    "big-endian.tif": (tiff(byteorder=">"), None),
    "strips.tif": (tiff(compression="lzw", rowsperstrip=5, predictor=True), None),
    "tiles.tif": (tiff(compression="zlib", tile=(16, 16)), None),
    "bare.tif": (tiff(compression="zlib", metadata=None), None),
    "appended.tif": (page_by_page, None),
    "imagej.tif": (imagej(), VOXEL),
    "a.ome.tif": (ome(), VOXEL),
    "packed.ome.tiff": (ome(compression="zlib"), VOXEL),
    "a.mrc": (mrc(), VOXEL),
    "big-endian.mrc": (mrc(ZYX.astype(">i2")), VOXEL),
    "permuted.rec": (mrc(ZYX.transpose(2, 0, 1).copy(), mapc=2, mapr=3, maps=1), VOXEL),
    "unstamped.mrc": (mrc(map=b"", machst=0), VOXEL),
    "a.nii": (nifti, VOXEL),
    "second.nii": (lambda path: nifti(path, nibabel.Nifti2Image), VOXEL),
    "a.npy": (lambda path: np.save(path, ZYX), None),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(ZYX)), None),
    "a.h5": (hdf5, VOXEL),
}
FOLDERS = {
    "a.zarr": (lambda path: zarr.create_array(path, data=ZYX, chunks=(4, 32, 32)), None),
    "ome.zarr": (ome_zarr, VOXEL),
    "tiffs": (folder(".tif"), None),
    "pngs": (folder(".png"), None),
}


@pytest.fixture
def saved(tmp_path):
    def save(name, write):
        write(tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", FORMATS | FOLDERS)
def test_any_block_of_any_format_matches_the_array(saved, name):
    write, voxel = (FORMATS | FOLDERS)[name]
    paths = [saved(name, write)]
    if name in FORMATS:
        paths += [saved(name + ".gz", lambda p: p.write_bytes(gzip.compress(paths[0].read_bytes())))]
    rng = np.random.default_rng(2)
    for path in paths:
        image = open_image(path)
        assert image.voxel == (voxel and pytest.approx(voxel))
        np.testing.assert_array_equal(image.read(), ZYX.T)
        for _ in range(5):
            lower = rng.integers(0, image.shape)
            upper = rng.integers(lower, image.shape) + 1
            expected = ZYX.T[tuple(map(slice, lower, upper))]
            np.testing.assert_array_equal(image.read(lower, upper), expected)


@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_file_is_refused_on_opening(saved, name, capfd):
    path = saved(name, FORMATS[name][0])
    data = path.read_bytes()
    for share in (0, 0.001, 0.02, 0.3, 0.6, 0.9):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(InputError, match=r"truncated|empty"):
            open_image(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["a.tif", "packed.tif", "a.mrc", "a.npy", "a.h5", "a.zarr"])
def test_a_block_is_read_without_the_rest(saved, name):
    data = np.ones((64, 512, 512), np.int8)

    def write_hdf5(path):
        with h5py.File(path, "w") as file:
            file["er"] = data

    writers = {
        "a.tif": tiff(data),
        "packed.tif": tiff(data, compression="packbits"),
        "a.mrc": lambda path: mrcfile.write(path, data),
        "a.npy": lambda path: np.save(path, data),
        "a.h5": write_hdf5,
        "a.zarr": lambda path: zarr.create_array(path, data=data, chunks=(32, 128, 128)),
    }
    path = saved(name, writers[name])
    open_image(path).read((0, 0, 0), (1, 1, 1))  # Imports are not the subject.
    tracemalloc.start()
    block = open_image(path).read((130, 130, 4), (162, 162, 30))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert block.sum() == 32 * 32 * 26
    assert peak < data.nbytes / 8


@pytest.mark.parametrize("stamped", [True, False])
def test_an_imod_mask_of_signed_bytes_is_zeros_and_ones(saved, stamped):
    path = saved("a.mrc", mrc(((ZYX > 2) - 128).astype(np.int8)))
    if stamped:
        with path.open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<2i", 1146047817, 1))
    np.testing.assert_array_equal(open_image(path).read(), ZYX.T > 2)


@pytest.mark.parametrize(
    ("name", "write", "reason"),
    [
        ("a.tif", tiff(ZYX[0], resolution=(72, 72), resolutionunit="inch"), "no voxel size"),
        ("a.tif", tiff(ZYX[0], resolution=(1, 1), resolutionunit="centimeter"), "no voxel size"),
        ("a.tif", imagej(unit="pixel"), "no voxel size"),
        ("a.tif", imagej(unit="inch", resolution=(72, 72)), "no voxel size"),
        ("a.tif", imagej(spacing=None), "0.02 x 0.03 um but no distance between slices"),
        ("a.tif", imagej(unit="m"), "implausible"),
        ("a.mrc", mrc(angstroms=1), "no voxel size"),
        ("a.mrc", mrc(angstroms=0), "no voxel size"),
        ("a.mrc", mrc(angstroms=1e20), "implausible"),
        ("a.nii", lambda path: nifti(path, unit="unknown"), "no voxel size"),
    ],
)
def test_placeholders_and_absurd_sizes_are_no_calibration(saved, name, write, reason):
    image = open_image(saved(name, write))
    assert image.voxel is None
    assert reason in image.voxel_source


@pytest.mark.parametrize("unit", ["micron", "microns", "\\u00B5m"])
def test_imagej_spellings_of_the_micrometre(saved, unit):
    assert open_image(saved("a.tif", imagej(unit=unit))).voxel == pytest.approx(VOXEL)


def test_millimetres_are_doubted_until_the_voxel_is_stated(saved):
    path = saved("a.nii", lambda path: nifti(path, unit="mm"))
    assert LabelImage(path).voxel == pytest.approx((20, 30, 50))
    assert "0.02 x 0.03 x 0.05 mm" in LabelImage(path).warnings[0]
    assert not LabelImage(path, voxel=VOXEL).warnings
    assert not LabelImage(saved("b.nii", nifti)).warnings


@pytest.mark.parametrize("how", ["zarr 3", "zarr 2", "in a group", "labels", "scales", "attribute"])
@pytest.mark.parametrize(
    ("names", "order"),
    [("x y z", (2, 1, 0)), ("Y X depth", (1, 2, 0)), ("u v z", (1, 2, 0)), ("a b d", (0, 1, 2))],
)
def test_named_axes_are_followed(tmp_path, how, names, order):
    data, names, path = ZYX.transpose(order), names.split(), tmp_path / "a.zarr"
    if how == "zarr 2":
        zarr.create_array(path, data=data, zarr_format=2, attributes={"_ARRAY_DIMENSIONS": names})
    elif how in ("zarr 3", "in a group"):
        zarr.create_array(path, name=None if how == "zarr 3" else "er", data=data, dimension_names=names)
    else:
        with h5py.File(path := tmp_path / "a.h5", "w") as file:
            array = file.create_dataset("er", data=data)
            for axis, name, length in zip(array.dims, names, data.shape, strict=True):
                if how == "labels":
                    axis.label = name
                elif how == "scales":
                    axis.attach_scale(file.create_dataset(name, data=np.arange(length)))
                else:
                    array.attrs["axes"] = names
    np.testing.assert_array_equal(open_image(path).read(), ZYX.T)


def test_sizes_in_another_order_than_the_axes_are_doubted(saved):
    path = saved("a.h5", hdf5)
    assert not open_image(path).voxel_doubt
    with h5py.File(path, "a") as file:
        file["cell/er"].attrs["axes"] = "xyz"
    assert "read as z, y, x" in open_image(path).voxel_doubt


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_hdf5_files_can_be_open_elsewhere(saved, mode, locking):
    path = saved("a.h5", hdf5)
    layout = h5py.VirtualLayout(ZYX.shape, ZYX.dtype)
    layout[:] = h5py.VirtualSource("a.h5", "cell/er", ZYX.shape)
    with h5py.File(path.with_name("virtual.h5"), "w") as file:
        file.create_virtual_dataset("er", layout)
    images = [open_image(path), open_image(path.with_name("virtual.h5"))]
    images[0].read()
    with h5py.File(path, mode, locking=locking) as file:
        for image in (*images, open_image(path)):
            np.testing.assert_array_equal(image.read(), ZYX.T)
        np.testing.assert_array_equal(file["cell/er"], ZYX)


def test_a_picture_is_one_slice(saved):
    image = open_image(saved("a.tif", imagej(ZYX[0], axes="YX", spacing=None)))
    assert image.voxel == pytest.approx((0.02, 0.03, 0.02))
    np.testing.assert_array_equal(image.read(), ZYX[:1].T)


@pytest.mark.parametrize(
    "write",
    [
        imagej(ZYX[:3], axes="CYX"),
        imagej(ZYX[:3], axes="TYX"),
        tiff(ZYX[:3], photometric="rgb", planarconfig="separate"),
        tiff(ZYX[:3], photometric="rgb", planarconfig="separate", compression="zlib"),
    ],
)
def test_slices_saved_as_channels_frames_or_colours(saved, write):
    image = open_image(saved("a.tif", write))
    np.testing.assert_array_equal(image.read(), ZYX[:3].T)
    assert "are the slices" in image.notes[0]


@pytest.mark.parametrize(
    "write",
    [
        imagej(np.stack([0 * ZYX, ZYX, 0 * ZYX], 1), axes="ZCYX"),
        tiff(np.stack([0 * ZYX, ZYX, 0 * ZYX], -1), photometric="rgb", compression="zlib"),
    ],
)
def test_a_channel_must_be_chosen(saved, write):
    path = saved("a.tif", write)
    np.testing.assert_array_equal(open_image(path, channel=2).read(), ZYX.T)
    with pytest.raises(InputError, match="3 channels; choose one"):
        open_image(path)
    with pytest.raises(InputError, match="no channel 0"):
        open_image(path, channel=0)


def test_a_one_bit_mask_keeps_its_bits_and_flags_its_polarity(saved):
    image = open_image(saved("a.tif", tiff(ZYX > 2, photometric="miniswhite")))
    np.testing.assert_array_equal(image.read(), ZYX.T > 2)
    assert image.may_be_inverted


def test_one_of_several_datasets_must_be_chosen(saved):
    path = saved("a.h5", hdf5)
    with h5py.File(path, "a") as file:
        file["raw"] = 2 * ZYX
    np.testing.assert_array_equal(open_image(path, dataset="/raw").read(), 2 * ZYX.T)
    with pytest.raises(InputError, match=r'"cell/er" \(7, 37, 41\), "raw"'):
        open_image(path)


def test_a_folder_with_a_gap_a_stranger_or_an_odd_slice(saved):
    path = saved("slices", folder(".tif"))
    tifffile.imwrite(path / "z9.tif", ZYX[0, :5])
    with pytest.raises(InputError, match=r"z9\.tif holds \(5, 41\)"):
        open_image(path).read()
    (path / "z9.tif").unlink()
    with pytest.raises(InputError, match=r"between z8\.tif and z10\.tif"):
        open_image(path)
    tifffile.imwrite(path / "overview.tif", ZYX[0])
    with pytest.raises(InputError, match="not one numbered series"):
        open_image(path)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.mrc", mrc(nx=10**5, ny=10**5, nz=10**5), "header needs 2,000,000,000,001,024 bytes"),
        ("a.zarr", lambda p: zarr.create_array(p, shape=(10**5,) * 3, dtype="u1"), "limits are"),
        ("a.npy", lambda path: np.save(path, np.array([[{}]])), "Python objects"),
        ("a.npy", lambda path: np.save(path, np.ones(5)), "no image"),
        ("a.npy", lambda path: np.save(path, 1j * ZYX), "not real numbers"),
        ("a.tif", imagej(np.stack([ZYX, ZYX]), axes="TZYX"), "one time point"),
        ("a.czi", lambda path: path.write_bytes(b"ZISRAW"), "no known format"),
        ("a.tif", lambda path: None, "does not exist"),
    ],
)
def test_bad_files_name_their_cause(saved, name, write, cause):
    with pytest.raises(InputError, match=cause):
        open_image(saved(name, write))
