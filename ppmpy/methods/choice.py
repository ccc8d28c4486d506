"""Choosing the solver that a model asks for. Only the chosen one is imported, to start quickly."""

from math import sqrt

from ppmpy.runtime.errors import InputError
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver

#: Below this sqrt(t λ), which is about a quarter of its sweeps, the Chebyshev series always wins.
_SHORT_SERIES = 300.0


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

        return ChebyshevSolver(model)
    if stepper == "stabilised":
        from ppmpy.methods.continuum.stabilised import StabilisedSolver

        return StabilisedSolver(model)
    from ppmpy.methods.continuum.one_step import ExplicitSolver, ImplicitSolver

    return ImplicitSolver(model) if stepper == "implicit" else ExplicitSolver(model, stepper)


def _choose_stepper(model: SampledModel) -> str:
    """``Model.stepper`` with "auto" resolved."""
    description, end = model.description, model.description.time.end
    if description.stepper() != "auto":
        return description.stepper()
    if sqrt(end * model.bound) < _SHORT_SERIES:
        return "chebyshev"
    from ppmpy.stepping.implicit import implicit_is_cheaper

    events = [time for event in description.all_events().values() for time in event.times(end)]
    times = [*description.time.records(), *description.output.snapshots, *events]
    parts = [(one.operator, one.diffusivity) for one in model.species]
    return "implicit" if implicit_is_cheaper(parts, times, description.solver.tolerance) else "chebyshev"
