"""The parts in a cell, from the voxels of the images that make up a compartment.

A cell is a block of *nodes*, which are its voxels, or finer where a surface or a shape takes part too.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sampling.splitting.by_rays import Body
from ppmpy.geometry.sampling.splitting.parts import Dissection, Grains, Openings, are_misjudged
from ppmpy.geometry.sources.base import Geometry, VoxelMask
from ppmpy.geometry.sources.voxels.links import HOLDS, allowed_links
from ppmpy.geometry.sources.voxels.mask import BRICK, Block
from ppmpy.runtime.jit import jit

# The bits of a node, beside those of `allowed_links`: it is inside, and so is the node below along an axis.
_INSIDE, _BOTH_INSIDE = 16, 32
#: What a node outside counts for, and a link of one. A smooth wall gives it a sliver.
_SLIVER = 0.05
_NODES_FOR_WALLS = 6  # per cell and axis, at least, where another kind of wall takes part
_MARGIN = 3  # nodes that `allowed_links` spoils


def dissect_by_voxels(
    geometry: Geometry, holes: Sequence[Geometry], lattice: Lattice, cells: Cells, walled: np.ndarray
) -> Iterator[Dissection]:
    """Those of the ``cells`` that sampling misjudged. Walls that are not an image's count only in the ``walled``."""
    own, masks = geometry.voxel_mask(), [hole.voxel_mask() for hole in holes]
    images, others = [one for one in masks if one], [hole for hole in holes if not hole.has_voxels]
    voxel, smooth = (own or images[0]).voxel, any(one.smooth for one in (own, *images) if one)
    nodes = np.maximum(np.round(lattice.spacing / voxel), 1).astype(np.int64)
    if own is None or others:
        nodes *= -(-_NODES_FOR_WALLS // nodes)
    # Cells no wider than a voxel keep the connectivity of the mask as they are.
    rows = np.flatnonzero(walled | (cells.filled < 1 - 1e-7) & (lattice.spacing > 1.001 * voxel).any())
    cells, walled = cells.chosen(rows), walled[rows]
    indices = lattice.indices(cells.keys) + lattice.first
    tiles = (indices // np.maximum(BRICK // nodes, 1) - lattice.first) @ lattice.strides
    order = np.argsort(tiles, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)[: len(order)]:
        block = Block(indices[rows].min(axis=0) * nodes, (indices[rows].max(axis=0) + 1) * nodes).grown(
            _MARGIN
        )
        inside = np.ones(block.shape, bool) if own is None else _read(own, block, lattice.spacing / nodes)
        for image in images:
            inside &= ~_read(image, block, lattice.spacing / nodes)
        # Each cell comes with the first layer of the cells above, whose links are its own upper ones.
        windows = np.lib.stride_tricks.sliding_window_view(_links(inside, smooth), tuple(nodes + 1))
        links = np.ascontiguousarray(windows[tuple((indices[rows] * nodes - block.lower).T)])
        if len(cut := np.flatnonzero(walled[rows])):
            body = Body(None if own else geometry, others, lattice, cells.keys[rows[cut]])
            links[cut] = _cut_by_walls(links[cut], body)
        labels, parts, reached = _label(links)
        if (wrong := are_misjudged(parts, reached, cells.open[rows])).any():
            yield _dissection(cells.keys[rows[wrong]], links[wrong], labels[wrong])


def _read(image: VoxelMask, block: Block, node: np.ndarray) -> np.ndarray:
    """The mask on a block of nodes with the sides ``node``."""
    split = np.round(image.voxel / node).astype(np.int64)
    voxels = Block(block.lower // split, -(-block.upper // split))
    inside = image.mask.read_padded(voxels)
    for axis in np.flatnonzero(split > 1):
        inside = inside.repeat(split[axis], axis)
    return inside[block.slices(Block(voxels.lower * split, voxels.upper * split))]


def _links(inside: np.ndarray, smooth: bool) -> np.ndarray:
    inside = np.ascontiguousarray(inside)
    links = inside * np.uint8(_INSIDE | HOLDS)
    for axis in range(3):
        links |= (inside & np.roll(inside, 1, axis)) * np.uint8((1 | _BOTH_INSIDE) << axis)
    return links | allowed_links(inside) if smooth else links


def _cut_by_walls(links: np.ndarray, body: Body) -> np.ndarray:
    """Without the nodes and links that leave a ``body``. Nodes are moved off the cell's faces and round numbers."""
    nodes = np.array(links.shape[1:]) - 1
    for axis in range(3):
        at = np.nonzero(links >> axis & 1)
        end = (np.stack(at[1:], axis=1) + 0.5013) / nodes
        start = end - np.eye(3)[axis] / nodes
        # A probe knows only its own cell, so each of two cells tries its own half of the link between them.
        blocked = ~body.clear(at[0], start.clip(-1e-5, 1 + 1e-5), end.clip(-1e-5, 1 + 1e-5))
        links[tuple(index[blocked] for index in at)] &= ~np.uint8(1 << axis)
    at = np.nonzero(links[:, :-1, :-1, :-1])
    x = (np.stack(at[1:], axis=1) + 0.5013) / nodes
    outside = ~body.clear(at[0], x, x + 1e-4)
    links[tuple(index[outside] for index in at)] = 0
    return links


@jit
def _label(links: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node the first one of its part, or -1. For each cell its parts, and the lower faces they reach."""
    cells, nx, ny, nz = links.shape[0], links.shape[1] - 1, links.shape[2] - 1, links.shape[3] - 1
    labels, steps = np.full((cells, nx * ny * nz), -1, np.int32), (ny * nz, nz, 1)
    parts, reached = np.zeros(cells, np.int64), np.zeros((cells, 3), np.bool_)
    for cell in range(cells):
        parent = labels[cell]
        for i in range(nx):
            for j in range(ny):
                for k in range(nz):
                    bits, node = links[cell, i, j, k], (i * ny + j) * nz + k
                    if not bits & HOLDS:
                        continue
                    parent[node], root = node, node
                    parts[cell] += 1
                    for axis, place in enumerate((i, j, k)):
                        if bits >> axis & 1 and place == 0:
                            reached[cell, axis] = True
                        elif bits >> axis & 1 and parent[node - steps[axis]] >= 0:
                            other = node - steps[axis]
                            while parent[other] != other:
                                parent[other] = parent[parent[other]]
                                other = parent[other]
                            parts[cell] -= other != root
                            parent[max(root, other)] = min(root, other)
                            root = min(root, other)
        for node in range(len(parent)):
            parent[node] = parent[parent[node]] if parent[node] >= 0 else -1
    return labels, parts, reached


def _dissection(keys: np.ndarray, links: np.ndarray, labels: np.ndarray) -> Dissection:
    nodes = np.array(links.shape[1:]) - 1
    part = np.where(labels >= 0, labels + np.arange(len(keys))[:, None] * nodes.prod(), -1).reshape(
        -1, *nodes
    )
    inside = links[:, :-1, :-1, :-1] & _INSIDE > 0
    # Slivers of the bodies around get particles of their own only in a cell that holds nothing else.
    at = np.nonzero(np.where(inside.any(axis=(1, 2, 3), keepdims=True), inside, part >= 0))
    lower = np.stack(at[1:], axis=1) / nodes
    grains = Grains(at[0], part[at], np.full(len(lower), 1 / nodes.prod()), lower, 0 * lower + 1 / nodes)
    found = []
    for side in range(6):
        axis, upper = divmod(side, 2)
        bits = np.moveaxis(links, axis + 1, 1)[:, -upper, :-1, :-1].reshape(len(keys), -1)
        owner = np.moveaxis(part, axis + 1, 1)[:, -upper].reshape(len(keys), -1)
        weight = (bits >> axis & 1) * (owner >= 0) * np.where(bits & _BOTH_INSIDE << axis, 1.0, _SLIVER)
        # Runs of nodes that are alike make one opening.
        new = (np.diff(owner, prepend=-2) != 0) | (np.diff(weight, prepend=-1) != 0)
        cell, start = np.nonzero(new & (weight > 0))
        stop = np.nonzero(np.roll(new, -1, axis=1) & (weight > 0))[1] + 1
        density = weight[cell, start] / bits.shape[1]
        found.append((cell, owner[cell, start], 0 * cell + side, 1.0 * start, 1.0 * stop, density))
    return Dissection(keys, grains, Openings(*map(np.concatenate, zip(*found, strict=True))))
