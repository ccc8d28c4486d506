"""When "auto" changes between the stabilised and the implicit stepper.

After each step it adds up how much cheaper the other stepper would have been, and changes once that sum would have paid
for the change. So it never loses much more than the price of a change. Costs are counted and not timed, so every rank
count and every resumed run changes at the same step. They are fits to measurements, in seconds of one core.
"""

from typing import NamedTuple

from ppmpy.runtime.mpi import allreduce
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.stepping.stabilised import stages_for

#: How much longer an implicit step is than a stabilised one of the same error.
_LONGER = 2.0
#: The implicit steps that it takes to get from a fresh start to the usual length.
_STEPS_TO_START = 12
_LOADING = 1.0  # SciPy and the kernels
_USUAL_CYCLES, _USUAL_RESIDUALS = 5, 2


class Prices(NamedTuple):
    """Of a stabilised ``stage``; of a ``cycle``, a ``residual`` and a ``matrix``; and of building the ``levels``."""

    stage: float
    cycle: float
    residual: float
    matrix: float
    levels: float

    @classmethod
    def of(cls, model: SampledModel) -> "Prices":
        """Collective."""
        species, comm = model.species, model.comm
        counts = allreduce(comm, [len(one.concentration) for one in species]).tolist()
        sweeps = sum(
            n * one.operator.sweep_cost for n, one in zip(counts, species, strict=True) if one.diffusivity
        )
        mates = [sum(other.compartment is one.compartment for other in species) for one in species]
        entries = sum(n * width for n, width in zip(counts, mates, strict=True))
        products = sum(n * width**2 for n, width in zip(counts, mates, strict=True))
        rates = sum(
            int(allreduce(comm, one.count)) * len(one.network.reactions) * (20 if one.sites.couplings else 1)
            for one in model.kinetics
        )
        calls = 1e-5 * (len(species) + 5 * len(model.kinetics))
        stage = calls + 1e-9 * (10 * sweeps + sum(counts) + rates)
        cycle = 8 * calls + 1e-9 * (60 * sweeps + 3 * sum(counts) + 1.5 * entries)
        matrix = 25 * calls + 1e-9 * (25 * sum(counts) + 5 * entries + 0.5 * products + 4 * rates)
        return cls(stage, cycle, 2 * stage, matrix, _LOADING + 3e-7 * sum(counts))

    def implicit(
        self, cycles: int = _USUAL_CYCLES, residuals: int = _USUAL_RESIDUALS, matrices: int = 1
    ) -> float:
        return cycles * self.cycle + residuals * self.residual + matrices * self.matrix

    def loss_by_stages(self, stages: int) -> float:
        """Of a stabilised step, beside the share of an implicit one that covers the same time."""
        return stages * self.stage - self.implicit() / _LONGER

    def loss_by_newton(self, work: tuple[int, int, int], dt: float, stiffness: float, rows: int) -> float:
        """Of an implicit step of ``dt``, beside stabilised ones that land on its ``rows`` of the curves."""
        steps = max(_LONGER, rows)
        return self.implicit(*work) - steps * (stages_for(dt / steps * stiffness) + 1) * self.stage

    def change(self, *, is_first: bool) -> float:
        return _STEPS_TO_START * self.implicit() + is_first * self.levels
