"""A chemical without a mesh, as the sum of all that the cells have ever released into unbounded space."""

import math
from typing import Any

import numpy as np

from ppmpy.domain import Box
from ppmpy.particles import Particles
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import Comm, allreduce, world


class GreenChemical:
    """The equation of ``MeshChemical``, from c = 0 and with no walls. Methods are collective.

    Each step, each cell leaves a Gaussian, whose variance grows from bandwidth² by 2 D per time. All are summed
    directly, so the cost grows with the square of the cells and of the steps: this is a check, for small runs.
    """

    def __init__(
        self, box: Box, diffusivity: float, *, bandwidth: float, decay: float = 0.0, comm: Comm | None = None
    ) -> None:
        if box.periodic.any():
            raise InputError(f"the Green's function is that of unbounded space, and does not hold in {box}")
        self.box, self.comm, self.bandwidth = box, world(comm), positive("the bandwidth", bandwidth)
        self.diffusivity, self.decay = (
            not_negative("the diffusivity", diffusivity),
            not_negative("the decay", decay),
        )
        #: A row for each Gaussian that was left on this rank: its amount, its variance and its centre.
        self._gaussians = np.empty((0, 2 + box.dimension))

    def sense(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient at this rank's points."""
        found = self._sum(x, 0.0)
        return found[:, 0], found[:, 1:-1]

    def advance(self, cells: Particles, secretion: np.ndarray, uptake: np.ndarray, dt: float) -> None:
        """Go on by ``dt``, with what the cells release and take up put at the middle of that time."""
        self._age(dt / 2)
        blur = self.bandwidth**2
        new = [np.c_[dt * secretion, np.full(len(cells), blur), cells.x][secretion > 0]]
        if allreduce(self.comm, np.count_nonzero(uptake)):
            # A cell takes K c, which is replaced by the Gaussian of the same amount, centre and variance.
            found = self._sum(cells.x, blur)
            taking = (uptake > 0) & (found[:, 0] > 1e-200)
            value, relative = found[taking, 0], found[taking, 1:] / found[taking, :1]
            bend = (relative[:, -1] - (relative[:, :-1] ** 2).sum(axis=1)) / self.box.dimension
            variance = blur * (1 + blur * bend).clip(0.25, 2)
            new.append(
                np.c_[-dt * uptake[taking] * value, variance, cells.x[taking] + blur * relative[:, :-1]]
            )
        self._gaussians = np.concatenate([self._gaussians, *new])
        self._age(dt / 2)

    def get_state(self) -> dict[str, Any]:
        return {"gaussians": np.concatenate(self.comm.allgather(self._gaussians))}

    def set_state(self, state: dict[str, Any]) -> None:
        self._gaussians = state["gaussians"][self.comm.rank :: self.comm.size].copy()

    def _age(self, dt: float) -> None:
        self._gaussians[:, 0] *= math.exp(-self.decay * dt)
        self._gaussians[:, 1] += 2 * self.diffusivity * dt

    def _sum(self, x: np.ndarray, blur: float) -> np.ndarray:
        shares = self.comm.allgather(self.box.as_positions(x))
        found = allreduce(self.comm, _sum_gaussians(self._gaussians, np.concatenate(shares), blur))
        return found[sum(map(len, shares[: self.comm.rank])) :][: len(shares[self.comm.rank])]


@jit(fastmath=FAST)
def _sum_gaussians(gaussians: np.ndarray, x: np.ndarray, blur: float) -> np.ndarray:
    """Σ q (2π v)^(-d/2) exp(-r² / 2v) with its gradient and Laplacian, where v is each variance plus ``blur``."""
    d = x.shape[1]
    found = np.zeros((len(x), 2 + d))
    for k in range(len(gaussians)):
        variance = gaussians[k, 1] + blur
        peak = gaussians[k, 0] * (2 * math.pi * variance) ** (-d / 2)
        for p in range(len(x)):
            square = 0.0
            for axis in range(d):
                square += (x[p, axis] - gaussians[k, 2 + axis]) ** 2
            value = peak * math.exp(-square / (2 * variance))
            found[p, 0] += value
            found[p, 1 + d] += value * (square / variance - d) / variance
            for axis in range(d):
                found[p, 1 + axis] += value * (gaussians[k, 2 + axis] - x[p, axis]) / variance
    return found
