"""The meshes of a binary IMOD model, with its pixel size.

imodmodel misreads the older meshes that list normals and vertices in pairs, and needs pandas.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ppmpy.geometry.files.contents import Choice, Contents, Label, as_name, choose, listed
from ppmpy.geometry.files.polygons import Triangles, triangulate
from ppmpy.runtime.errors import InputError

_HEADER = struct.Struct(">8x 140x i 32x 3f 20x f i 16x")  # objects, scales, pixel size, unit
_OBJECT = struct.Struct(">64s 64x i 36x i 4x")  # name, contours, meshes
_MESH = struct.Struct(">i i I h 2x")  # points, length of the list, flags, time
_COARSE = 15 << 20  # flags of a copy at lower resolution, for display
_END, _END_POLYGON, _PAIRS, _VERTICES = -1, -22, -23, -25  # commands in a mesh's list
_MICRONS = {1: 1e6, 3: 1e9, -2: 1e4, -3: 1e3, -6: 1.0, -9: 1e-3, -10: 1e-4, -12: 1e-6}  # 0 means pixels
_WAY_OUT = "make closed meshes with `imodmesh -C`, or paint a label image with `imodmop -mask 1`"


@dataclass
class _Object:
    label: Label
    contours: int
    missing: int  # meshes that its header promises, and that have not come yet
    meshes: list[Triangles] = field(default_factory=list)
    times: set[int] = field(default_factory=set)


def read_imod(data: bytes, path: Path, wanted: Choice) -> Contents:
    """The meshes of the chosen objects, in pixels of the x and y axes."""
    if not b"IMODV1.2".startswith(data[:8]):
        raise InputError(f"{path} is not a binary IMOD model; open it in 3dmod, and save it from there")
    objects = _objects(data)
    count, *scales, pixel, power = _HEADER.unpack_from(data)
    if count != len(objects) or any(one.missing for one in objects):
        raise ValueError("it does not hold the objects and meshes that it promises")
    if not all(0 < scale < np.inf for scale in scales):
        raise ValueError(f"its axes have the scales {scales}")
    chosen = [objects[at] for at in choose(wanted, [one.label for one in objects], path)]
    bare = [one.label for one in chosen if not one.meshes and (one.contours or wanted is not None)]
    meshes = [(one.label.number, *mesh) for one in chosen for mesh in one.meshes]
    if not meshes or (bare and wanted is not None):
        which = f"only contours, and no mesh, for object {listed(bare)}" if bare else "no mesh"
        raise InputError(f"the IMOD model {path} has {which}; {_WAY_OUT}")
    if len({time for one in chosen for time in one.times} - {0}) > 1:
        raise InputError(f"the IMOD model {path} has meshes of several times; save the one that you want")
    numbers, vertices, faces = zip(*meshes, strict=True)
    starts = np.cumsum([0, *map(len, vertices)])
    return Contents(
        np.concatenate(vertices) * scales,
        np.concatenate([one + start for one, start in zip(faces, starts, strict=False)]),
        parts=np.repeat(numbers, list(map(len, faces))),
        unit=float(f"{pixel * _MICRONS[power]:.7g}") if power in _MICRONS and 0 < pixel < np.inf else None,
        labels=[one.label for one in objects if one.meshes],
        notes=[f"object {listed(bare)} has only contours, and is left out; {_WAY_OUT}"] if bare else [],
    )


def _objects(data: bytes) -> list[_Object]:
    objects: list[_Object] = []
    for kind, body in _chunks(data):
        if kind == b"OBJT":
            name, contours, meshes = _OBJECT.unpack(body)
            objects.append(_Object(Label(len(objects) + 1, as_name(name.split(b"\0")[0])), contours, meshes))
        elif kind == b"MESH":
            if not objects:
                raise ValueError("a mesh belongs to no object")
            points, length, flags, time = _MESH.unpack_from(body)
            objects[-1].missing -= 1
            commands = np.frombuffer(body, ">i4", length, _MESH.size + 12 * points)
            if not flags & _COARSE and len(corners := _corners(commands)):
                vertices = np.frombuffer(body, ">f4", 3 * points, _MESH.size).reshape(-1, 3)
                if corners.max() >= points:
                    raise ValueError(f"a mesh uses a vertex that is not among its {points:,}")
                used, corners = np.unique(corners, return_inverse=True)  # The other points are normals.
                objects[-1].meshes.append(triangulate(vertices[used], corners, [3] * (len(corners) // 3)))
                objects[-1].times.add(time)
    return objects


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    at = _HEADER.size
    while (kind := data[at : at + 4]) != b"IEOF":
        first, second = (int.from_bytes(data[at + n : at + n + 4], "big") for n in (4, 8))
        sizes = {
            b"OBJT": _OBJECT.size,
            b"CONT": 16 + 12 * first,
            b"MESH": _MESH.size + 12 * first + 4 * second,
        }
        start, at = at + 4, at + 4 + sizes.get(kind, 4 + first)
        if at > len(data):
            raise ValueError("it stops before its end mark")
        yield kind, memoryview(data)[start:at]


def _corners(commands: np.ndarray) -> np.ndarray:
    """The vertices of all triangles in a mesh's list, in which negative numbers are commands."""
    found, marks = [commands[:0]], np.flatnonzero(commands < 0)
    for start, end in zip(marks, np.r_[marks[1:], len(commands)], strict=False):
        if commands[start] == _END:
            break
        if commands[start] in (_PAIRS, _VERTICES):
            found.append(
                commands[start + 2 : end : 2] if commands[start] == _PAIRS else commands[start + 1 : end]
            )
        elif commands[start] != _END_POLYGON:
            raise ValueError(f"a mesh has the command {commands[start]}, which `imodmesh` does not write")
    return np.concatenate(found)
