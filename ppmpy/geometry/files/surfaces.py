"""Triangle surfaces: the choice of reader, and the simple formats STL, OBJ and OFF."""

import codecs
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ppmpy.geometry.files.ply import read_ply
from ppmpy.geometry.files.polygons import Triangles, triangulate
from ppmpy.geometry.files.stream import (
    GIB,
    damaged,
    format_suffix,
    open_bytes,
    reading,
    require_bytes,
    size_of,
)
from ppmpy.geometry.files.vtk import read_vtk
from ppmpy.runtime.errors import InputError

MAX_SURFACE_BYTES = 2 * GIB

_STL_HEADER = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def is_surface_file(path: str | os.PathLike[str]) -> bool:
    """Whether the name is that of a surface format. The file is not opened."""
    return format_suffix(Path(path)) in _READERS


def read_triangles(path: str | os.PathLike[str]) -> Triangles:
    """Read vertices (n, 3) and faces (m, 3) as stored: nothing is merged, scaled or oriented."""
    path = Path(path)
    if not is_surface_file(path):
        raise InputError(f"{path} is not a surface file; these end in {', '.join(_READERS)}")
    with reading(path), open_bytes(path, unpacked_limit=MAX_SURFACE_BYTES) as stream:
        if size_of(stream) > MAX_SURFACE_BYTES:
            raise InputError(
                f"{path} is larger than the limit of {MAX_SURFACE_BYTES / GIB:g} GiB for a "
                "surface; decimate it, or use the label image"
            )
        vertices, faces = _READERS[format_suffix(path)](stream.read(), path)
    if not len(faces):
        raise InputError(f"{path} holds no faces; export a closed surface, not points or lines")
    if faces.min() < 0 or faces.max() >= len(vertices):
        raise damaged(path, f"a face uses a vertex that is not among its {len(vertices):,}")
    if not np.isfinite(vertices).all():
        raise damaged(path, "a vertex has a coordinate that is not a finite number")
    return vertices, faces


def _plain(data: bytes) -> bytes:
    """Text without a byte-order mark, with one byte per digit."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _lines(data: bytes) -> Iterator[list[bytes]]:
    """The words of each line that holds more than a comment."""
    for line in re.sub(rb"\\\r?\n", b" ", re.sub(rb"#[^\r\n]*", b"", _plain(data))).splitlines():
        if words := line.split():
            yield words


def _point(words: list[bytes]) -> tuple[float, float, float]:
    try:
        return float(words[0]), float(words[1]), float(words[2])
    except (ValueError, IndexError):
        text = b" ".join(words)[:60].decode(errors="replace")
        raise ValueError(f"the vertex {text!r} is not three numbers with decimal points") from None


def _read_stl(data: bytes, path: Path) -> Triangles:
    count = int.from_bytes(data[80:_STL_HEADER], "little")
    claimed = _STL_HEADER + count * _STL_FACET.itemsize
    # Binary files may begin with "solid" too, so their length decides first.
    if claimed != len(data) and re.match(rb"\s*solid[^\0]*?(facet|endsolid)", _plain(data), re.I):
        text = _plain(data).lower()
        if text.rfind(b"endsolid") < text.rfind(b"endfacet") or b"endsolid" not in text:
            raise damaged(path, "it stops before its `endsolid`")
        loops = re.finditer(rb"outer\s+loop(.*?)(?:endloop|\Z)", text, re.S)
        corners = (corner for loop in loops for corner in loop[1].split(b"vertex")[1:])
        points = np.array([_point(corner.split()) for corner in corners])
    else:
        require_bytes(path, claimed, len(data))
        points = np.frombuffer(data, _STL_FACET, count, _STL_HEADER)["corners"].reshape(-1, 3)
    return triangulate(points, np.arange(len(points)), np.full(len(points) // 3, 3))


def _read_obj(data: bytes, path: Path) -> Triangles:
    vertices, corners, sizes = [], [], []
    for kind, *words in _lines(data):
        if kind == b"v":
            vertices.append(_point(words))
        elif kind == b"f":
            sizes.append(len(words))
            for word in words:
                # Numbers count from 1, or backwards from the latest vertex.
                number = int(word.partition(b"/")[0])
                corners.append(number - 1 if number >= 0 else len(vertices) + number)
    return triangulate(vertices, corners, sizes)


def _read_off(data: bytes, path: Path) -> Triangles:
    lines = list(_lines(data))
    keyword = re.match(rb"(ST)?C?N?OFF", lines[0][0]) if lines else None
    if keyword is None or b"BINARY" in lines[0]:
        raise InputError(f"{path} is not an OFF file in text form; export it as text, or as PLY")
    counts = b" ".join(lines[0])[keyword.end() :].split()
    counts, body = (counts, lines[1:]) if counts else (lines[1], lines[2:])
    points, faces = int(counts[0]), int(counts[1])
    if min(points, faces) < 0 or points + faces > len(body):
        raise damaged(path, f"it promises {points:,} vertices and {faces:,} faces in {len(body):,} lines")
    polygons = body[points : points + faces]
    return triangulate(
        [_point(words) for words in body[:points]],
        [int(word) for words in polygons for word in words[1 : 1 + int(words[0])]],
        [int(words[0]) for words in polygons],
    )


_READERS: dict[str, Callable[[bytes, Path], Triangles]] = {
    ".stl": _read_stl,
    ".obj": _read_obj,
    ".ply": read_ply,
    ".off": _read_off,
    ".vtk": read_vtk,
    ".vtp": read_vtk,
    ".vtu": read_vtk,
}
