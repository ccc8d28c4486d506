"""Storage for particles: named arrays of equal length, with room to grow."""

import hashlib
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, refuse_different_calls

#: The type and the shape of one particle's value, for each name.
Schema = dict[str, tuple[np.dtype, tuple[int, ...]]]


class Columns(dict[str, np.ndarray]):
    """Each array is the head of a longer one, so that a few particles come and go without a copy of all."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(arrays)
        #: For the arrays that were made here, and not lent by a caller: the array in use, and its room.
        self._made: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def assign(self, name: str, values: object) -> None:
        """Set a column. A new one takes its type and shape from ``values``."""
        count = len(self["ids"])
        if name not in self:
            self._install(name, as_column(name, values, count, None).copy(), count)
        elif isinstance(values, float) and self[name].dtype == np.float64:  # as when each step clears a sum
            self[name].fill(values)
        elif values is not self[name]:  # as after +=
            self[name][...] = as_column(name, values, count, self[name])
        checking.refuse_nan(f"the new value of {name!r}", self[name], self["ids"])

    def replace(self, leaving: np.ndarray, arriving: Mapping[str, np.ndarray]) -> None:
        """Drop the sorted rows ``leaving``. Arrivals fill the gaps, and then the last rows do."""
        before, arrived = len(self["ids"]), len(arriving["ids"])
        after = before - len(leaving) + arrived
        filled, gaps = leaving[:arrived], leaving[arrived:]
        last = np.setdiff1d(np.arange(after, before), gaps, assume_unique=True)
        for name, values in self.items():
            if checking.ENABLED or not values.flags.writeable:
                values = values.copy()
            values[filled] = arriving[name][: len(filled)]
            values[gaps[: len(last)]] = values[last]
            head, room = self._made.get(name, (None, values))
            if head is not values or not np.may_share_memory(room, values):  # as after a deep copy
                room = values.view()  # which stays writable when the array itself is retired
            if not after <= len(room) <= 2 * after + 64:
                room = np.empty((after + min(before, after) // 8, *values.shape[1:]), values.dtype)
                room[: min(before, after)] = values[:after]
            room[before:after] = arriving[name][len(filled) :]
            self._install(name, room, after)

    def select(self, rows: np.ndarray) -> None:
        """Keep these rows, in this order."""
        for name, values in self.items():
            self._install(name, values.take(rows, axis=0), len(rows))

    def renew(self) -> None:
        """Move every array, as a migration does on the ranks that trade particles."""
        for name, values in self.items():
            self._install(name, values.copy(), len(values))

    def retire(self, name: str) -> None:
        """Make the array in use read-only, so that whoever has kept it learns that it is stale.

        Slices of it stay writable, so the checking mode also fills it with NaN, or with the lowest whole number.
        """
        head, _ = self._made.pop(name, (None, None))
        if head is not None and head is self.get(name):
            if checking.ENABLED and head.flags.writeable:
                head[...] = (
                    np.nan if head.dtype.kind in "fc" else head.dtype.kind == "b" or np.iinfo(head.dtype).min
                )
            head.flags.writeable = False

    def __delitem__(self, name: str) -> None:
        self._made.pop(name, None)
        super().__delitem__(name)

    def _install(self, name: str, room: np.ndarray, count: int) -> None:
        self.retire(name)
        self[name] = room[:count]
        self._made[name] = self[name], room

    def conform(self, schema: Schema) -> None:
        """Give every name in ``schema`` an array of its type and shape, of zeros where it is new."""
        count = len(self["ids"])
        for name, (dtype, shape) in schema.items():
            if name not in self or self[name].shape[1:] != shape:
                self._install(name, np.zeros((count, *shape), dtype), count)
            elif self[name].dtype != dtype:
                self._install(name, self[name].astype(dtype), count)


def common_schema(comm: Comm, arrays: Mapping[str, np.ndarray], call: str = "another call") -> Schema:
    """The names on any rank, with types that hold the values of all. Empty arrays have the last word only
    where all are empty, since ``np.array([])`` knows neither its type nor its shape. Collective.

    The name of the ``call`` travels along at no cost, which shows up ranks that are in different ones.
    """
    own = {name: (arrays[name].dtype, arrays[name].shape[1:]) for name in sorted(arrays)}
    digest = _digest(call, tuple(own.items()))
    highest, lowest = allreduce(comm, [digest, -digest], MPI.MAX).tolist()
    if highest == -lowest:
        return own
    refuse_different_calls(comm.allgather(call))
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


@lru_cache
def _digest(call: str, kinds: tuple[Any, ...]) -> int:
    words = call + repr([(name, dtype.str, shape) for name, (dtype, shape) in kinds])
    return int.from_bytes(hashlib.blake2b(words.encode(), digest_size=7).digest())


def as_column(name: str, values: object, count: int, like: np.ndarray | None) -> np.ndarray:
    """``values`` with one row per particle, as a read-only view. It must fit the array ``like``, if any."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise InputError(f"the property {name!r} must hold numbers, not values of type {array.dtype}")
    if like is not None and not np.can_cast(array.dtype, like.dtype):
        with np.errstate(invalid="ignore", over="ignore"):
            held = (array if like.dtype.kind == "c" else array.real).astype(like.dtype)
        # A float may be rounded to fit, but not to infinity.
        rounds = like.dtype.kind in "fc" and np.can_cast(array.dtype, like.dtype, "same_kind")
        changed = np.isinf(held) & np.isfinite(array) if rounds else held != array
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
    if (
        len(shape) > 1
        and array.shape == (count,) == shape[-1:]
        and isinstance(values, np.ndarray)
        and (array != array[0]).any()
    ):
        warnings.warn(
            f"the {count} values for {name!r} are taken as one row for all, though there are just as many particles; "
            "pass values[None] to mean that, or values[:, None] for one number for each particle",
            stacklevel=4,
        )
    try:
        return np.broadcast_to(array if like is None else array.astype(like.dtype, copy=False), shape)
    except ValueError:
        raise InputError(
            f"the property {name!r} needs values of shape {shape}, one row per particle, not {array.shape}"
        ) from None


def as_mask(which: object, count: int, what: str) -> np.ndarray:
    mask = np.asarray(which)
    if mask.shape != (count,) or (mask.size and mask.dtype != bool):
        raise InputError(
            f"remove needs one true or false for each of the {count} {what} on this rank, "
            f"not an array of shape {mask.shape} and type {mask.dtype}"
        )
    return mask.astype(bool, copy=False)
