"""Choosing the solver that a model asks for. Only the chosen one is imported, to start quickly."""

from itertools import pairwise

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.stepping.chebyshev import check_reach
from ppmpy.stepping.costs import levels_cost, projection_cost, series_cost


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
    if stepper == "stabilised":
        from ppmpy.methods.continuum.stabilised import StabilisedSolver

        return StabilisedSolver(model)
    from ppmpy.methods.continuum.one_step import ExplicitSolver, ImplicitSolver

    return ImplicitSolver(model) if stepper == "implicit" else ExplicitSolver(model, stepper)


def _choose_stepper(model: SampledModel) -> str:
    """``Model.stepper`` with "auto" resolved. Collective."""
    description = model.description
    if description.stepper() != "auto":
        return description.stepper()
    gain = 0.0
    for one in model.species:
        size = one.compartment.particles.count(), one.operator.sweep_cost
        series, projection = stretch_costs(description, *size, one.diffusivity * one.operator.bound)
        gain += (series - projection).clip(min=0).sum()
    levels = levels_cost(sum(one.particles.count() for one in model.locations.values()))
    return "multilevel" if gain > levels else "chebyshev"


def stretch_costs(model: Model, count: float, sweep_cost: float, fastest: float) -> np.ndarray:
    """What the series and the projection cost for one species, in each stretch between two stops: shape (2, n).

    ``fastest`` is its fastest rate, in 1/s.
    """
    end, records = model.time.end, np.array(model.time.records())
    events = [time for event in model.all_events().values() for time in event.times(end)]
    stops = np.unique([0.0, end, *model.output.snapshots, *events])
    is_uniform = not any(isinstance(one.initial, str) for one in model.species.values())
    is_squared = (
        len(stops) == 2 and len(model.regions) == 1 and is_uniform and end not in model.output.snapshots
    )
    tolerance, costs = model.solver.tolerance / (len(stops) - 1), []
    for start, stop in pairwise(stops):
        span = (stop - start) / (records[records > start].min(initial=stop) - start)
        series = series_cost(count, sweep_cost, fastest * (stop - start), tolerance, is_squared)
        costs.append((series, projection_cost(count, sweep_cost, span, tolerance, is_squared)))
    return np.transpose(costs)
