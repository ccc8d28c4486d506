"""The model of Bruna, Maini and Robinson, "Particle-based simulations of reaction-diffusion processes with
Aboria": Brownian cells and a chemical, each of which acts on the other."""

from collections.abc import Mapping

import numpy as np

from ppmpy.methods.brownian.advice import whole_steps
from ppmpy.methods.brownian.dynamics import Brownian
from ppmpy.methods.chemotaxis.chemical import MeshChemical
from ppmpy.methods.chemotaxis.green import GreenChemical
from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError

Rates = float | Mapping[str, float]


class Chemotaxis:
    """``cells`` drift by sensitivity × ∇c, release ``secretion`` and remove uptake × c. Methods are collective.

    Each of the three is one number, or a dict by species in which the others have 0. The cells' particles get
    the properties ``concentration`` and ``gradient``, which rates of reactions can depend on.

    Args:
        every: Cells and chemical act on each other once in so many of the cells' steps.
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
        if not isinstance(every, int | np.integer) or every < 1:
            raise InputError(f"every must be a positive whole number, not {every!r}")
        self.cells, self.chemical, self._every = cells, chemical, int(every)
        self._sensitivity = cells.by_species(sensitivity, "the sensitivity", signed=True)
        self._secretion = cells.by_species(secretion, "the secretion")
        self._uptake = cells.by_species(uptake, "the uptake")

    def run(self, until: float) -> None:
        """Step the cells and the chemical to the time ``until``."""
        cells, particles = self.cells, self.cells.particles
        steps = whole_steps(cells.time, until, cells.dt)
        self._sense()
        for first in range(0, steps, self._every):
            count, species = min(self._every, steps - first), particles["species"]
            self.chemical.advance(
                particles, self._secretion[species], self._uptake[species], count * cells.dt
            )
            for _ in range(count):
                cells.step(self._velocity)
            self._sense()
        particles.migrate()

    def _sense(self) -> None:
        particles = self.cells.particles
        particles["concentration"], particles["gradient"] = self.chemical.sense(particles.x)

    def _velocity(self, particles: Particles) -> np.ndarray:
        return self._sensitivity[particles["species"], None] * particles["gradient"]
