"""What the steppers for pure diffusion need of an operator. ``operators.lattice.exchange.Exchange`` is one."""

from collections.abc import Callable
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
    has_contrast: bool
    losses: np.ndarray | None

    @property
    def bound(self) -> float: ...
    def __call__(self, values: np.ndarray) -> np.ndarray: ...
    def matrix(self) -> Any: ...
    def vector(self, values: np.ndarray | float = 0.0) -> np.ndarray: ...
    def sweep(self, u: np.ndarray, v: np.ndarray, a: float, b: float) -> tuple[float, ...]: ...
    def recur(
        self, u: np.ndarray, v: np.ndarray, a: float, b: float, c: float, sweeps: int, series: Series | None
    ) -> np.ndarray: ...


class ShiftedSolves(Protocol):
    """Solves (K + s V) x = b, with K = -V A. See ``operators.lattice.multigrid.multigrid.ShiftedSolver``."""

    residual: np.ndarray
    spare: np.ndarray

    def vector(self) -> np.ndarray: ...
    def set_shift(self, shift: float) -> None: ...
    def product(self, u: np.ndarray, out: np.ndarray, shifted: bool = True) -> float: ...
    def improve(self, x: np.ndarray, enough: Callable[[float], bool]) -> float | None: ...


class Hierarchy(Protocol):
    """The levels of an ``operator``. See ``operators.lattice.multigrid.multigrid.Multigrid``."""

    @property
    def operator(self) -> SymmetricOperator: ...
    def solver(self, dtype: Any) -> ShiftedSolves: ...
    def body_means(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
