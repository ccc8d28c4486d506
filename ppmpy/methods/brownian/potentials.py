"""Pair potentials, as kernels that add to the property ``force``."""

import math
from collections.abc import Callable
from functools import lru_cache

from ppmpy.particles.kernels import PairKernel, pair_kernel
from ppmpy.runtime.checks import positive
from ppmpy.runtime.jit import FAST, jit


class Potential:
    """A pair potential u(r), given by its ``force(r, *parameters)`` = -du/dr, which numba must compile.

    Its unit is length² / time, so that a force is a velocity. ``length`` is the distance over which the force
    changes, which a step has to resolve; by default a third of the ``cutoff``.
    """

    def __init__(
        self, force: Callable[..., float], *parameters: float, cutoff: float, length: float | None = None
    ) -> None:
        self.cutoff = positive("a potential's cutoff", cutoff)
        self.length = self.cutoff / 3 if length is None else positive("a potential's length", length)
        self.parameters = tuple(map(float, parameters))
        self.kernel = _kernel(getattr(force, "py_func", force))

    @classmethod
    def exponential(cls, length: float, *, strength: float = 1.0, cutoff: float | None = None) -> "Potential":
        """u = strength exp(-r / length), cut at 8 lengths."""
        length = positive("a potential's length", length)
        return cls(
            _exponential, strength, length, cutoff=8 * length if cutoff is None else cutoff, length=length
        )

    @classmethod
    def morse(
        cls, depth: float, distance: float, width: float, *, cutoff: float | None = None
    ) -> "Potential":
        """u = depth (e² - 2e) with e = exp((distance - r) / width), cut 8 widths beyond its minimum."""
        reach = positive("a potential's distance", distance) + 8 * positive("a potential's width", width)
        return cls(_morse, depth, distance, width, cutoff=reach if cutoff is None else cutoff, length=width)

    @classmethod
    def lennard_jones(cls, depth: float, diameter: float, *, cutoff: float | None = None) -> "Potential":
        """u = 4 depth ((diameter / r)¹² - (diameter / r)⁶), cut at 2.5 diameters."""
        reach = 2.5 * positive("a potential's diameter", diameter) if cutoff is None else cutoff
        return cls(_lennard_jones, depth, diameter, cutoff=reach, length=diameter / 12)


def _exponential(r: float, strength: float, length: float) -> float:
    return strength / length * math.exp(-r / length)


def _morse(r: float, depth: float, distance: float, width: float) -> float:
    e = math.exp((distance - r) / width)
    return 2 * depth / width * e * (e - 1)


def _lennard_jones(r: float, depth: float, diameter: float) -> float:
    sixth = (diameter / r) ** 6
    return 24 * depth / r * sixth * (2 * sixth - 1)


@lru_cache(64)  # so that the runs of an ensemble share one compiled loop
def _kernel(force: Callable[..., float]) -> PairKernel:
    compiled = jit(fastmath=FAST, forceinline=True)(force)

    @pair_kernel(reads="species", adds="force")
    def potential(p, q, dx, r2, between, parameters):  # type: ignore[no-untyped-def]
        if r2 > 0 and between[p.species, q.species]:
            r = math.sqrt(r2)
            push = compiled(r, *parameters) / r * dx
            p.force -= push
            q.force += push

    return potential
