"""How much of an image's wall it shares with another compartment, where labels touch.

Each label's wall is rounded off on its own. So at the rim of a contact it turns away from its neighbour, and a
coarse cell also holds wall that faces elsewhere. The voxels know better, so the area that their ``Interface``
gives is spread over the elements close by which face that way, on a grid of *bins*.
"""

from collections.abc import Callable

import numpy as np

from ppmpy.geometry.lattice import AROUND, Lattice, rows_in
from ppmpy.geometry.membrane.patches import sums
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import VoxelMask
from ppmpy.geometry.sources.voxels.interface import Interface, margin
from ppmpy.geometry.sources.voxels.mask import BRICK, Block
from ppmpy.geometry.sources.voxels.staircase import OUTWARD
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.mpi import allreduce

_REACH = 4  # bins over which one element affects another
# The columns of a bin: the interface's area, that times its bend, its faces at a crease, and the faces by direction
# that are shared, and that are not.
_AREA, _BEND, _CREASED, _SHARED, _OTHER, _COLUMNS = 0, 1, 2, slice(3, 9), slice(9, 15), 15
#: Slices resolve an interface that is bent less than a tube three slices wide, and is larger than a disc five wide.
_MOST_BEND, _LEAST_SQUARE_SLICES = 0.33, 20


def shared_areas(
    own: SampledCompartment,
    other: SampledCompartment,
    x: np.ndarray,
    normals: np.ndarray,
    areas: np.ndarray,
    touched: np.ndarray,
    warn: Callable[[str], None],
) -> np.ndarray:
    """The area through which each element of the wall of ``own`` exchanges with ``other``. Collective.

    Of the elements' ``areas``, the part ``touched`` has particles on both sides.
    """
    image, outer = own.geometry.voxel_mask(), other.geometry.voxel_mask()
    holes = [mask for one in other.holes if one is not own.geometry and (mask := one.voxel_mask())]
    neighbours = [one for one in (outer, *holes) if one]
    if not (image and neighbours and all(np.allclose(one.voxel, image.voxel, atol=0) for one in neighbours)):
        return touched
    side = np.maximum(np.round(own.spacing / image.voxel), 2).astype(np.int64)
    bins = Lattice.covering(
        own.geometry.bounds + np.array([[-2], [2]]) * side * image.voxel, side * image.voxel
    )
    reach = (_REACH + 1) * bins.spacing
    targets = own.particles.topology.ghost_targets(x, below=reach, above=reach)
    ghosts = GhostPlan(own.particles.comm, len(x), targets)
    x, normals, areas, touched = map(ghosts.extended, (x, normals, areas, touched))

    places = np.floor(x / bins.spacing).astype(np.int64)
    per_tile, occupied = np.maximum(BRICK // side, 2), np.unique((places - bins.first) @ bins.strides)
    occupied = np.unique(occupied[:, None] + AROUND @ bins.strides)
    tiles = (bins.indices(occupied) + bins.first) // per_tile
    tiles = tiles[np.unique((tiles - bins.first) @ bins.strides, return_index=True)[1]]
    found = [((places - bins.first) @ bins.strides, np.zeros((len(x), _COLUMNS)))]
    for tile in tiles:
        block = Block(tile * per_tile * side, (tile + 1) * per_tile * side).within(image.mask.window)
        if (block.shape > 0).all():
            voxels, columns = _columns(image, outer, holes, block)
            found.append(((voxels // side - bins.first) @ bins.strides, columns))
    keys, number = np.unique(np.concatenate([one[0] for one in found]), return_inverse=True)
    table, own_bin = sums(number, np.concatenate([one[1] for one in found]), len(keys)), number[: len(x)]
    beside = [rows_in(keys, keys + step) for step in AROUND @ bins.strides]

    def spread(values: np.ndarray) -> np.ndarray:
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        return sum((padded[rows] for rows in beside), np.zeros(values.shape))

    near, facing = spread(table), np.stack([-normals, normals], axis=2).reshape(-1, 6).clip(min=0)
    shared, elsewhere = ((near[own_bin, columns] * facing).sum(axis=1) for columns in (_SHARED, _OTHER))
    weight = touched * shared / (shared + elsewhere).clip(min=1e-300)
    wanted, has_rim = table[:, _AREA], allreduce(ghosts.comm, np.count_nonzero(elsewhere[: ghosts.owned]))
    if not has_rim and np.ptp(image.voxel) <= 0.1 * image.voxel.min():
        # The interface is the wall itself. With cubic voxels its elements know its area best, but round creases off.
        wanted = np.where(near[:, _CREASED] > 0, wanted, np.bincount(own_bin, areas, len(keys)))
    have = np.bincount(own_bin, weight, len(keys))
    lacking = spread((wanted - have) / np.where((around := spread(have)) > 0, around, np.inf))
    result = (weight * (1 + lacking[own_bin]).clip(min=0))[: ghosts.owned]
    bends = (near[:, _BEND] / near[:, _AREA].clip(min=1e-300))[own_bin[: ghosts.owned]]
    if _is_unresolved(image, *allreduce(ghosts.comm, [result.sum(), result @ bends])):
        warn(
            f"spans too few of the image's slices, which are {image.voxel.max():.3g} um thick, so its area and "
            "the rates across it may be off by several per cent or more; use an image with thinner slices, or a surface"
        )
    return result


def _is_unresolved(image: VoxelMask, area: float, bend: float) -> bool:
    """Whether thick slices hide the shape of an interface, given its area and that times its mean bend."""
    sides = image.voxel[image.mask.window.shape > 1]
    if len(sides) < 3 or sides.max() < 1.5 * sides.min():
        return False
    return bend > _MOST_BEND * area or 0 < area < _LEAST_SQUARE_SLICES * sides.max() ** 2


def _columns(
    image: VoxelMask, outer: VoxelMask | None, holes: list[VoxelMask], block: Block
) -> tuple[np.ndarray, np.ndarray]:
    """The voxels of a block that have faces of the wall, and their columns."""
    flat = image.mask.window.shape == 1
    wide = block.grown(margin(image.voxel, flat))
    inside, beyond = (
        image.mask.read(wide),
        outer.mask.read_padded(wide) if outer else np.ones(wide.shape, bool),
    )
    for hole in holes:
        beyond &= ~hole.mask.read_padded(wide)
    beyond &= ~inside
    core, grown = block.slices(wide), block.grown(1).slices(wide)
    # The mask is mirrored beyond the image's border, so that a cut is no face. The interface ends there.
    in_image = np.zeros(wide.shape, bool)
    in_image[wide.within(image.mask.window).slices(wide)] = True
    interface = Interface(inside & in_image, beyond & in_image, image.voxel, flat)
    is_open = ~inside[grown]
    at_wall = np.any([np.roll(is_open, tuple(step), (0, 1, 2)) for step in OUTWARD], axis=0)[1:-1, 1:-1, 1:-1]
    voxels = np.argwhere(inside[core] & at_wall) + (block.lower - wide.lower)
    across = tuple(np.moveaxis(voxels[:, None] + OUTWARD, 2, 0))
    totals = np.zeros((*wide.shape, 3))
    np.add.at(
        totals,
        tuple(interface.voxels.T),
        np.c_[interface.areas, interface.areas * interface.bends, interface.creased],
    )
    columns = np.c_[totals[*voxels.T], beyond[across], ~(inside[across] | beyond[across])]
    return voxels + wide.lower, columns
