"""The files that microscopes write, each as one array with its pixel size and time stamps."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ppmpy.geometry.files.slices import PICTURE_SUFFIXES, TIFF_SUFFIXES, open_folder, open_picture
from ppmpy.geometry.files.stack import Stack
from ppmpy.geometry.files.stream import GIB, format_suffix, open_bytes, optional_module, reading
from ppmpy.geometry.files.tiff import open_tiff
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.units import convert

MAX_MOVIE_BYTES = 8 * GIB
_VENDORS = (".czi", ".lif", ".nd2")
_CLOCKS = ("%Y:%m:%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y%m%d %H:%M:%S", "%Y-%m-%d %H:%M:%S")


class Series(NamedTuple):
    """An array as a file holds it.

    Attributes:
        axes: A letter for each: T, C, Z, Y, X, S for colours, or another.
        voxel: The sides in µm, by axis, as far as they are known.
        times: Of each step along T, in seconds; None if they are unknown.
    """

    values: np.ndarray
    axes: str
    voxel: dict[str, float]
    times: np.ndarray | None


def is_movie(path: Path) -> bool:
    return path.is_dir() or format_suffix(path) in TIFF_SUFFIXES + _VENDORS


def read_series(path: Path, series: str | None = None) -> Series:
    """``series`` chooses among several in a file: by its number from 1, or in a LIF file by its name too.

    A list with commas is joined, since Leica's FRAP wizard stores the frames before and after a bleach apart.
    """
    with reading(path):
        if path.is_dir():
            return _folder(path)
        names = [None] if series is None else [name.strip() for name in series.split(",")]
        if len(set(names)) < len(names):
            raise InputError(f"--series {series} names a series twice")
        parts = []
        for name in names:
            parts.append(_one_series(path, name))
            _check_size(path, [sum(part.values.nbytes for part in parts)], np.uint8)
        found = parts[0] if len(parts) == 1 else _join(path, series, parts)
        if format_suffix(path) == ".lif" and found.times is not None:  # Leica's stamps are dates.
            return found._replace(times=(found.times - found.times[0]).round(6))
        return found


def _one_series(path: Path, series: str | None) -> Series:
    with open_bytes(path, unpacked_limit=MAX_MOVIE_BYTES) as stream:
        if format_suffix(path) in TIFF_SUFFIXES:
            return _tiff(path, stream, series)
    return {".czi": _czi, ".lif": _lif, ".nd2": _nd2}[format_suffix(path)](path, series)


def _join(path: Path, series: str | None, parts: Sequence[Series]) -> Series:
    """One after the other. Their times are kept if they are on one clock, and else left to be stated."""
    arrays = [
        np.moveaxis(part.values, part.axes.index("T"), 0) if "T" in part.axes else part.values[None]
        for part in parts
    ]
    layouts = {
        (part.axes.replace("T", ""), one.shape[1:], one.dtype)
        for part, one in zip(parts, arrays, strict=True)
    }
    if len(layouts) > 1:
        raise InputError(f"{path}: the series {series} differ in size or channels, and cannot be joined")
    pixels = np.array([[part.voxel.get(axis, 0.0) for axis in "XY"] for part in parts])
    if not np.allclose(pixels, pixels[0], rtol=1e-3, atol=0):
        raise InputError(f"{path}: the series {series} differ in zoom; leave out that of the bleach itself")
    stamps = [part.times for part in parts if part.times is not None]
    times = np.concatenate(stamps) if len(stamps) == len(parts) else None
    if times is not None and times[-1] < times[0]:
        raise InputError(f"{path}: the series {series} are not in the order in which they were recorded")
    return Series(np.concatenate(arrays), "T" + parts[0].axes.replace("T", ""), parts[0].voxel, times)


def _check_size(path: Path, shape: Sequence[int], dtype: Any) -> None:
    if math.prod(map(int, shape)) * np.dtype(dtype).itemsize > MAX_MOVIE_BYTES:
        raise InputError(f"{path} is above the limit for a movie, {MAX_MOVIE_BYTES // GIB} GiB; crop it")


def _whole(path: Path, stack: Stack) -> np.ndarray:
    _check_size(path, stack.shape, stack.dtype)
    values = np.empty(stack.shape, stack.dtype.newbyteorder("="))
    rest = tuple(slice(0, n) for n in stack.shape[1:])
    step = 1 if stack.axes[0] not in "YX" else stack.shape[0]  # A reader's own copy then stays small.
    for first in range(0, stack.shape[0], step):
        values[first : first + step] = stack.read((slice(first, first + step), *rest))
    return values


def _tiff(path: Path, stream: Any, series: str | None) -> Series:
    import tifffile

    try:
        stack = open_tiff(path, stream, series)
    except InputError as error:
        raise InputError(str(error).replace("`dataset`", "--series")) from None
    values, axes = _whole(path, stack), stack.axes
    if "T" not in axes:  # ImageJ calls frames slices until it is told otherwise.
        long = [k for k, axis in enumerate(axes) if axis in "ZQ" and values.shape[k] > 1]
        axes = axes[: long[0]] + "T" + axes[long[0] + 1 :] if long else axes
    count = values.shape[axes.index("T")] if "T" in axes else 1
    stream.seek(0)
    with tifffile.TiffFile(stream, name=path.name) as tiff:
        times = _tiff_times(tiff, count, int(series or 1) - 1)
    return Series(values, axes, stack.voxel, times)


def _tiff_times(tiff: Any, count: int, series: int) -> np.ndarray | None:
    def seconds(number: Any, unit: str) -> float:
        return convert(f"{number} {unit}".replace("\\u00B5", "u"), "s", "a time")

    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")[series]
        stamps: dict[int, float] = {}
        for plane in pixels.findall("{*}Plane"):
            if plane.get("DeltaT"):
                stamps.setdefault(
                    int(plane.get("TheT", 0)), seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))
                )
        if len(set(stamps.values())) == count:
            return np.array([stamps[k] for k in sorted(stamps)])
        step = seconds(pixels.get("TimeIncrement", 0), pixels.get("TimeIncrementUnit", "s"))
    elif tiff.is_lsm:
        if len(found := np.ravel(tiff.lsm_metadata.get("TimeStamps", ()))) == count:
            return found
        step = tiff.lsm_metadata.get("TimeIntervall", 0)
    else:
        described = tiff.imagej_metadata or {}
        step = seconds(described.get("finterval", 0), described.get("tunit", "s"))
    return step * np.arange(count) if step > 0 else None


def _folder(folder: Path) -> Series:
    """One frame in each file: by their time stamps if those tell them apart, or else by the numbers in their names."""
    paths = [
        path
        for path in sorted(folder.iterdir())
        if format_suffix(path) in TIFF_SUFFIXES + PICTURE_SUFFIXES and not path.name.startswith(".")
    ]
    stamps = [_stamp(path) for path in paths]
    known = sorted((stamp, path) for stamp, path in zip(stamps, paths, strict=True) if stamp is not None)
    times = np.array([(stamp - known[0][0]).total_seconds() for stamp, _ in known])
    # Whole seconds are too coarse for quick frames, and may be when the files were saved.
    if len(paths) < 2 or len(known) < len(paths) or np.diff(times).min() < (1e-4 if (times % 1).any() else 5):
        stack = open_folder(folder)
        return Series(_whole(folder, stack), "T" + stack.axes[1:], stack.voxel, None)
    values = np.empty(0)
    for number, (_, path) in enumerate(known):
        with reading(path), open_bytes(path, unpacked_limit=MAX_MOVIE_BYTES) as stream:
            stack = (open_tiff if format_suffix(path) in TIFF_SUFFIXES else open_picture)(path, stream)
            if not number:
                _check_size(folder, (len(paths), *stack.shape), stack.dtype)
                values = np.empty((len(paths), *stack.shape), stack.dtype)
            if (stack.shape, stack.dtype) != (values.shape[1:], values.dtype):
                raise InputError(
                    f"{path} differs from {known[0][1].name} in size or type; keep one movie in a folder"
                )
            values[number] = _whole(path, stack)
    return Series(values, "T" + stack.axes.replace("T", "Q"), stack.voxel, times)


def _stamp(path: Path) -> datetime | None:
    import tifffile

    if path.suffix.lower() not in TIFF_SUFFIXES:
        return None
    with reading(path), tifffile.TiffFile(path) as tiff:
        text = str(tiff.pages.first.tags.valueof("DateTime", ""))
    for clock in _CLOCKS:
        with suppress(ValueError):
            return datetime.strptime(text, clock.replace("%S", "%S.%f") if "." in text else clock)
    return None


def _position(path: Path, count: int, series: str | None) -> int:
    """Which of several stage positions is meant."""
    if series is None and count == 1:
        return 0
    if series is None or not series.isdigit() or not 1 <= int(series) <= count:
        raise InputError(f"{path} holds {count} series; choose one with --series, counted from 1")
    return int(series) - 1


def _czi(path: Path, series: str | None) -> Series:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "file is pending update")  # Its writer did not finish.
        opened = optional_module("czifile", path).CziFile(path)
    with opened as czi:
        _check_size(path, czi.shape, czi.dtype)
        values, axes, text = czi.asarray(max_workers=1), czi.axes, czi.metadata()
        stamps = [one.data() for one in czi.attachments() if one.attachment_entry.name == "TimeStamps"]
    if "S" in axes:  # scenes
        values = values.take([_position(path, values.shape[axes.index("S")], series)], axes.index("S"))
    distances = ElementTree.fromstring(text).findall(".//Scaling/Items/Distance")
    voxel = {one.get("Id", ""): 1e6 * float(one.findtext("Value") or 0) for one in distances}
    fits = stamps and "T" in axes and len(stamps[0]) == values.shape[axes.index("T")]
    return Series(
        values, axes.replace("S", "Q").replace("0", "S"), voxel, np.array(stamps[0]) if fits else None
    )


def _lif(path: Path, series: str | None) -> Series:
    with optional_module("liffile", path).LifFile(path) as lif:
        images = list(lif.images)
        chosen = [one for one in images if "T" in one.sizes] or images
        if series is not None:
            chosen = [one for k, one in enumerate(images, 1) if series in (str(k), one.name)]
        if len(chosen) != 1:
            listed = ", ".join(f"{k} {one.name!r}" for k, one in enumerate(images[:30], 1))
            raise InputError(
                f"{path} holds the series {listed}; choose with --series, such as 2, or 1,3 to join two"
            )
        (image,) = chosen
        _check_size(path, image.shape, image.dtype)
        voxel = {a: 1e6 * abs(x[1] - x[0]) for a, x in image.coords.items() if a in "XYZ" and len(x) > 1}
        times, stamps, count = image.coords.get("T"), image.timestamps, image.sizes.get("T", 1)
        if stamps is not None and len(stamps) and len(stamps) % count == 0:  # There is one for each plane.
            times = stamps[:: len(stamps) // count].astype("datetime64[us]").astype(np.int64) / 1e6
        return Series(image.asarray(), "".join(axis[0] for axis in image.sizes), voxel, times)


def _nd2(path: Path, series: str | None) -> Series:
    with optional_module("nd2", path).ND2File(path) as file:
        _check_size(path, file.shape, file.dtype)
        position = _position(path, file.sizes.get("P", 1), series)
        values, axes = file.asarray(position if "P" in file.sizes else None), "".join(file.sizes)
        if file.is_legacy:
            return Series(values, axes, {}, None)
        calibrated = file.metadata.channels[0].volume.axesCalibrated
        voxel = {
            a: size for a, size, known in zip("XYZ", file.voxel_size(), calibrated, strict=True) if known
        }
        firsts: dict[int, int] = {}
        for number, index in enumerate(file.loop_indices):
            if index.get("P", 0) == position:
                firsts.setdefault(index.get("T", 0), number)
        times = [
            file.frame_metadata(number).channels[0].time.relativeTimeMs / 1e3 for number in firsts.values()
        ]
    return Series(values, axes, voxel, np.array(times))
