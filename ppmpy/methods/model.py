"""Species that diffuse in compartments: what every solver advances, and what is observed of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppmpy.geometry.compartment import Compartment
from ppmpy.geometry.region import Region
from ppmpy.operators.exchange import Exchange
from ppmpy.runtime.mpi import allreduce


@dataclass(eq=False)
class Species:
    """One species. ``concentration`` is for the owned particles, and is a view of the model's state."""

    name: str
    compartment: Compartment
    operator: Exchange
    diffusivity: float
    regions: dict[str, Region]
    concentration: np.ndarray = field(init=False)

    def region_sizes(self) -> np.ndarray:
        """The volume of the compartment within each region. Collective."""
        sizes = [region.local_size(self.operator.sizes) for region in self.regions.values()]
        return allreduce(self.operator.ghosts.comm, np.array(sizes, float))

    def amounts(self) -> np.ndarray:
        """The amount in all, then in each region. Collective."""
        sizes, values = self.operator.sizes, self.concentration
        local = [
            (sizes * values).sum(),
            *(region.local_amount(sizes, values) for region in self.regions.values()),
        ]
        return allreduce(self.operator.ghosts.comm, local)


class Model:
    """du/dt = D A u for each species. ``state`` holds all concentrations, one species after the other."""

    def __init__(self, species: Sequence[Species]) -> None:
        self.species = list(species)
        self.comm = species[0].operator.ghosts.comm
        self._ends = np.cumsum([one.operator.ghosts.owned for one in species])
        self.state = np.zeros(self._ends[-1])
        for one, part in zip(species, self.split(self.state), strict=True):
            one.concentration = part
        #: The names of the values in a row of observations.
        self.columns = [f"{one.name}.{name}" for one in species for name in (*one.regions, "total")]
        self._region_sizes = [one.region_sizes() for one in species]

    def split(self, state: np.ndarray) -> list[np.ndarray]:
        """Views of each species' part of a vector like ``state``."""
        return np.split(state, self._ends[:-1])

    @property
    def bound(self) -> float:
        """An upper bound on the fastest rate of diffusion, in 1/s. Collective."""
        return max(one.diffusivity * one.operator.bound for one in self.species)

    def rates(self, time: float, state: np.ndarray) -> np.ndarray:
        """du/dt. Collective."""
        rates = np.zeros_like(state)
        for one, values, out in zip(self.species, self.split(state), self.split(rates), strict=True):
            one.operator.sweep(one.operator.vector(values), out, one.diffusivity)
        return rates

    def observe(self, amounts: Sequence[np.ndarray] | None = None) -> list[float]:
        """The row of ``columns`` for the present state, or for the given ``Species.amounts``. Collective.

        The mean over a region that misses a species' compartment is NaN.
        """
        row: list[float] = []
        for one, sizes in zip(
            amounts or [one.amounts() for one in self.species], self._region_sizes, strict=True
        ):
            row += [*(one[1:] / np.where(sizes > 0, sizes, np.nan)).tolist(), float(one[0])]
        return row
