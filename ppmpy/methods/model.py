"""Species that diffuse and react: what every solver advances, and what is observed of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce

if TYPE_CHECKING:
    from ppmpy.geometry.membrane.membrane import Membrane
    from ppmpy.reactions.kinetics import Kinetics, Layout


@dataclass(eq=False)
class Species:
    """One species. ``concentration`` is for the owned particles, and is a view of the model's state.

    A diffusivity that varies is part of ``operator``, as a share of its largest value, ``diffusivity``.
    """

    name: str
    compartment: "SampledCompartment | Membrane"
    operator: Exchange
    diffusivity: float
    regions: dict[str, Region]
    concentration: np.ndarray = field(init=False)

    @property
    def on_membrane(self) -> bool:
        return not isinstance(self.compartment, SampledCompartment)

    def region_sizes(self) -> np.ndarray:
        """The volume of the compartment, or the area of the membrane, within each region. Collective."""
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
    """du/dt = D A u + R(t, u). ``state`` holds all concentrations, one species after the other.

    R is the sum of ``kinetics``: the reactions of each compartment, membrane and wall.
    """

    def __init__(self, species: Sequence[Species], kinetics: Sequence["Kinetics"] = ()) -> None:
        self.species, self.kinetics = list(species), list(kinetics)
        self.reactions = [reaction for one in kinetics for reaction in one.network.reactions]
        self.comm = species[0].operator.ghosts.comm
        self._ends = np.cumsum([one.operator.ghosts.owned for one in species])
        self.state = np.zeros(self._ends[-1])
        for one, part in zip(species, self.split(self.state), strict=True):
            one.concentration = part
        #: Where each species begins in ``state``.
        self.layout = {one.name: int(start) for one, start in zip(species, [0, *self._ends], strict=False)}
        #: The names of the values in a row of observations.
        self.columns = [f"{one.name}.{name}" for one in species for name in (*one.regions, "total")]
        self._region_sizes = [one.region_sizes() for one in species]

    def named(self, name: str) -> Species:
        return next(one for one in self.species if one.name == name)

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
        for kinetics in self.kinetics:
            kinetics.add(time, state, self.layout, rates, np.ones(len(kinetics.network.reactions)))
        return rates

    def stiffness(self, time: float, y: np.ndarray, layout: "Layout") -> np.ndarray:
        """The fastest rate at which each of ``reactions`` relaxes, in 1/s. Collective."""
        local = [one.local_stiffness(time, y, layout) for one in self.kinetics]
        return allreduce(self.comm, np.concatenate([[], *local]), MPI.MAX)

    def blow_up(self, time: float, y: np.ndarray, layout: "Layout") -> InputError:
        """The error for a solution that cannot be followed further, which blames the fastest rate. Collective."""
        local = [(-1.0, "solver", [0.0])]
        for kinetics in self.kinetics:
            rate, row, x = kinetics.local_fastest(time, y, layout)
            local.append((rate, kinetics.network.reactions[row].place, x))
        rate, place, x = max(self.comm.allgather(max(local)))
        if rate < 0:
            return InputError(
                f"solver: the solution blows up at t = {round(time, 15):.6g} s; check the initial values"
            )
        return runaway(
            place, time, x, f"has reached {rate:.3g}" if rate < np.inf else "is not a finite number"
        )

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


def runaway(place: str, time: float, x: Sequence[float], symptom: str) -> InputError:
    where = ", ".join(f"{value:.4g}" for value in x)
    return InputError(
        f"{place}: the solution blows up at t = {round(time, 15):.6g} s, where this rate {symptom} at ({where}) um; "
        "check its value, sign and unit, or end the run earlier"
    )
