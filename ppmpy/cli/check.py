"""``ppmpy check``: what a case holds and what it will cost, without running it."""

from argparse import Namespace

from ppmpy.analysis.report import write_geometry
from ppmpy.case.reader import load_case, parse_setting
from ppmpy.io.atomic import make_folder
from ppmpy.runtime.errors import RunError
from ppmpy.runtime.mpi import allreduce, on_root, world
from ppmpy.runtime.units import duration
from ppmpy.simulation.progress import LONG_SECONDS, Progress
from ppmpy.simulation.sampled.model import span
from ppmpy.workflows.forecast import Forecast


def command(options: Namespace) -> int:
    comm = world()
    say = Progress(comm.rank == 0).say
    case = load_case(options.case, settings=dict(map(parse_setting, options.set)))
    forecast = Forecast(case, comm)
    model, coarser = forecast.model, forecast.coarser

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

    spacing = " x ".join(dict.fromkeys(f"{1e3 * side:.4g}" for side in forecast.plan.lattice.spacing))
    if coarser == 1:
        say(f"particles: {forecast.particles:,} at a spacing of {spacing} nm")
    else:
        rest = f"the rest is from a spacing {coarser} times as wide"
        say(f"particles: about {forecast.particles:.3g} at {spacing} nm; {rest}")
    costs = forecast.costs()
    say(f"memory: about {costs.memory / 1e9:.2g} GB in all, with the {costs.stepper} stepper")
    setup, solving = (duration(float(f"{seconds:.2g}")) for seconds in (costs.setup, costs.solving))
    ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
    say(
        f"expected time: about {solving} of solving on {ranks}, after {setup} to set up, projected from a trial"
    )
    if costs.solving > LONG_SECONDS:
        say(f"this is a long run; {forecast.simulation.solver.ways_to_shorten()}")
    for warning in forecast.simulation.solver.warnings if coarser == 1 else []:
        say(f"warning: {warning}")

    picture = (options.out or options.case.parent) / f"{options.case.stem}-geometry.png"
    try:
        on_root(comm, lambda: make_folder(picture.parent))
        write_geometry(picture, model.compartments, case.regions)
        say(f"picture: {picture}")
    except RunError as error:
        say(f"warning: {error}; name another folder for the picture with --out")
    return 0
