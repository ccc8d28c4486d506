"""NRRD, MetaImage, Amira and Imaris."""

import gzip
import os
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppmpy.geometry.files import Label, amira, encoded, open_image
from ppmpy.runtime.errors import InputError
from tests.geometry.files import writers as w

ZYX = np.random.default_rng(1).integers(0, 300, (3, 4, 5)).astype(np.uint16)
BIG_ENDIAN = ZYX.astype(">u2")
VOXEL = (0.02, 0.03, 0.05)
SPACINGS = 'spacings: 20 -30 50\nunits: "nm" "nm" "nm"\n'
FILES = {
    "raw.nrrd": lambda p: w.nrrd(p, BIG_ENDIAN),
    "gzip.nrrd": lambda p: w.nrrd(p, ZYX, "gzip", SPACINGS),
    "bzip2.nrrd": lambda p: w.nrrd(p, ZYX.astype("f4"), "bzip2"),
    "text.nrrd": lambda p: w.nrrd(p, ZYX, "text"),
    "named.nrrd": lambda p: w.nrrd(
        p, ZYX.T, fields='spacings: 50 30 20\nunits: nm nm nm\nlabels: "z" "y" "x"\n'
    ),
    "skip.nhdr": lambda p: w.nrrd(p, ZYX, "raw", w.STEPS + "line skip: 1\nbyte skip: 2\n", b"title\nxx"),
    "end.nhdr": lambda p: w.nrrd(p, ZYX, "raw", w.STEPS + "byte skip: -1\n"),
    "gzip.nhdr": lambda p: w.nrrd(p, ZYX, "gzip"),
    "layers.seg.nrrd": lambda p: w.segmentation(p, [ZYX % 3, ZYX % 2], [("a", 0, 1), ("b", 1, 1)]),
    "raw.mha": lambda p: w.metaimage(p, BIG_ENDIAN),
    "zlib.mha": lambda p: w.metaimage(p, ZYX, "zlib", "CompressedDataSize = 20\n"),
    "text.mha": lambda p: w.metaimage(p, ZYX, "text"),
    "skip.mhd": lambda p: w.metaimage(p, ZYX, "raw", "HeaderSize = 3\n", b"xxx"),
    "zlib.mhd": lambda p: w.metaimage(p, ZYX, "zlib"),
    "raw.am": lambda p: w.amira(p, BIG_ENDIAN),
    "rle.am": lambda p: w.amira(p, ZYX, "HxByteRLE"),
    "zip.am": lambda p: w.amira(p, ZYX, "HxZip"),
    "text.am": lambda p: w.amira(p, ZYX, "text"),
}
FORMATS = {"nrrd": "NRRD", "nhdr": "NRRD", "mha": "MetaImage", "mhd": "MetaImage", "am": "Amira"}


def edited(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    return path


@pytest.mark.parametrize("name", FILES)
def test_each_encoding_gives_the_array(tmp_path, name):
    paths = [FILES[name](tmp_path / name), tmp_path / f"{name}.gz"]
    paths[1].write_bytes(gzip.compress(paths[0].read_bytes()))
    for image in map(open_image, paths):
        expected = ZYX.T % 3 if "seg" in name else ZYX.T
        np.testing.assert_array_equal(image.read(), expected)
        np.testing.assert_array_equal(image.read((1, 2, 1), (4, 3, 3)), expected[1:4, 2:3, 1:3])
        assert image.voxel == (None if ".mh" in name else pytest.approx(VOXEL))
        assert not image.notes


@pytest.mark.parametrize("encoding", ["HxByteRLE", "HxZip", "text"])
def test_runs_and_numbers_may_straddle_the_pieces_read(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(amira, "_RLE_PIECE", 7)
    monkeypatch.setattr(encoded, "PIECE", 7)
    array = np.append(ZYX.repeat(20), [ZYX] * 5).astype(np.uint8).reshape(10, 10, 15)
    np.testing.assert_array_equal(open_image(w.amira(tmp_path / "a.am", array, encoding)).read(), array.T)


def test_gzip_members_follow_each_other(tmp_path):
    path = w.nrrd(tmp_path / "a.nhdr", ZYX, "gzip")
    (tmp_path / "a.dat").write_bytes(b"".join(gzip.compress(plane.tobytes()) for plane in ZYX))
    np.testing.assert_array_equal(open_image(path).read(), ZYX.T)


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_at_any_byte_is_refused_by_its_format(tmp_path, name):
    path = FILES[name](tmp_path / name)
    for part in tmp_path.iterdir():
        whole = part.read_bytes()
        for length in reversed(range(len(whole.rstrip(b"\n")))):
            os.truncate(part, length)
            with pytest.raises(InputError, match=f"^the {FORMATS[path.suffix[1:]]} file .*(; |is empty)"):
                open_image(path)
        part.write_bytes(whole)


WORDS = [
    b"-1",
    b"0",
    b"9" * 30,
    b"1e999",
    b"nan",
    b"\n",
    b"{",
    b"}",
    b'"',
    b"(",
    b",",
    b":",
    b"none",
    b"\xff",
]
EDITS = st.tuples(st.integers(0, 600), st.integers(0, 6), st.sampled_from(WORDS) | st.binary(max_size=3))


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(name=st.sampled_from(list(FILES)), edits=st.lists(EDITS, min_size=1, max_size=3))
def test_a_mangled_file_is_read_or_refused(tmp_path, name, edits):
    path = FILES[name](tmp_path / name)
    data = bytearray(path.read_bytes())
    path.unlink()
    for place, length, new in edits:
        data[place % len(data) : place % len(data) + length] = new
    path.write_bytes(data)
    cause = None
    try:
        image = open_image(path)
        assert image.read(layer=image.layers - 1).size <= 8 * ZYX.size
    except InputError as error:
        cause = error.__cause__
    # Any failure becomes a message, but those of a parser that lost its way would tell the user nothing.
    assert not isinstance(cause, LookupError | TypeError | AttributeError | StopIteration | Warning)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("gzip.nrrd", b"sizes: 5 4 3", b"sizes: 5000 4000 3000", "limit of 16 GiB"),
        ("zlib.mha", b"5 4 3", b"5000 4000 3000", "limit of 16 GiB"),
        ("rle.am", b"5 4 3", b"5000 4000 3000", "limit of 16 GiB"),
        ("raw.nrrd", b"sizes: 5 4 3", b"sizes: 5000 4000 3000", "header needs 120,000,000,"),
        ("raw.nrrd", b"uint16", b"uchar", "more than the 60 bytes"),
        ("raw.nrrd", b"endian: big\n", b"", "lacks `endian`"),
        ("raw.nrrd", b"endian: big\n", b"endian: big\nendian: little\n", "two values for `endian`"),
        ("raw.nrrd", b"encoding: raw", b"encoding: hex", "save it as raw, gzip"),
        ("raw.nrrd", b"uint16", b"block", "save it as integers"),
        ("raw.nrrd", b"(-20,0,0)", b"(20,5,0,0)", "not 3 vectors of 3"),
        ("text.nrrd", b"uint16", b"uint8", "out of bounds"),
        ("gzip.nhdr", b"gzip.dat", b"LIST\na.dat\nb.dat", "several files"),
        ("zlib.mhd", b"zlib.dat", b"z%03d.dat 1 3 1", "several files"),
        ("zlib.mhd", b"zlib.dat", b"other.dat", "'other.dat', which is missing"),
        ("zlib.mhd", b"zlib.dat", b"zlib.dat\nElementByteOrderMSB = True", "move that line to the end"),
        ("raw.mha", b"0.02 0.03", b"0,02 0,03", "`ElementSpacing` is '0,02 0,03 0.05', not 3 numbers"),
        ("zlib.mhd", b"\n", b"\r", "CR alone"),
        ("raw.am", b'"uniform"', b'"stacked"', "uniform lattice"),
        ("raw.am", b"Lattice {", b"Nodes {", "uniform lattice"),
        ("layers.seg.nrrd", b"Layer:=1", b"Layer:=2", "no place of its own"),
    ],
)
def test_a_wrong_header_names_its_cause(tmp_path, name, old, new, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        open_image(edited(FILES[name](tmp_path / name), old, new))


@pytest.mark.parametrize(
    ("name", "encoding"), [("a.nrrd", "gzip"), ("a.nrrd", "bzip2"), ("a.mha", "zlib"), ("a.am", "HxZip")]
)
def test_unpacking_takes_little_memory_and_stops_at_the_stated_size(tmp_path, name, encoding):
    write = {"a.nrrd": w.nrrd, "a.mha": w.metaimage, "a.am": w.amira}[name]
    path = write(tmp_path / name, np.zeros((64, 512, 512), np.uint8), encoding)
    tracemalloc.start()
    open_image(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23
    with pytest.raises(InputError, match="more than the 8 bytes"):
        open_image(edited(path, b"512 512 64", b"2 2 2"))


@pytest.mark.parametrize("name", ["gzip.nhdr", "zlib.mhd"])
def test_detached_data_lies_in_the_headers_folder_or_below(tmp_path, name):
    (tmp_path / "in/below").mkdir(parents=True)
    path = FILES[name](tmp_path / "in" / name)
    header, data = path.read_text(), path.with_suffix(".dat")
    (tmp_path / "a.dat").write_bytes(data.read_bytes())
    data.rename(tmp_path / "in/below/a.dat")
    (tmp_path / "in/link.dat").symlink_to(tmp_path / "a.dat")
    path.write_text(header.replace(data.name, "below\\a.dat"))
    np.testing.assert_array_equal(open_image(path).read(), ZYX.T)
    for outside in ("../a.dat", str(tmp_path / "a.dat"), "link.dat"):
        path.write_text(header.replace(data.name, outside))
        with pytest.raises(InputError, match="outside its own folder"):
            open_image(path)


@pytest.mark.parametrize(
    ("name", "write", "reason"),
    [
        ("a.nrrd", lambda p: w.nrrd(p, ZYX, fields="spacings: 2 3 5\n"), "2 x 3 x 5 without a known unit"),
        ("a.nrrd", lambda p: w.nrrd(p, ZYX, fields="spacings: 1 1 1\nunits: um um um\n"), "placeholder"),
        ("a.mha", lambda p: w.metaimage(p, ZYX), "0.02 x 0.03 x 0.05 without a known unit"),
        ("a.am", lambda p: w.amira(p, ZYX, parameters=""), "20 x 30 x 50 without a known unit"),
        ("a.ims", lambda p: w.imaris(p, [ZYX], unit="pixel"), "0.02 x 0.03 x 0.05 without a known unit"),
    ],
)
def test_sizes_without_a_unit_are_quoted_and_not_used(tmp_path, name, write, reason):
    image = open_image(write(tmp_path / name))
    assert image.voxel is None
    assert reason in image.voxel_source


def test_sheared_axes_and_a_cropped_segmentation_are_noted(tmp_path):
    fields = w.STEPS.replace("(0,50,0)", "(9,50,0)")
    fields += "Segment0_Name:=a\nSegmentation_ReferenceImageExtentOffset:=4 0 0\n"
    sheared, cropped = open_image(w.nrrd(tmp_path / "a.nrrd", ZYX, fields=fields)).notes
    assert "sheared" in sheared
    assert "4 0 0" in cropped


def test_a_material_is_its_place_in_the_list(tmp_path):
    names = open_image(w.amira(tmp_path / "a.am", ZYX)).names
    assert names == {Label(0, 0): "Exterior", Label(0, 1): "ER", Label(0, 2): "Golgi {cis}"}


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha", "a.ims"])
def test_channels_of_one_slice_are_never_slices(tmp_path, name):
    planes, path = np.stack([ZYX[:1], ZYX[1:2]], -1), tmp_path / name
    if name == "a.nrrd":
        w.nrrd(path, planes, fields="kinds: vector domain domain domain\n")
    elif name == "a.mha":
        w.metaimage(path, planes, fields="ElementNumberOfChannels = 2\n")
    else:
        w.imaris(path, [ZYX[:1], ZYX[1:2]])
    np.testing.assert_array_equal(open_image(path, channel=2).read(), ZYX[1:2].T)
    with pytest.raises(InputError, match="2 channels"):
        open_image(path)


def test_imaris_arrays_lose_their_padding(tmp_path):
    path = w.imaris(tmp_path / "a.ims", [0 * ZYX], [ZYX], unit="µm")
    for dataset in ("2", "DataSet/ResolutionLevel 0/TimePoint 1/Channel 0/Data"):
        image = open_image(path, dataset=dataset)
        np.testing.assert_array_equal(image.read(), ZYX.T)
        assert image.voxel == pytest.approx(VOXEL)
    with pytest.raises(InputError, match="time points 1 to 2; choose one"):
        open_image(path)


def test_imaris_with_lz4(tmp_path):
    import hdf5plugin

    path = w.imaris(tmp_path / "a.ims", [ZYX], **hdf5plugin.LZ4())
    np.testing.assert_array_equal(open_image(path).read(), ZYX.T)


def test_a_cut_imaris_file_is_refused(tmp_path):
    """HDF5 records a file's length in its first bytes, so later cuts are all alike."""
    path = w.imaris(tmp_path / "a.ims", [ZYX])
    whole = path.read_bytes()
    for length in (*range(1, 128), *range(128, len(whole), 211), len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"the Imaris file .* truncated"):
            open_image(path)
