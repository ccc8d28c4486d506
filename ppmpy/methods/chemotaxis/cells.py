"""The model of Bruna, Maini and Robinson, "Particle-based simulations of reaction-diffusion processes with
Aboria": Brownian cells and a chemical, each of which acts on the other."""

from collections.abc import Mapping

import numpy as np

from ppmpy.methods.brownian.dynamics import Brownian
from ppmpy.methods.chemotaxis.chemical import MeshChemical
from ppmpy.methods.chemotaxis.green import GreenChemical
from ppmpy.particles import Particles
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.stepping.loop import FixedSteps

Rates = float | Mapping[str, float]


class Chemotaxis(FixedSteps):
    """``cells`` drift by sensitivity × ∇c, release ``secretion`` and remove uptake × c. Methods are collective.

    Each of the three is one number, or a dict by species in which the others have 0. The cells' particles get
    the properties ``concentration`` and ``gradient``, which rates of reactions can depend on.

    Args:
        every: Cells and chemical act on each other once in so many of the cells' steps, which make one of
            this model's.
    """

    def __init__(
        self,
        cells: Brownian,
        chemical: MeshChemical | GreenChemical,
        *,
        sensitivity: Rates = 0.0,
        secretion: Rates = 0.0,
        uptake: Rates = 0.0,
        every: int = 1,
    ) -> None:
        if chemical.box != cells.box or chemical.comm.size != cells.comm.size:
            raise InputError(
                f"cells and chemical need the same box and the same comm=, not {cells.box} on {cells.comm.size} "
                f"ranks and {chemical.box} on {chemical.comm.size}"
            )
        self.cells, self.chemical, self._every = cells, chemical, whole("every", every)
        super().__init__(every * cells.dt)
        self._sensitivity = cells._by_species(sensitivity, "the sensitivity", signed=True)
        self._secretion = cells._by_species(secretion, "the secretion")
        self._uptake = cells._by_species(uptake, "the uptake")

    @property
    def time(self) -> float:
        return self.cells.time

    def _step(self) -> None:
        cells, species = self.cells, self.cells.particles["species"]
        self._sense()
        self.chemical._advance(cells.particles, self._secretion[species], self._uptake[species], self.dt)
        for _ in range(self._every):
            cells._step(self._velocity)
            cells.steps += 1

    def _pause(self) -> None:
        self._sense()
        self.cells.particles.migrate()

    def _sense(self) -> None:
        particles = self.cells.particles
        particles["concentration"], particles["gradient"] = self.chemical.sense(particles.x)

    def _velocity(self, particles: Particles) -> np.ndarray:
        return self._sensitivity[particles["species"], None] * particles["gradient"]
