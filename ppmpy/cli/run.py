"""``ppmpy run``: a case from start to finish."""

from argparse import Namespace

from ppmpy.case.reader import parse_setting
from ppmpy.runtime.clock import process_age
from ppmpy.simulation.triggers import as_walltime
from ppmpy.workflows.run import run

STOPPED_EARLY = 75


def command(options: Namespace) -> int:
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
