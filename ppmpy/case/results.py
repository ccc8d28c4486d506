"""The folder of results, and the files in it."""

import os
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import ppmpy
from ppmpy.case.simulation import Simulation
from ppmpy.io.atomic import explained
from ppmpy.io.snapshot import write_points, write_series
from ppmpy.io.text import write_csv
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, on_root
from ppmpy.runtime.timers import timers

#: Of summary.json, and of the curves.csv beside it.
FORMAT_VERSION = 1
CURVES, SUMMARY, REPORT, CHECKPOINT = "curves.csv", "summary.json", "report.png", "checkpoint.h5"
#: The checkpoint before the newest, kept in case that one is damaged.
PREVIOUS = "checkpoint.previous.h5"
SERIES = "snapshots.vtkhdf.series"


@dataclass(frozen=True)
class Results:
    """What a run gives, the same on every rank.

    Attributes:
        curves: The columns of curves.csv, by their headers.
        summary: The content of summary.json; empty unless ``finished``.
        folder: Where the files are.
        finished: False if the run stopped early and left a checkpoint.
    """

    curves: dict[str, np.ndarray]
    summary: dict[str, Any]
    folder: Path
    finished: bool


def earlier_results(folder: Path) -> list[Path]:
    """The files of a run in ``folder``, after checking that a run could write there."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write results to {folder}: {existing} is not a writable folder")
    named = [folder / name for name in (SUMMARY, CURVES, REPORT, CHECKPOINT, PREVIOUS, SERIES)]
    return [path for path in named if path.exists()] + sorted(folder.glob("snapshot_[0-9]*.vtkhdf"))


def clear(folder: Path) -> None:
    """Make the folder, and remove an earlier run's files, but nothing else."""
    with explained(folder):
        for path in earlier_results(folder):
            path.unlink()
        folder.mkdir(parents=True, exist_ok=True)


def curves(simulation: Simulation) -> dict[str, np.ndarray]:
    names = ["time_s", *simulation.model.columns]
    return dict(zip(names, np.array(simulation.timeline.solver.rows).reshape(-1, len(names)).T, strict=True))


def write_curves(folder: Path, columns: dict[str, np.ndarray]) -> None:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    write_csv(folder / CURVES, columns, rows)


def write_snapshot(folder: Path, simulation: Simulation, number: int, time: float) -> None:
    """All compartments and membranes in one file. A species is NaN where it does not live. Collective."""
    sets = []
    for home, compartment in simulation.homes.items():
        particles = compartment.particles
        species = {
            one.name: one.concentration for one in simulation.model.species if one.compartment is compartment
        }
        extras = {
            "particle_id": particles.ids,
            "area_um2" if home.membrane else "volume_um3": particles["volume"],
        }
        index = list(simulation.compartments).index(home.compartment)
        index_array = np.broadcast_to(np.int32(index), len(particles))
        sets.append({"x": particles.x, **species, **extras, "compartment_index": index_array})
    times = {
        f"snapshot_{k:04d}.vtkhdf": at for k, at in enumerate(simulation.timeline.snapshots[: number + 1])
    }
    write_points(folder / list(times)[-1], simulation.comm, sets, time)
    on_root(simulation.comm, lambda: write_series(folder / SERIES, times))


def summarise(simulation: Simulation, seconds: dict[str, float]) -> dict[str, Any]:
    """Collective."""
    comm, compartments = simulation.comm, simulation.compartments
    per_rank = comm.allgather(sum(len(one.particles) for one in simulation.homes.values()))
    phases = timers.report(comm=comm)
    return {
        "format_version": FORMAT_VERSION,
        "ranks": comm.size,
        "particles": sum(per_rank),
        "particles_per_rank": per_rank,
        "spacing_um": next(iter(compartments.values())).lattice.spacing.tolist(),
        "stepper": simulation.stepper,
        "seconds": comm.bcast(seconds),
        "bytes_sent": phases.pop("bytes_sent"),
        "phase_seconds": phases,
        "warnings": simulation.warnings,
        "compartments": {
            name: {"volume_um3": one.volume, "area_um2": one.area, "components": one.components}
            for name, one in compartments.items()
        },
        "versions": comm.bcast(_versions() if comm.rank == 0 else None),
        "case": simulation.case.model_dump(mode="json", by_alias=True, exclude_none=True),
    }


def _versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    libraries = {name: version(name) for name in ("numpy", "numba", "mpi4py", "h5py")}
    return {"ppmpy": ppmpy.__version__, **libraries, "mpi": f"{vendor} {'.'.join(map(str, release))}"}
