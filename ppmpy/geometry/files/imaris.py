"""Imaris files: HDF5 with an array for each resolution, time point and channel."""

import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.containers import hdf5_array, hdf5_source, open_hdf5
from ppmpy.geometry.files.hdf5 import hdf5_file
from ppmpy.geometry.files.stack import Index, Stack
from ppmpy.geometry.files.stream import damaged
from ppmpy.runtime.errors import InputError

_FINEST = "DataSet/ResolutionLevel 0"


def open_imaris(path: Path, stream: BinaryIO, dataset: str | None) -> Stack:
    """The finest resolution. ``dataset`` is a time point, counted from 1, or the path of one array."""
    source = hdf5_source(path, stream)
    with hdf5_file(source) as file:
        if _FINEST not in file:
            return open_hdf5(path, stream, dataset)
        groups = _channels(path, file, dataset)
        channels = [hdf5_array(path, source, group["Data"]) for group in groups]
        first = channels[0]
        # The arrays are padded to whole chunks.
        shape = tuple(int(_text(groups[0], f"ImageSize{axis}") or 0) for axis in "ZYX")
        for one in channels:
            if one.dtype != first.dtype or not all(0 < n <= m for n, m in zip(shape, one.shape, strict=True)):
                raise damaged(path, f"an array of {one.shape} values of {one.dtype} is said to hold {shape}")
        info = file.get("DataSetInfo/Image", file)
        ends = [[float(_text(info, f"Ext{end}{k}") or "nan") for end in ("Min", "Max")] for k in range(3)]
        unit = _text(info, "Unit")

    def read(index: Index) -> NDArray[Any]:
        return np.stack([channel.read(index[1:]) for channel in channels[index[0]]])

    chunk = first.chunk and (1, *first.chunk)
    stack = Stack((len(channels), *shape), "SZYX", first.dtype, read, chunk=chunk)
    lengths = {axis: abs(b - a) / n for axis, (a, b), n in zip("XYZ", ends, shape[::-1], strict=True)}
    stack.calibrate(lengths, dict.fromkeys("XYZ", unit), "the Imaris metadata")
    return stack


def _channels(path: Path, file: Any, dataset: str | None) -> list[Any]:
    if dataset and re.fullmatch(r"/?DataSet.*/Data", dataset) and dataset in file:
        return [file[dataset].parent]
    times = _numbered(file[_FINEST], "TimePoint")
    number = "1" if dataset is None and len(times) == 1 else dataset
    if str(number) not in map(str, range(1, len(times) + 1)):
        raise InputError(f"{path} holds the time points 1 to {len(times)}; choose one with `dataset`")
    return _numbered(times[int(str(number)) - 1], "Channel")


def _numbered(group: Any, kind: str) -> list[Any]:
    count = sum(name.startswith(kind) for name in group)
    return [group[f"{kind} {k}"] for k in range(max(count, 1))]


def _text(node: Any, name: str) -> str:
    """An attribute, which Imaris stores as an array of single characters."""
    parts = np.ravel(node.attrs.get(name, [])).tolist()
    text = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return text.replace(b"\xc2\xb5", b"\xb5").decode("latin-1").strip("\0 ")
