"""Choosing the solver that a model asks for. Only the chosen one is imported, to start quickly."""

from typing import NamedTuple

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.stepping.chebyshev import check_reach
from ppmpy.stepping.costs import levels_cost, projection_bytes, projection_cost, series_cost


class Cost(NamedTuple):
    """``work`` in the unit of ``stepping.costs``, and the ``memory`` beyond that of any run, in bytes."""

    work: float
    memory: float


def make_solver(model: SampledModel, stepper: str | None = None) -> ModelSolver:
    """``stepper`` overrides the model's choice, as for a run that is taken up again. Collective."""
    stepper, settings = stepper or _choose_stepper(model), model.description.solver
    if stepper == "gillespie":
        from ppmpy.methods.gillespie.solver import GillespieSolver

        return GillespieSolver(model)
    if stepper == "brownian":
        from ppmpy.methods.brownian.solver import BrownianSolver

        return BrownianSolver(model)
    if settings.step is not None and stepper not in ("euler", "rk4"):
        raise InputError(
            f'solver.step: the stepper "{stepper}" finds its own steps; remove it, or use "euler"'
        )
    if stepper == "chebyshev":
        from ppmpy.methods.continuum.chebyshev import ChebyshevSolver

        check_reach(model.description.time.end * model.bound / 2)
        return ChebyshevSolver(model)
    if stepper == "multilevel":
        from ppmpy.methods.continuum.multilevel import MultilevelSolver

        return MultilevelSolver(model)
    if stepper == "stabilised" or (stepper == "implicit" and model.description.processes()):
        from ppmpy.methods.continuum.reacting import ReactingSolver

        return ReactingSolver(model, stepper)
    from ppmpy.methods.continuum.one_step import ExplicitSolver, ImplicitSolver

    return ImplicitSolver(model) if stepper == "implicit" else ExplicitSolver(model, stepper)


def _choose_stepper(model: SampledModel) -> str:
    """``Model.stepper`` with "auto" resolved. Collective."""
    if (stepper := model.description.stepper()) != "auto":
        return stepper
    return cheapest(diffusion_costs(model))


def cheapest(costs: dict[str, Cost]) -> str:
    return min(costs, key=lambda stepper: costs[stepper].work)


def diffusion_costs(model: SampledModel, refinement: float = 1.0, growth: float = 1.0) -> dict[str, Cost]:
    """Of the two steppers for pure diffusion, if the spacing were ``refinement`` times as fine. Collective.

    ``growth`` is the factor by which the particles in a volume would then multiply.
    """
    description, series, multilevel, memory = model.description, 0.0, 0.0, 0.0
    stretches, is_squared = _stretches(description)
    tolerance, is_forced = (
        description.solver.tolerance / len(stretches),
        description.stepper() == "multilevel",
    )
    counts = {}
    for one in model.species:
        count = counts[one.operator] = one.compartment.particles.count() * (
            refinement**2 if one.on_membrane else growth
        )
        for duration, span in stretches if one.diffusivity else ():
            stiffness = duration * one.diffusivity * one.operator.bound * refinement**2
            by_series = series_cost(count, one.operator, stiffness, tolerance, is_squared)
            projected = projection_cost(count, one.operator, span, tolerance, is_squared)
            series, multilevel = (
                series + by_series,
                multilevel + (projected if is_forced else min(projected, by_series)),
            )
            memory = max(
                memory, count * projection_bytes(one.operator, span, stiffness, tolerance, is_squared)
            )
    particles = sum(counts.values())
    return {
        "chebyshev": Cost(series, 0.0),
        "multilevel": Cost(multilevel + levels_cost(particles), memory),
    }


def _stretches(model: Model) -> tuple[list[tuple[float, float]], bool]:
    """How long each stretch between two stops lasts, also over the time to its first row.

    And whether all that is needed is the curve of a bleached region.
    """
    end, records = model.time.end, np.array(model.time.records())
    events = [time for event in model.all_events().values() for time in event.times(end)]
    stops = np.unique([0.0, end, *model.output.snapshots, *events])
    firsts = np.minimum(records[np.searchsorted(records, stops[:-1], "right")], stops[1:]) - stops[:-1]
    is_uniform = not any(isinstance(one.initial, str) for one in model.species.values())
    is_squared = (
        len(stops) == 2 and len(model.regions) == 1 and is_uniform and end not in model.output.snapshots
    )
    return list(zip(np.diff(stops), np.diff(stops) / firsts, strict=True)), is_squared
