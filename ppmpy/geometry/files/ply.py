"""PLY surfaces, as text or in either byte order, with polygons of any size."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.polygons import Triangles, triangulate
from ppmpy.runtime.errors import InputError

_C_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}
_C_TYPES |= {"int": "i4", "uint": "u4", "float": "f4", "double": "f8"}

_Columns = dict[str, NDArray[Any]]


class _Property(NamedTuple):
    name: str
    item: np.dtype[Any]
    length: np.dtype[Any] | None  # The type of a list's length; None for a single value.


def read_ply(data: bytes, path: Path) -> Triangles:
    """The vertices and faces of a PLY file."""
    header = re.match(rb"(?:\xef\xbb\xbf)?ply\s(.*?)end_header[ \t]*(?:\r\n|\n|\r)", data, re.S)
    if header is None:
        raise ValueError("it has no complete PLY header")
    text, elements = _parse_header(header[1].decode("latin-1"))
    body = data[header.end() :]
    if text:  # As doubles, text has the layout of a binary file.
        body = np.array(body.split(), dtype=np.float64).tobytes()
    found, offset = {}, 0
    for name, count, properties in elements:
        least = count * sum((p.item if p.length is None else p.length).itemsize for p in properties)
        if count < 0 or offset + least > len(body):
            raise ValueError(f"it is too short for the {count:,} {name} entries it promises")
        if count and properties:
            found[name], offset = _read_element(body, offset, count, properties)
    faces = found.get("face", {})
    key = next((key for key in ("vertex_indices", "vertex_index") if key in faces), None)
    if key is None or "vertex" not in found:
        raise InputError(f"{path} holds no faces; export a closed surface, not points or lines")
    vertices = np.stack([found["vertex"][axis] for axis in "xyz"], axis=1)
    return triangulate(vertices, faces[key], faces[f"{key} length"])


def _parse_header(header: str) -> tuple[bool, list[tuple[str, int, list[_Property]]]]:
    layout = "ascii"
    elements: list[tuple[str, int, list[_Property]]] = []

    def stored(name: str) -> np.dtype[Any]:
        order = ">" if layout == "binary_big_endian" else "<"
        kind = np.dtype(_C_TYPES.get(name, name)).newbyteorder(order)  # type: ignore[arg-type]
        return np.dtype(np.float64) if layout == "ascii" else kind

    for line in header.splitlines():
        match line.split():
            case ["format", name, *_]:
                layout = name
            case ["element", name, count]:
                elements.append((name, int(count), []))
            case ["property", "list", length, item, name]:
                elements[-1][2].append(_Property(name, stored(item), stored(length)))
            case ["property", item, name]:
                elements[-1][2].append(_Property(name, stored(item), None))
    return layout == "ascii", elements


def _read_element(body: bytes, offset: int, count: int, properties: list[_Property]) -> tuple[_Columns, int]:
    """All entries of one element: at once if their lists are as long as the first's."""
    first, _ = _read_entries(body, offset, 1, properties)
    layout = np.dtype([(name, values.dtype, values.shape) for name, values in first.items()])
    end = offset + count * layout.itemsize
    if end <= len(body):
        rows = np.frombuffer(body, layout, count, offset)
        lengths = [name for name in first if name.endswith(" length")]
        if all((rows[name] == first[name]).all() for name in lengths):
            return {name: rows[name].ravel() for name in first}, end
    return _read_entries(body, offset, count, properties)


def _read_entries(body: bytes, offset: int, count: int, properties: list[_Property]) -> tuple[_Columns, int]:
    pieces: dict[str, list[NDArray[Any]]] = {}

    def take(name: str, kind: np.dtype[Any], items: int) -> NDArray[Any]:
        nonlocal offset
        if items < 0 or offset + items * kind.itemsize > len(body):
            raise ValueError("it ends inside its list of faces")
        values = np.frombuffer(body, kind, items, offset)
        pieces.setdefault(name, []).append(values)
        offset += values.nbytes
        return values

    for _ in range(count):
        for name, item, length in properties:
            take(name, item, 1 if length is None else int(take(f"{name} length", length, 1)[0]))
    return {name: np.concatenate(p, dtype=p[0].dtype) for name, p in pieces.items()}, offset
