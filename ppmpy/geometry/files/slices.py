"""Single pictures, and folders with one picture for each slice."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.stack import MAX_CHUNK_BYTES, Index, Stack, check_chunk
from ppmpy.geometry.files.stream import format_suffix, open_bytes, reading
from ppmpy.geometry.files.tiff import open_tiff
from ppmpy.runtime.errors import InputError

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm")
PICTURE_SUFFIXES = (".png", ".bmp")


def open_picture(path: Path, stream: BinaryIO) -> Stack:
    """A PNG or BMP picture. With a palette, its values are the indices into it."""
    from PIL import Image, ImageMode

    picture = Image.open(stream, formats=["PNG", "BMP"])
    mode = ImageMode.getmode(picture.mode)
    shape = (picture.height, picture.width, len(mode.bands))
    dtype = np.dtype(mode.typestr)
    check_chunk(path, shape, dtype)
    return Stack(shape, "YXS", dtype, lambda index: np.asarray(picture).reshape(shape)[index], chunk=shape)


def open_folder(folder: Path) -> Stack:
    """The slices of a folder, in the order of the numbers in their names."""
    paths = _slice_files(folder)
    with _open_slice(paths[0]) as first:
        if any(n > 1 and axis in "ZTQ" for axis, n in zip(first.axes, first.shape, strict=True)):
            raise InputError(f"{paths[0]} is a stack itself; name that file, not its folder")

    def read(index: Index) -> NDArray[Any]:
        planes = []
        for path in paths[index[0]]:
            with _open_slice(path) as plane:
                if (plane.shape, plane.dtype) != (first.shape, first.dtype):
                    raise InputError(
                        f"{path} holds {plane.shape} values of {plane.dtype}, but {paths[0].name} "
                        f"holds {first.shape} of {first.dtype}; all slices must be alike"
                    )
                planes.append(plane.read(index[1:]).copy())
        return np.stack(planes)

    return replace(
        first,
        shape=(len(paths), *first.shape),
        axes="Z" + first.axes.replace("Z", "Q"),
        read=read,
        chunk=(1, *first.shape),
    )


@contextmanager
def _open_slice(path: Path) -> Iterator[Stack]:
    with reading(path), open_bytes(path, unpacked_limit=MAX_CHUNK_BYTES) as stream:
        yield (open_tiff if format_suffix(path) in TIFF_SUFFIXES else open_picture)(path, stream)


def _slice_files(folder: Path) -> list[Path]:
    numbers = {
        path: [int(digits) for digits in re.findall(r"\d+", path.name)]
        for path in folder.iterdir()
        if format_suffix(path) in TIFF_SUFFIXES + PICTURE_SUFFIXES and not path.name.startswith(".")
    }
    if not numbers:
        raise InputError(f"{folder} is a folder with no TIFF, PNG or BMP slices, nor a Zarr store")
    paths = sorted(numbers, key=lambda path: (numbers[path], path.name))
    steps = []
    for before, after in itertools.pairwise(paths):
        alike = re.split(r"\d+", before.name.lower()) == re.split(r"\d+", after.name.lower())
        changes = [b - a for a, b in zip(numbers[before], numbers[after], strict=False)]
        if not alike or np.count_nonzero(changes) != 1 or min(changes) < 0:
            raise InputError(
                f"{folder} holds {before.name} and {after.name}, which are not one numbered "
                "series; keep only the slices of one stack and channel in it"
            )
        steps.append(sum(changes))
    if len(set(steps)) > 1:
        gap = steps.index(max(steps))
        raise InputError(f"{folder} lacks a slice between {paths[gap].name} and {paths[gap + 1].name}")
    return paths
