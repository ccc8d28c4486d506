"""``ppmpy fit``: the diffusion constant that makes a case's recovery match measured ones."""

from argparse import Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np

from ppmpy.analysis.frap.columns import Layout, read_times
from ppmpy.analysis.frap.curves import read_curves
from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.movie.formats import is_movie
from ppmpy.analysis.frap.movie.frames import Placement, read_movie
from ppmpy.case.reader import parse_setting, read_case_to_fit
from ppmpy.runtime.errors import InputError, at
from ppmpy.runtime.mpi import on_root, world
from ppmpy.runtime.units import convert
from ppmpy.workflows.fit import Recordings, fit_recordings
from ppmpy.workflows.run import default_folder


def command(options: Namespace) -> int:
    comm = world()
    groups = on_root(
        comm, lambda: [_read(options, *group) for group in _by_case(options.case, options.tables)]
    )
    folder = options.out or default_folder(options.case)
    fit_recordings(groups, folder, binding=options.model == "binding", overwrite=options.overwrite, comm=comm)
    return 0


def _by_case(first: Path, paths: list[Path]) -> list[tuple[Path, list[Path]]]:
    """A case among the files holds for those that follow it."""
    # A pattern such as *.csv also catches the files of times that belong to the tables.
    paths = [path for path in paths if not path.name.endswith(".timestamps.csv")] or paths
    groups: list[tuple[Path, list[Path]]] = [(first, [])]
    for path in paths:
        if path.suffix.lower() == ".toml":
            groups.append((path, []))
        else:
            groups[-1][1].append(path)
    for case, files in groups:
        if not files:
            raise InputError(f"no recording follows {case}; name each case before its tables or movies")
    files = [path for _, paths in groups for path in paths]
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("a file is named twice, which would make the pooled interval too narrow")
    for path in files:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    return groups


def _read(options: Namespace, case: Path, files: list[Path]) -> Recordings:
    model, has_geometry = read_case_to_fit(case, dict(map(parse_setting, options.set)))
    tables, movies = (
        [path for path in files if not is_movie(path)],
        [path for path in files if is_movie(path)],
    )
    if tables and not has_geometry:
        raise InputError(f"{case}: compartments is missing; only a movie can be fitted without a geometry")
    names = {"species": options.species, "observed": options.region, "reference": options.reference_region}
    experiment = find_experiment(model, **names, needs_light=bool(tables))
    stated = {field.name: getattr(options, field.name) for field in fields(Layout)}
    stated |= {
        "bleached": tuple(options.bleached),
        "interval": _positive("--interval", options.interval, "s"),
    }
    layout, bleach_time = Layout(**stated), _quantity("--bleach-time", options.bleach_time, "s")
    curves = read_curves(tables, layout, experiment, bleach_time)
    placement = _placement(options, layout)
    readers = [partial(read_movie, path, placement, experiment) for path in movies]
    described = {
        key: table for key, table in model.describe().items() if has_geometry or key != "compartments"
    }
    return Recordings(described, experiment, has_geometry, curves, readers)


def _placement(options: Namespace, layout: Layout) -> Placement:
    def pair(flag: str, text: str, sizes: tuple[int, ...]) -> tuple[float, float]:
        if len(parts := text.split(",")) not in sizes:
            raise InputError(f"{flag} takes lengths along x and y, such as 0.1um,0.2um, not {text!r}")
        read = _positive if flag == "--pixel" else _quantity
        return read(flag, parts[0], "um") or 0.0, read(flag, parts[-1], "um") or 0.0

    if options.offset is not None and not np.isfinite(options.offset):
        raise InputError(f"--offset must be a number, not {options.offset}")
    return Placement(
        pixel=pair("--pixel", options.pixel, (1, 2)) if options.pixel else None,
        origin=pair("--origin", options.origin, (2,)) if options.origin else None,
        focal_plane=_quantity("--focal-plane", options.focal_plane, "um"),
        channel=options.channel,
        series=options.series,
        offset=options.offset,
        times=partial(read_times, layout) if layout.interval or layout.times else None,
    )


def _quantity(flag: str, text: str | None, unit: str) -> float | None:
    with at(flag):
        return None if text is None else convert(text, unit, "a time" if unit == "s" else "a length")


def _positive(flag: str, text: str | None, unit: str) -> float | None:
    if (value := _quantity(flag, text, unit)) is not None and value <= 0:
        raise InputError(f"{flag} must be positive, not {text}")
    return value
