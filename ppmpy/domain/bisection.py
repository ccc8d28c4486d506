"""Recursive bisection of a grid of cells, weighted by the particles in them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.cuts import Cuts
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, allreduce

_BINS = 64
_GOOD_ENOUGH = 0.004  # a cut that misses its share by less than this is judged by its shape alone
_SAME_AXIS_BONUS = 2.0  # a cut that changes its axis sends half of its particles to another rank


@dataclass
class _Part:
    node: int
    first: int
    count: int
    lower: np.ndarray
    upper: np.ndarray


def bisect(
    comm: Comm,
    cells: np.ndarray,
    weights: np.ndarray | None,
    *,
    parts: int,
    shape: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    cost: ArrayLike = 1.0,
    previous_axes: np.ndarray | None = None,
) -> Cuts:
    """Cut a grid into ``parts`` subdomains of equal weight, along the faces of its cells. Collective.

    ``cells`` holds the int32 grid index of each particle on this rank, whichever part it will fall in.
    All parts of one level are cut together, so the number of reductions grows with log(parts).
    ``cost`` is that of a cut across each axis, per area.
    Each cut keeps the axis that its node had in ``previous_axes``, unless another is much better.
    """
    axis, child = np.full(2 * parts - 1, -1), np.zeros(2 * parts - 1, np.int64)
    plane = np.zeros(2 * parts - 1, np.int64)
    member = np.zeros(len(cells), np.int32)  # each particle's place in the level; -1 once in a leaf
    weights = np.empty(0) if weights is None else np.ascontiguousarray(weights, float)
    level = [_Part(0, 0, parts, np.zeros(len(shape), np.int64), np.array(shape, np.int64))] * (parts > 1)
    nodes = 1
    favour = np.ones((len(axis), len(shape))) / np.asarray(cost)
    if previous_axes is not None and len(previous_axes) == len(axis):
        favour[previous_axes[:, None] == np.arange(len(shape))] *= _SAME_AXIS_BONUS
    while level:
        axes, planes = _choose_cuts(
            comm, level, cells, weights, member, spacing * favour[[p.node for p in level]]
        )
        following: list[_Part] = []
        places = np.full((len(level), 2), -1, np.int32)
        for k, part in enumerate(level):
            axis[part.node], plane[part.node], child[part.node] = axes[k], planes[k], nodes
            half = part.count // 2
            low = _Part(nodes, part.first, half, part.lower, part.upper.copy())
            high = _Part(nodes + 1, part.first + half, part.count - half, part.lower.copy(), part.upper)
            low.upper[axes[k]] = high.lower[axes[k]] = planes[k]
            nodes += 2
            for side, piece in enumerate((low, high)):
                child[piece.node] = piece.first
                if piece.count > 1:
                    places[k, side] = len(following)
                    following.append(piece)
        if following:
            _descend(cells, member, axes, planes, places)
        level = following
    return Cuts(axis, origin[axis] + plane * spacing[axis], child)


def _choose_cuts(
    comm: Comm,
    level: list[_Part],
    cells: np.ndarray,
    weights: np.ndarray,
    member: np.ndarray,
    spacing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each part, find the best plane on every axis by refining a histogram, then pick the axis.

    ``spacing`` is the length that a cell counts for, for each part and axis.
    """
    lower, upper = np.array([p.lower for p in level]), np.array([p.upper for p in level])
    share = np.array([p.count // 2 / p.count for p in level])[:, None]
    start, span, before = lower.copy(), np.maximum(upper - lower, 1), np.zeros(lower.shape)
    total = spread = None
    while True:
        step = -(-span // _BINS)
        counts = allreduce(comm, _histogram(cells, weights, member, start, step))
        if total is None:
            total = counts.sum(axis=2)
            density, bins = counts / np.maximum(total, 1e-300)[..., None], np.arange(_BINS)
            variance = (density * (bins - (density @ bins)[..., None]) ** 2).sum(axis=2)
            spread = np.sqrt(variance) * step * spacing
        running = before[..., None] + counts.cumsum(axis=2)
        hit = (running < (share * total)[..., None]).sum(axis=2, keepdims=True).clip(max=_BINS - 1)
        inside = np.take_along_axis(counts, hit, 2)[..., 0]
        before = np.take_along_axis(running, hit, 2)[..., 0] - inside
        start, span = start + hit[..., 0] * step, step
        if (step == 1).all():
            break
    misses = np.abs(np.array([before, before + inside]) - share * total) / np.maximum(share * total, 1e-300)
    planes = np.where(total > 0, start + misses.argmin(axis=0), lower + np.round(share * (upper - lower)))
    # The widest spread gives the least surface, but a sheet lying in the plane can spoil its balance.
    spread = np.where(total > 0, spread, (upper - lower) * spacing)
    axes = (spread / np.maximum(misses.min(axis=0), _GOOD_ENOUGH)).argmax(axis=1)
    return axes, planes.clip(lower, upper)[np.arange(len(level)), axes].astype(np.int64)


@jit
def _histogram(
    cells: np.ndarray, weights: np.ndarray, member: np.ndarray, start: np.ndarray, step: np.ndarray
) -> np.ndarray:
    counts = np.zeros((len(start), cells.shape[1], _BINS))
    for p in range(len(cells)):
        part = member[p]
        if part >= 0:
            for axis in range(cells.shape[1]):
                offset = cells[p, axis] - start[part, axis]
                if 0 <= offset < _BINS * step[part, axis]:
                    counts[part, axis, offset // step[part, axis]] += weights[p] if len(weights) else 1.0
    return counts


@jit
def _descend(
    cells: np.ndarray, member: np.ndarray, axes: np.ndarray, planes: np.ndarray, places: np.ndarray
) -> None:
    for p in range(len(cells)):
        part = member[p]
        if part >= 0:
            member[p] = places[part, int(cells[p, axes[part]] >= planes[part])]
