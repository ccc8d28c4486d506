"""Views of distributed particles along an axis, as small images that one rank can draw."""

from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, Comm, allreduce

_MAX_PIXELS = 600
_BLUR = 0.02  # of the longer side


class View(NamedTuple):
    """A view along an axis. Images are indexed [vertical, horizontal], and NaN where empty.

    Attributes:
        axes: The horizontal and the vertical axis.
        extent: Left, right, bottom and top, in µm.
        height: How near the nearest wall is, in pixels.
        cover: From 0 to 1: below 1 where only slivers of cells lie in the line of sight.
        downward: Whether the vertical axis is to point down.
        mean: The mean of the values along the line of sight.
    """

    axes: tuple[int, int]
    extent: tuple[float, ...]
    height: np.ndarray
    mean: np.ndarray
    cover: np.ndarray
    downward: bool


def project(
    comm: Comm,
    lattice: Lattice,
    along: int,
    x: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
    *,
    opaque: bool = False,
    blurred: bool = False,
    downward: bool = False,
) -> View:
    """If ``opaque``, as a membrane is best shown, the mean is only over the nearest particles. If ``blurred``,
    it is also over nearby pixels, so that one molecule in a sliver does not outshine all.

    The view is from the upper end of the axis. One that is ``downward`` is from the lower end, since
    turning the picture alone would show a mirror image. Collective.
    """
    across, up = (axis for axis in range(3) if axis != along)
    plane = [across, up]
    cells = -(-lattice.shape[plane] // _MAX_PIXELS)
    shape, pixel, corner = (
        -(-lattice.shape[plane] // cells),
        cells * lattice.spacing[plane],
        lattice.origin[plane],
    )
    sums, height = np.zeros((2, *shape[::-1])), np.full(shape[::-1], -np.inf)
    # A partly filled cell counts as filled from below, which smooths the shading.
    lift = lattice.spacing[along] / float(allreduce(comm, sizes.max(initial=1e-300), MPI.MAX))
    grid = (np.array([across, up, along]), corner, pixel, lift, -1.0 if downward else 1.0)
    _bin(x, sizes, values, *grid, height.copy(), sums, height)
    depth = allreduce(comm, sums[0]) * lift / (cells.prod() * lattice.spacing[along])
    # Measured against one full cell, or against the geometry itself where most of that is thinner.
    cover = (depth / min(1.0, np.quantile(depth[depth > 0], 0.75) if depth.any() else 1.0)).clip(max=1)
    if opaque:
        sums[:] = 0
        hidden = allreduce(comm, height, MPI.MAX) - 3 * lattice.spacing[along]
        _bin(x, sizes, values, *grid, hidden, sums, height)
    size, amount = allreduce(comm, sums)
    empty = np.where(size > 0, 0.0, np.nan)
    if blurred:
        from scipy.ndimage import gaussian_filter

        width = _BLUR * (shape * pixel).max() / pixel[::-1]
        size, amount = gaussian_filter(size, width), gaussian_filter(amount, width)
    height = allreduce(comm, height, MPI.MAX) / pixel.mean() + empty
    extent = tuple(np.c_[corner, corner + shape * pixel].ravel())
    return View((across, up), extent, height, amount / (size + empty), cover, downward)


@jit
def _bin(
    x: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
    axes: np.ndarray,
    corner: np.ndarray,
    pixel: np.ndarray,
    lift: float,
    toward: float,
    hidden: np.ndarray,
    sums: np.ndarray,
    height: np.ndarray,
) -> None:
    for p in range(len(x)):
        i = min(max(int((x[p, axes[0]] - corner[0]) / pixel[0]), 0), height.shape[1] - 1)
        j = min(max(int((x[p, axes[1]] - corner[1]) / pixel[1]), 0), height.shape[0] - 1)
        if toward * x[p, axes[2]] < hidden[j, i]:
            continue
        sums[0, j, i] += sizes[p]
        sums[1, j, i] += sizes[p] * values[p]
        height[j, i] = max(height[j, i], toward * x[p, axes[2]] + lift * sizes[p])
