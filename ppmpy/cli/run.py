"""``ppmpy run``: a case from start to finish."""

from argparse import Namespace

from ppmpy.runtime.clock import process_age
from ppmpy.runtime.launcher import is_first_process
from ppmpy.simulation.folder import results_beside

STOPPED_EARLY = 75


def command(options: Namespace) -> int:
    # Each half imports what it needs, since only the run may start MPI.
    return _tell_status(options) if options.status else _run(options)


def _tell_status(options: Namespace) -> int:
    from ppmpy.simulation.status import status

    if is_first_process():
        print(status(options.out or results_beside(options.case)))
    return 0


def _run(options: Namespace) -> int:
    from ppmpy.case.reader import parse_setting
    from ppmpy.simulation.triggers import as_walltime
    from ppmpy.workflows.run import run

    done = run(
        options.case,
        options.out,
        settings=dict(map(parse_setting, options.set)),
        overwrite=options.overwrite,
        resume=options.resume,
        walltime=None
        if options.walltime is None
        else max(as_walltime(options.walltime) - process_age(), 1e-9),
        progress=True,
    )
    return 0 if done.finished else STOPPED_EARLY
