"""Triangle surfaces: the choice of reader, and the simple formats STL, OBJ and OFF."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ppmpy.geometry.files.contents import Choice, Contents, choose
from ppmpy.geometry.files.gmsh import read_gmsh
from ppmpy.geometry.files.imod import read_imod
from ppmpy.geometry.files.ply import read_ply
from ppmpy.geometry.files.polygons import Triangles, triangulate
from ppmpy.geometry.files.stream import GIB, damaged, format_suffix, open_bytes, reading, size_of
from ppmpy.geometry.files.text import plain
from ppmpy.geometry.files.vtk import read_vtk
from ppmpy.runtime.errors import InputError

MAX_SURFACE_BYTES = 2 * GIB

_FORMATS = {".stl": "STL", ".obj": "OBJ", ".ply": "PLY", ".off": "OFF", ".msh": "Gmsh", ".mod": "IMOD"}
_FORMATS |= {".vtk": "VTK", ".vtp": "VTK", ".vtu": "VTK", ".swc": "SWC"}
_STL_HEADER = 84
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def surface_format(path: str | os.PathLike[str]) -> str | None:
    """The format of surfaces, meshes or skeletons that the name stands for. The file is not opened."""
    return _FORMATS.get(format_suffix(Path(path)))


def is_surface_file(path: str | os.PathLike[str]) -> bool:
    return surface_format(path) is not None


def no_unit(path: Path) -> InputError:
    """The error for a file that states no unit, and is given none."""
    example = 'the size of a pixel, such as unit = "1.2 nm"' if surface_format(path) == "IMOD" else None
    example = example or 'unit = "um" or "nm"'
    return InputError(f"{path.name} does not say what its coordinates mean; add {example}")


@contextmanager
def file_bytes(path: Path, limit: int) -> Iterator[bytes]:
    """All of a file. A ValueError in the block says what is wrong with it."""
    with reading(path), open_bytes(path, unpacked_limit=limit) as stream, np.errstate(invalid="ignore"):
        if size_of(stream) > limit:
            raise InputError(
                f"{path} is larger than the limit of {limit / 2**20:g} MiB for {surface_format(path)} files; "
                "simplify it, or use the label image"
            )
        try:
            yield stream.read()
        except InputError:
            raise
        except (ValueError, LookupError) as error:
            raise damaged(path, f"read as {surface_format(path)}, {error}") from error


def read_surface(path: Path, labels: Choice = None) -> Contents:
    """The triangles of a file, or of those parts that ``labels`` names."""
    kind = surface_format(path)
    if kind == "SWC":
        raise InputError(f"{path} is an SWC skeleton, which has no triangles; read it with Skeleton")
    if kind is None:
        raise InputError(f"{path} is not a surface file; these end in {', '.join(_FORMATS)}")
    with file_bytes(path, MAX_SURFACE_BYTES) as data:
        if kind in _LABELLED:
            found = _LABELLED[kind](data, path, labels)
        else:
            choose(labels, [], path)
            found = read_vtk(data, path) if kind == "VTK" else Contents(*_PLAIN[kind](data, path))
    if not len(found.faces):
        raise InputError(f"{path} holds no faces; export a closed surface, not points or lines")
    return found


def read_triangles(path: str | os.PathLike[str]) -> Triangles:
    """Read vertices (n, 3) and faces (m, 3) as stored: nothing is merged, scaled or oriented."""
    return read_surface(Path(path))[:2]


def _lines(data: bytes) -> Iterator[list[bytes]]:
    """The words of each line that holds more than a comment."""
    for line in re.sub(rb"\\\r?\n", b" ", re.sub(rb"#[^\r\n]*", b"", plain(data))).splitlines():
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
    if claimed != len(data) and re.match(rb"\s*solid[^\0]*?(facet|endsolid)", plain(data), re.I):
        text = plain(data).lower()
        if text.rfind(b"endsolid") < text.rfind(b"endfacet") or b"endsolid" not in text:
            raise ValueError("it stops before its `endsolid`")
        loops = re.finditer(rb"outer\s+loop(.*?)(?:endloop|\Z)", text, re.S)
        corners = (corner for loop in loops for corner in loop[1].split(b"vertex")[1:])
        points = np.array([_point(corner.split()) for corner in corners])
    else:
        if claimed > len(data):
            raise ValueError(f"its header needs {claimed:,} bytes, but it holds {len(data):,}")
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
        raise ValueError(f"it promises {points:,} vertices and {faces:,} faces in {len(body):,} lines")
    polygons = body[points : points + faces]
    return triangulate(
        [_point(words) for words in body[:points]],
        [int(word) for words in polygons for word in words[1 : 1 + int(words[0])]],
        [int(words[0]) for words in polygons],
    )


_PLAIN: dict[str, Callable[[bytes, Path], Triangles]] = {
    "STL": _read_stl,
    "OBJ": _read_obj,
    "PLY": read_ply,
    "OFF": _read_off,
}
_LABELLED = {"Gmsh": read_gmsh, "IMOD": read_imod}
