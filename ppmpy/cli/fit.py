"""``ppmpy fit``: the diffusion constant that makes a case's recovery match measured ones."""

from argparse import Namespace
from dataclasses import fields

from ppmpy.analysis.frap.columns import Layout, read_recordings
from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.recovery import Recovery, normalise
from ppmpy.case.reader import load_case, parse_setting
from ppmpy.runtime.errors import InputError, at
from ppmpy.runtime.mpi import on_root, world
from ppmpy.runtime.units import convert
from ppmpy.workflows.fit import fit_recoveries
from ppmpy.workflows.run import default_folder


def command(options: Namespace) -> int:
    model = load_case(options.case, settings=dict(map(parse_setting, options.set)))
    experiment = find_experiment(
        model, species=options.species, observed=options.region, reference=options.reference_region
    )
    recoveries, folder = (
        on_root(world(), lambda: _read_tables(options)),
        options.out or default_folder(options.case),
    )
    fit_recoveries(model, experiment, recoveries, folder, overwrite=options.overwrite, comm=world())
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
