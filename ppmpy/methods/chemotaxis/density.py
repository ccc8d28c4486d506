"""The density of cells on a mesh, by a Gaussian kernel."""

import math

import numpy as np

from ppmpy.mesh.mesh import Mesh
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.route import Route

_REACH = 4.5  # bandwidths


def gaussian_density(mesh: Mesh, x: np.ndarray, strengths: np.ndarray, bandwidth: float) -> np.ndarray:
    """This rank's block of Σ strength K(node - x), with a last axis for the columns of ``strengths``. Collective.

    Walls mirror the kernel, and it is normalised on the nodes, so each cell counts in full at any bandwidth.
    """
    if mesh.comm.size > 1:
        rows, ranks = np.arange(len(x)), np.zeros(len(x), np.int64)
        for axis, parts in enumerate(mesh.layout.parts):
            touched = np.zeros((len(x), parts), bool)
            np.put_along_axis(
                touched, mesh.layout.part(axis, _along(mesh, x, axis, bandwidth)[0]), True, axis=1
            )
            which, part = np.nonzero(touched[rows])
            rows, ranks = rows[which], ranks[which] * parts + part
        route = Route(mesh.comm, ranks, rows)
        x, strengths = route.send(x), route.send(strengths)
    stencils = [np.zeros((len(x), 1), np.int64), np.ones((len(x), 1))] * (3 - mesh.box.dimension)
    for axis, first in enumerate(mesh.offset):
        nodes, weights = _along(mesh, x, axis, bandwidth)
        stencils += [nodes - first, weights]
    density = np.zeros((*(1, 1, *mesh.block)[-3:], strengths.shape[1]))
    _spread(strengths / mesh.cell_volume, density, *stencils)
    return density.reshape(*mesh.block, strengths.shape[1])


def _along(mesh: Mesh, x: np.ndarray, axis: int, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    places = (x[:, axis] - mesh.box.lower[axis]) / mesh.spacing[axis]
    return _stencil(places, bandwidth / mesh.spacing[axis], mesh.shape[axis], bool(mesh.box.periodic[axis]))


@jit
def _stencil(places: np.ndarray, width: float, count: int, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in reach of each place along one axis, and their weights. All is in cells."""
    reach = math.ceil(_REACH * width)
    nodes, weights = np.empty((len(places), 2 * reach + 1), np.int64), np.empty((len(places), 2 * reach + 1))
    for p in range(len(places)):
        nearest, total = math.floor(places[p]), 0.0
        off = nearest + 0.5 - places[p]
        for k in range(2 * reach + 1):
            node = nearest + k - reach
            if not 0 <= node < count:
                node %= count if periodic else 2 * count
            nodes[p, k] = min(node, 2 * count - 1 - node)
            weights[p, k] = math.exp((off**2 - (off + k - reach) ** 2) / (2 * width**2))
            total += weights[p, k]
        for k in range(2 * reach + 1):
            weights[p, k] /= total
    return nodes, weights


@jit(fastmath=FAST)
def _spread(
    strengths: np.ndarray,
    density: np.ndarray,
    nx: np.ndarray,
    wx: np.ndarray,
    ny: np.ndarray,
    wy: np.ndarray,
    nz: np.ndarray,
    wz: np.ndarray,
) -> None:
    for p in range(len(strengths)):
        for c in range(strengths.shape[1]):
            for i in range(nx.shape[1] * (strengths[p, c] != 0)):
                for j in range(ny.shape[1]):
                    if 0 <= nx[p, i] < density.shape[0] and 0 <= ny[p, j] < density.shape[1]:
                        line, weight = density[nx[p, i], ny[p, j]], strengths[p, c] * wx[p, i] * wy[p, j]
                        for k in range(nz.shape[1]):
                            if 0 <= nz[p, k] < len(line):
                                line[nz[p, k], c] += weight * wz[p, k]
