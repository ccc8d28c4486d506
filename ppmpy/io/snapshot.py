"""Particles as a VTKHDF file, which ParaView opens."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.io.shared import Column, write_shared
from ppmpy.io.text import write_json
from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, offset_and_total
from ppmpy.runtime.rows import chunks

FORMAT_VERSION = 1
_VTK_VERTEX = 1


def write_snapshot(
    path: str | os.PathLike[str], particles: Particles, names: str | Sequence[str] = (), *, time: float = 0.0
) -> None:
    """Write positions, ids and the named properties of all ranks' particles to one file. Collective."""
    particles.agree_on_properties()
    names = [names] if isinstance(names, str) else names
    arrays = {"x": particles.x, "particle_id": particles.ids} | {name: particles[name] for name in names}
    write_points(path, particles.comm, [arrays], time)


def write_points(
    path: str | os.PathLike[str], comm: Comm, sets: Sequence[Mapping[str, np.ndarray]], time: float
) -> None:
    """Write sets of points, each with positions ``x`` and any arrays. What a set lacks is NaN. Collective."""
    count = sum(len(one["x"]) for one in sets)
    first, total = offset_and_total(comm, count)
    ends = count + (comm.rank == comm.size - 1)
    columns = {
        "Points": Column(count, float, (3,), _positions(sets)),
        "Connectivity": Column(count, np.int64, (), _counting(first, count)),
        "Offsets": Column(ends, np.int64, (), _counting(first, ends)),
        "Types": Column.of(np.full(count, _VTK_VERTEX, np.uint8)),
    }
    examples = {name: values for one in sets for name, values in one.items() if name != "x"}
    for name, example in examples.items():
        check_array_name(name)
        dtype: Any = np.uint8 if example.dtype == bool else example.dtype
        shape = (int(np.prod(example.shape[1:])),) if example.ndim > 1 else ()
        if any(name not in one or one[name].dtype != example.dtype for one in sets):
            dtype = np.float64  # holds NaN, and the values of every set
        if any(one[name].shape[1:] != example.shape[1:] for one in sets if name in one):
            raise InputError(
                f"one snapshot cannot hold a property {name!r} that has another shape in each set"
            )
        columns[f"PointData/{name}"] = Column(count, dtype, shape, _values(sets, name, shape))

    def describe(file: Any) -> None:
        root = describe_vtk(file, "UnstructuredGrid", time)
        for name in ("NumberOfPoints", "NumberOfCells", "NumberOfConnectivityIds"):
            root[name] = [total]

    write_shared(path, comm, {f"VTKHDF/{name}": column for name, column in columns.items()}, describe)


def check_array_name(name: str) -> None:
    if "." in name or "/" in name:
        raise InputError(f"VTK cannot read an array named {name!r}; use a name without '.' and '/'")


def describe_vtk(file: Any, kind: str, time: float) -> Any:
    """Mark an h5py file as VTKHDF, and return its root group."""
    file.attrs["ppmpy_snapshot_version"] = FORMAT_VERSION
    root = file.require_group("VTKHDF")
    root.attrs["Version"] = [2, 0]
    root.attrs["Type"] = np.bytes_(kind)  # VTK reads only fixed-length ASCII
    root["FieldData/TimeValue"] = [float(time)]
    return root


def write_series(path: Path, times: Mapping[str, float]) -> None:
    """The index from which ParaView learns each file's time: VTK ignores the time in a file of one step."""
    files = [{"name": name, "time": time} for name, time in times.items()]
    write_json(path, {"file-series-version": "1.0", "files": files})


def _counting(first: int, count: int) -> Iterator[np.ndarray]:
    return (np.arange(first + rows.start, first + rows.stop) for rows in chunks(count))


def _positions(sets: Sequence[Mapping[str, np.ndarray]]) -> Iterator[np.ndarray]:
    for one in sets:
        for rows in chunks(len(one["x"])):
            yield np.pad(one["x"][rows], ((0, 0), (0, 3 - one["x"].shape[1])))


def _values(
    sets: Sequence[Mapping[str, np.ndarray]], name: str, shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    for one in sets:
        for rows in chunks(len(one["x"])):
            yield one[name][rows] if name in one else np.full((rows.stop - rows.start, *shape), np.nan)
