"""The ``ppmpy`` command: its arguments, and turning an error into one message and an exit status."""

import argparse
import contextlib
import io
import os
import re
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

import ppmpy
from ppmpy.runtime.abort import end_job
from ppmpy.runtime.clock import catching_signals
from ppmpy.runtime.errors import InputError, InstallError, RunError, exit_status
from ppmpy.runtime.launcher import is_first_process


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch log may be ASCII, and names need not be
    with contextlib.ExitStack() as silenced:
        if not is_first_process():  # every rank parses the arguments, and one is enough to complain
            silenced.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silenced.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = _parser().parse_args(
            _with_negative_values(sys.argv[1:] if arguments is None else arguments)
        )
    try:
        # A batch system's signal may come while the libraries still load.
        with catching_signals() if options.command == "run" else contextlib.nullcontext():
            status = import_module(f"ppmpy.cli.{options.command}").command(options)
    except (Exception, KeyboardInterrupt) as error:
        _fail(error)
    sys.exit(status)


def _with_negative_values(arguments: Sequence[str]) -> list[str]:
    """Join a value such as -0.05s to its flag, since argparse would take it for a flag itself."""
    joined: list[str] = []
    for word in map(str, arguments):
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _fail(error: BaseException) -> NoReturn:
    def report() -> None:
        if isinstance(error, InputError | InstallError | RunError):
            print(f"ppmpy: error: {error}", file=sys.stderr)
        elif isinstance(error, MemoryError):
            print("ppmpy: error: out of memory; use a coarser spacing, or more nodes", file=sys.stderr)
        elif isinstance(error, BrokenPipeError):  # the reader of the output has left, as head does
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        elif isinstance(error, KeyboardInterrupt):
            print("ppmpy: interrupted", file=sys.stderr)
        else:
            traceback.print_exception(error)

    mpi = sys.modules.get("ppmpy.runtime.mpi")
    if mpi and mpi.MPI.COMM_WORLD.size > 1:
        end_job(mpi.MPI.COMM_WORLD, error, report)
    if is_first_process():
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

    init = command(
        "init", "write a commented FRAP case, on the built-in reticulum or your own file", case=False
    )
    init.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where case.toml goes"
    )
    init.add_argument(
        "--from", dest="source", type=Path, metavar="FILE", help="a surface, mesh, image or skeleton"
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
    again.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
    run.add_argument(
        "--walltime", metavar="TIME", help="stop with a checkpoint within this time, such as 50min"
    )
    run.add_argument(
        "--status", action="store_true", help="only say whether the results are finished or can be resumed"
    )

    steady = command("steady", "find the steady state that a case's initial values lead to")
    steady.add_argument(
        "--out", type=Path, metavar="DIR", help="the results' folder (default: steady, beside CASE)"
    )
    steady.add_argument("--overwrite", action="store_true", help="replace earlier results")

    scale = command("scale", "measure how a case scales with the number of ranks")
    scale.add_argument("--ranks", metavar="1,2,4", help="the rank counts")
    scale.add_argument("--weak", action="store_true", help="grow the case with the ranks")
    scale.add_argument(
        "--out", type=Path, metavar="DIR", help="the study's folder (default: scaling, beside CASE)"
    )
    scale.add_argument("--overwrite", action="store_true", help="replace an earlier study")
    scale.add_argument(
        "--launcher", metavar="WORDS", help="what starts the ranks (default: mpirun; srun for --slurm)"
    )
    scale.add_argument("--launched", action="store_true", help=argparse.SUPPRESS)
    how = scale.add_mutually_exclusive_group()
    how.add_argument("--slurm", action="store_true", help="write Slurm jobs instead of running here")
    how.add_argument("--collect", action="store_true", help="make the table and plots from finished jobs")
    how.add_argument("--plan", action="store_true", help="only decompose, and project the efficiency")

    command("doctor", "report the MPI, PETSc and HDF5 in use, and whether they fit together", case=False)
    _fit_arguments(command("fit", "fit the diffusion constant to measured recoveries after a bleach"))
    return parser


def _fit_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "tables",
        nargs="+",
        type=Path,
        metavar="TABLE",
        help="a table (CSV, TSV, text, xlsx), a movie (TIFF, LSM, CZI, LIF, ND2, a folder of frames), "
        "or a further case for the files after it",
    )
    fit.add_argument(
        "--model",
        choices=("diffusion", "binding"),
        default="diffusion",
        help="binding adds an on and an off rate",
    )
    fit.add_argument(
        "--out", type=Path, metavar="DIR", help="where fit.json goes (default: results, beside CASE)"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace an earlier fit")

    table = fit.add_argument_group(
        "tables", "For what is not recognised. A COLUMN is a name, or a number from 1."
    )
    table.add_argument("--bleached", action="append", default=[], metavar="COLUMN", help="may be repeated")
    table.add_argument("--reference", metavar="COLUMN", help="corrects for bleaching by the imaging; or none")
    table.add_argument("--background", metavar="COLUMN", help="is subtracted from the others; or none")
    times = table.add_mutually_exclusive_group()
    times.add_argument("--time", metavar="COLUMN", help="the time of each frame")
    times.add_argument("--interval", metavar="TIME", help="between frames, such as 50ms")
    times.add_argument("--times", type=Path, metavar="FILE", help="a table with one time for each frame")
    table.add_argument("--time-unit", choices=("ns", "us", "ms", "s", "min", "h"), help="of the times")
    table.add_argument("--bleach-time", metavar="TIME", help="when the bleach ended, on the table's clock")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    table.add_argument("--sheet", metavar="NAME", help="of a workbook")

    movie = fit.add_argument_group("movies", "For what a file lacks. --interval and --times apply too.")
    movie.add_argument("--pixel", metavar="LENGTH", help="its size, such as 0.1um, or X,Y")
    movie.add_argument(
        "--origin", metavar="X,Y", help="the first pixel's corner in the geometry (default: 0,0)"
    )
    movie.add_argument("--focal-plane", metavar="Z", help="its height (default: a frame is the sum along z)")
    movie.add_argument("--offset", type=float, metavar="COUNTS", help="what the camera shows without light")
    movie.add_argument("--channel", type=int, metavar="N", help="from 1 (default: the one with a bleach)")
    movie.add_argument("--series", metavar="N", help="of several in a file; 1,3 joins two")

    names = fit.add_argument_group("names in the case")
    names.add_argument("--species", metavar="NAME", help="the imaged species, if there are several")
    names.add_argument(
        "--region", metavar="NAME", help="where it was measured (default: the bleached region)"
    )
    names.add_argument(
        "--reference-region",
        metavar="NAME",
        help="what the reference shows: a region, total or separate (default: total or separate, as the data says)",
    )
