"""A tree of axis-aligned cuts, which every decomposition is, and the searches in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.jit import jit


class Cuts(NamedTuple):
    """Node 0 is the whole box. An inner node sends ``x[axis] < position`` to node ``child``, and the rest
    to node ``child + 1``. A leaf has axis -1, and its ``child`` is the number of its subdomain."""

    axis: np.ndarray
    position: np.ndarray
    child: np.ndarray

    def boxes(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper corners of the subdomains, when the root spans ``lower`` to ``upper``."""
        corners = np.empty((np.count_nonzero(self.axis < 0), 2, len(lower)))
        pending = [(0, np.array([lower, upper]))]
        while pending:
            node, box = pending.pop()
            if self.axis[node] < 0:
                corners[self.child[node]] = box
                continue
            for side in (0, 1):
                half = box.copy()
                half[1 - side, self.axis[node]] = self.position[node]
                pending.append((self.child[node] + side, half))
        return corners[:, 0].copy(), corners[:, 1].copy()


def grid_cuts(lower: np.ndarray, upper: np.ndarray, shape: Sequence[int]) -> Cuts:
    """Cuts into a grid of equal subdomains, numbered with x fastest."""
    nodes: list[tuple[int, float, int]] = []
    blocks = [(np.zeros(len(shape), int), np.array(shape))]
    for first, last in blocks:  # grows as it is walked, so that a block's place is its node
        axis = int((last - first).argmax())
        if last[axis] - first[axis] == 1:
            nodes.append((-1, 0.0, int(np.ravel_multi_index(tuple(first), shape, order="F"))))
            continue
        plane, cut = (first[axis] + last[axis]) // 2, np.arange(len(shape)) == axis
        nodes.append((axis, lower[axis] + (upper[axis] - lower[axis]) * plane / shape[axis], len(blocks)))
        blocks += [(first, np.where(cut, plane, last)), (np.where(cut, plane, first), last)]
    return Cuts(*map(np.array, zip(*nodes, strict=True)))


@jit
def locate(cuts: Cuts, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """``labels`` of the subdomain that holds each position."""
    found = np.empty(len(x), labels.dtype)
    for p in range(len(x)):
        node = 0
        while cuts.axis[node] >= 0:
            node = cuts.child[node] + (x[p, cuts.axis[node]] >= cuts.position[node])
        found[p] = labels[cuts.child[node]]
    return found
