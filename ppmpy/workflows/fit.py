"""Fitting a model's diffusion constant to measured recoveries, from the tables' curves to the files."""

from collections.abc import Sequence
from pathlib import Path

from ppmpy.analysis.frap import output
from ppmpy.analysis.frap.experiment import Experiment, with_response
from ppmpy.analysis.frap.fit import Fit, fit, pool
from ppmpy.analysis.frap.recovery import Recovery
from ppmpy.analysis.frap.response import Response
from ppmpy.io.atomic import make_folder
from ppmpy.io.text import write_json
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, on_root
from ppmpy.simulation.folder import earlier_results
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.progress import Progress
from ppmpy.simulation.sampled.model import SampledModel


def fit_recoveries(
    model: Model,
    experiment: Experiment,
    recoveries: Sequence[Recovery],
    folder: Path,
    *,
    overwrite: bool,
    comm: Comm,
) -> None:
    """Fit each recovery and all together, write the result to ``folder``, and report it on rank 0. Collective."""
    log = Progress(comm.rank == 0)

    def check_folder() -> None:
        earlier_results(folder)  # Refuses a folder that cannot be written; a run's results may stay.
        for name in (output.RESULT, output.PICTURE):
            if (folder / name).exists() and not overwrite:
                raise InputError(f"{folder} already holds {name}; use --overwrite, or another --out")

    on_root(comm, check_folder)
    for recovery in recoveries:
        after = len(recovery.times) - recovery.before
        log.say(
            f"{recovery.name}: {recovery.before} frames before the bleach at {recovery.bleach_time:g} s, {after} after"
        )
        for role, column in recovery.columns.items():
            log.say(f"  {role}: {column}")

    sampled = SampledModel(model, comm)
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

    found = with_response(sampled, experiment, fit_all, progress)
    for stage in stages.values():
        stage.close()

    longest = max(one.times[-1] for one in recoveries)
    spread = comm.bcast(found and found[0].diffusivity.value * longest)
    warnings = sampled.warnings + sampled.cut_warnings({experiment.species: spread})

    def report() -> None:
        assert found is not None
        overall, fits = found
        summary = output.summarise(overall, fits, warnings)
        summary |= {"species": experiment.species, "region": experiment.observed}
        summary["case"] = model.describe()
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
