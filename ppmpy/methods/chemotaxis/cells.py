"""The model of Bruna, Maini and Robinson, "Particle-based simulations of reaction-diffusion processes with
Aboria": Brownian cells and a chemical, each of which acts on the other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppmpy.methods.brownian.dynamics import Brownian
from ppmpy.methods.brownian.species import by_species
from ppmpy.methods.chemotaxis.chemical import MeshChemical
from ppmpy.methods.chemotaxis.green import GreenChemical
from ppmpy.particles import Particles
from ppmpy.runtime.checks import whole
from ppmpy.runtime.errors import InputError
from ppmpy.simulation.solver import Solver
from ppmpy.simulation.state import state_of

Rates = float | Mapping[str, float]


class Chemotaxis(Solver):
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
        super().__init__(every * cells.dt, comm=cells.comm)
        self._sensitivity = by_species("the sensitivity", sensitivity, cells.species, signed=True)
        self._secretion = by_species("the secretion", secretion, cells.species)
        self._uptake = by_species("the uptake", uptake, cells.species)

    @property
    def time(self) -> float:
        return self.cells.time

    def take_step(self) -> None:
        cells, species = self.cells, self.cells.particles["species"]
        self._sense()
        self.chemical.advance(cells.particles, self._secretion[species], self._uptake[species], self.dt)
        for _ in range(self._every):
            cells.step_with(self._velocity)

    def synchronise(self) -> None:
        self._sense()
        self.cells.particles.migrate()

    def observe(self) -> dict[str, float]:
        """The number of cells of each species, as "NAME.total"."""
        return self.cells.observe()

    def get_state(self) -> dict[str, Any]:
        return {"cells": state_of(self.cells), "chemical": self.chemical.get_state()}

    def fixed_settings(self) -> dict[str, Any]:
        chemical = self.chemical
        return self.cells.fixed_settings() | {
            "every": self._every,
            "sensitivity, secretion and uptake": [self._sensitivity, self._secretion, self._uptake],
            "chemical": [type(chemical).__name__, chemical.diffusivity, chemical.decay, chemical.bandwidth],
        }

    def _sense(self) -> None:
        particles = self.cells.particles
        particles["concentration"], particles["gradient"] = self.chemical.sense(particles.x)

    def _velocity(self, particles: Particles) -> np.ndarray:
        return self._sensitivity[particles["species"], None] * particles["gradient"]
