"""The field that particles represent, at any point."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Conditions
from ppmpy.operators.scattered.images import Images
from ppmpy.particles import Particles
from ppmpy.particles.cells import Lists
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import collective


def evaluate(
    particles: Particles,
    strength: str,
    points: ArrayLike,
    *,
    width: float,
    order: int = 2,
    walls: Conditions = "free",
) -> np.ndarray:
    """u(x) = Σ_p ω_p ζ((x - x_p) / ε) / ε^d at this rank's ``points``, anywhere in the box. Collective.

    The strength ω is the value times the volume. ζ is exp(-r²) / π^(d/2), times (d/2 + 1 - r²) at order 4.
    The width ε should be no less than the spacing of the particles. ``walls`` is as for ``PSE``.
    """
    box, width = particles.topology.box, positive("the width", width)
    if order not in (2, 4):
        raise InputError(f"the order must be 2 or 4, not {order!r}")
    images = Images(box, walls, "free")
    images.require_zero("evaluating strengths")
    with collective(particles.comm):
        x = box.as_positions(points).copy()
        box.confine(x)
    probes = Particles.from_owned(particles.topology, x, np.arange(len(x)))
    neighbours = Neighbours(probes, (3.5 + order / 4) * width, other=particles, mirrors=images.mirrors)
    particles.agree_on_properties()
    own, theirs = neighbours.halos
    values = theirs.get(particles[strength])
    shape = values.shape[1:]
    values = values.reshape(-1, math.prod(shape)) / np.float64(math.sqrt(math.pi) * width) ** box.dimension
    slots, sign, _ = images.image_values(theirs.images)
    values[slots] *= sign[:, None]
    here, there = own.positions(x) / width, theirs.positions(particles.x) / width
    factors = (1.0, 0.0) if order == 2 else (box.dimension / 2 + 1, -1.0)
    field = np.zeros((len(x), *shape))
    own.put(_mollify(neighbours.lists, here, there, values, *factors), field)
    return field


@jit(fastmath=FAST)
def _mollify(
    lists: Lists, here: np.ndarray, there: np.ndarray, values: np.ndarray, constant: float, slope: float
) -> np.ndarray:
    """At each point ``here``, Σ (constant + slope r²) exp(-r²) values over its partners ``there``."""
    starts, partners = lists
    field = np.zeros((len(here), values.shape[1]))
    for i in range(len(here)):
        for j in partners[starts[i] : starts[i + 1]]:
            r2 = 0.0
            for axis in range(here.shape[1]):
                r2 += (there[j, axis] - here[i, axis]) ** 2
            weight = (constant + slope * r2) * math.exp(-r2)
            for column in range(values.shape[1]):
                field[i, column] += weight * values[j, column]
    return field
