"""Storage for particles: named arrays of equal length, with room to grow."""

import hashlib
from collections.abc import Mapping

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce

#: The type and the shape of one particle's value, for each name.
Schema = dict[str, tuple[np.dtype, tuple[int, ...]]]


class Columns(dict[str, np.ndarray]):
    """Each array is the head of a longer one, so that a few particles come and go without a copy of all."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        self._room: dict[str, np.ndarray] = {}

    def replace(self, leaving: np.ndarray, arriving: Mapping[str, np.ndarray]) -> None:
        """Drop the sorted rows ``leaving``. Arrivals fill the gaps, and then the last rows do."""
        before, arrived = len(self["ids"]), len(arriving["ids"])
        after = before - len(leaving) + arrived
        filled, gaps = leaving[:arrived], leaving[arrived:]
        last = np.setdiff1d(np.arange(after, before), gaps, assume_unique=True)
        for name, values in self.items():
            if not values.flags.writeable:
                values = values.copy()
            values[filled] = arriving[name][: len(filled)]
            values[gaps[: len(last)]] = values[last]
            room = self._room.get(name)
            if room is None or values.base is not room:
                room = values
            if not after <= len(room) <= 2 * after + 64:
                room = np.empty((after + min(before, after) // 8, *values.shape[1:]), values.dtype)
                room[: min(before, after)] = values[:after]
            room[before:after] = arriving[name][len(filled) :]
            self._room[name], self[name] = room, room[:after]

    def select(self, rows: np.ndarray) -> None:
        """Keep these rows, in this order."""
        self._room.clear()
        for name, values in self.items():
            self[name] = values.take(rows, axis=0)

    def conform(self, schema: Schema) -> None:
        """Give every name in ``schema`` an array of its type and shape, of zeros where it is new."""
        count = len(self["ids"])
        for name, (dtype, shape) in schema.items():
            if name not in self or self[name].shape[1:] != shape:
                self[name] = np.zeros((count, *shape), dtype)
            self[name] = self[name].astype(dtype, copy=False)


def common_schema(comm: Comm, arrays: Mapping[str, np.ndarray]) -> Schema:
    """The names on any rank, with types that hold the values of all. Empty arrays have the last word only
    where all are empty, since ``np.array([])`` knows neither its type nor its shape. Collective."""
    own = {name: (arrays[name].dtype, arrays[name].shape[1:]) for name in sorted(arrays)}
    words = repr([(name, dtype.str, shape) for name, (dtype, shape) in own.items()])
    digest = int.from_bytes(hashlib.blake2b(words.encode(), digest_size=7).digest())
    if allreduce(comm, [digest, -digest], MPI.MAX).sum() == 0:
        return own
    everyone = comm.allgather((own, {name for name in own if len(arrays[name])}))
    schema = {}
    for name in sorted({name for kinds, _ in everyone for name in kinds}):
        held = [kinds[name] for kinds, filled in everyone if name in filled]
        dtypes, shapes = zip(
            *held or [next(kinds[name] for kinds, _ in everyone if name in kinds)], strict=True
        )
        if len(set(shapes)) > 1:
            raise InputError(
                f"{name!r} has values of different shapes on different ranks: {sorted(set(shapes))}"
            )
        schema[name] = np.result_type(*dtypes), shapes[0]
    return schema


def as_column(name: str, values: object, count: int, like: np.ndarray | None) -> np.ndarray:
    """``values`` with one row per particle, as a read-only view. It must fit the array ``like``, if any."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"the property {name!r} must hold numbers, not values of type {array.dtype}")
    if like is not None and not np.can_cast(array.dtype, like.dtype, "same_kind"):
        with np.errstate(invalid="ignore"):
            changed = array.real.astype(like.dtype) != array
        if changed.any():
            raise InputError(
                f"the property {name!r} is of type {like.dtype}, which cannot hold {array[changed][0]}; "
                "create it from values of a wider type, such as 0.0"
            )
    shape = (count, *(array if like is None else like).shape[1:])
    if like is not None and array.size == count == 0:
        return like[:0]
    if shape[1:] == (1,) and array.shape == (count,):
        array = array[:, None]
    try:
        return np.broadcast_to(array if like is None else array.astype(like.dtype, copy=False), shape)
    except ValueError:
        raise InputError(
            f"the property {name!r} needs values of shape {shape}, one row per particle, not {array.shape}"
        ) from None
