"""A compartment given by the voxels of a label image or a thresholded grey image."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.files import open_image
from ppmpy.geometry.lattice import Cells, Lattice
from ppmpy.geometry.sources import image_wall
from ppmpy.geometry.sources.base import Border, Geometry, Measures, VoxelMask
from ppmpy.geometry.sources.facets import Facets
from ppmpy.geometry.sources.implicit import Implicit, as_points
from ppmpy.geometry.sources.nearest import TriangleDistance
from ppmpy.geometry.sources.voxels.fractions import (
    along,
    border_faces,
    overlaps,
    resample,
    voxel_fractions,
    wall_faces,
)
from ppmpy.geometry.sources.voxels.labels import listed, present, resolve
from ppmpy.geometry.sources.voxels.mask import BRICK, Block, Mask, share
from ppmpy.geometry.sources.voxels.pieces import Pieces
from ppmpy.geometry.sources.voxels.selection import Selection, select
from ppmpy.geometry.sources.voxels.smooth import smooth_fractions
from ppmpy.runtime.checks import finite_array, one_of, real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

_MOST_VOXELS_PER_CELL = 1 << 21


class LabelImage(Geometry):
    """The voxels of an image that carry ``labels``, or reach ``threshold``, or else are not 0.

    Voxel (i, j, k) spans [i, i + 1) voxel lengths from the origin, cropped or not. Making one reads only
    the header, or unpacks a packed file, and does not communicate; each rank reads its own voxels later.

    Args:
        labels: Values, or the names that the file gives them. The compartment is their union.
        voxel: Its sides in µm, one number or one per axis. Overrides the header.
        walls: On the faces of voxels, or smooth between them.
        crop: The lower and upper corner in µm. Voxels whose centres lie between them are kept.
        channel: Counted from 1.
        dataset: One of several images in the file.
        keep: All face-connected pieces, or the one with most voxels.
        border: In a model, whether the organelle goes on where the image's border or the crop cuts it.
    """

    has_voxels = True
    is_contoured = False

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        labels: int | str | Sequence[int | str] | None = None,
        threshold: float | None = None,
        voxel: ArrayLike | None = None,
        walls: Literal["smooth", "voxel"] = "smooth",
        crop: ArrayLike | None = None,
        channel: int | None = None,
        dataset: str | int | None = None,
        keep: Literal["all", "largest"] = "all",
        border: Literal["closed", "open"] = "closed",
    ) -> None:
        # As objects, or one name would turn the numbers beside it into text.
        given = [np.asarray(one).item() for one in np.ravel(np.array(labels, object))]
        if labels is not None and (threshold is not None or not given):
            raise InputError(f"{path}: give either one or more `labels`, or a `threshold`")
        self.walls = one_of("choice walls =", walls, ("smooth", "voxel"))
        one_of("choice keep =", keep, ("all", "largest"))
        self.has_open_border = one_of("choice border =", border, ("closed", "open")) == "open"
        self._image = open_image(path, channel=channel, dataset=None if dataset is None else str(dataset))
        self._labels = None if labels is None else resolve(self._image, given)
        self._threshold, self._keep = threshold, keep
        self.voxel, self._voxel_source = self._choose_voxel(voxel)
        self._window = self._choose_window(crop)
        self.bounds = np.array(self._window) * self.voxel
        self.warnings = [f"{path}: {note}" for note in self._image.notes]
        if voxel is None and (doubt := self._image.voxel_doubt):
            self.warnings.append(
                f"{path}: {doubt}; state `voxel` if it is not {_by(self.voxel)} um, or to be sure"
            )
        self._selection: Selection | None = None
        self._borders: list[Border] = []

    def lattice_spacing(self, wanted: float | None) -> np.ndarray:
        """The whole fraction or multiple of the voxel, along each axis, that comes closest."""
        if wanted is None:
            return self.voxel.copy()
        ratio = wanted / self.voxel
        spacing = self.voxel * np.maximum(np.round(ratio), 1) / np.maximum(np.round(1 / ratio), 1)
        # A lone slice stays one cell thick: nothing varies across it.
        return np.where(self._window.shape == 1, self.voxel, spacing)

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        per_cell = lattice.spacing / self.voxel
        if np.minimum(per_cell, self._window.shape).prod() > _MOST_VOXELS_PER_CELL:
            raise InputError(
                f"a spacing of {lattice.spacing.max():.3g} um spans {per_cell.max():.0f} voxels of "
                f"{self._image.path}; check the spacing and the voxel size"
            )
        if allreduce(comm, int(self._selection is None)):  # some ranks may have looked on their own
            self._selection = None
        found = self._select(comm)
        faces, on_border = np.zeros(3, np.int64), np.zeros((3, 2), np.int64)
        with collective(comm):
            for brick in share(found.counts, comm.rank, comm.size):
                faces += wall_faces(found.mask, tile := self._window.tile(brick, BRICK))
                on_border += border_faces(found.mask, tile)
        area = float(allreduce(comm, faces) @ (self.voxel.prod() / self.voxel))
        areas = allreduce(comm, on_border) * (self.voxel.prod() / self.voxel)[:, None]
        self._borders = [
            Border(
                axis,
                float(self.bounds[side, axis]),
                float(areas[axis, side]),
                bool(self._window.shape[axis] > 1),
            )
            for axis, side in np.argwhere(areas).tolist()
        ]
        volume = float(found.counts.sum(dtype=np.int64) * self.voxel.prod())
        return Measures(volume, area, self.walls == "voxel", bodies=None)

    def cells(self, lattice: Lattice, part: int, parts: int) -> Iterator[Cells]:
        found = self._select(MPI.COMM_SELF)
        per_cell = lattice.spacing / self.voxel
        smooth = self.walls == "smooth"
        split = np.ceil(_snapped(1 / per_cell)).astype(np.int64) if smooth else np.ones(3, np.int64)
        side = np.clip(np.round(BRICK / per_cell), 1, BRICK).astype(np.int64)
        whole = Block(lattice.first, lattice.first + lattice.shape).within(
            _covering(self._window, 1 / per_cell)
        )
        for index in share(self._costs(found.counts, whole, side, per_cell), part, parts):
            tile = whole.tile(index + whole.lower // side, side)
            block = _covering(tile, per_cell).within(self._window)
            # A smooth wall reaches one voxel beyond the mask.
            block = self._occupied(block.grown(smooth)).grown(smooth).within(block)
            if (block.shape <= 0).any():
                continue
            tile = _covering(block, 1 / per_cell).within(tile)
            fine = (
                smooth_fractions(found.mask, block, split) if smooth else voxel_fractions(found.mask, block)
            )
            for axis in np.flatnonzero(block.lower == self._window.lower):
                fine.open[axis].swapaxes(0, axis)[0] = 0
            edges = [
                _snapped((np.arange(low, high + 1) * length - start) * n)
                for low, high, length, start, n in zip(*tile, per_cell, block.lower, split, strict=True)
            ]
            filled, faces = resample(fine, edges)
            at = np.nonzero(filled.T)[::-1]
            yield Cells(
                lattice.strides @ (np.array(at) + (tile.lower - lattice.first)[:, None]),
                np.minimum(filled[at], 1, dtype=np.float32),
                np.stack([np.minimum(face[at], 1, dtype=np.float32) for face in faces], axis=1),
            )

    def voxel_mask(self) -> VoxelMask:
        return VoxelMask(self._mask, self.voxel, self.walls == "smooth")

    def borders(self) -> Sequence[Border]:
        return self._borders

    def seal(self, cells: Cells, lattice: Lattice) -> Cells:
        return image_wall.seal(self._mask, self.voxel, cells, lattice) if self.walls == "smooth" else cells

    def facets(self, lattice: Lattice, blocks: np.ndarray) -> Facets:
        return image_wall.smooth_facets(self._mask, self.voxel, lattice, blocks)

    def reflecting_facets(
        self, lattice: Lattice, blocks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if self.walls == "voxel":
            return image_wall.voxel_facets(self._mask, self.voxel, lattice, blocks)
        return super().reflecting_facets(lattice, blocks)

    @cached_property
    def _distance(self) -> TriangleDistance:
        return TriangleDistance(image_wall.whole_wall(self._mask, self.voxel))

    def distance(self, x: np.ndarray) -> np.ndarray:
        """The signed distance from the smooth wall, also if ``walls`` is "voxel"."""
        return self._distance(as_points(x))

    def implicit(self) -> Implicit:
        return Implicit(self._distance, self.bounds, slope=1.0, step=2 * self.voxel.max(), exact=True)

    def as_region(self) -> Implicit:
        if self.walls == "voxel":
            raise InputError(f'{self._image.path} can be a region only with walls = "smooth", not "voxel"')
        return self.implicit()

    def describe(self) -> list[str]:
        image = self._image
        lines = [
            f"image: {_by(image.shape)} voxels of {image.dtype}",
            f"voxel: {_by(self.voxel)} um, from {self._voxel_source}",
        ]
        if (self._window.shape != image.shape).any():
            lines.append(f"crop: {_by(self._window.shape)} voxels from {tuple(self._window.lower.tolist())}")
        if (found := self._selection) is not None:
            if self._threshold is None:
                lines.append(f"labels present: {present(image, found.census)}")
            else:
                values = found.census.present
                lines.append(f"values: {values[0]:g} to {values[-1]:g}")
            lines.append(f"inside: {found.rule}; {found.counts.sum():,} voxels with {self.walls} walls")
        elif image.names:
            lines.append(f"label names: {listed(image.names.values())}")
        return lines

    def _choose_voxel(self, voxel: ArrayLike | None) -> tuple[np.ndarray, str]:
        image = self._image
        if voxel is None:
            if image.voxel is None:
                raise InputError(
                    f"the voxel size of {image.path} is unknown: {image.voxel_source}; "
                    'state it in x, y, z order, such as voxel = ["16 nm", "16 nm", "15 nm"]'
                )
            return np.array(image.voxel), image.voxel_source
        sides = real_array("the sides of a voxel, in um,", voxel).ravel()
        if len(sides) == 1 or (len(sides) == 2 and image.shape[2] == 1):
            sides = np.resize(sides, 3)
        if len(sides) != 3 or not (np.isfinite(sides) & (sides > 0)).all():
            raise InputError(f"the voxel of {image.path} needs three positive lengths, not {_by(sides)} um")
        overridden = f" ({image.voxel_source} gives {_by(image.voxel)} um)" if image.voxel else ""
        return sides, f"the setting `voxel`{overridden}"

    def _choose_window(self, crop: ArrayLike | None) -> Block:
        shape = np.array(self._image.shape)
        if crop is None:
            return Block(np.zeros(3, np.int64), shape)
        if (corners := finite_array("the crop", crop)).shape != (2, 3):
            raise InputError(f"the crop must be a lower and an upper corner, each x, y, z, not {crop!r}")
        window = Block(*np.ceil(np.clip(corners / self.voxel, 0, shape) - 0.5).astype(np.int64))
        if (window.shape <= 0).any():
            raise InputError(
                f"the crop holds no voxel of {self._image.path}, which spans "
                f"{_by(shape * self.voxel)} um from the origin"
            )
        return window

    @property
    def _mask(self) -> Mask:
        return self._select(MPI.COMM_SELF).mask

    def _select(self, comm: Comm) -> Selection:
        """The voxels inside, found on first use."""
        if self._selection is None:
            found = select(comm, self._image, self._window, self._labels, self._threshold)
            if self._keep == "largest":
                pieces = Pieces(comm, found.mask, found.counts)
                found.mask, found.counts = pieces.largest()
                found.rule += f", the largest of {len(pieces.sizes):,} pieces"
            self.warnings = list(dict.fromkeys([*self.warnings, *found.warnings]))
            self._selection = found
        return self._selection

    def _costs(self, counts: np.ndarray, whole: Block, side: np.ndarray, per_cell: np.ndarray) -> np.ndarray:
        """About how many voxels inside each tile of the lattice holds; 0 only if its cells are all empty."""
        costs = counts.astype(np.float32)
        reach = self.walls == "smooth"
        for axis in range(3):
            tiles = np.arange(whole.lower[axis] // side[axis], -(-whole.upper[axis] // side[axis]) + 1)
            edges = tiles * side[axis] * per_cell[axis]
            weights = overlaps((edges[:-1] - reach) / BRICK, (edges[1:] + reach) / BRICK, counts.shape[axis])
            costs = along(weights, costs, axis)
        return np.ceil(costs)

    def _occupied(self, block: Block) -> Block:
        """The smallest block that holds all the voxels inside ``block``; of negative size if none."""
        inside = self._mask.read(block)
        if not inside.any():
            return block.grown(-int(block.shape.max()) - 2)
        section = np.asarray(inside.any(axis=2))
        used = [np.flatnonzero(line) for line in (section.any(1), section.any(0), inside.any(axis=(0, 1)))]
        return Block(block.lower + [u[0] for u in used], block.lower + [u[-1] + 1 for u in used])


def _covering(block: Block, scale: np.ndarray) -> Block:
    """The smallest block around ``block`` on a grid with ``scale`` cells to each of its own."""
    lower, upper = _snapped(np.array(block) * scale)
    return Block(np.floor(lower).astype(np.int64), np.ceil(upper).astype(np.int64))


def _snapped(values: np.ndarray) -> np.ndarray:
    """``values``, with those that are whole numbers but for rounding made whole."""
    return np.where(np.abs(values - np.round(values)) < 1e-6, np.round(values), values)


def _by(sides: ArrayLike) -> str:
    return " x ".join(f"{side:.6g}" for side in np.ravel(sides))
