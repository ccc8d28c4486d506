"""The ``ppmpy`` command: its arguments, and turning an error into one message and an exit status."""

import argparse
import contextlib
import io
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import ppmpy
from ppmpy.runtime.errors import InputError, InstallError, RunError, end_job, exit_status

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    with contextlib.ExitStack() as silenced:
        if not _speaks():  # every rank parses the arguments, and one is enough to complain
            silenced.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silenced.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = _parser().parse_args(arguments)
    try:
        status = import_module(f"ppmpy.cli.{options.command}").command(options)
    except (Exception, KeyboardInterrupt) as error:
        _fail(error)
    sys.exit(status)


def _speaks() -> bool:
    """Whether this is rank 0, as far as the launcher tells without MPI."""
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def _fail(error: BaseException) -> NoReturn:
    def report() -> None:
        if isinstance(error, InputError | InstallError | RunError):
            print(f"ppmpy: error: {error}", file=sys.stderr)
        elif isinstance(error, MemoryError):
            print("ppmpy: error: out of memory; use a coarser spacing, or more nodes", file=sys.stderr)
        elif isinstance(error, KeyboardInterrupt):
            print("ppmpy: interrupted", file=sys.stderr)
        else:
            traceback.print_exception(error)

    mpi = sys.modules.get("ppmpy.runtime.mpi")
    if mpi and mpi.MPI.COMM_WORLD.size > 1:
        end_job(error, report)
    if _speaks():
        report()
    sys.exit(exit_status(error))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ppmpy", description="Diffusion in reconstructed organelles.")
    parser.add_argument("--version", action="version", version=f"ppmpy {ppmpy.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *, case: bool = True) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if case:
            one.add_argument("case", type=Path, metavar="CASE", help="the case file")
            one.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="override a key of the case, such as time.end=2s; may be repeated",
            )
        return one

    init = command("init", "write a commented FRAP case on the built-in reticulum", case=False)
    init.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where case.toml goes"
    )

    check = command("check", "validate a case, draw its geometry, and estimate its memory and time")
    check.add_argument(
        "--out", type=Path, metavar="DIR", help="where the picture goes (default: beside CASE)"
    )

    run = command("run", "run a case; start it under mpirun to use several ranks")
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="the results' folder (default: results, beside CASE)"
    )
    again = run.add_mutually_exclusive_group()
    again.add_argument("--overwrite", action="store_true", help="replace earlier results")
    return parser
