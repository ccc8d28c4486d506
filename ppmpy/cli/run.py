"""Running a case from start to finish, for ``ppmpy run`` and ``ppmpy.run`` alike."""

import os
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppmpy.analysis.report import duration, write_report
from ppmpy.case import results
from ppmpy.case.reader import CaseSource, parse_setting, read_case
from ppmpy.case.results import Results
from ppmpy.case.simulation import Simulation
from ppmpy.cli.progress import Progress
from ppmpy.runtime.errors import InputError, on_root
from ppmpy.runtime.mpi import Comm, world
from ppmpy.runtime.timers import timers


def run(
    case: CaseSource,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Results:
    """Run a case, write its results to the folder ``out``, and return them on every rank. Collective.

    Args:
        case: The path of a case file, or its tables as a mapping.
        out: By default ``results``, beside the case file.
        settings: Values that override the case's, such as ``{"time.end": "2 s"}``.
        overwrite: Replace the results of an earlier run. Without it they are an error.
        progress: Report on rank 0's standard output.
    """
    comm, began = world(comm), time.perf_counter()
    folder = Path(out) if out is not None else default_folder(case)
    checked = on_root(comm, lambda: read_case(case, settings))
    earlier = on_root(comm, lambda: results.earlier_results(folder))
    if earlier and not overwrite:
        raise InputError(
            f"{folder} already holds results ({earlier[0].name}); use --overwrite, or another --out"
        )

    timers.reset()
    log = Progress(progress and comm.rank == 0)
    simulation = Simulation(checked, comm)
    on_root(comm, lambda: results.clear(folder))
    _introduce(simulation, log)
    seconds = {"setup": time.perf_counter() - began, "solve": 0.0, "output": 0.0}

    def take_snapshot(number: int, at: float) -> None:
        start = time.perf_counter()
        with timers("output"):
            results.write_snapshot(folder, simulation, number, at)
        seconds["output"] += time.perf_counter() - start

    try:
        with timers("solving"):
            for share in simulation.timeline.run(take_snapshot):
                log.update(share)
    finally:
        log.close()
    seconds["solve"] = time.perf_counter() - began - sum(seconds.values())

    curves = results.curves(simulation)
    with timers("output"):
        on_root(comm, lambda: results.write_curves(folder, curves))
        write_report(folder / results.REPORT, simulation, curves)
    seconds["output"] = time.perf_counter() - began - seconds["setup"] - seconds["solve"]
    summary = results.summarise(simulation, seconds)
    on_root(comm, lambda: results.write_summary(folder, summary))
    log.say(f"done in {duration(sum(seconds.values()))}; see {folder / results.REPORT} and {results.CURVES}")
    return Results(curves, summary, folder, finished=True)


def default_folder(case: CaseSource) -> Path:
    return Path("results") if isinstance(case, Mapping) else Path(case).parent / "results"


def _introduce(simulation: Simulation, log: Progress) -> None:
    particles = sum(one.particles.count() for one in simulation.compartments.values())
    ranks = simulation.comm.size
    log.say(f"{particles:,} particles on {ranks} rank{'s' * (ranks > 1)}, {simulation.stepper} stepper")
    for warning in simulation.warnings:
        log.say(f"warning: {warning}")


def command(options: Namespace) -> int:
    settings = dict(map(parse_setting, options.set))
    run(options.case, options.out, settings=settings, overwrite=options.overwrite, progress=True)
    return 0
