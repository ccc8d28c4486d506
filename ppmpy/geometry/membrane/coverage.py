"""How much of each element of a wall a region covers, however small the region is."""

from collections.abc import Callable

import numpy as np

from ppmpy.geometry.lattice import Lattice, find_rows, row_index
from ppmpy.geometry.membrane.faces import FacetSource
from ppmpy.geometry.membrane.patches import areas_in_elements
from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.vectors import triangle_normals

#: Triangles on a region's border are halved until they are this short, beside the spacing and the region's width.
_OF_SPACING, _OF_WIDTH = 1 / 3, 1 / 32
_MOST_TRIANGLES = 1 << 17  # that are halved at once in a tile; a long, thin region stops there
_NARROW = 6  # spacings
_TILE = 32  # cells


def covered_areas(
    geometry: Geometry,
    facets: FacetSource,
    region: Geometry,
    lattice: Lattice,
    ids: np.ndarray,
    keys: np.ndarray,
    margin: float,
) -> np.ndarray:
    """The area within ``region`` of the elements ``ids`` of a geometry's wall, which lie in the cells ``keys``.

    A wall that lies in the region's border, to within ``margin``, is covered.
    """
    level, areas, index = region.as_region(), np.zeros(len(ids)), row_index(ids)
    finest = min(_OF_SPACING * lattice.spacing.min(), _OF_WIDTH * region.least_width())
    # A facet can be further from the curved wall than a channel is wide, but not a wide region.
    onto_wall = geometry.onto_wall if region.least_width() < _NARROW * lattice.spacing.max() else np.asarray
    # Whole tiles, so that an element's area does not depend on which others this rank has.
    tiles = np.unique(lattice.indices(keys) // _TILE, axis=0).astype(np.int64)
    near = (bounds_of(region) - lattice.origin) / lattice.spacing + np.array([[-2], [3]])
    blocks = (np.stack([tiles, tiles + 1], axis=1) * _TILE).clip(
        *near.clip(0, lattice.shape).astype(np.int64)
    )

    def distance(x: np.ndarray) -> np.ndarray:
        """Halved where it is an estimate, so that no triangle is judged too soon."""
        return (level.distance(x) - margin) / (1.0 if level.exact else 2.0)

    for block, triangles in facets(lattice, blocks):
        corners = lattice.origin + block * lattice.spacing
        parts, parents, weights = _inside(triangles.corners, onto_wall, distance, corners, finest)
        if len(parts):
            part, element, area = areas_in_elements(triangles, parts, parents, lattice, block)
            rows = find_rows(index, element)
            np.add.at(areas, rows[rows >= 0], (area * weights[part])[rows >= 0])
    return areas


def _inside(
    flat: np.ndarray,
    onto_wall: Callable[[np.ndarray], np.ndarray],
    distance: Level,
    box: np.ndarray,
    finest: float,
) -> tuple[np.ndarray, ...]:
    """Parts of the triangles ``flat`` that reach ``box``, each with its parent and the share of it that counts.

    They are judged where they lie on the curved wall.
    """
    parents, curved = np.arange(len(flat)), onto_wall(flat.reshape(-1, 3)).reshape(flat.shape)
    depths, slack = distance(curved.reshape(-1, 3)).reshape(-1, 3), 1e-3 * finest
    found = [(flat[:0], parents[:0], np.zeros(0))]
    while len(flat):
        sides = np.linalg.norm(np.roll(flat, -1, axis=1) - flat, axis=2)
        size = sides.max(axis=1)
        reaches = ((flat.max(axis=1) > box[0] - slack) & (flat.min(axis=1) < box[1] + slack)).all(axis=1)
        kept = reaches & (depths.max(axis=1) < size)
        done = kept & (
            (depths.min(axis=1) < -size) | (size < finest) | (np.count_nonzero(kept) > _MOST_TRIANGLES)
        )
        found.append(
            (flat[done], parents[done], _share_below_zero(depths[done]) * _stretch(flat[done], curved[done]))
        )
        # Turn each of the rest so that its longest side comes first, and halve that side.
        rest = np.flatnonzero(kept & ~done)
        turned = rest[:, None], (sides[rest].argmax(axis=1)[:, None] + np.arange(3)) % 3
        middle = flat[turned][:, :2].mean(axis=1)
        on_wall = onto_wall(middle)
        flat, curved = _halves(flat[turned], middle), _halves(curved[turned], on_wall)
        depths, parents = _halves(depths[turned], distance(on_wall)), np.tile(parents[rest], 2)
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _halves(corners: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The values at the corners of both halves, given those at the middle of the first side."""
    both = np.concatenate([corners, corners])
    both[: len(corners), 1] = both[len(corners) :, 0] = middle
    return both


def _share_below_zero(values: np.ndarray) -> np.ndarray:
    """The share of a triangle in which the linear function with these values at its corners is negative."""
    low, middle, high = np.sort(values, axis=1).T
    with np.errstate(all="ignore"):
        tip, all_but_tip = (
            low**2 / ((middle - low) * (high - low)),
            1 - high**2 / ((high - middle) * (high - low)),
        )
    return np.select([high <= 0, low >= 0, middle >= 0], [1.0, 0.0, tip], all_but_tip)


def _stretch(flat: np.ndarray, curved: np.ndarray) -> np.ndarray:
    """The area on the wall over that on the facet."""
    on_facet, on_wall = (np.linalg.norm(triangle_normals(one), axis=1) for one in (flat, curved))
    return (on_wall / on_facet.clip(min=1e-300)).clip(max=2.0)
