"""Replacing distorted particles by new ones on the nodes of a mesh."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Topology
from ppmpy.domain.boundaries import Condition
from ppmpy.mesh.field import Field, shifted
from ppmpy.mesh.placement import Placement
from ppmpy.particles import Particles
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce

if TYPE_CHECKING:
    from ppmpy.mesh.mesh import Mesh


def remesh(
    placement: Placement,
    topology: Topology,
    names: Sequence[str],
    walls: Mapping[str, Condition],
    *,
    threshold: float,
    margin: int,
    restore: bool,
) -> tuple[Particles, dict[str, np.ndarray]]:
    """The new particles, and per property the net strength of the nodes that got none. Collective."""
    mesh = placement.mesh
    if not names or {"x", "ids"} & set(names):
        raise InputError(f"remeshing needs the names of one or more strengths, not {list(names)}")
    if not 0 <= threshold < 1:
        raise InputError(f"the threshold is a fraction of the largest strength, in [0, 1), not {threshold}")
    whole("the margin", margin, least=0)
    nodes = {name: placement.deposit(placement.strengths(name), walls) for name in names}
    kept = np.zeros(mesh.block, bool)
    for values in nodes.values():
        size = _magnitude(values, len(mesh.block))
        kept |= size > threshold * allreduce(mesh.comm, size.max(initial=0), MPI.MAX)
    for _ in range(margin):
        kept = _grown(mesh, kept)

    strengths, dropped = {}, {}
    for name, values in nodes.items():
        own = strengths[name] = values[kept]
        dropped[name], total = allreduce(mesh.comm, [values[~kept].sum(axis=0), abs(own).sum(axis=0)])
        if restore:
            # In proportion to magnitude, which keeps signs. A component with nothing left has equal shares.
            count = max(int(allreduce(mesh.comm, len(own))), 1)
            own += dropped[name] * np.where(total > 0, abs(own) / np.where(total > 0, total, 1), 1 / count)
    indices = np.argwhere(kept) + mesh.offset
    x = mesh.box.lower + (indices + 0.5) * mesh.spacing
    fresh = Particles(topology)
    fresh.add(x, ids=np.ravel_multi_index(tuple(indices.T), mesh.shape), **strengths)
    return fresh, dropped


def distortion(placement: Placement, strength: str | ArrayLike) -> float:
    """The weighted root mean square of (particles per cell - 1) at the particles. Collective."""
    mesh = placement.mesh
    weights, walls = _magnitude(placement.strengths(strength), 1), mesh._walls_with("neumann")
    counts = Field(mesh, placement.deposit(np.ones(len(weights)), walls), walls)
    excess = placement.interpolate(counts.ghosted()) - 1
    squares, total = allreduce(mesh.comm, [weights @ excess**2, weights.sum()])
    return float(np.sqrt(squares / total)) if total else 0.0


def _magnitude(values: np.ndarray, leading: int) -> np.ndarray:
    """The largest absolute component, which unlike a sum of squares cannot underflow."""
    size = abs(values)
    while size.ndim > leading:
        size = np.maximum.reduce([size[..., c] for c in range(size.shape[-1])])
    return size


def _grown(mesh: "Mesh", kept: np.ndarray) -> np.ndarray:
    """``kept`` and the nodes next to it along an axis."""
    padded, grown = mesh._halo.get(kept.astype(float)) > 0, kept.copy()
    for axis in range(kept.ndim):
        grown |= shifted(padded, mesh.block, axis, -1) | shifted(padded, mesh.block, axis, 1)
    return grown
