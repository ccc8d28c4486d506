"""A chemical on a mesh, which cells secrete and take up."""

import math
from typing import Any

import numpy as np

from ppmpy.mesh.field import Field
from ppmpy.methods.chemotaxis.density import gaussian_density
from ppmpy.particles import Particles
from ppmpy.runtime.checks import not_negative, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce


class MeshChemical:
    """∂c/∂t = D ∇²c + Σ (secretion - uptake c) K(x - X) - decay c, for c in ``field``. Methods are collective.

    K is cloud in cell, or with ``bandwidth`` a Gaussian of that standard deviation. The walls are the field's.
    """

    def __init__(
        self, field: Field, diffusivity: float, *, decay: float = 0.0, bandwidth: float | None = None
    ) -> None:
        if not isinstance(field, Field) or field.components:
            raise InputError(f"a chemical needs a scalar field, such as mesh.field(0.0), not {field!r}")
        self.field, self.box, self.comm = field, field.mesh.box, field.mesh.comm
        self.diffusivity, self.decay = (
            not_negative("the diffusivity", diffusivity),
            not_negative("the decay", decay),
        )
        self.bandwidth = None if bandwidth is None else positive("the bandwidth", bandwidth)
        self._budget = np.zeros(3)

    def sense(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient at this rank's points, interpolated linearly."""
        field, mesh = self.field, self.field.mesh
        both = np.concatenate([field.values[..., None], field.gradient().values], axis=-1)
        found = mesh.field(both, walls="free").at(x, kernel="linear")
        # Within half a cell of a wall that extrapolates, which could undershoot.
        return found[:, 0].clip(allreduce(self.comm, field.values.min(initial=0.0), MPI.MIN)), found[:, 1:]

    def advance(self, cells: Particles, secretion: np.ndarray, uptake: np.ndarray, dt: float) -> None:
        """Go on by ``dt`` with the cells at rest, in steps short enough that c never turns negative.

        Each step diffuses explicitly, and solves dc/dt = source - loss c exactly at each node.
        """
        field, mesh, rates = self.field, self.field.mesh, np.c_[secretion, uptake]
        if self.bandwidth:
            density = gaussian_density(mesh, cells.x, rates, self.bandwidth)
        else:
            density = mesh.deposit(cells, rates, kernel="linear", walls="neumann").values
        steps = max(math.ceil(3 * dt * self.diffusivity * (mesh.spacing**-2.0).sum()), 1)
        source, taken = dt / steps * density[..., 0], dt / steps * density[..., 1]
        loss = np.maximum(taken + dt / steps * self.decay, 1e-300)
        kept, share = np.exp(-loss), taken / loss
        gained = source * (-np.expm1(-loss) / loss)
        for _ in range(steps):
            if self.diffusivity:
                field.values += dt / steps * self.diffusivity * field.laplacian().values
            after = field.values * kept + gained
            lost = field.values + source - after
            self._budget += [source.sum(), (lost * share).sum(), (lost * (1 - share)).sum()]
            field.values = after

    def get_state(self) -> dict[str, Any]:
        return {"field": self.field, "budget": allreduce(self.comm, self._budget)}

    def set_state(self, state: dict[str, Any]) -> None:
        self._budget = state["budget"] * (self.comm.rank == 0)

    def budget(self) -> dict[str, float]:
        """The amounts "secreted", "taken up" and "decayed" so far, and the "total" now."""
        amounts = allreduce(self.comm, self._budget) * self.field.mesh.cell_volume
        names = "secreted", "taken up", "decayed"
        return dict(zip(names, amounts.tolist(), strict=True)) | {"total": float(self.field.integral())}
