"""Measuring a region that is only a few cells wide, or smaller than one, by points that fill it."""

from collections.abc import Callable

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.particles import Particles

_POINTS_PER_CELL, _FEWEST_POINTS, _MOST_POINTS = 256, 1 << 16, 1 << 21
_THIN = 1.5  # spacings
#: Multiples of these fill the unit cube evenly (Roberts's sequence): the inverse powers of the root of g⁴ = g + 1.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)

#: Whether each of some points lies in the compartment.
Inside = Callable[[np.ndarray], np.ndarray]


def small_region(
    shape: Geometry,
    inside: Inside,
    rows_at: Callable[[np.ndarray], np.ndarray],
    lattice: Lattice,
    particles: Particles,
) -> Region:
    """The ``particles`` by the share of each that lies in ``shape``. Every rank makes the same points."""
    count = np.clip(_POINTS_PER_CELL * shape.cells_to_fill(lattice.spacing), _FEWEST_POINTS, _MOST_POINTS)
    x, volume = shape.spread_points(_even_points(int(count)))
    rows = rows_at(x)
    x, rows, sizes = x[rows >= 0], rows[rows >= 0], particles["volume"]
    counts = np.ones(len(rows))
    if len(cut := np.flatnonzero(_is_cut(sizes[rows], lattice))):
        counts[cut] = inside(x[cut])
    rows, place = np.unique(rows, return_inverse=True)
    return Region.of_sizes(rows, volume * np.bincount(place, counts), sizes)


def box_region(
    box: Geometry, body: np.ndarray, inside: Inside, lattice: Lattice, particles: Particles
) -> Region:
    """As ``Region.covered_by``, for a compartment within the bounds ``body``.

    Where the box takes only a thin slice of that, the cells that both it and the wall cut are most of the region,
    and so they are measured by points.
    """
    (rows, fraction), spacing, sizes = (
        Region.covered_by(box, particles.x, lattice.spacing),
        lattice.spacing,
        particles["volume"],
    )
    lower, upper = bounds_of(box).clip(*body)
    if not ((upper - lower < _THIN * spacing) & (upper - lower < body[1] - body[0])).any():
        return Region(rows, fraction)
    count = int(np.clip(_MOST_POINTS / ((upper - lower) / spacing + 1).prod(), 64, _FEWEST_POINTS))
    both = np.flatnonzero((fraction < 1) & _is_cut(sizes[rows], lattice))
    covered, unit = fraction * sizes[rows], _even_points(count)
    for batch in np.array_split(both, len(both) * count // _MOST_POINTS + 1) if len(both) else ():
        low, high = ((particles.x[rows[batch]] + side * spacing).clip(lower, upper) for side in (-0.5, 0.5))
        x = low[:, None] + unit * (high - low)[:, None]
        covered[batch] = (high - low).prod(axis=1) * inside(x.reshape(-1, 3)).reshape(-1, count).mean(axis=1)
    return Region.of_sizes(rows, covered, sizes)


def _is_cut(volumes: np.ndarray, lattice: Lattice) -> np.ndarray:
    return volumes < (1 - 1e-6) * lattice.cell_volume


def _even_points(count: int) -> np.ndarray:
    return (0.5 + np.arange(count)[:, None] * _STEPS) % 1
