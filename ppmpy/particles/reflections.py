"""How a property of a particle appears in its mirror image past a closed wall."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.layers import INSIDE, places
from ppmpy.particles.halo import Halo
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.kernel import listed

Reflects = str | Sequence[str] | Mapping[str, str]


class Reflections:
    """For each named property, its kind.

    A "vector" turns its normal component, as does each index of a tensor. An "axial" one, such
    as a spin, turns the others; in 2D it is one number. An "odd" one turns whole, and so is zero on the wall.
    """

    def __init__(self, reflects: Reflects) -> None:
        self.kinds = (
            dict(reflects) if isinstance(reflects, Mapping) else dict.fromkeys(listed(reflects), "vector")
        )
        for name, kind in self.kinds.items():
            one_of("kind of reflection", kind, ("vector", "axial", "odd"))
            if name in ("x", "ids"):
                raise InputError(f"{name!r} cannot be listed in reflects=; dx already points to the image")

    def check(self, box: Box, name: str, values: np.ndarray) -> None:
        kind, shape = self.kinds[name], values.shape[1:]
        fits = {
            "vector": set(shape) == {box.dimension},
            "axial": set(shape) == {3} or not shape,
            "odd": True,
        }[kind]
        if not fits or values.dtype.kind in "bu":
            raise InputError(
                f"{name!r}, of type {values.dtype} and shape {shape}, cannot be reflected as {kind!r} in "
                f'{box.dimension}D; "odd" turns the sign of any signed number'
            )

    def applied(self, box: Box, halo: Halo, name: str, values: np.ndarray) -> np.ndarray:
        """Reflect the slots' ``values`` in place, and return them."""
        if name not in self.kinds:
            return values
        slots, kind = np.flatnonzero(halo.mirrored), self.kinds[name]
        flips = np.ones((len(slots), 3), np.int8)
        flips[:, : box.dimension] -= 2 * (
            (places(halo.images[slots], box.dimension) != INSIDE) & ~box.periodic
        )
        signs = np.ones(len(slots), np.int8) if kind == "vector" else flips.prod(axis=1, dtype=np.int8)
        for size in values.shape[1:]:
            along = np.ones((len(slots), size), np.int8) if kind == "odd" else flips[:, :size]
            signs = np.einsum("n...,nk->n...k", signs, along)
        values[slots] *= signs
        return values
