"""An experiment's geometry at the service of a fit: rank 0 fits, and all ranks simulate what it asks for."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.modes import VALUES_PER_PARTICLE, Modes, find_modes
from ppmpy.analysis.frap.propagate import Propagator
from ppmpy.analysis.frap.response import WHOLE, Response
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.leaky import LeakyExchange
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.memory import available_bytes
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.simulation.sampled.light import Illumination, seen_blur
from ppmpy.simulation.sampled.model import SampledModel

T = TypeVar("T")

_TOLERANCE = 1e-6


class TooLargeError(InputError):
    """The fields that a fit needs do not fit into memory."""


class Simulator:
    """Samples the plain case of an experiment. Collective.

    ``progress`` is told the spread that is being simulated to, and the share done.

    Attributes:
        operator: The Laplacian of the imaged species, with the losses at an open border.
        propagator: Simulates with it, and keeps the warnings of that.
        mode_fields: This rank's part of the modes, if they were found for a movie, whose frames they then give.
        size: The diagonal of the box around the geometry, in µm.
    """

    def __init__(
        self, experiment: Experiment, comm: Comm, progress: Callable[[float, float], None] = lambda *_: None
    ) -> None:
        self.experiment, self.comm, self.progress = experiment, comm, progress
        self.model = model = SampledModel(experiment.plain, comm)
        self.species = species = model.named(experiment.species)
        lattice = species.compartment.lattice
        self.spacing, self.size = (
            float(lattice.spacing.min()),
            float(np.linalg.norm(lattice.shape * lattice.spacing)),
        )
        self.operator: Exchange = species.operator
        if (
            model.kinetics
        ):  # The only rates are those of open borders, which are linear, and proportional to D.
            empty, full = (model.rates(0.0, np.full(len(model.state), value)) for value in (0.0, 1.0))
            losses = model.split(empty - full)[model.species.index(species)]
            self.operator = LeakyExchange(species.operator, losses / (species.diffusivity or 1.0))
        self.propagator = Propagator(self.operator, [])
        self.mode_fields = np.empty((0, 0))
        self._modes: Modes | None = None

    def serve(self, work: Callable[[], T]) -> T | None:
        """Do ``work`` on rank 0, while the others help with what it asks for. Collective."""
        result = None
        with collective(self.comm):
            if self.comm.rank == 0:
                try:
                    result = work()
                finally:
                    self.comm.bcast(None)
            while self.comm.rank and (request := self.comm.bcast(None)) is not None:
                with suppress(InputError):  # Rank 0 has the same error, and decides what follows from it.
                    request[0](self, *request[1:])
        return result

    def ask(self, task: Callable[..., T], *arguments: Any) -> T:
        """Have all ranks call ``task(simulator, *arguments)``. For rank 0, within ``serve``."""
        self.comm.bcast((task, *arguments))
        return task(self, *arguments)

    def require_memory(self, values_per_particle: float) -> None:
        """Collective."""
        needed = 8 * values_per_particle * allreduce(self.comm, len(self.operator.sizes))
        if needed > (free := available_bytes(self.comm)):
            raise TooLargeError(
                f"this fit needs {needed / 1e9:.3g} GB of memory where {free / 1e9:.3g} GB are free; "
                "use a coarser solver.spacing, or more nodes"
            )

    @cached_property
    def response(self) -> Response:
        """To a sharp, instant bleach. For rank 0, within ``serve``."""
        light, home = self.experiment.light, self.species.compartment
        assert light is not None
        sharp = seen_blur(self.experiment.plain, home) is None
        shares = partial(self.ask, Simulator.simulate_shares)
        return Response(shares, light.region if sharp else None, spacing=self.spacing)

    def modes(self, reach: float) -> Modes:
        """For the experiment's beam, up to at least the spread ``reach``. For rank 0, within ``serve``."""
        if self._modes is None or not (self._modes.reach >= reach or self._modes.settled):
            self._modes = self.ask(Simulator.simulate_modes, max(reach, 16 * self.spacing**2))
        return self._modes

    def simulate_shares(self, spreads: np.ndarray) -> dict[str, np.ndarray]:
        sizes = self._sizes
        shares = self._amounts(spreads, partial(self.progress, spreads[-1])) / list(sizes.values())
        return dict(zip(sizes, shares.T, strict=True))

    def simulate_modes(self, reach: float, seen: np.ndarray | None = None) -> Modes:
        self.require_memory(VALUES_PER_PARTICLE)
        count = len(self.operator.sizes)
        regions = {name: np.full(count, float(name == WHOLE)) for name in self._sizes}
        for name in regions.keys() - {WHOLE}:
            regions[name][self.species.regions[name].rows] = self.species.regions[name].fraction
        progress = partial(self.progress, reach)
        modes, fields = find_modes(
            self.propagator, self.illumination, regions, self.spacing, reach, progress, seen
        )
        if seen is not None:
            self.mode_fields = fields
        return modes

    @cached_property
    def illumination(self) -> Illumination:
        """Collective."""
        light = self.experiment.light
        assert light is not None
        return Illumination.of(light, self.experiment.plain.regions[light.region], self.species.compartment)

    @cached_property
    def _darkened(self) -> np.ndarray:
        """The share of each particle in the bleached region, as it is drawn."""
        assert self.experiment.light is not None
        shape = self.experiment.plain.regions[self.experiment.light.region]
        rows, fraction = self.species.compartment.region(shape)
        darkened = np.zeros(len(self.operator.sizes))
        darkened[rows] = fraction
        return darkened

    @cached_property
    def _sizes(self) -> dict[str, float]:
        """Of the whole, and of the regions that were measured."""
        experiment, species, volumes = self.experiment, self.species, self.operator.sizes
        assert experiment.light is not None
        whole, bleached = allreduce(self.comm, [volumes.sum(), volumes @ self._darkened])
        sizes = dict(zip(species.regions, species.region_sizes(), strict=True))
        sizes = {
            name: size for name, size in sizes.items() if name in (experiment.observed, experiment.reference)
        }
        for name, size in (*sizes.items(), (experiment.light.region, bleached)):
            if not size:
                raise InputError(f"regions.{name}: it misses the species {species.name}")
        if bleached > (1 - 1e-4) * whole:
            raise InputError(
                f"regions.{experiment.light.region}: it holds all of {species.name}, so nothing can recover"
            )
        return {WHOLE: whole} | sizes

    @cached_property
    def _amounts(self) -> Callable[[np.ndarray, Callable[[float], None]], np.ndarray]:
        regions = [self.species.regions[name] for name in self._sizes if name != WHOLE]
        tolerance = min(self.experiment.plain.solver.tolerance, _TOLERANCE)
        return self.propagator.amounts_of(self._darkened, regions, tolerance)
