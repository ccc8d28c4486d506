"""Measuring a region that is only a few cells wide, or smaller than one, by points that fill it."""

from collections.abc import Sequence

import numpy as np

from ppmpy.geometry.enclosure import enclose, inside
from ppmpy.geometry.lattice import Lattice, RowIndex, find_rows
from ppmpy.geometry.sampling.region import Region
from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.particles import Particles

_POINTS_PER_CELL, _FEWEST_POINTS, _MOST_POINTS = 256, 1 << 16, 1 << 21
#: Multiples of these fill the unit cube evenly (Roberts's sequence): the inverse powers of the root of g⁴ = g + 1.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


def small_region(
    shape: Geometry, geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice, particles: Particles
) -> Region:
    """The ``particles`` of a ``geometry`` without its ``holes``, by the share of each that lies in ``shape``.

    Every rank makes the same points, and counts those in its own cells.
    """
    bounds = bounds_of(shape)
    count = np.clip(_POINTS_PER_CELL * shape.cells_to_fill(lattice.spacing), _FEWEST_POINTS, _MOST_POINTS)
    x, volume = shape.spread_points((0.5 + np.arange(int(count))[:, None] * _STEPS) % 1)
    cells = np.floor(x / lattice.spacing).astype(np.int64) - lattice.first
    keys = np.where(((cells >= 0) & (cells < lattice.shape)).all(axis=1), cells @ lattice.strides, -1)
    rows = find_rows(RowIndex(particles.ids, np.arange(len(particles))), keys)
    x, rows, sizes = x[rows >= 0], rows[rows >= 0], particles["volume"]
    counts = np.ones(len(rows))
    if len(cut := np.flatnonzero(sizes[rows] < (1 - 1e-6) * lattice.cell_volume)):
        for number, one in enumerate([geometry, *holes]):
            within = (
                inside(enclose(one, [], lattice, bounds, 0.0), x[cut])
                if one.is_faceted()
                else one.contains(x[cut])
            )
            counts[cut] *= ~within if number else within
    if not shape.has_exact_overlap:
        rows, place = np.unique(rows, return_inverse=True)
        return Region.of_sizes(rows, volume * np.bincount(place, counts), sizes)
    # Then the points only tell what share of the overlap lies inside the wall.
    found, fraction = Region.covered_by(shape, particles.x, lattice.spacing)
    place = np.searchsorted(found, rows).clip(max=len(found) - 1)
    within, every = (np.bincount(place, weights, len(found)) for weights in (counts, None))
    share = np.divide(within, every, sizes[found] / lattice.cell_volume, where=every > 0)
    return Region.of_sizes(found, fraction * lattice.cell_volume * share, sizes)
