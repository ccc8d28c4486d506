"""A tree of axis-aligned cuts, which every decomposition is, and the searches in it."""

from typing import NamedTuple

import numpy as np

from ppmpy.runtime.compile import jit

_MAX_DEPTH = 128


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


@jit
def ranks_near(
    cuts: Cuts,
    ranks: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    shift: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    skip: int,
) -> np.ndarray:
    """Pairs (row, rank), each once, for which ``x[row] + shift`` lies in a subdomain of that rank once the
    subdomain is widened by ``below`` and ``above``. Rank ``skip`` is left out."""
    found = np.empty((1024, 2), np.int64)
    stack = np.empty(_MAX_DEPTH, np.int64)
    last_row = np.full(ranks.max() + 1, -1)
    count = 0
    for row in rows:
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            axis, child = cuts.axis[node], cuts.child[node]
            if axis >= 0:
                distance = x[row, axis] + shift[axis] - cuts.position[node]
                if distance < above[axis]:
                    stack[depth], depth = child, depth + 1
                if distance >= -below[axis]:
                    stack[depth], depth = child + 1, depth + 1
            elif ranks[child] != skip and last_row[ranks[child]] != row:
                last_row[ranks[child]] = row
                if count == len(found):
                    found = np.concatenate((found, found))
                found[count, 0], found[count, 1] = row, ranks[child]
                count += 1
    return found[:count]
