"""When "auto" changes between the stabilised and the implicit stepper.

After each step it adds up how much cheaper the other stepper would have been, and changes once that sum would have paid
for the change. So it never loses much more than the price of a change. Costs are counted and not timed, so every rank
count and every resumed run changes at the same step. They are fits to measurements, in seconds of one core.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.space import implicit_bytes
from ppmpy.stepping.stabilised import most_stages, stages_across, stages_for

#: How much longer an implicit step is than a stabilised one of the same error.
_LONGER = 2.0
#: The implicit steps that it takes to get from a fresh start to the usual length.
_STEPS_TO_START = 12
#: Those of a whole run, which are from 100 to several hundred, since they grow with the time.
_USUAL_STEPS = 200
#: What a rate costs on a wall, in those in a volume.
_ON_A_WALL = 20
_LOADING = 1.0  # SciPy and the kernels
_USUAL_WORK = {"cycles": 5, "residuals": 2, "matrices": 1}


class Prices(NamedTuple):
    """Of a stabilised ``stage``; of a ``cycle``, a ``residual`` and a ``matrix``; and of building the ``levels``.

    The number of stages follows from the ``bound`` on the rates of diffusion.
    """

    stage: float
    cycle: float
    residual: float
    matrix: float
    levels: float
    bound: float

    @classmethod
    def of(cls, model: SampledModel, refinement: float = 1.0, growth: float = 1.0) -> "Prices":
        """At a spacing ``refinement`` times as fine, where volumes have ``growth`` times the particles. Collective."""
        species, comm = model.species, model.comm
        counts = particles_of_species(model, refinement, growth)
        sweeps = sum(
            n * one.operator.sweep_cost for n, one in zip(counts, species, strict=True) if one.diffusivity
        )
        mates = [sum(other.compartment is one.compartment for other in species) for one in species]
        entries = sum(n * width for n, width in zip(counts, mates, strict=True))
        products = sum(n * width**2 for n, width in zip(counts, mates, strict=True))
        rates = 0.0
        for one in model.kinetics:
            if one.sites.couplings:
                sites = _ON_A_WALL * int(allreduce(comm, one.count)) * refinement**2
            else:
                sites = counts[list(model.layout).index(one.network.species[0])]
            rates += sites * len(one.network.reactions)
        calls = 1e-5 * (len(species) + 5 * len(model.kinetics))
        stage = calls + 1e-9 * (10 * sweeps + sum(counts) + rates)
        cycle = 8 * calls + 1e-9 * (60 * sweeps + 3 * sum(counts) + 1.5 * entries)
        matrix = 25 * calls + 1e-9 * (25 * sum(counts) + 5 * entries + 0.5 * products + 4 * rates)
        return cls(
            stage, cycle, 2 * stage, matrix, _LOADING + 3e-7 * sum(counts), model.bound * refinement**2
        )

    def implicit(self, work: Mapping[str, int]) -> float:
        """Of the ``work`` of Newton's method."""
        return (
            work["cycles"] * self.cycle + work["residuals"] * self.residual + work["matrices"] * self.matrix
        )

    def instead_of_stabilised(self) -> float:
        """Of the share of an implicit step that covers the time of a stabilised one."""
        return self.implicit(_USUAL_WORK) / _LONGER

    def instead_of_implicit(self, dt: float, kinetics: float, rows: int) -> float:
        """Of stabilised steps that cover ``dt`` and land on its ``rows``, where reactions relax at ``kinetics``."""
        steps = max(_LONGER, rows)
        return steps * (stages_for(dt / steps * (self.bound + kinetics)) + 1) * self.stage

    def usual_implicit_run(self) -> float:
        return _USUAL_STEPS * self.implicit(_USUAL_WORK) + self.levels

    def usual_stabilised_run(self, gaps: Iterable[float], tolerance: float) -> float:
        """With steps as long as the ``gaps`` between the rows allow."""
        return self.stage * sum(stages_across(gap * self.bound, most_stages(tolerance)) for gap in gaps)

    def change(self, *, is_first: bool) -> float:
        return _STEPS_TO_START * self.implicit(_USUAL_WORK) + is_first * self.levels


def particles_of_species(model: SampledModel, refinement: float = 1.0, growth: float = 1.0) -> list[float]:
    """On all ranks. The arguments are those of ``Prices.of``. Collective."""
    counts = allreduce(model.comm, [len(one.concentration) for one in model.species]).tolist()
    return [
        n * (refinement**2 if one.on_membrane else growth)
        for n, one in zip(counts, model.species, strict=True)
    ]


def implicit_memory(model: SampledModel, refinement: float = 1.0, growth: float = 1.0) -> float:
    """What implicit steps need on all ranks, in bytes. The arguments are those of ``Prices.of``. Collective."""
    pairs = zip(particles_of_species(model, refinement, growth), model.species, strict=True)
    return sum(count * implicit_bytes(model.description, one.name) for count, one in pairs)
