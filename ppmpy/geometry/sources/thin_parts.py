"""The cells of a level set that its contour is too coarse for: those with a thin part, or a narrow gap.

The wall is found on a grid of half a spacing, which a sheet, a neck or a slit can pass between. Where opposite walls
are that close, the sampling's rays are followed through the function itself.
"""

import numpy as np

from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.lattice import Cells, Lattice, rows_in
from ppmpy.geometry.ray_patterns import FACE_RAYS, INNER_RAYS, RAYS
from ppmpy.geometry.sources.level_probe import cells_between_walls, cells_near_a_wall, level_crossings
from ppmpy.geometry.sources.marching import Level
from ppmpy.geometry.vectors import shifted
from ppmpy.runtime.jit import jit

_BEYOND = 1e-5  # cells below an x face from which a ray must be inside, for the face to be open
_WRONG = 0.02  # of a cell or a face: a contour that is off by more has missed something
_BATCH = 400


def thin_cells(level: Level, lattice: Lattice, block: np.ndarray) -> np.ndarray:
    """The keys of the cells in a block that lie between close walls, or at a wall beside such a cell."""
    lower, upper = (block[0] - 1).clip(min=0), np.minimum(block[1] + 1, lattice.shape)
    i, j, k = (np.arange(*ends) * stride for *ends, stride in zip(lower, upper, lattice.strides, strict=True))
    keys = k[:, None, None] + j[:, None] + i
    thin = cells_between_walls(level, lattice, keys.ravel()).reshape(keys.shape)
    for axis in range(3):
        layers = thin.swapaxes(0, axis)
        layers[1:] |= layers[:-1]
        layers[:-1] |= layers[1:]
    keys = keys[1:-1, 1:-1, 1:-1][thin[1:-1, 1:-1, 1:-1]]
    return keys[cells_near_a_wall(level, lattice, keys)]


def with_thin_parts(
    cells: Cells, keys: np.ndarray, level: Level, lattice: Lattice
) -> tuple[Cells, float, np.ndarray]:
    """Measure the cells ``keys`` anew, and correct the sorted ``cells`` by them.

    Also gives the volume that was missed, in cells, and the keys of the cells of which that opens or closes a face.
    """
    exact = Cells._make(
        map(
            np.concatenate,
            zip(
                *(_measure(level, lattice, part) for part in np.array_split(keys, len(keys) // _BATCH + 1)),
                strict=True,
            ),
        )
    )
    rows = rows_in(cells.keys, keys)
    before = np.r_[np.c_[cells.filled, cells.open], np.zeros((1, 4))][rows]
    errors = np.abs(np.c_[exact.filled, exact.open] - before)
    wrong = (errors.max(axis=1) > _WRONG) | ((before == 0) & (errors > 0)).any(axis=1)
    if not wrong.any() or keeps_fault(
        "parts of a level set thinner than half a spacing are lost", mended_in=2
    ):
        return cells, 0.0, keys[:0]
    kept = np.ones(len(cells.keys), bool)
    kept[rows[wrong & (rows >= 0)]] = False
    parts = cells.chosen(kept), exact.chosen(wrong & ((exact.filled > 0) | exact.open.any(axis=1)))
    switched = wrong & ((before[:, 1:] > 0) != (exact.open > 0)).any(axis=1)
    return (
        Cells._make(map(np.concatenate, zip(*parts, strict=True))),
        float(errors[wrong, 0].sum()),
        keys[switched],
    )


def _measure(level: Level, lattice: Lattice, keys: np.ndarray) -> Cells:
    corners = lattice.centres(keys) - lattice.spacing / 2
    start, end = (
        shifted(corners, np.c_[np.full(RAYS, x), lattice.rays.T] * lattice.spacing) for x in (-_BEYOND, 1.0)
    )
    lengths, entering = _along_rays(*level_crossings(level, start, end), len(keys))
    lengths *= lengths > 2 * _BEYOND
    faces = np.einsum("cfr->cf", lengths[:, INNER_RAYS:].reshape(-1, 2, FACE_RAYS)) / FACE_RAYS
    open_ = np.c_[entering / INNER_RAYS, faces]
    return Cells(keys, lengths[:, :INNER_RAYS].mean(axis=1, dtype=np.float32), open_.astype(np.float32))


@jit
def _along_rays(
    line: np.ndarray, along: np.ndarray, change: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each ray that is inside, and how many inner rays of each cell are so at its lower x face."""
    lengths, entering = np.zeros(cells * RAYS), np.zeros(cells)
    for c in range(len(line)):
        lengths[line[c]] += change[c] * (1 - along[c])
        if along[c] < 2 * _BEYOND:
            entering[line[c] // RAYS] += change[c] * (line[c] % RAYS < INNER_RAYS)
    return lengths.reshape(cells, RAYS), entering
