"""``ppmpy check``: what a case holds and what it will cost, without running it."""

import time
from argparse import Namespace
from math import ceil

from ppmpy.analysis.report import write_geometry
from ppmpy.case.reader import load_case, parse_setting
from ppmpy.geometry.membrane import membrane
from ppmpy.geometry.sampling.sampling import plan_sampling
from ppmpy.io.atomic import make_folder
from ppmpy.methods.choice import cheapest, diffusion_costs
from ppmpy.runtime.errors import RunError
from ppmpy.runtime.mpi import allreduce, on_root, world
from ppmpy.runtime.units import duration
from ppmpy.simulation.progress import Progress
from ppmpy.simulation.sampled.model import span
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.sampled.space import build_geometries, bytes_per_particle
from ppmpy.simulation.simulation import Simulation
from ppmpy.simulation.triggers import WallClock
from ppmpy.workflows.run import prepare

_MOST_PARTICLES = 6e6  # a larger case is looked at through a coarser spacing
#: The power of 1 / spacing by which the sweeps grow; 2 for fixed steps.
_STEPS_PER_REFINEMENT = {"implicit": 0, "stabilised": 1}
_TRIAL_SECONDS = 0.5
_BYTES_PER_RANK = 300e6  # Python and its libraries


def command(options: Namespace) -> int:
    comm = world()
    say = Progress(comm.rank == 0).say
    case = load_case(options.case, settings=dict(map(parse_setting, options.set)))
    geometries = build_geometries(case, comm)
    plan = plan_sampling(list(geometries.values()), case.solver.spacing, comm, bytes_per_particle(case))
    factor = ceil((plan.particles / _MOST_PARTICLES) ** (1 / 3))
    if factor > 1:
        case.solver.spacing = factor * float(plan.lattice.spacing.min())
    simulation = prepare(case, comm=comm)
    assert isinstance(simulation.solver, ModelSolver)
    model = simulation.solver.model

    for name, one in model.compartments.items():
        say(f"compartment {name}: {span(one.geometry.bounds)}")
        for line in one.geometry.describe():
            say(f"  {line}")
        pieces = f"{one.components} connected piece{'s' * (one.components != 1)}"
        say(f"  volume {one.volume:.6g} um^3, area {one.area:.6g} um^2, {pieces}")
    for species in model.species:
        whole = float(allreduce(comm, species.operator.sizes.sum()))
        shares = [
            f"{name} holds {size / whole:.1%}"
            for name, size in zip(species.regions, species.region_sizes(), strict=True)
        ]
        say("; ".join([f"species {species.name}: D = {species.diffusivity:g} um^2/s", *shares]))

    sampled = sum(one.particles.count() for one in model.compartments.values())
    particles = sampled if factor <= 1 else plan.particles
    spacing = " x ".join(dict.fromkeys(f"{1e3 * side:.4g}" for side in plan.lattice.spacing))
    if factor <= 1:
        say(f"particles: {sampled:,} at a spacing of {spacing} nm")
    else:
        say(
            f"particles: about {particles:.3g} at {spacing} nm; the rest is from a spacing {factor} times as wide"
        )
    on_membranes = sum(
        one.particles.count() for location, one in model.locations.items() if location.membrane
    )
    memory = particles * bytes_per_particle(case) + comm.size * _BYTES_PER_RANK
    memory += on_membranes * max(factor, 1) ** 2 * membrane.BYTES_PER_PARTICLE
    stepper = simulation.solver.method_name
    if stepper in ("chebyshev", "multilevel"):
        # At the true spacing, "auto" may take the other of the two.
        tried, costs = (
            diffusion_costs(model)[stepper],
            diffusion_costs(model, (particles / sampled) ** (1 / 3)),
        )
        stepper = cheapest(costs) if case.stepper() == "auto" else stepper
        growth, memory = (
            costs[stepper].work / tried.work if tried.work else 1.0,
            memory + costs[stepper].memory,
        )
    else:
        growth = particles / sampled * max(factor, 1) ** _STEPS_PER_REFINEMENT.get(stepper, 2)
    say(f"memory: about {memory / 1e9:.2g} GB in all, with the {stepper} stepper")
    seconds = duration(float(f"{_solve_seconds(simulation) * growth:.2g}"))
    say(
        f"expected time: about {seconds} of solving on {comm.size} rank{'s' * (comm.size > 1)}, projected from a trial"
    )
    for warning in simulation.solver.warnings if factor <= 1 else []:
        say(f"warning: {warning}")

    picture = (options.out or options.case.parent) / f"{options.case.stem}-geometry.png"
    try:
        on_root(comm, lambda: make_folder(picture.parent))
        write_geometry(picture, model.compartments, case.regions)
        say(f"picture: {picture}")
    except RunError as error:
        say(f"warning: {error}; name another folder for the picture with --out")
    return 0


def _solve_seconds(simulation: Simulation) -> float:
    """Run for a moment and extrapolate, from the first pause on, since compiling comes before that."""
    marks: list[tuple[float, float]] = []

    def mark(_: Simulation) -> None:
        marks.append((time.perf_counter(), simulation.share_done))
        if marks[-1][0] - marks[0][0] > _TRIAL_SECONDS and marks[-1][1] > marks[0][1]:
            simulation.stop()

    simulation.schedule(mark, WallClock(0))
    simulation.needs_final_state, began = False, time.perf_counter()
    finished = simulation.run().finished
    (start, first), gained = marks[0] if marks else (began, 0.0), 0.1 if finished else 0.0
    return (time.perf_counter() - start) / max(simulation.share_done - first, gained)
