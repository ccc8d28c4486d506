"""Mesh fields as a VTKHDF image, which ParaView opens."""

import os
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ppmpy.io.shared import Column, write_shared
from ppmpy.io.snapshot import check_array_name, describe_vtk
from ppmpy.mesh.field import Field
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.route import Route


def write_fields(path: str | os.PathLike[str], fields: Mapping[str, Field], *, time: float = 0.0) -> None:
    """Write fields of one mesh, by name, to one file. A vector in 2D gets a third component of 0. Collective."""
    if len({repr(field.mesh) for field in fields.values()}) != 1:
        raise InputError(f"a file holds one or more fields of one mesh, which {list(fields)} are not")
    mesh, columns = next(iter(fields.values())).mesh, {}
    for name, field in fields.items():
        check_array_name(name)
        values = _last_axis_slab(field)
        if mesh.box.dimension == 2 and field.components == (2,):
            values = np.pad(values, [(0, 0)] * 2 + [(0, 1)])
        columns[f"VTKHDF/PointData/{name}"] = Column.of(values if field.components else values[..., 0])
    missing = 3 - mesh.box.dimension

    def describe(file: Any) -> None:
        root = describe_vtk(file, "ImageData", time)
        root.attrs["WholeExtent"] = [end for n in mesh.shape + (1,) * missing for end in (0, n - 1)]
        root.attrs["Origin"] = [*(mesh.box.lower + mesh.spacing / 2), *[0.0] * missing]
        root.attrs["Spacing"] = [*mesh.spacing, *[1.0] * missing]
        root.attrs["Direction"] = np.eye(3).ravel()

    write_shared(path, mesh.comm, columns, describe)


def _last_axis_slab(field: Field) -> np.ndarray:
    """This rank's share of the values in VTK's order, [z, y, x, component], cut along the first of those."""
    mesh, comm, width = field.mesh, field.mesh.comm, prod(field.components)
    if mesh.box.dimension == 1:
        return field.values.reshape(-1, width)
    # Each rank gets the same stretch of every line along the last axis; the lines are padded to fit.
    lines, length = prod(mesh.block[:-1]), mesh.shape[-1]
    stretch = -(-length // comm.size)
    pieces = np.zeros((lines, comm.size * stretch, width))
    pieces[:, :length] = field.values.reshape(lines, length, width)
    route = Route(comm, np.tile(np.arange(comm.size), lines))
    places = np.ravel_multi_index(np.ix_(*mesh.layout.indices()[:-1]), mesh.shape[:-1], order="F")
    order = np.argsort(route.send(np.repeat(places.ravel(), comm.size)))
    slab = route.send(pieces.reshape(-1, stretch, width))[order, : max(length - comm.rank * stretch, 0)]
    return slab.swapaxes(0, 1).reshape(slab.shape[1], *mesh.shape[-2::-1], width)
