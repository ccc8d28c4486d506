"""One interface to direct sums, Barnes-Hut and the fast multipole method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ppmpy.domain import Box, Topology
from ppmpy.nbody import inputs
from ppmpy.nbody.blocks import Sources
from ppmpy.nbody.direct import add_direct, measure_error
from ppmpy.nbody.far import FarField
from ppmpy.nbody.inputs import Points, Strengths
from ppmpy.nbody.kernels import LAPLACE, Kernel
from ppmpy.nbody.near import NearField
from ppmpy.nbody.skeleton import order_for
from ppmpy.nbody.tree import Tree, bounds
from ppmpy.particles import Particles
from ppmpy.runtime.checks import not_negative, one_of, positive, whole
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.runtime.route import Route

METHODS = ("fmm", "barnes-hut", "direct")

_FINEST_PRECISION = 1e-13
_SAFETY = 2.0  # the estimate comes from a sample, so it must undercut the tolerance by this factor
_SOURCE_COST = 0.2  # of a target's
_MOST_DIRECT_PAIRS = 1e10


@dataclass(frozen=True)
class Sum:
    """The result of ``evaluate``, for this rank's targets in their order.

    Attributes:
        gradient: One row per target; None unless it was asked for.
        error: The relative L2 error over all ranks, estimated from exact sums at a sample of the targets.
        order: The Chebyshev nodes per axis; 0 if every pair was summed directly.
        local_cells_received, local_sources_received: What the tree methods fetched from other ranks.
    """

    potential: np.ndarray
    gradient: np.ndarray | None
    error: float = 0.0
    order: int = 0
    local_cells_received: int = 0
    local_sources_received: int = 0


@dataclass(frozen=True)
class _Settings:
    kernel: Kernel
    gradient: bool
    smoothing: float
    method: str
    tolerance: float
    leaf_size: int | None


def potential(
    sources: Points,
    charges: Strengths = None,
    *,
    dipoles: Strengths = None,
    targets: Points | None = None,
    kernel: Kernel | None = None,
    smoothing: float = 0.0,
    method: str = "fmm",
    tolerance: float = 1e-6,
    leaf_size: int | None = None,
    comm: Comm | None = None,
) -> np.ndarray:
    """The potential alone, as ``evaluate`` with the same arguments finds it. Collective."""
    return evaluate(
        sources,
        charges,
        dipoles=dipoles,
        targets=targets,
        gradient=False,
        kernel=kernel,
        smoothing=smoothing,
        method=method,
        tolerance=tolerance,
        leaf_size=leaf_size,
        comm=comm,
    ).potential


def evaluate(
    sources: Points,
    charges: Strengths = None,
    *,
    dipoles: Strengths = None,
    targets: Points | None = None,
    gradient: bool = True,
    kernel: Kernel | None = None,
    smoothing: float = 0.0,
    method: str = "fmm",
    tolerance: float = 1e-6,
    leaf_size: int | None = None,
    comm: Comm | None = None,
) -> Sum:
    """The sum of (q + p · grad_y) K(|x - y|) over sources y, and its gradient, at each target x. Collective.

    The sum is in free space: a periodic box adds no images. Coincident points' singular terms are left out.

    Args:
        sources: Particles, or this rank's share of the positions, of shape (n, 2) or (n, 3).
        charges, dipoles: q and p, each as a property's name, an array, or one value for all sources.
        targets: Particles or positions; by default the sources.
        kernel: K; by default 1 / (4 pi r) in 3D and -log(r) / (2 pi) in 2D.
        smoothing: Within this distance, K is the parabola that meets it there with the same slope.
        method: "fmm", "barnes-hut" or "direct".
        tolerance: The bound on the relative L2 error of the potentials, and on that of the gradients.
        leaf_size: The most sources in a cell that is not split; by default chosen for speed.
        comm: For plain arrays; COMM_WORLD by default.
    """
    comm = inputs.communicator(sources, targets, comm)
    with collective(comm):
        table = inputs.source_table(sources, charges, dipoles)
        x = None if targets is None else inputs.positions(targets, "targets", (table.dimension,))
        kernel = LAPLACE[table.dimension] if kernel is None else kernel
        check_options(method, tolerance, smoothing)
        if not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be a ppmpy.nbody.Kernel, such as Kernel(function), not {kernel!r}")
        leaf_size = None if leaf_size is None else whole("leaf_size", leaf_size)
        kernel._require(dipoles=table.has_dipoles, gradient=gradient, smoothing=smoothing)
    shape = [table.dimension, table.has_charges, table.has_dipoles, x is None, isinstance(sources, Particles)]
    inputs.agree(comm, [*shape, gradient, smoothing, METHODS.index(method), tolerance, leaf_size or 0])
    settings = _Settings(kernel, bool(gradient), float(smoothing), method, tolerance, leaf_size)
    if method == "direct":
        return _direct(comm, table, x, settings)
    if comm.size == 1 or isinstance(sources, Particles):
        return _fast(comm, table, x, settings)
    return _fast_for_scattered(comm, table, x, settings)


def check_options(method: str, tolerance: float, smoothing: float) -> None:
    one_of("method", method, METHODS)
    if not 1e-12 <= positive("the tolerance", tolerance) < 1:
        raise InputError(f"the tolerance must be from 1e-12 to below 1, not {tolerance!r}")
    not_negative("smoothing", smoothing)


def _direct(comm: Comm, sources: Sources, targets: np.ndarray | None, settings: _Settings) -> Sum:
    x = sources.x if targets is None else targets
    values = np.zeros((1 + len(x) * settings.gradient, x.shape[1]))
    add_direct(comm, settings.kernel, x, sources, settings.smoothing, values)
    _refuse_overflow(comm, values)
    return Sum(*_parts(values))


def _fast(comm: Comm, sources: Sources, targets: np.ndarray | None, settings: _Settings) -> Sum:
    """Refine the expansions until the measured error is within the tolerance."""
    kernel, dimension, smoothing = settings.kernel, sources.dimension, settings.smoothing
    precision = settings.tolerance
    leaf_size = settings.leaf_size or _leaf_size(settings.method, dimension, precision)
    tree = Tree(comm, sources.x, targets, leaf_size=leaf_size, reach=smoothing)
    ordered = sources._replace(table=sources.table.take(tree.source_order, axis=1))
    near = NearField(tree)
    nearby = ordered._replace(table=near.with_ghosts(ordered.table))
    close = np.zeros((1 + dimension * settings.gradient, len(tree.target_order)))
    with collective(comm):
        kernel._add(tree.targets, nearby, near.blocks, smoothing, close)
    if len(tree.levels) <= 2:
        _refuse_overflow(comm, close)
        return Sum(*_parts(close, tree.target_order), local_sources_received=near.ghosts)

    previous = math.inf
    while True:
        far, distant = FarField(tree, kernel, ordered, precision), np.zeros_like(close)
        with collective(comm):
            (far.add_multipole if settings.method == "fmm" else far.add_barnes_hut)(distant)
        values = close + distant
        _refuse_overflow(comm, values)
        error = measure_error(comm, kernel, tree.targets, ordered, smoothing, values, distant)
        if error * _SAFETY <= settings.tolerance:
            return Sum(*_parts(values, tree.target_order), error, far.order, far.received, near.ghosts)
        if precision == _FINEST_PRECISION or (error > previous / 2 and precision < 1e-7):
            break
        # A power of two, so that rounding in the error does not reach the result.
        shortfall = 2.0 ** math.ceil(math.log2(2 * min(error, 1.0) * _SAFETY / settings.tolerance))
        precision, previous = max(precision / shortfall, _FINEST_PRECISION), error

    counts = allreduce(comm, [float(len(tree.source_order)), len(tree.target_order)])
    if counts.prod() > _MOST_DIRECT_PAIRS:
        raise InputError(
            f"the relative error stays at {error:.1e}, short of the tolerance {settings.tolerance:g}: its "
            "terms cancel, or the kernel is not smooth; raise the tolerance, or use method='direct'"
        )
    return _direct(comm, sources, targets, settings)


def _fast_for_scattered(comm: Comm, sources: Sources, targets: np.ndarray | None, settings: _Settings) -> Sum:
    """With points all over, each rank would need every source. So first give each rank a region."""
    if targets is None:
        topology = balanced_topology(comm, sources.x.T)
    else:
        weights = np.repeat([_SOURCE_COST, 1.0], [sources.x.shape[1], targets.shape[1]])
        topology = balanced_topology(comm, np.hstack([sources.x, targets]).T, weights)
    route = Route(comm, topology.owner(sources.x.T))
    sources = sources._replace(table=np.ascontiguousarray(route.send(sources.table.T).T))
    if targets is not None:
        route = Route(comm, topology.owner(targets.T))
        targets = np.ascontiguousarray(route.send(targets.T).T)
    found = _fast(comm, sources, targets, settings)
    rows = [found.potential] if found.gradient is None else [found.potential, found.gradient]
    values, gradients = _parts(route.send_back(np.column_stack(rows)).T, route.rows)
    return replace(found, potential=values, gradient=gradients)


def balanced_topology(comm: Comm, x: np.ndarray, weights: np.ndarray | None = None) -> Topology:
    """Equal shares of the points ``x``, of shape (n, dimension), in a box just around them. Collective."""
    lower, upper = bounds(comm, x.T)
    margin = 1e-3 * (upper - lower).max() + 1e-12 * np.abs(lower).max() or 1.0
    return Topology.bisection(
        Box(lower - margin, upper + margin), np.ascontiguousarray(x), weights=weights, comm=comm
    )


def _leaf_size(method: str, dimension: int, precision: float) -> int:
    """Where splitting a cell costs as much in the far field as it saves in the near field."""
    nodes = 2.5 * order_for(precision, dimension) ** (dimension - 1)  # about the size of a skeleton
    if method == "barnes-hut":
        return round(2**dimension * nodes)
    return max(96 if dimension == 2 else 48, round(2 * nodes))


def _refuse_overflow(comm: Comm, values: np.ndarray) -> None:
    if allreduce(comm, int(not np.isfinite(values).all())):
        raise InputError(
            "the sum is not finite: the kernel or a derivative is undefined at some distance, or the numbers "
            "overflow; check the kernel and the units"
        )


def _parts(values: np.ndarray, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray | None]:
    """Potentials and gradients, with column k of ``values`` put at ``places[k]``."""
    if places is not None:
        inverse = np.empty_like(places)
        inverse[places] = np.arange(len(places))
        values = values.take(inverse, axis=1)
    return values[0].copy(), values[1:].T.copy() if len(values) > 1 else None
