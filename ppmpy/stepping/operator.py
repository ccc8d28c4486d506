"""What the steppers for pure diffusion need of an operator. ``operators.lattice.exchange.Exchange`` is one."""

from typing import Any, Protocol

import numpy as np

from ppmpy.particles.ghosts import GhostPlan

#: A sum, and the shares with which each of an even number of sweeps adds its result to it.
Series = tuple[np.ndarray, np.ndarray]


class SymmetricOperator(Protocol):
    """An operator A that conserves Σ V u, is self-adjoint in Σ V u v, and has no positive eigenvalue."""

    ghosts: GhostPlan
    sizes: np.ndarray
    sweep_cost: float

    @property
    def bound(self) -> float: ...
    def __call__(self, values: np.ndarray) -> np.ndarray: ...
    def matrix(self) -> Any: ...
    def vector(self, values: np.ndarray | float = 0.0) -> np.ndarray: ...
    def sweep(self, u: np.ndarray, v: np.ndarray, a: float, b: float) -> tuple[float, ...]: ...
    def recur(
        self, u: np.ndarray, v: np.ndarray, a: float, b: float, c: float, sweeps: int, series: Series | None
    ) -> np.ndarray: ...
