"""One HDF5 file written by all ranks, without parallel HDF5.

Rank 0 lays the file out with contiguous datasets and tells the others where each begins; then every rank
writes its rows there with MPI-IO.
"""

import contextlib
import errno
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ppmpy.io.atomic import explained, partial_name, publish
from ppmpy.runtime import route
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective, on_root


class Column(NamedTuple):
    """This rank's ``rows`` of a dataset, each of shape ``row_shape``, handed over piece by piece."""

    rows: int
    dtype: DTypeLike
    row_shape: tuple[int, ...]
    pieces: Iterable[np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> "Column":
        return cls(len(values), values.dtype, values.shape[1:], [values])


def write_shared(
    path: str | os.PathLike[str],
    comm: Comm,
    columns: Mapping[str, Column],
    describe: Callable[[Any], None],
    *,
    durable: bool = False,
    libver: str = "v108",
) -> None:
    """Write each column as a dataset, with the ranks' rows in rank order. Collective.

    ``describe(file)`` adds attributes and small datasets to the h5py file, on rank 0. The file replaces
    ``path`` only once it is complete and, if ``durable``, on the disk.
    """
    path = Path(path).absolute()
    partial = partial_name(path)
    counts = np.array([column.rows for column in columns.values()], np.int64)
    totals, firsts = allreduce(comm, counts), np.zeros_like(counts)
    comm.Scan(counts, firsts)
    try:
        offsets = on_root(comm, lambda: _lay_out(path, columns, totals, describe, libver))
        with collective(comm), _mpi_errors(path), contextlib.chdir(path.parent):
            file = MPI.File.Open(comm, partial.name, MPI.MODE_WRONLY)  # fails on all ranks or none
        try:
            with collective(comm), _mpi_errors(path):
                for column, offset, first in zip(columns.values(), offsets, firsts - counts, strict=True):
                    _write(file, column, offset + int(first) * _row_bytes(column))
            if durable:
                with collective(comm), _mpi_errors(path):
                    file.Sync()
        finally:
            with collective(comm), _mpi_errors(path):
                file.Close()
        with collective(comm), explained(path):
            if comm.rank == 0:
                publish(partial, path)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                partial.unlink()


def _row_bytes(column: Column) -> int:
    return np.dtype(column.dtype).itemsize * prod(column.row_shape)


def _write(file: MPI.File, column: Column, position: int) -> None:
    end, status = position + column.rows * _row_bytes(column), MPI.Status()
    for piece in column.pieces:
        raw = np.ascontiguousarray(piece, column.dtype).reshape(-1).view(np.uint8)
        for start in range(0, len(raw), route.MAX_MESSAGE_BYTES):
            part = raw[start : start + route.MAX_MESSAGE_BYTES]
            file.Write_at(position, part, status)
            if status.Get_count(MPI.BYTE) != len(part):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            position += len(part)
    assert position == end, "a column gave another number of rows than it announced"


@contextlib.contextmanager
def _mpi_errors(path: Path) -> Iterator[None]:
    with explained(path):
        try:
            yield
        except MPI.Exception as error:
            raise OSError(errno.EIO, error.Get_error_string().splitlines()[-1].rpartition("): ")[2]) from None


def _lay_out(
    path: Path,
    columns: Mapping[str, Column],
    totals: np.ndarray,
    describe: Callable[[Any], None],
    libver: str,
) -> list[int]:
    import h5py

    skeleton, offsets = _Skeleton(), []
    with h5py.File(skeleton, "w", libver=(libver, "v110")) as file:
        for (name, column), total in zip(columns.items(), totals, strict=True):
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = (total, *column.row_shape)
            dataset = file.create_dataset(name, shape, column.dtype, dcpl=early, fill_time="never")
            offsets.append(dataset.id.get_offset() or 0)
        describe(file)
    with explained(path), partial_name(path).open("wb") as target:
        target.truncate(skeleton.size)
        for position, content in skeleton.writes:
            target.seek(position)
            target.write(content)
    return offsets


class _Skeleton(io.RawIOBase):
    """A sparse file in memory. HDF5 never touches the disk, so it needs no locks and meets no full disk."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        content = bytes(content)
        self.writes.append((self._position, content))
        self._position += len(content)
        self.size = max(self.size, self._position)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        view, first = memoryview(buffer), self._position
        view[:] = bytes(len(view))
        for position, content in self.writes:
            low, high = max(position, first), min(position + len(content), first + len(view))
            if low < high:
                view[low - first : high - first] = content[low - position : high - position]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
