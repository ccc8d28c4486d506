"""The arrays that a kernel's loop works on: fetched from the particles before it, and given back after it."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from ppmpy.particles.kernels import PropertyKernel, names
from ppmpy.particles.slots import Slots
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError, refer
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.batches import padded
from ppmpy.runtime.jit.pair_values import SET, SUM, Particle, neutral
from ppmpy.runtime.jit.small_arrays import type_of
from ppmpy.runtime.mpi import collective

_TO_CHANGE = "list what the kernel reads in reads=, and what it changes in adds=, maxima= or minima="
_ONE_SIDED = (
    "with symmetric=False, q has only what is in reads=; change p alone, since each pair comes in both orders"
)


def for_kernel(name: str, values: np.ndarray) -> np.ndarray:
    """A property in the form in which loops take it: contiguous, and of 64-bit floats or whole numbers."""
    if values.dtype.kind == "c":
        raise InputError(f"a kernel cannot use the complex property {name!r}; keep it as a vector of two")
    dtype = np.float64 if values.dtype.kind == "f" else np.int64
    return values if values.dtype == dtype and values.flags.carray else np.array(values, dtype, order="C")


def particle_type(
    reads: Mapping[str, np.ndarray],
    changes: Mapping[str, tuple[str, np.ndarray]],
    hint: str,
    open_shares: bool = False,
) -> Particle:
    """The numba type of a particle with the properties that these arrays hold."""
    return _particle_type(
        tuple((name, values.shape[1:], values.dtype) for name, values in reads.items()),
        tuple((name, how, values.shape[1:], values.dtype) for name, (how, values) in changes.items()),
        hint,
        open_shares,
    )


@cache
def _particle_type(
    reads: tuple[Any, ...], changes: tuple[Any, ...], hint: str, open_shares: bool
) -> Particle:
    return Particle(
        {name: type_of(*form) for name, *form in reads},
        {name: (how, type_of(*form)) for name, how, *form in changes},
        hint,
        open_shares,
    )


def kept_values(
    kernel: PropertyKernel, table: Mapping[str, np.ndarray], owner: str
) -> tuple[Particle, tuple[np.ndarray, ...]]:
    """The type of the pair, bond or angle that a kernel is given, and the arrays of what it keeps there."""
    for name in kernel.keeps:
        refer(f"{kernel.title} keeps {name!r}", owner, name, [known for known in table if known != "ids"])
    arrays = {name: for_kernel(name, table[name]) for name in kernel.keeps}
    changes = {name: (SET, values) for name, values in arrays.items()}
    return particle_type({}, changes, "list the values of the pair or bond in keeps="), tuple(arrays.values())


class Side:
    """The properties of the particles on some ``sides`` of a kernel. Collective, as is ``give_back``.

    They are copied into slots, where neighbours lie together, unless ``in_place`` says that the loop will use each
    too few times for that to pay. It then gets the owned particles' own arrays, each beside one for the ghosts.

    Attributes:
        kind: The numba type of such a particle.
        reads: For each property that is read, its value in each slot.
        shares: For each property that is changed, a padded row for each slot, in which the loop gathers its share.
    """

    def __init__(
        self,
        kernel: PropertyKernel,
        particles: Any,
        slots: Slots,
        sides: str = "pq",
        *,
        in_place: bool,
        changed: bool = True,
        reflect: Callable[[str, np.ndarray], np.ndarray] = lambda name, values: values,
    ) -> None:
        self._kernel, self._slots, self._in_place = kernel, slots, in_place
        self._reads = {name: for_kernel(name, particles[name]) for name in names(kernel.reads, sides)}
        self._changes = {
            name: (how, particles[name])
            for declared, how in (kernel.changes.items() if changed else ())
            for name in names((declared,), sides)
        }
        # Vectors of whole numbers that are given floats gather them in a copy.
        self._rounded = {
            name: values
            for name, (_, values) in self._changes.items()
            if kernel.open_shares and values.ndim > 1 and values.dtype.kind in "biu"
        }
        self._changes |= {name: (SUM, np.zeros(values.shape)) for name, values in self._rounded.items()}
        self.kind = particle_type(
            self._reads, self._changes, _TO_CHANGE if changed else _ONE_SIDED, kernel.open_shares
        )
        self._comm = particles.comm
        self.reads: tuple[Any, ...]
        self.shares: tuple[Any, ...]
        if in_place:
            own = list(self._reads.values())
            self.reads = tuple(zip(own, slots.route.send_each(own), strict=True))
            owned = [(how, for_kernel(name, values)) for name, (how, values) in self._changes.items()]
            self.shares = tuple((values, slots.no_ghosts(values, how)) for how, values in owned)
        else:
            self.reads = tuple(reflect(name, slots.get(values)) for name, values in self._reads.items())
            self.shares = self.no_shares()

    @property
    def unchanging_kind(self) -> Particle:
        """The type of the second particle in a kernel that is not symmetric."""
        return particle_type(self._reads, {}, _ONE_SIDED)

    def no_shares(self) -> tuple[np.ndarray, ...]:
        rows = []
        for name, (how, values) in self._changes.items():
            start = neutral(how, for_kernel(name, values[:0]).dtype == np.int64)
            rows.append(_filled(len(self._slots), padded(math.prod(values.shape[1:])), start))
        return tuple(rows)

    def refuse_nan(self, ids: np.ndarray) -> None:
        """Name the first of the slots, which have these ids, where the kernel has met or made a NaN."""
        for name, values in zip(self._reads, self.reads, strict=True):
            if any(np.isnan(shares).any() for shares in self.shares):  # a NaN that is never used does no harm
                checking.refuse_nan(f"{name!r}, which {self._kernel.title} reads,", values, ids)
        for name, shares in zip(self._changes, self.shares, strict=True):
            checking.refuse_nan(f"what {self._kernel.title} gives to {name!r}", shares, ids)

    def give_back(self) -> None:
        self._return_shares()
        for name, values in self._rounded.items():
            with collective(self._comm):
                if (self._changes[name][1] % 1).any():
                    raise InputError(
                        f"{name!r} holds whole numbers, but {self._kernel.title} adds fractions to it; "
                        "create it from 0.0"
                    )
            values[...] = values + self._changes[name][1].astype(np.int64)

    def _return_shares(self) -> None:
        changes = self._changes.values()
        if not self._in_place:
            for (how, values), shares in zip(changes, self.shares, strict=True):
                self._slots.put(shares, values, how)
            return
        returned = self._slots.route.send_each_back([ghosts for _, ghosts in self.shares])
        for (how, values), (owned, _), rows in zip(changes, self.shares, returned, strict=True):
            self._slots.take_back(rows, owned, how)
            if owned is not values:
                values[...] = owned


@jit
def _filled(rows: int, width: int, value: float) -> np.ndarray:
    """Unlike NumPy, numba aligns an array so that no row of four straddles two cache lines."""
    return np.full(rows * width, value).reshape(rows, width)
