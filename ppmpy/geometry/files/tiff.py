"""TIFF stacks, plain or from ImageJ, OME or Zeiss, read strip by strip or tile by tile."""

import itertools
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.raw import mapped
from ppmpy.geometry.files.stack import Index, Stack, check_chunk, in_micrometres
from ppmpy.geometry.files.stream import damaged, require_bytes, size_of
from ppmpy.runtime.errors import InputError

_FINEST_PRINT_PIXEL = 10.0  # µm; a coarser plain resolution tag is a printer's, such as 72 dpi.


def open_tiff(path: Path, stream: BinaryIO, series_number: str | None = None) -> Stack:
    """One image of a TIFF file. ``series_number`` counts from 1."""
    import tifffile

    with _strictly(path):
        # Its place on disk lets the library find the other files of an OME set.
        name = str(path) if path.suffix.lower() != ".gz" else path.stem
        tiff = tifffile.TiffFile(stream, name=name)
        parts = _choose_series(path, tiff, series_number)
        series, key = parts[0], parts[0].keyframe
        shape, axes = tuple(series.shape), str(series.axes)
        if len(parts) > 1:
            shape, axes = (len(parts), *shape), "Z" + axes
        if tiff.is_imagej:
            promised = (tiff.imagej_metadata or {}).get("images", 1)
            if promised > math.prod(shape) // key.size * key.samplesperpixel:
                raise damaged(path, f"it holds fewer than the {promised} slices it promises")
        chunk = None
        if len(parts) == 1 and series.dataoffset is not None and not series.is_multifile:
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            read = mapped(path, stream, series.dataoffset, shape, dtype)
        else:
            pages = _Pages(path, size_of(stream), [page for s in parts for page in s], shape)
            read, chunk = pages.read, pages.chunk
    if key.planarconfig == 2:  # Planes of colour, as which a stack of three slices is often saved.
        axes = axes.replace("S", "C")
    axes = re.sub("[^XYZTCS]", "Q", axes)
    voxel, source = _calibration(tiff, key, int(series_number or 1) - 1)
    inverted = key.bitspersample == 1 and key.photometric == 0
    return Stack(shape, axes, series.dtype, read, voxel, source, [], inverted, chunk)


@contextmanager
def _strictly(path: Path) -> Iterator[None]:
    """Refuse the damage that tifffile only logs, before it returns the slices that are left."""
    complaints: list[str] = []

    def intercept(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if re.search("invalid.* offset|corrupt|missing|failed to|no pages", text):
            complaints.append(re.sub(r"<[^>]*> ", "", text))
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if complaints:
        raise damaged(path, complaints[0])


def _choose_series(path: Path, tiff: Any, number: str | None) -> list[Any]:
    """The series to read: one, or the slices of a stack that was written one at a time."""
    found = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not found:
        raise damaged(path, "it holds no image")
    if number is not None and number.isdigit() and 1 <= int(number) <= len(found):
        return [found[int(number) - 1]]
    alike = len({(series.shape, series.dtype, series.keyframe.hash) for series in found}) == 1
    slices = alike and found[0].shape == found[0].keyframe.shape and not tiff.is_ome
    if number is None and (len(found) == 1 or slices):
        return list(found)
    listed = ", ".join(f'"{i}" {series.shape}' for i, series in enumerate(found[:20], 1))
    raise InputError(f"{path} holds the images {listed}; choose one with `dataset`")


class _Pages:
    """Blocks of a stack whose pages are compressed or scattered."""

    def __init__(self, path: Path, size: int, pages: list[Any], shape: tuple[int, ...]) -> None:
        if any(page is None for page in pages):
            raise damaged(path, "some of its slices are missing")
        self._pages = pages
        self._key = key = pages[0].keyframe
        self._shape = shape
        # Axes of length 1 may stand anywhere; the last of the others are those of a page.
        long_axes = [axis for axis, n in enumerate(shape) if n > 1]
        inner = [axis for axis, n in enumerate(key.shaped) if n > 1]
        split = len(long_axes) - len(inner)
        self._outer = long_axes[:split]
        self._inner = dict(zip(inner, long_axes[split:], strict=True))
        if math.prod(shape[axis] for axis in self._outer) != len(pages):
            raise damaged(path, f"it has {len(pages)} pages for the shape {shape}")
        # In the order of a page's own axes: colour planes, depth, rows, columns, colours.
        tile = (key.tiledepth, key.tilelength, key.tilewidth)
        strip = (1, min(key.rowsperstrip, key.imagelength), key.imagewidth)
        self._piece = (1, *(tile if key.is_tiled else strip), key.shaped[4])
        self._grid = [-(-n // step) for n, step in zip(key.shaped, self._piece, strict=True)]
        check_chunk(path, self._piece[1:4], key.dtype)
        for page in pages:
            if len(page.dataoffsets) < math.prod(self._grid):
                raise damaged(path, "a slice lacks some of its strips")
            end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
            own = page.parent is key.parent
            require_bytes(path, end, size if own else page.parent.filehandle.size)
        steps = {axis: self._piece[inner] for inner, axis in self._inner.items()}
        self.chunk = tuple(steps.get(axis, 1) for axis in range(len(shape)))

    def read(self, index: Index) -> NDArray[Any]:
        """Unpack only the strips or tiles that the block touches."""
        window = [index[self._inner[a]] if a in self._inner else slice(0, 1) for a in range(5)]
        numbers = np.arange(len(self._pages)).reshape([self._shape[a] for a in self._outer])
        numbers = np.ravel(numbers[tuple(index[axis] for axis in self._outer)])
        block = np.zeros((len(numbers), *(w.stop - w.start for w in window)), self._key.dtype)
        spans = zip(window, self._piece, strict=True)
        for place in itertools.product(*(range(w.start // n, -(-w.stop // n)) for w, n in spans)):
            source, target = [], []
            for w, at, n in zip(window, place, self._piece, strict=True):
                start, stop = max(w.start, at * n), min(w.stop, (at + 1) * n)
                source.append(slice(start - at * n, stop - at * n))
                target.append(slice(start - w.start, stop - w.start))
            segment = int(np.ravel_multi_index(place, self._grid))
            for plane, number in zip(block, numbers, strict=True):
                if (piece := self._unpack(self._pages[number], segment)) is not None:
                    plane[tuple(target)] = piece[np.newaxis][tuple(source)]
        return block.reshape([part.stop - part.start for part in index])

    def _unpack(self, page: Any, segment: int) -> Any:
        if not page.databytecounts[segment]:
            return None
        handle = page.parent.filehandle
        was_closed = handle.closed
        handle.open()
        handle.seek(page.dataoffsets[segment])
        packed = handle.read(page.databytecounts[segment])
        if was_closed:
            handle.close()
        return page.keyframe.decode(packed, segment, jpegtables=page.jpegtables)[0]


def _calibration(tiff: Any, page: Any, series: int) -> tuple[dict[str, float], str]:
    """Voxel sizes in µm by axis, and where they stand."""
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")[series]
        voxel = {
            axis: in_micrometres(float(size), pixels.get(f"PhysicalSize{axis}Unit", "um"))
            for axis in "XYZ"
            if (size := pixels.get(f"PhysicalSize{axis}"))
        }
        return ({} if set(voxel.values()) == {1} else voxel), "the OME metadata"
    if tiff.is_lsm:
        return {a: tiff.lsm_metadata[f"VoxelSize{a}"] * 1e6 for a in "XYZ"}, "the LSM metadata"
    sizes = {}
    for axis in "XY":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        if pixels:
            sizes[axis] = length / pixels
    described = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    if "unit" in described:
        if isinstance(described.get("spacing"), int | float):
            sizes["Z"] = abs(described["spacing"])
        units = {axis: described.get(f"{axis.lower()}unit", described["unit"]) for axis in sizes}
        voxel = {axis: in_micrometres(size, str(units[axis])) for axis, size in sizes.items()}
        return voxel, "the ImageJ description"
    unit = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}.get(page.resolutionunit, math.inf)
    voxel = {axis: size * unit for axis, size in sizes.items() if size != 1}
    return {a: size for a, size in voxel.items() if size < _FINEST_PRINT_PIXEL}, "the TIFF header"
