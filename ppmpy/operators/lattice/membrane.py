"""Diffusion along a membrane."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.membrane.graph import Graph, connect
from ppmpy.geometry.membrane.membrane import Membrane
from ppmpy.geometry.membrane.patches import slots
from ppmpy.operators.diffusivity import per_particle
from ppmpy.operators.lattice.exchange import Exchange, Links, Placement
from ppmpy.operators.lattice.tensor import harmonic_mean, has_contrast

#: The most that a particle's gradient may weigh, against its links. Only thin slivers would exceed it.
_GRADIENT_CAP = 4.0


class MembraneExchange(Exchange):
    """The Laplace-Beltrami operator, or ∇ · (D ∇u) along the membrane if ``diffusivity`` is given. Collective.

    ``diffusivity`` is one number or 3 × 3 tensor, or one for each owned particle. Of a tensor, only the
    part within the tangent plane counts.
    """

    def __init__(self, membrane: Membrane, diffusivity: ArrayLike | None = None) -> None:
        graph, weight = membrane.graph, membrane.graph.values[:, 0]
        if diffusivity is not None:
            least = per_particle(membrane.particles, diffusivity)
            self.has_contrast = has_contrast(membrane.particles.comm, least)
            if least.ndim > 1:
                least, excess, direction = _principal(least, membrane.normals)
                isotropic = weight * harmonic_mean(least[graph.one], graph.across(least))
                graph = _with_gradients(membrane, isotropic, excess, direction)
                weight = graph.values[:, 0]
            else:
                weight = weight * harmonic_mean(least[graph.one], graph.across(least))
        links = Links(graph.starts, graph.other, np.ascontiguousarray(weight))
        placement = Placement.of(membrane.particles, membrane.lattice, slots(membrane.lattice))
        super().__init__(graph.ghosts, membrane.particles["volume"], links, placement)


def _principal(tensors: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(λ, μ, t) for which the tangential part of each tensor is λ + μ t tᵀ, with μ >= 0."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True).clip(min=1e-300)
    plane = np.stack([first, np.cross(normals, first)], axis=2)
    values, vectors = np.linalg.eigh(plane.swapaxes(1, 2) @ tensors @ plane)
    excess = values[:, 1] - values[:, 0]
    return values[:, 0].clip(min=0), excess * (excess > 1e-9 * values[:, 1]), (plane @ vectors)[:, :, 1]


def _with_gradients(
    membrane: Membrane, isotropic: np.ndarray, excess: np.ndarray, direction: np.ndarray
) -> Graph:
    """Add the energy Σ A μ (t · g)², with the gradient g_i = Σ_j w_ij r_ij (u_j - u_i) / A_i.

    r_ij leads from the centre of the cell to the middle of the seam. This is the gradient of Eymard,
    Gallouët and Herbin, which is exact for linear functions on a plane.
    """
    graph, lattice = membrane.graph, membrane.lattice
    one, weight, starts = graph.one, graph.values[:, 0], graph.starts
    arms = graph.values[:, 1:] - lattice.centres(graph.ids[one] // slots(lattice))
    lever = (arms * direction[one]).sum(axis=1)
    areas = np.maximum(membrane.patch_areas, graph.total(weight * lever**2) / _GRADIENT_CAP)
    factor = weight * lever * np.sqrt(excess / areas)[one]
    # (Σ_j f_j (u_j - u_i))² = Σ_j f_j (Σ f) (u_j - u_i)² - Σ_(j<k) f_j f_k (u_j - u_k)²
    ends, spokes = graph.ids[graph.other], isotropic / 2 + factor * graph.total(factor)[one]
    parts = [(graph.ids[one], ends, spokes)]
    for apart in range(1, np.diff(starts).max(initial=0)):
        j = np.flatnonzero(one[apart:] == one[:-apart])
        parts.append((ends[j], ends[j + apart], -factor[j] * factor[j + apart]))
    first, second, weights = map(np.concatenate, zip(*parts, strict=True))
    used = weights != 0
    return connect(membrane.particles, lattice, first[used], second[used], weights[used, None])
