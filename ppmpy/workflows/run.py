"""Setting a model up and running it, for ``ppmpy run`` and for scripts alike."""

import contextlib
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppmpy.analysis.report import write_report
from ppmpy.case.reader import CaseSource, load_case, read_case_without_time
from ppmpy.geometry.edition import LATEST_EDITION
from ppmpy.methods.choice import make_solver
from ppmpy.runtime.clock import catching_signals
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, collective, on_root, world
from ppmpy.runtime.timers import timers
from ppmpy.simulation.checkpoints import StoredRun
from ppmpy.simulation.folder import REPORT, Claim, results_beside
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.results import Results
from ppmpy.simulation.sampled.events import add_events
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.simulation.sampled.solver import ModelSolver
from ppmpy.simulation.simulation import Simulation
from ppmpy.simulation.triggers import At, as_walltime

_SETTINGS_OF_A_MODEL = 'settings are for a case file; change a Model itself, as in model.time.end = "2 s"'


def run(
    case: CaseSource | Model,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    walltime: str | float | None = None,
    progress: bool = False,
    comm: Comm | None = None,
) -> Results:
    """Run a case or a model, write its results to the folder ``out``, and return them on every rank. Collective.

    Args:
        case: The path of a case file, its tables as a mapping, or a ``Model``.
        out: By default ``results``, beside the case file.
        settings: Values that override a case's, such as ``{"time.end": "2 s"}``.
        overwrite, resume, walltime, progress: As for ``Simulation``.
    """
    if isinstance(case, Model) and settings:
        raise InputError(_SETTINGS_OF_A_MODEL)
    with catching_signals():  # one that comes during the set-up stops the run at its first pause
        model = case if isinstance(case, Model) else load_case(case, settings=settings, comm=comm)
        folder = default_folder(case) if out is None else out
        simulation = prepare(
            model, folder, overwrite=overwrite, resume=resume, walltime=walltime, progress=progress, comm=comm
        )
        simulation.needs_final_state = False
        return simulation.run()


def steady(
    case: CaseSource | Model,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    comm: Comm | None = None,
) -> Results:
    """Find the steady state that a case's initial values lead to, with its conserved amounts held. Collective.

    The arguments and the results are those of ``run``, with one row of curves and one snapshot. By default ``out`` is
    ``steady``, beside the case file. The rates are those just before t = 0, and no light acts.
    """
    if isinstance(case, Model) and settings:
        raise InputError(_SETTINGS_OF_A_MODEL)
    began, comm = time.perf_counter(), world(comm)
    timers.reset()
    model = case if isinstance(case, Model) else on_root(comm, lambda: read_case_without_time(case, settings))
    model, folder = (
        _checked(model, comm),
        default_folder(case).with_name("steady") if out is None else Path(out),
    )
    _check_folder(model, folder, comm, overwrite=overwrite, resume=False)
    solver = ModelSolver(_at_rest(model, comm), "steady")
    simulation = Simulation(
        solver, end=0, record=(), snapshots=[0], out=folder, overwrite=overwrite, progress=progress
    )
    simulation.began = began
    simulation.final_writers.append(lambda done: write_report(folder / REPORT, solver, done.curves))
    return simulation.run()


def prepare(
    model: Model,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    walltime: str | float | None = None,
    progress: bool = False,
    comm: Comm | None = None,
) -> Simulation:
    """Sample a model, and give its ``Simulation``, to which operations can be added before it is run. Collective.

    The options are those of ``Simulation``. Without ``out`` it writes no files. Later changes to the model
    do not reach the simulation.
    """
    began, comm = time.perf_counter(), world(comm)
    timers.reset()
    model, stepper, edition = _checked(model, comm), None, LATEST_EDITION
    walltime = None if walltime is None else as_walltime(walltime)
    if out is not None:
        _check_folder(model, Path(out), comm, overwrite=overwrite, resume=resume)
        if resume and (stored := StoredRun.find(Path(out), model.fixed_keys(), comm)):
            stepper, edition = stored.stepper, stored.edition
    is_fresh = stepper is None
    sampled = (
        _at_rest(model, comm)
        if model.time.start == "steady" and is_fresh
        else SampledModel(model, comm, edition)
    )
    with timers("operators"):
        solver = make_solver(sampled, stepper)
    simulation = Simulation(
        solver,
        end=model.time.end,
        record=model.time.record,
        snapshots=() if out is None else model.output.snapshots,
        out=out,
        overwrite=overwrite,
        resume=resume,
        checkpoint_every=None if out is None else model.output.checkpoint_every,
        walltime=walltime,
        progress=progress,
    )
    simulation.began = began
    add_events(simulation, solver)
    if out is None:  # the solver stops at the same times as with files, and so gives the same numbers
        simulation.schedule(lambda _: None, At(model.output.snapshots))
    else:
        simulation.final_writers.append(lambda done: write_report(Path(out) / REPORT, solver, done.curves))
    return simulation


def default_folder(case: CaseSource | Model) -> Path:
    return Path("results") if isinstance(case, Mapping | Model) else results_beside(Path(case))


def _check_folder(model: Model, folder: Path, comm: Comm, *, overwrite: bool, resume: bool) -> None:
    """Sampling takes a while, so a folder that will be refused is refused first."""
    with contextlib.closing(Claim(folder, overwrite, resume)) as claim:
        on_root(comm, lambda: claim.check(model.fixed_keys()))


def _at_rest(model: Model, comm: Comm) -> SampledModel:
    """Sampled, and in its steady state. For a random method, that is the one of the deterministic equations."""
    from ppmpy.methods.continuum.steady import bring_to_rest

    sampled = resting = SampledModel(model, comm)
    if model.solver.method != "deterministic":
        plain = model.checked()
        plain.solver.method, plain.solver.molecules = "deterministic", None
        resting = SampledModel(plain, comm)
    with timers("steady state"):
        bring_to_rest(resting)
    sampled.state[:] = resting.state
    sampled.warnings += resting.unresolved_warnings()
    return sampled


def _checked(model: Model, comm: Comm) -> Model:
    with collective(comm):
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, not {model!r}; read a case with ppmpy.load_case")
        model = model.checked()
    first = comm.bcast(keys := model.describe())
    with collective(comm):
        if differing := [table for table in keys if keys[table] != first.get(table)]:
            raise InputError(
                f"the model's {differing[0]} differ between ranks; make each change on all of them"
            )
    return model
