"""``ppmpy scale``: a case on several rank counts, run here, written out as Slurm jobs, or only planned."""

import os
import shlex
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from ppmpy.analysis import scaling
from ppmpy.analysis.plan import plan
from ppmpy.case.reader import load_case, parse_setting
from ppmpy.geometry.sampling.sampling import common_lattice
from ppmpy.io.atomic import explained, make_folder
from ppmpy.io.text import read_json, write_json, write_lines
from ppmpy.runtime.errors import InputError, RunError
from ppmpy.runtime.launcher import child_environment, find_mpirun, usable_cores
from ppmpy.runtime.mpi import on_root, world
from ppmpy.simulation.folder import SUMMARY
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.results import FORMAT_VERSION
from ppmpy.simulation.sampled.space import build_geometries

_MAX_RANKS = 1 << 20
_SERIES = "series.json"


def command(options: Namespace) -> int:
    folder = (options.out or options.case.parent / "scaling").absolute()
    if options.plan:
        return _plan(options, folder)
    if world().size > 1:
        raise InputError("ppmpy scale starts its own jobs; run it without mpirun")
    if not options.collect:
        counts, case = (
            _counts(options),
            load_case(options.case, settings=dict(map(parse_setting, options.set))),
        )
        runs = {
            count: _run_words(options, case, count / counts[0], folder / f"ranks-{count}") for count in counts
        }
        _claim(folder / _SERIES, options.overwrite)
        series = {"ranks": counts, "weak": options.weak, "cores": None if options.slurm else _cores()}
        write_json(folder / _SERIES, {"format_version": scaling.FORMAT_VERSION, **series})
        with explained(folder):
            for count in counts:  # lest an older series be collected in this one's place
                (folder / f"ranks-{count}" / SUMMARY).unlink(missing_ok=True)
        if options.slurm:
            return _write_jobs(options, folder, runs)
        if status := _run_here(options, folder, runs):
            return status
    return _collect(options.case, folder)


def _counts(options: Namespace) -> list[int]:
    words = (options.ranks or "").replace(",", " ").split()
    if not words or not all(word.isdecimal() and 1 <= float(word) <= _MAX_RANKS for word in words):
        raise InputError(
            f"--ranks takes counts from 1 to {_MAX_RANKS}, such as 1,2,4, not {options.ranks or ''!r}"
        )
    return sorted(set(map(int, words)))


def _cores() -> int:
    """Those of the allocation, inside a Slurm job."""
    tasks = os.environ.get("SLURM_NTASKS", "")
    return max(usable_cores(), int(tasks) if tasks.isdecimal() else 0)


def _claim(path: Path, overwrite: bool) -> None:
    if not overwrite and (path.exists() or (path.name == _SERIES and any(path.parent.glob("ranks-*")))):
        raise InputError(f"{path.parent} already holds a scaling study; use --overwrite, or another --out")
    make_folder(path.parent)


def _run_words(options: Namespace, case: Model, growth: float, out: Path) -> list[str]:
    settings = [*options.set, *(_grown(case, growth) if options.weak and growth > 1 else [])]
    words = [
        sys.executable,
        "-m",
        "ppmpy",
        "run",
        str(options.case.absolute()),
        "--out",
        str(out),
        "--overwrite",
    ]
    return words + [f"--set={setting}" for setting in settings]


def _grown(case: Model, growth: float) -> list[str]:
    """Settings for ``growth`` times the particles: a wider reticulum, or else a finer spacing."""
    (name, table), *others = case.describe()["compartments"].items()
    if table.get("shape") == "reticulum" and not others:
        x, y, z = table["size"]
        return [f"compartments.{name}.size={[x * growth**0.5, y * growth**0.5, z]}"]
    spacing = common_lattice(
        list(build_geometries(case, world()).values()), case.solver.spacing
    ).spacing.min()
    return [f"solver.spacing={float(spacing) / growth ** (1 / 3)}"]


def _launcher(options: Namespace, count: int, default: str | None = None) -> list[str]:
    try:
        words = shlex.split(options.launcher or default or shlex.quote(find_mpirun()))
    except ValueError as error:
        raise InputError(f"cannot read --launcher {options.launcher!r}: {error}") from None
    return [*words, "-n", str(count)]


def _start(words: list[str], *, quiet: bool = False) -> int:
    try:
        output = subprocess.DEVNULL if quiet else None
        status = subprocess.call(words, env=child_environment(), stdin=subprocess.DEVNULL, stdout=output)
    except OSError as error:
        raise RunError(f"cannot start {words[0]}: {error.strerror}") from None
    return status if status in (0, 2, 75) else 1


def _run_here(options: Namespace, folder: Path, runs: dict[int, list[str]]) -> int:
    # A brief run first, so that no time for compiling lands in the smallest run and flatters the others.
    brief = ["--set=time.end=1e-9", "--set=time.record=[]", "--set=output.snapshots=[]"]
    warm = min(runs, key=lambda count: (count == 1, count))
    print("compiling, if need be", flush=True)
    status = _start([*_launcher(options, warm), *runs[warm], *brief], quiet=True)
    (folder / f"ranks-{warm}" / SUMMARY).unlink(missing_ok=True)
    for count, words in runs.items():
        if not status:
            print(f"running on {count} rank{'s' * (count > 1)}", flush=True)
            status = _start([*_launcher(options, count), *words], quiet=True)
    return status


def _write_jobs(options: Namespace, folder: Path, runs: dict[int, list[str]]) -> int:
    for count, words in runs.items():
        lines = [
            "#!/bin/bash",
            f"#SBATCH --job-name=ppmpy-scale-{count}",
            f"#SBATCH --ntasks={count}",
            "#SBATCH --exclusive",
            "#SBATCH --time=01:00:00",
            f"exec {shlex.join([*_launcher(options, count, 'srun'), *words])}",
        ]
        write_lines(folder / f"ranks-{count}.sbatch", lines)
    submit = [
        "#!/bin/bash",
        "# Arguments go to sbatch, such as --account=NAME.",
        'cd "$(dirname "$0")" || exit',
    ]
    submit += [f'sbatch "$@" ranks-{count}.sbatch || exit' for count in runs]
    write_lines(folder / "submit.sh", submit)
    again = shlex.join(["ppmpy", "scale", str(options.case), "--out", str(folder), "--collect"])
    print(f"wrote {len(runs)} jobs; submit them with: bash {shlex.quote(str(folder / 'submit.sh'))}")
    print(f"when they have ended: {again}")
    return 0


def _collect(case: Path, folder: Path) -> int:
    if not (folder / _SERIES).exists():
        raise InputError(f"{folder} holds no scaling series; name its folder with --out")
    series = read_json(folder / _SERIES, scaling.FORMAT_VERSION)
    paths = {count: folder / f"ranks-{count}" / SUMMARY for count in series["ranks"]}
    summaries = [read_json(path, FORMAT_VERSION) for path in paths.values() if path.exists()]
    if not summaries:
        raise InputError(f"no run in {folder} has finished yet")
    notes = [
        f"the run on {count} ranks has not finished" for count, path in paths.items() if not path.exists()
    ]
    if crowded := [str(count) for count in paths if count > (series["cores"] or count)]:
        notes.append(
            f"{', '.join(crowded)} ranks outnumber the {series['cores']} cores here: "
            "those rows show that it runs, not how it scales"
        )
    loads = [one["particles"] / one["ranks"] for one in summaries]
    if series["weak"] and max(loads) > 1.25 * min(loads):
        notes.append(
            f"the case did not grow in step: {min(loads):,.0f} to {max(loads):,.0f} particles per rank"
        )
    rows, kind = scaling.series_rows(summaries), "weak" if series["weak"] else "strong"
    scaling.write_tables(folder / "scaling", rows, {"kind": kind, "warnings": notes})
    scaling.plot_series(
        folder / "scaling.png", rows, "\n".join([f"{kind.title()} scaling of {case.name}", *notes])
    )
    print(
        scaling.as_text(rows),
        *(f"warning: {note}" for note in notes),
        f"see {folder / 'scaling.png'}",
        sep="\n",
    )
    return 0


def _plan(options: Namespace, folder: Path) -> int:
    comm, counts = world(), _counts(options)
    if options.weak:
        raise InputError("--plan divides one case among the ranks; it does not go with --weak")
    case = load_case(options.case, settings=dict(map(parse_setting, options.set)))
    if comm.size == 1 and not options.launched:  # messages can only be timed between two ranks
        words = ["scale", str(options.case.absolute()), "--plan", "--launched", f"--out={folder}"]
        words += [f"--ranks={options.ranks}", *(f"--set={text}" for text in options.set)]
        words += ["--overwrite"] * options.overwrite
        return _start([*_launcher(options, 2), sys.executable, "-m", "ppmpy", *words])
    on_root(comm, lambda: _claim(folder / "plan.json", options.overwrite))
    planned = plan(list(build_geometries(case, comm).values()), case.solver.spacing, counts, comm)

    def show() -> None:
        rows, (particle, message, ghost) = planned["rows"], planned["measured_seconds"].values()
        basis = (
            f"The efficiency is a projection from costs measured on {comm.size} ranks: {1e9 * particle:.2g} ns per "
            f"particle, {1e6 * message:.1f} us per neighbour and {1e9 * ghost:.2g} ns per ghost"
        )
        scaling.write_tables(
            folder / "plan", rows, {"measured_seconds": planned["measured_seconds"], "note": basis}
        )
        scaling.plot_plan(folder / "plan.png", rows, f"Plan for {options.case.name}\n{basis}")
        print(scaling.as_text(rows), f"{basis}.", f"see {folder / 'plan.png'}", sep="\n")

    on_root(comm, show)
    return 0
