"""GMRES for x - E x = z, where E is what one cycle of a preconditioner leaves of an error."""

import math
from collections.abc import Callable

import numpy as np

from ppmpy.stepping.bdf import combine
from ppmpy.stepping.stabilised import blend

MOST_ITERATIONS = 20
#: A cycle is taken to leave at least this share of an error.
_LEAST_LEFT = 0.4


class Gmres:
    """For vectors of some ``length``. ``cycle(v, out)`` sets out = E v, and ``dot`` is the product for the errors.

    Attributes:
        source: Where a caller puts z before each solve.
        left: The error that a cycle leaves, over the change that it makes. Solves raise it as they learn of E.
    """

    def __init__(
        self,
        length: int,
        cycle: Callable[[np.ndarray, np.ndarray], None],
        dot: Callable[[np.ndarray, np.ndarray], float],
    ) -> None:
        self._basis = np.zeros((MOST_ITERATIONS + 1, length))  # a row takes no memory until it is used
        self.source, self._cycle, self._dot, self.left = self._basis[0], cycle, dot, _LEAST_LEFT

    def forget(self) -> None:
        """Get ready for another E."""
        self.left = _LEAST_LEFT

    def solve(self, out: np.ndarray, goal: float, reduction: float) -> float:
        """Until the error is below ``goal``, or ``reduction`` times z. Returns its estimate, which may be NaN."""
        basis, first = self._basis, math.sqrt(self._dot(self.source, self.source))
        error, goal = self.left * first, max(goal, reduction * first)
        if not goal < error < np.inf:
            out[:] = self.source
            return error
        basis[0] *= 1 / first
        hessenberg = np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS))
        for count in range(1, MOST_ITERATIONS + 1):
            new, column = basis[count], hessenberg[:, count - 1]
            self._cycle(basis[count - 1], new)
            for k in range(count):
                column[k] = self._dot(new, basis[k])
                blend(new, 1.0, -column[k], basis[k], 0.0, basis[k])
            column[count] = math.sqrt(self._dot(new, new))
            if not np.isfinite(column).all():
                basis[: count + 1] = 0.0
                return np.nan
            new *= 1 / (column[count] or 1.0)
            matrix = np.eye(count + 1, count) - hessenberg[: count + 1, :count]
            residual = first * np.eye(count + 1)[0]
            shares, _, _, singular = np.linalg.lstsq(matrix, residual, rcond=None)
            residual -= matrix @ shares
            self.left = max(self.left, 1 / max(singular[-1], 1e-6) - 1)
            if (error := self.left * float(np.linalg.norm(residual))) <= goal:
                break
        # The residual is what one more cycle would add, and costs nothing.
        combine(basis, np.arange(count + 1), np.append(shares, 0.0) + residual, out)
        return error
