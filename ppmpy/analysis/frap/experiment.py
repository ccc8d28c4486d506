"""The bleach of a case, simulated for a fit."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ppmpy.analysis.frap.response import SEPARATE, WHOLE, Response
from ppmpy.operators.lattice.leaky import LeakyExchange
from ppmpy.runtime.errors import InputError, refer
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.stepping.chebyshev import Chebyshev

T = TypeVar("T")

_TOLERANCE = 1e-6


class Experiment(NamedTuple):
    """The names in a case of what was imaged. ``reference`` is None where the data is to decide."""

    species: str
    bleached: str
    observed: str
    reference: str | None


def find_experiment(
    case: Model, *, species: str | None = None, observed: str | None = None, reference: str | None = None
) -> Experiment:
    """Check that one simulation of ``case`` serves every D, and fill in the names that it leaves no choice of."""
    if case.bleach is None:
        raise InputError('a fit needs the bleached region; add a table [bleach] with region = "..."')
    bleached = case.bleach.species or list(case.species)
    if species is None and len(bleached) > 1:
        raise InputError(f"the case bleaches {', '.join(bleached)}; choose the imaged one with --species")
    species = species or bleached[0]
    refer("--species", "bleached species", species, bleached)
    obstacle = case.rescaling_obstacle(species)
    if case.events:
        obstacle = obstacle or "events[0] acts beside the bleach"
    if isinstance(case.species[species].initial, str):
        obstacle = obstacle or f"species.{species}.initial is not one number"
    if obstacle:
        raise InputError(
            f"this case cannot be fitted, as {obstacle}: a fit finds D by rescaling time, which holds only "
            "for plain diffusion, after one bleach of a uniform concentration at t = 0"
        )
    observed = observed or case.bleach.region
    refer("--region", "region", observed, case.regions)
    if reference is not None:
        refer("--reference-region", "region", reference, [*case.regions, WHOLE, SEPARATE])
    return Experiment(species, case.bleach.region, observed, reference)


def with_response(
    model: SampledModel,
    experiment: Experiment,
    work: Callable[[Response], T],
    progress: Callable[[float, float], None],
) -> T | None:
    """Do ``work`` on rank 0, with all ranks simulating as far as it asks. Collective.

    ``progress`` is told the spread that is being simulated to, and the share done.
    """
    species = model.named(experiment.species)
    sizes = dict(zip(species.regions, species.region_sizes(), strict=True))
    names = [name for name in sizes if name in (experiment.observed, experiment.reference)]
    for name in (experiment.bleached, *names):
        if not sizes[name]:
            raise InputError(f"regions.{name}: it misses the species {species.name}")
    whole = model.comm.allreduce(species.operator.sizes.sum())
    if sizes[experiment.bleached] > (1 - 1e-4) * whole:
        raise InputError(
            f"regions.{experiment.bleached}: it holds all of {species.name}, so nothing can recover"
        )
    rows, fraction = species.regions[experiment.bleached]
    darkened = np.zeros(len(species.concentration))
    darkened[rows] = fraction
    tolerance = min(model.description.solver.tolerance, _TOLERANCE)
    operator, leaks = species.operator, bool(model.kinetics)
    if leaks:  # The only rates are those of open borders, which are linear, and proportional to D.
        empty, full = (model.rates(0.0, np.full(len(model.state), value)) for value in (0.0, 1.0))
        losses = model.split(empty - full)[model.species.index(species)]
        operator = LeakyExchange(operator, losses / (species.diffusivity or 1.0))
    series = Chebyshev(operator, darkened, [species.regions[name] for name in names], tolerance, leaks=leaks)

    def simulate(spreads: np.ndarray) -> dict[str, np.ndarray]:
        for share in series.extend(spreads[-1]):
            progress(spreads[-1], share)
        shares = series.amounts(spreads) / [whole, *(sizes[name] for name in names)]
        return dict(zip([WHOLE, *names], shares.T, strict=True))

    comm = model.comm
    if comm.rank:
        while (spreads := comm.bcast(None)) is not None:
            simulate(spreads)
        return None
    spacing = float(species.compartment.lattice.spacing.min())
    result = work(
        Response(lambda spreads: simulate(comm.bcast(spreads)), experiment.bleached, spacing=spacing)
    )
    comm.bcast(None)
    return result
