"""The container behind checkpoints: one HDF5 file of distributed tables, in which every byte is checked.

A *table* is a set of arrays with the same number of rows. It is cut into blocks, each with a checksum per
array, so that any number of ranks can share the reading, and none takes in a block that it cannot verify.
"""

import base64
import json
import os
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest as checksum

from ppmpy.geometry.files.hdf5 import hdf5_file
from ppmpy.io.shared import Column, write_shared
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, collective, on_root

FORMAT_VERSION = 1
BLOCK_ROWS = 1 << 20

Table = Mapping[str, np.ndarray]


class DamagedError(InputError):
    """A checkpoint is not as it was written."""


def write_archive(path: str | os.PathLike[str], comm: Comm, tables: Mapping[str, Table], values: Any) -> None:
    """Replace ``path`` once all of the new file is on the disk. Collective.

    All ranks give the same tables, arrays and types. ``values`` are rank 0's: anything that JSON holds,
    and NumPy arrays.
    """
    columns: dict[str, Column] = {}
    for number, table in enumerate(tables.values()):
        count = len(next(iter(table.values())))
        blocks = [slice(start, min(start + BLOCK_ROWS, count)) for start in range(0, count, BLOCK_ROWS)]
        sums = np.array([[block.stop - block.start] + [0] * len(table) for block in blocks], np.uint64)
        for k, array in enumerate(table.values()):
            pieces = _summed(array, blocks, sums, 1 + k)
            columns[f"tables/{number}/{k}"] = Column(count, array.dtype, array.shape[1:], pieces)
        columns[f"tables/{number}/blocks"] = Column(len(blocks), np.uint64, (1 + len(table),), [sums])
    contents = {"tables": {name: list(table) for name, table in tables.items()}, "values": values}

    def describe(file: Any) -> None:
        manifest = json.dumps(contents, default=encode).encode()
        file.attrs["ppmpy_checkpoint_version"] = FORMAT_VERSION
        file["manifest"] = np.frombuffer(manifest, np.uint8)
        file["manifest"].attrs["checksum"] = np.uint64(checksum(manifest))

    write_shared(path, comm, columns, describe, durable=True, libver="v110")  # v110 checksums its own records


def _summed(array: np.ndarray, blocks: list[slice], sums: np.ndarray, column: int) -> Iterator[np.ndarray]:
    """The blocks of an array, each summed just before it is written, which then finds it in the cache."""
    for k, block in enumerate(blocks):
        piece = np.ascontiguousarray(array[block])
        sums[k, column] = checksum(piece.reshape(-1).view(np.uint8).data)
        yield piece


class Archive:
    """A file of ``write_archive``, open for reading on any communicator. Collective."""

    def __init__(self, path: str | os.PathLike[str], comm: Comm) -> None:
        self.path, self.comm = Path(path), comm
        self.values, self._tables = on_root(comm, self._index)

    def __contains__(self, table: str) -> bool:
        return table in self._tables

    def read(self, table: str) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Rounds in which each rank gets one verified block, or an empty one, and its first row. Collective."""
        arrays, blocks = self._tables[table]
        firsts = np.r_[0, blocks[:, 0].astype(np.int64).cumsum()]
        for start in range(0, max(len(blocks), 1), self.comm.size):
            k = min(start + self.comm.rank, len(blocks))
            first, rows = int(firsts[k]), int(blocks[k, 0]) if k < len(blocks) else 0
            block = {}
            with collective(self.comm):
                for column, (name, (offset, dtype, shape)) in enumerate(arrays.items(), 1):
                    size = dtype.itemsize * prod(shape)
                    raw = np.fromfile(self.path, np.uint8, rows * size, offset=offset + first * size)
                    if rows and checksum(raw.data) != blocks[k, column]:
                        raise self._damaged(f"the checksum of {name!r} in {table!r} is wrong")
                    block[name] = (
                        raw.view(dtype).reshape(rows, *shape).astype(dtype.newbyteorder("="), copy=False)
                    )
            yield first, block

    def _index(self) -> tuple[Any, dict[str, Any]]:
        if not self.path.is_file():
            raise InputError(f"there is no checkpoint {self.path}")
        try:
            with hdf5_file(self.path) as file:
                version = file.attrs.get("ppmpy_checkpoint_version")
                if version is None:
                    raise InputError(f"{self.path} is not a ppmpy checkpoint")
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"{self.path} has format {version}, from a newer ppmpy; upgrade to read it"
                    )
                manifest = file["manifest"][:].tobytes()
                if checksum(manifest) != file["manifest"].attrs["checksum"]:
                    raise self._damaged("the checksum of its manifest is wrong")
                contents = json.loads(manifest, object_hook=_decode)
                tables = enumerate(contents["tables"].items())
                return contents["values"], {
                    name: self._locate(file[f"tables/{number}"], arrays) for number, (name, arrays) in tables
                }
        except (OSError, KeyError, RuntimeError) as error:
            raise self._damaged(
                "it is cut short" if "truncated" in str(error) else "HDF5 cannot read it"
            ) from None

    def _locate(self, group: Any, names: list[str]) -> tuple[dict[str, Any], np.ndarray]:
        blocks, datasets = group["blocks"][:], {name: group[str(k)] for k, name in enumerate(names)}
        if any(sum(blocks[:, 0].tolist()) != len(dataset) for dataset in datasets.values()):
            raise self._damaged("its blocks do not add up")
        return {name: (d.id.get_offset() or 0, d.dtype, d.shape[1:]) for name, d in datasets.items()}, blocks

    def _damaged(self, reason: str) -> DamagedError:
        return DamagedError(f"the checkpoint {self.path} is damaged: {reason}")


def encode(value: Any) -> Any:
    """NumPy's arrays and numbers as JSON."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {
            "$array": base64.b64encode(value.tobytes()).decode(),
            "type": value.dtype.str,
            "shape": value.shape,
        }
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    raise InputError(
        f"a checkpoint holds numbers, text, arrays, lists and dicts, not a {type(value).__name__}"
    )


def _decode(entry: dict[str, Any]) -> Any:
    if "$array" not in entry:
        return entry
    return np.frombuffer(base64.b64decode(entry["$array"]), entry["type"]).reshape(entry["shape"]).copy()
