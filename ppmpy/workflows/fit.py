"""Fitting a model's diffusion constant to measured recoveries, from the tables' curves and the movies to the files."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppmpy.analysis.frap import output, picture
from ppmpy.analysis.frap.binding import judge
from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.movie.fit import fit_movie
from ppmpy.analysis.frap.movie.flip import fit_flip
from ppmpy.analysis.frap.movie.frames import Movie
from ppmpy.analysis.frap.movie.geometry import coarser, find_outline, unplaced, within_outline
from ppmpy.analysis.frap.movie.observation import METHOD_ERROR, Observation
from ppmpy.analysis.frap.movie.scene import survey
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.result import Fit, Fits, pool, widened
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.analysis.frap.table_fit import fit_table
from ppmpy.io.atomic import make_folder
from ppmpy.io.text import write_json
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, collective, on_root
from ppmpy.simulation.folder import earlier_results
from ppmpy.simulation.progress import Progress


class Recordings(NamedTuple):
    """What was recorded in the geometry of one case.

    Attributes:
        case: Its tables, for the result.
        has_geometry: Without one, each movie shows its own.
        movies: Each reads one, when its turn comes.
    """

    case: dict[str, object]
    experiment: Experiment
    has_geometry: bool
    curves: Sequence[Recovery]
    movies: Sequence[Callable[[], Movie]]


def fit_recordings(
    groups: Sequence[Recordings], folder: Path, *, binding: bool, overwrite: bool, comm: Comm
) -> None:
    """Fit each recording and all together, write the result to ``folder``, and report it on rank 0. Collective."""
    log = Progress(comm.rank == 0)

    def check_folder() -> None:
        earlier_results(folder)  # Refuses a folder that cannot be written; a run's results may stay.
        for name in (output.RESULT, picture.PICTURE):
            if (folder / name).exists() and not overwrite:
                raise InputError(f"{folder} already holds {name}; use --overwrite, or another --out")

    on_root(comm, check_folder)
    found: list[Fits] = []
    warnings: list[str] = []
    for group in groups:
        fits, doubts = fit_in_one_geometry(group, binding=binding, comm=comm, log=log)
        found += fits
        warnings += [text for text in doubts if text not in warnings]

    def report() -> None:
        fits = [one.chosen for one in found]
        overall = pool_all(found) if len(fits) > 1 else fits[0]
        summary = output.summarise(overall, fits, warnings)
        experiment = groups[0].experiment
        summary |= {
            "species": experiment.species,
            "region": experiment.observed or None,
            "case": groups[0].case,
        }
        if len(groups) > 1:
            cases = [group.case for group in groups for _ in (*group.curves, *group.movies)]
            summary["fits"] = [one | {"case": case} for one, case in zip(summary["fits"], cases, strict=True)]
        make_folder(folder)
        write_json(folder / output.RESULT, summary)
        picture.write_picture(folder / picture.PICTURE, overall, fits)
        for single in fits:
            log.say(f"{single.models[0].recovery.name}: {output.in_words(single)}")
        if len(fits) > 1:
            log.say(f"pooled: {output.in_words(overall)}")
        if overall.binding:
            log.say(output.verdict(overall.binding))
        for text in summary["assumed"]:
            log.say(f"assumed: {text}")
        for warning in summary["warnings"]:
            log.say(f"warning: {warning}")
        log.say(f"intervals are 95 %; see {folder / picture.PICTURE} and {output.RESULT}")

    on_root(comm, report)


def pool_all(fits: Sequence[Fits]) -> Fit:
    """The fit in which all recordings share D, and with binding its rates too."""
    pooled = pool([one.chosen for one in fits])
    if any(one.chosen.frames for one in fits):
        pooled.diffusivity = widened(pooled.diffusivity, 1 + METHOD_ERROR)
        pooled.rates = {name: widened(rate, 1 + 2 * METHOD_ERROR) for name, rate in pooled.rates.items()}
    if pooled.rates:
        judge(pooled, pool([one.alone for one in fits]))
    return pooled


def fit_in_one_geometry(
    group: Recordings, *, binding: bool, comm: Comm, log: Progress
) -> tuple[list[Fits], list[str]]:
    """The fits, on rank 0 only, and the warnings about the geometry. Collective."""
    for recovery in group.curves:
        after = len(recovery.times) - recovery.before
        _introduce(log, recovery.name, (recovery.before, after), recovery.bleach_time, recovery.columns)
    fits: list[Fits] = []
    simulator = Simulator(group.experiment, comm, _Stages(comm.rank == 0)) if group.has_geometry else None
    if simulator and group.curves:
        fits += (
            simulator.serve(lambda: [fit_table(one, simulator, binding=binding) for one in group.curves])
            or []
        )
    spread = max(
        (one.alone.diffusivity.value * one.alone.models[0].recovery.times[-1] for one in fits), default=0.0
    )
    for read in group.movies:
        fits += _fit_a_movie(read, group.experiment, simulator, binding, comm, log)
    if simulator is None:
        return fits, []
    model = simulator.model
    cuts = model.cut_warnings({group.experiment.species: comm.bcast(spread)})
    return fits, model.warnings + cuts + simulator.propagator.warnings


def _fit_a_movie(
    read: Callable[[], Movie],
    experiment: Experiment,
    given: Simulator | None,
    binding: bool,
    comm: Comm,
    log: Progress,
) -> list[Fits]:
    """Only rank 0 holds the frames."""
    with collective(comm):
        if comm.rank == 0:
            movie = read()
            counts = len(movie.before), len(movie.after)
            _introduce(log, movie.name, counts, movie.times[movie.after[0]], movie.sources)
            scene = survey(movie, rises=experiment.activates)
    is_flip = on_root(comm, lambda: movie.is_flip)
    if given is None:
        outline = on_root(comm, lambda: find_outline(movie, scene))
        with tempfile.TemporaryDirectory() as folder:
            simulator = Simulator(
                within_outline(experiment, outline, Path(folder), is_flip=is_flip),
                comm,
                _Stages(comm.rank == 0),
            )
    elif is_flip:  # Its beam needs the lattice that the case asks for, as that of a table does.
        simulator = given
    else:
        radius, plane = on_root(comm, lambda: (scene.radius * movie.pixel.min(), movie.placement.focal_plane))
        simulator = coarser(given, radius, summed=plane is None)

    def work() -> list[Fits]:
        origin = np.array(movie.placement.origin or (0.0, 0.0)) if given else outline.margin * movie.pixel
        seen = Observation(movie, scene, simulator, origin)
        if given:
            lattice = given.species.compartment.lattice
            seen.warnings += unplaced(
                movie, scene, lattice.origin, lattice.origin + lattice.shape * lattice.spacing
            )
        fits = (fit_flip if is_flip else fit_movie)(seen, binding=binding)
        if simulator is not given:
            fits.chosen.warnings += simulator.propagator.warnings
        if given is None:
            fits.chosen.warnings.insert(0, outline.note)
        elif simulator is not given:
            fits.chosen.assumed.append(
                f"a spacing of {simulator.spacing:.3g} um resolves the geometry and the spot"
            )
        return [fits]

    return simulator.serve(work) or []


def _introduce(
    log: Progress, name: str, counts: tuple[int, int], time: float, sources: dict[str, str]
) -> None:
    log.say(
        f"{name}: {counts[0]} frame{'s' * (counts[0] != 1)} before the bleach at {time:g} s, {counts[1]} after"
    )
    for role, source in sources.items():
        log.say(f"  {role}: {source}")


class _Stages:
    """Shows the progress of each simulation that a fit asks for."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._spread, self._progress = shown, 0.0, Progress(shown)

    def __call__(self, spread: float, share: float) -> None:
        if spread != self._spread:
            self._progress.say(f"simulating up to D t = {spread:.3g} um^2")
            self._spread, self._progress = spread, Progress(self._shown)
        self._progress.update(share)
        if share >= 1:
            self._progress.close()
