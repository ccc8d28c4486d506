"""Gmsh meshes of versions 2.2 and 4.1, text or binary. A volume mesh gives its boundary.

meshio would allocate whatever a header claims, and cannot read a mesh of which only a part is in groups.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppmpy.geometry.files.cells import boundary, distinct, solids
from ppmpy.geometry.files.contents import Choice, Contents, Label, as_name, choose
from ppmpy.geometry.files.polygons import triangulate
from ppmpy.geometry.files.text import plain
from ppmpy.runtime.errors import InputError

#: For each dimension and number of corners, the types of element and their numbers of nodes.
_SHAPES = {
    (0, 1): {15: 1},
    (1, 2): {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    (2, 3): {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    (2, 4): {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    (3, 4): {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    (3, 5): {7: 5, 19: 13, 14: 14},
    (3, 6): {6: 6, 18: 15, 13: 18},
    (3, 8): {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
}
_TYPES = {kind: (*shape, nodes) for shape, kinds in _SHAPES.items() for kind, nodes in kinds.items()}
_RUN = 1024  # elements of version 2.2 that are tried at once, in the hope that they are alike
_WAY_OUT = "save it again with `gmsh FILE -save -format msh41 -o NEW.msh`"


class Block(NamedTuple):
    """Elements of one type in the same physical groups. Their ``nodes`` begin with the corners."""

    dimension: int
    corners: int
    groups: list[int]
    nodes: np.ndarray


class Elements(NamedTuple):
    """A whole file. ``names`` are by the dimension and number of the group."""

    vertices: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str | None]


def read_gmsh(data: bytes, path: Path, wanted: Choice) -> Contents:
    """The boundary of the chosen volumes, or else the chosen surfaces."""
    vertices, blocks, names = parse_gmsh(data, path)
    groups = {(one.dimension, group) for one in blocks if one.dimension > 1 for group in one.groups}
    keys = sorted(groups, key=lambda key: (-key[0], key[1]))
    labels = [Label(key[1], names.get(key)) for key in keys]
    top = dimension = max([2, *(one.dimension for one in blocks)])
    if wanted is not None:
        chosen = {keys[at] for at in choose(wanted, labels, path)}
        dimension, *others = {key[0] for key in chosen}
        if others:
            raise InputError(f"`labels` names both volumes and surfaces of {path}; choose only one kind")
        blocks = [one for one in blocks if any((one.dimension, group) in chosen for group in one.groups)]
    if not (blocks := [one for one in blocks if one.dimension == dimension]):
        return Contents(*triangulate([], [], []))
    cells = [  # Version 2.2 repeats an element for each of its groups.
        distinct(np.concatenate([one.nodes[:, :size] for one in blocks if one.corners == size]))
        for size in sorted({one.corners for one in blocks})
    ]
    corners = np.concatenate([one.ravel() for one in cells])
    sizes = np.concatenate([np.full(len(one), one.shape[1]) for one in cells])
    vertices, faces = triangulate(vertices, *(boundary(cells) if dimension == 3 else (corners, sizes)))
    curved = any(one.nodes.shape[1] > one.corners for one in blocks)
    return Contents(
        vertices,
        faces,
        parts=solids(vertices, corners, sizes)[faces[:, 0]] if dimension == 3 else None,
        labels=[label for label, key in zip(labels, keys, strict=True) if key[0] == top],
        notes=["its elements of higher order are taken as flat between their corners"] if curved else [],
    )


class _Numbers:
    """The numbers of one section in turn, from text or from binary data."""

    def __init__(self, data: bytes, start: int, end: int, binary: dict[str, str] | None) -> None:
        self.binary = binary
        self.rest: Any = memoryview(data)[start:end] if binary else np.fromstring(data[start:end], sep=" ")

    def take(self, kind: Any, count: int, *, peek: bool = False) -> np.ndarray:
        """Of the kind ``int``, ``size`` or ``double``, or binary records. A peek may get fewer."""
        stored = np.dtype(self.binary.get(kind, kind) if self.binary else float)
        width = stored.itemsize if self.binary else 1
        if not peek and not 0 <= count * width <= len(self.rest):
            raise ValueError(f"a section is too short for the {count:,} numbers that it promises")
        piece = self.rest[: min(count, len(self.rest) // width) * width]
        self.rest = self.rest if peek else self.rest[count * width :]
        values = np.frombuffer(piece, stored) if self.binary else piece
        if kind not in ("int", "size"):
            return values
        if not self.binary and not ((np.abs(values) < 2**53) & (values == np.round(values))).all():
            raise ValueError("a count or a tag is not a whole number")
        return values.astype(np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def finish(self) -> None:
        if len(bytes(self.rest).strip() if self.binary else self.rest):
            raise ValueError("a section holds more than it promises")


def parse_gmsh(data: bytes, path: Path) -> Elements:
    """All nodes, elements and names, with the elements' nodes as rows of the vertices."""
    data = plain(data)
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*(?:\r\n|\n|\r)", data)
    if header is None:
        raise InputError(
            f"{path} has no Gmsh header; if it is a mesh of Fluent or another program, export it as STL or VTK"
        )
    old = header[1] in (b"2", b"2.0", b"2.1", b"2.2")
    if not old and header[1] != b"4.1":
        raise InputError(
            f"{path} is a Gmsh mesh of version {as_name(header[1][:9])!r}, not 2.2 or 4.1; {_WAY_OUT}"
        )
    order = ">" if data.startswith(b"\0\0\0\1", header.end()) else "<"
    kinds = {"int": f"{order}i4", "size": f"{order}u{int(header[3])}", "double": f"{order}f8"}
    binary = kinds if header[2] == b"1" else None
    nodes: list[tuple[np.ndarray, np.ndarray]] = []
    blocks: list[Block] = []
    names: dict[tuple[int, int], str | None] = {}
    groups: dict[tuple[int, int], list[int]] = {}
    for name, start, end in _sections(data, header.start()):
        if name == b"PhysicalNames":
            found = re.findall(rb'(\d)[ \t]+(\d+)[ \t]+"([^\r\n]*)"', data[start:end])
            names |= {(int(dimension), int(tag)): as_name(text) for dimension, tag, text in found}
        elif name in (b"Entities", b"PartitionedEntities", b"Nodes", b"Elements"):
            count = 0
            if old and (line := re.match(rb"\s*(\d+)[ \t]*(?:\r\n|\n|\r)", data[start : start + 99])):
                count, start = int(line[1]), start + line.end()
            numbers = _Numbers(data, start, end, binary)
            if name == b"Nodes":
                nodes += [_old_nodes(numbers, count)] if old else _nodes(numbers)
            elif name == b"Elements":
                blocks += _old_elements(numbers, count) if old else _elements(numbers, groups)
            else:
                groups |= _entities(numbers, partitioned=name != b"Entities")
            numbers.finish()
    if not nodes or not blocks:
        raise ValueError("it has no nodes or no elements")
    tags, vertices = map(np.concatenate, zip(*nodes, strict=True))
    tags, rows = np.unique(tags, return_index=True)
    for block in blocks:
        places = np.searchsorted(tags, block.nodes)
        if places.max() >= len(tags) or (tags[places] != block.nodes).any():
            raise ValueError("an element uses a node that it does not hold")
        block.nodes[:] = rows[places]
    if len(tags) < len(vertices):
        raise ValueError("two nodes have the same tag")
    return Elements(vertices, blocks, names)


def _sections(data: bytes, at: int) -> Iterator[tuple[bytes, int, int]]:
    """The name of each section, and where its body starts and ends."""
    while opening := re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r|\Z)").search(data, at):
        if (end := data.find(b"$End" + opening[1], opening.end())) < 0:
            raise ValueError(f"it stops within the section ${opening[1][:40].decode()}")
        yield opening[1], opening.end(), end
        at = end + 4


def _type(number: int) -> tuple[int, int, int]:
    """An element's dimension, and its numbers of corners and nodes."""
    if number not in _TYPES:
        raise ValueError(f"it has elements of the unknown type {number} (those of order 1 and 2 are known)")
    return _TYPES[number]


def _entities(numbers: _Numbers, *, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))
    groups = {}
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, parent = numbers.one("int"), dimension
            if partitioned:
                parent = numbers.take("int", 2)[0]
                numbers.take("int", numbers.one("size"))
            numbers.take("double", 6 if dimension else 3)
            # A sign gives the orientation, and the cut between partitions has the groups of its volume.
            found = np.abs(numbers.take("int", numbers.one("size"))).tolist()
            groups[dimension, tag] = found if parent == dimension else []
            if dimension:
                numbers.take("int", numbers.one("size"))
    return groups


def _nodes(numbers: _Numbers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        tags, width = numbers.take("size", numbers.one("size")), 3 + (dimension if parametric else 0)
        yield tags, numbers.take("double", len(tags) * width).reshape(-1, width)[:, :3]


def _elements(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(numbers.take("size", 4)[0]):
        _, entity, kind = numbers.take("int", 3).tolist()
        dimension, corners, nodes = _type(kind)
        rows = numbers.take("size", numbers.one("size") * (1 + nodes)).reshape(-1, 1 + nodes)
        if len(rows):
            yield Block(dimension, corners, groups.get((dimension, entity), []), rows[:, 1:])


def _old_nodes(numbers: _Numbers, count: int) -> tuple[np.ndarray, np.ndarray]:
    if numbers.binary:
        rows = numbers.take(f"{numbers.binary['int']},(3,){numbers.binary['double']}", count)
        return rows["f0"], rows["f1"]
    rows = numbers.take("double", 4 * count).reshape(-1, 4)
    return rows[:, 0], rows[:, 1:]


def _old_elements(numbers: _Numbers, count: int) -> Iterator[Block]:
    """A row of text is (id, type, number of tags, tags, nodes), and the first tag is the group.

    Binary rows are (id, tags, nodes), after a header (type, rows, number of tags), which Gmsh gives each row.
    """
    while count > 0:
        head = numbers.take("int", 3, peek=True).tolist()
        if len(head) < 3 or head[2] < 0:
            raise ValueError(f"it lacks {count:,} of the elements that it promises")
        dimension, corners, nodes = _type(head[0 if numbers.binary else 1])
        if numbers.binary and head[1] != 1:
            numbers.take("int", 3)
            width, run = 1 + head[2] + nodes, head[1]
        else:
            width, same = (4 if numbers.binary else 3) + head[2] + nodes, slice(0 if numbers.binary else 1, 3)
            ahead = numbers.take("int", min(count, _RUN) * width, peek=True)
            alike = (ahead[: len(ahead) // width * width].reshape(-1, width)[:, same] == head[same]).all(
                axis=1
            )
            run = max(int(alike.cumprod().sum()), 1)
        rows = numbers.take("int", run * width).reshape(-1, width)
        group = rows[:, width - nodes - head[2]] * (head[2] > 0)
        for one in np.unique(group).tolist():
            yield Block(dimension, corners, [abs(one)] if one else [], rows[group == one, -nodes:])
        count -= run
