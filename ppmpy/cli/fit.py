"""``ppmpy fit``: the diffusion constant that makes a case's recovery match measured ones."""

from argparse import Namespace
from dataclasses import fields

from ppmpy.analysis.frap import output
from ppmpy.analysis.frap.columns import Layout, read_recordings
from ppmpy.analysis.frap.experiment import find_experiment, with_response
from ppmpy.analysis.frap.fit import Fit, fit, pool
from ppmpy.analysis.frap.recovery import Recovery, normalise
from ppmpy.analysis.frap.response import Response
from ppmpy.case.reader import parse_setting, read_case
from ppmpy.case.results import earlier_results
from ppmpy.case.simulation import Simulation
from ppmpy.case.table import at
from ppmpy.case.units import convert
from ppmpy.cli.progress import Progress
from ppmpy.cli.run import default_folder
from ppmpy.io.atomic import make_folder
from ppmpy.io.text import write_json
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import on_root, world


def command(options: Namespace) -> int:
    comm, folder = world(), options.out or default_folder(options.case)
    log = Progress(comm.rank == 0)
    case = on_root(comm, lambda: read_case(options.case, dict(map(parse_setting, options.set))))
    experiment = find_experiment(
        case, species=options.species, observed=options.region, reference=options.reference_region
    )

    def prepare() -> list[Recovery]:
        earlier_results(folder)  # Refuses a folder that cannot be written; a run's results may stay.
        for name in (output.RESULT, output.PICTURE):
            if (folder / name).exists() and not options.overwrite:
                raise InputError(f"{folder} already holds {name}; use --overwrite, or another --out")
        return _read_tables(options)

    recoveries = on_root(comm, prepare)
    for recovery in recoveries:
        after = len(recovery.times) - recovery.before
        log.say(
            f"{recovery.name}: {recovery.before} frames before the bleach at {recovery.bleach_time:g} s, {after} after"
        )
        for role, column in recovery.columns.items():
            log.say(f"  {role}: {column}")

    simulation = Simulation(case, comm, stepper=None if case.solver.step else "chebyshev")
    stages: dict[float, Progress] = {}

    def progress(spread: float, share: float) -> None:
        if spread not in stages:
            for stage in stages.values():
                stage.close()
            log.say(f"simulating up to D t = {spread:.3g} um^2")
        stages.setdefault(spread, Progress(comm.rank == 0)).update(share)

    def fit_all(response: Response) -> tuple[Fit, list[Fit]]:
        fits = [fit(one, response, experiment.observed, reference=experiment.reference) for one in recoveries]
        return pool(fits) if len(fits) > 1 else fits[0], fits

    found = with_response(simulation, experiment, fit_all, progress)
    for stage in stages.values():
        stage.close()

    def report() -> None:
        assert found is not None
        overall, fits = found
        summary = output.summarise(overall, fits, simulation.warnings)
        summary |= {"species": experiment.species, "region": experiment.observed}
        summary["case"] = case.model_dump(mode="json", by_alias=True, exclude_none=True)
        make_folder(folder)
        write_json(folder / output.RESULT, summary)
        output.write_picture(folder / output.PICTURE, overall, fits)
        for recovery, single in zip(recoveries, fits, strict=True):
            log.say(f"{recovery.name}: {output.in_words(single)}")
        if len(fits) > 1:
            log.say(f"pooled: {output.in_words(overall)}")
        for warning in summary["warnings"]:
            log.say(f"warning: {warning}")
        log.say(f"intervals are 95 %; see {folder / output.PICTURE} and {output.RESULT}")

    on_root(comm, report)
    return 0


def _read_tables(options: Namespace) -> list[Recovery]:
    stated = {field.name: getattr(options, field.name) for field in fields(Layout)}
    stated |= {"bleached": tuple(options.bleached), "interval": _seconds("--interval", options.interval)}
    if stated["interval"] is not None and stated["interval"] <= 0:
        raise InputError(f"--interval must be positive, not {options.interval}")
    if len({path.resolve() for path in options.tables}) < len(options.tables):
        raise InputError("a table is named twice, which would make the pooled interval too narrow")
    # A pattern such as *.csv also catches the files of times that belong to the tables.
    tables = [path for path in options.tables if not path.name.endswith(".timestamps.csv")] or options.tables
    bleach_time = _seconds("--bleach-time", options.bleach_time)
    recordings = [one for path in tables for one in read_recordings(path, Layout(**stated))]
    return [normalise(recording, bleach_time=bleach_time) for recording in recordings]


def _seconds(flag: str, text: str | None) -> float | None:
    with at(flag):
        return None if text is None else convert(text, "s", "a time")
