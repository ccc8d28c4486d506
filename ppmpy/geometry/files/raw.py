"""Images stored as a header and a plain array: MRC, NPY and NIfTI."""

import math
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.stack import Index, Stack, unnamed_axes
from ppmpy.geometry.files.stream import damaged, require_bytes, size_of
from ppmpy.runtime.errors import InputError

_MRC_HEADER = 1024
_MRC_MODES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD_STAMP = 1146047817


def mapped(
    path: Path, stream: BinaryIO, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Callable[[Index], NDArray[Any]]:
    """A reader of blocks from a plain array at ``offset``, once the file proves to hold it."""
    if min(shape, default=1) < 0 or offset < 0:
        raise damaged(path, f"its header gives the shape {shape} at byte {offset}")
    require_bytes(path, offset + math.prod(shape) * dtype.itemsize, size_of(stream))

    def read(index: Index) -> NDArray[Any]:
        # A map for each read, so that the pages it touched do not stay with the process.
        return np.array(np.memmap(stream, dtype, "r", offset, shape)[index])

    return read


def open_npy(path: Path, stream: BinaryIO) -> Stack:
    """A NumPy array, indexed [z, y, x]. Pickled objects are never loaded."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, fortran, dtype = header(stream)
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects; save a plain array of numbers")
    axes = unnamed_axes(shape)
    if fortran:
        shape, axes = shape[::-1], axes[::-1]
    return Stack(shape, axes, dtype, mapped(path, stream, stream.tell(), shape, dtype))


def open_mrc(path: Path, stream: BinaryIO) -> Stack:
    """An MRC or CCP4 map. Older programs omit the MAP and machine stamps, so neither is needed."""
    require_bytes(path, _MRC_HEADER, size_of(stream))
    header = stream.read(_MRC_HEADER)
    # The wrong byte order turns small numbers into large ones.
    order = min("<>", key=lambda o: sum(struct.unpack_from(f"{o}4I48x3I", header)))

    def words(layout: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack_from(order + layout, header, offset)

    *counts, mode = words("4i", 0)
    if mode not in _MRC_MODES:
        raise InputError(
            f"{path} is not an MRC file of real numbers: its mode is {mode}, and ppmpy reads "
            f"modes {', '.join(map(str, _MRC_MODES))}"
        )
    directions = words("3i", 64) if any(words("3i", 64)) else (1, 2, 3)
    if sorted(directions) != [1, 2, 3]:
        raise damaged(path, f"its axis order is {directions}")
    shape, dtype = tuple(counts[::-1]), np.dtype(order + _MRC_MODES[mode])
    notes = []
    shifted = False
    if mode == 0:
        lowest, highest = words("2f", 76)
        stamp, flags = words("2i", 152)
        # IMOD's bytes mean 0 to 255; with its first flag set, it stores them less 128.
        shifted = bool(flags & 1) if stamp == _IMOD_STAMP else lowest == -128 and highest < 0
        shifted = shifted and not 0 <= lowest < highest < 128
        if shifted or stamp == _IMOD_STAMP or (lowest >= 0 and highest > 127):
            dtype = np.dtype("u1")
        if shifted:
            notes.append("its signed bytes are read as IMOD shows them, from 0 to 255")
    stored = mapped(path, stream, _MRC_HEADER + words("i", 92)[0], shape, dtype)

    cells = zip("XYZ", words("3f", 40), words("3i", 28), strict=True)
    angstroms = {axis: float(f"{length / n:.7g}") for axis, length, n in cells if n > 0}
    unset = all(size == 1 for size in angstroms.values())
    return Stack(
        shape,
        "".join("XYZ"[direction - 1] for direction in reversed(directions)),
        dtype,
        (lambda index: stored(index) ^ np.uint8(128)) if shifted else stored,
        {} if unset else {axis: size * 1e-4 for axis, size in angstroms.items()},
        "the MRC header",
        notes,
    )


def open_nifti(path: Path, stream: BinaryIO) -> Stack:
    """A NIfTI-1 or NIfTI-2 image, in the order of its indices: the affine is not applied."""
    import nibabel

    length = stream.read(4)
    stream.seek(0)
    sizes = {int.from_bytes(length, "little"), int.from_bytes(length, "big")}
    if not sizes & {348, 540}:
        raise damaged(path, "it has no NIfTI header")
    kind = nibabel.Nifti1Header if 348 in sizes else nibabel.Nifti2Header
    require_bytes(path, kind.sizeof_hdr, size_of(stream))
    header = kind(stream.read(kind.sizeof_hdr), check=False)
    shape = tuple(int(n) for n in reversed(header.get_data_shape()))
    dtype = header.get_data_dtype()
    offset = max(header.get_data_offset(), kind.single_vox_offset)
    stored = mapped(path, stream, offset, shape, dtype)
    slope, intercept = header.get_slope_inter()
    scaled = slope is not None and (slope, intercept) != (1, 0)

    stack = Stack(
        shape,
        ("XYZC" if len(shape) == 4 else "XYZTCQQ")[: len(shape)][::-1],
        np.dtype(np.float64) if scaled else dtype,
        (lambda index: stored(index) * np.float64(slope) + intercept) if scaled else stored,
    )
    unit = header.get_xyzt_units()[0]
    zooms = dict(zip("XYZ"[: len(shape)], header["pixdim"][1:], strict=False))
    stack.calibrate(zooms, dict.fromkeys("XYZ", unit), "the NIfTI header", trust_ones=unit != "mm")
    return stack
