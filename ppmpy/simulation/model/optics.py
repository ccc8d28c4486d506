"""How light falls on space: a region seen or lit through a blur, and a spot as it was measured."""

from collections.abc import Callable, Sequence

import numpy as np

from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.geometry.sources.shapes import Cylinder
from ppmpy.simulation.model.processes import Bleach

#: A weight from 0 to 1 for each of some points (n, 3).
Weights = Callable[[np.ndarray], np.ndarray]

_REACH = 5.0  # standard deviations
_NODES_PER_SIGMA, _MOST_NODES = 3, 4e6


def is_resolved(blur: Sequence[float] | None, spacing: np.ndarray) -> np.ndarray:
    """Along which axes a blur matters. One below a quarter of a cell is less than what the cells smear anyway."""
    return np.array(blur or (0.0, 0.0, 0.0)) >= spacing / 4


def blurred(shape: Geometry, blur: Sequence[float], lattice: Lattice) -> Weights:
    """A region convolved with a Gaussian whose standard deviations are ``blur``, for points on a lattice."""
    from scipy import ndimage

    smooth = is_resolved(blur, lattice.spacing)
    sigma = np.where(smooth, blur, 0.0)
    margin = np.array([[-1], [1]]) * (_REACH * sigma + lattice.spacing)
    room = np.array([lattice.origin, lattice.origin + lattice.shape * lattice.spacing])
    lower, upper = (bounds_of(shape) + margin).clip(*(room + margin))
    # Along a sharp axis the nodes are the lattice's own cells, which so get their exact share.
    step = np.where(smooth, sigma / _NODES_PER_SIGMA, lattice.spacing)
    while ((upper - lower) / step + 1).prod() > _MOST_NODES:
        step[((upper - lower) / step).argmax()] *= 2
    first, last = np.floor(lower / step), np.ceil(upper / step)
    axes = [(np.arange(a, b + 1) + 0.5) * h for a, b, h in zip(first, last, step, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = shape.cell_overlap(nodes.reshape(-1, 3), step).reshape(nodes.shape[:3])
    # Averaging over a node's cell has already added the variance 1 / 12.
    widths = np.sqrt(np.maximum((sigma / step) ** 2 - 1 / 12, 0))
    values = ndimage.gaussian_filter(values, widths, mode="nearest", truncate=_REACH)
    spline = ndimage.spline_filter(values, mode="mirror")

    def weights(x: np.ndarray) -> np.ndarray:
        found, near = np.zeros(len(x)), ((x > lower) & (x < upper)).all(axis=1)
        index = (x[near] / step - 0.5 - first).T
        found[near] = ndimage.map_coordinates(spline, index, mode="mirror", prefilter=False)
        return found.clip(0, 1)

    return weights


def beam(light: Bleach, shape: Geometry, lattice: Lattice) -> Weights | None:
    """The intensity of a bleach, as a share of the full beam's. None if that is just its region, ``shape``."""
    if light.effective_radius is not None:
        radius = light.effective_radius
        return lambda x: np.exp(-2 * (_from_axis(shape, x) / radius) ** 2)
    if light.profile is not None:
        radii, left = np.transpose(light.profile)
        return lambda x: (
            np.log(np.interp(_from_axis(shape, x), radii, left.clip(max=1), right=1)) / -light.dose()
        )
    if light.blur is not None and is_resolved(light.blur, lattice.spacing).any():
        return blurred(shape, light.blur, lattice)
    return None


def _from_axis(shape: Geometry, x: np.ndarray) -> np.ndarray:
    """The distance from a cylinder's axis, or from the line along z through the middle of another shape."""
    axis = (shape.end - shape.start) / shape.length if isinstance(shape, Cylinder) else np.eye(3)[2]
    return np.linalg.norm(np.cross(x - bounds_of(shape).mean(axis=0), axis), axis=1)
