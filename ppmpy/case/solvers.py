"""Choosing the solver that a case asks for. Only the chosen one is imported."""

from collections.abc import Collection
from math import sqrt

from ppmpy.case.schema import Case
from ppmpy.geometry.sampling.combine import nesting
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.methods.diffusion import ChebyshevSolver
from ppmpy.methods.model import Model
from ppmpy.methods.solver import Solver, SteppedSolver
from ppmpy.runtime.errors import InputError
from ppmpy.stepping.chebyshev import check_reach

#: Below this sqrt(t λ), which is about a quarter of its sweeps, the Chebyshev series always wins.
_SHORT_SERIES = 300.0
_SWEEPS_PER_IMPLICIT_STEP = 2000


def choose_stepper(case: Case, model: Model, stops: Collection[float]) -> str:
    """``Case.stepper`` with "auto" resolved. ``stops`` are the times at which the field is needed. Collective."""
    if case.stepper() != "auto":
        return case.stepper()
    if sqrt(case.time.end * model.bound) < _SHORT_SERIES:
        return "chebyshev"
    from ppmpy.stepping.implicit import implicit_is_cheaper

    parts = [(one.operator, one.diffusivity) for one in model.species]
    cheaper = implicit_is_cheaper(parts, [*case.time.records(), *stops], case.solver.tolerance)
    return "implicit" if cheaper else "chebyshev"


def make_solver(
    case: Case, model: Model, compartments: dict[str, SampledCompartment], stepper: str, stretches: int
) -> Solver:
    """``stretches`` is the number of stretches between stops, among which the tolerance is shared. Collective."""
    options = case.solver
    if stepper == "gillespie":
        from ppmpy.methods.stochastic import GillespieSolver

        return GillespieSolver(model, options.seed, options.step, case.time.end)
    if stepper == "brownian":
        return _brownian(case, model, compartments)
    if stepper in ("euler", "rk4"):
        from ppmpy.methods.fixed import FixedStepper
        from ppmpy.stepping.explicit import euler, rk4

        method, sweeps = (euler, 1) if stepper == "euler" else (rk4, 4)
        fixed = FixedStepper(method, model, options.step, case.time.end)
        return SteppedSolver(model, fixed, sweeps_per_step=sweeps)
    if options.step is not None:
        raise InputError(
            f'solver.step: the stepper "{stepper}" finds its own steps; remove it, or use "euler"'
        )
    if stepper == "stabilised":
        from ppmpy.methods.reacting import StabilisedSolver

        return StabilisedSolver(model, options.tolerance)
    if stepper == "implicit":
        from ppmpy.stepping.implicit import Implicit

        implicit = Implicit([(one.operator, one.diffusivity) for one in model.species], options.tolerance)
        return SteppedSolver(model, implicit, sweeps_per_step=_SWEEPS_PER_IMPLICIT_STEP)
    check_reach(case.time.end * model.bound / 2)
    return ChebyshevSolver(model, options.tolerance / stretches)


def _brownian(case: Case, model: Model, compartments: dict[str, SampledCompartment]) -> Solver:
    from ppmpy.methods.brownian.solver import BrownianSolver

    options, names, homes = case.solver, list(compartments), list(compartments.values())
    exclude = {k: list(map(names.index, case.compartments[name].exclude)) for k, name in enumerate(names)}
    holes = {
        homes[k]: [homes[j].geometry for j in inner] for k, inner in nesting(len(names), exclude).items()
    }
    shapes = {name: table.build() for name, table in case.regions.items()}
    assert options.molecules
    return BrownianSolver(
        model, shapes, molecules=options.molecules, seed=options.seed, step=options.step, holes=holes
    )


def solver_warnings(case: Case, solver: Solver) -> list[str]:
    """Collective."""
    warnings = list(solver.warnings)
    if case.solver.stepper == "implicit" and case.processes():
        warnings.append(
            'solver.stepper: with reactions, "implicit" takes stabilised steps, in which fast kinetics are '
            "implicit and diffusion is not"
        )
    for one in solver.model.species if case.solver.method == "gillespie" else ():
        if case.species[one.name].initial != 0 and one.amounts()[0] == 0:
            warnings.append(f"species.{one.name}.initial: it comes to no molecule; 1 uM is 602 in each um^3")
    return warnings
