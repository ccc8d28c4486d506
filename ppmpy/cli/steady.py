"""``ppmpy steady``: the steady state of a case."""

from argparse import Namespace

from ppmpy.case.reader import parse_setting
from ppmpy.workflows.run import steady


def command(options: Namespace) -> int:
    settings = dict(map(parse_setting, options.set))
    steady(options.case, options.out, settings=settings, overwrite=options.overwrite, progress=True)
    return 0
