"""What a run gives back, and its summary."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import ppmpy
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers
from ppmpy.simulation.solver import Solver

#: Of summary.json, and of the curves.csv beside it.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Results:
    """What a run gives, the same on every rank.

    Attributes:
        curves: The columns of curves.csv, by their headers.
        summary: The content of summary.json; empty unless ``finished``.
        folder: Where the files are; None for a simulation without ``out``.
        finished: False if the run stopped early. With a folder, it has then left a checkpoint.
    """

    curves: dict[str, np.ndarray]
    summary: dict[str, Any]
    folder: Path | None
    finished: bool


def summarise(solver: Solver, seconds: dict[str, float]) -> dict[str, Any]:
    """The content of summary.json. Collective."""
    comm = solver.comm
    per_rank, phases = comm.allgather(solver.local_size()[0]), timers.report(comm=comm)
    return {
        "format_version": FORMAT_VERSION,
        "ranks": comm.size,
        "particles": sum(per_rank),
        "particles_per_rank": per_rank,
        "stepper": solver.method_name,
        "seconds": comm.bcast(seconds),
        "bytes_sent": phases.pop("bytes_sent"),
        "phase_seconds": phases,
        "particle_sweeps": int(allreduce(comm, timers.local_particle_sweeps)),
        "warnings": list(solver.warnings),
        "versions": comm.bcast(_versions() if comm.rank == 0 else None),
        **solver.summary_entries(),
    }


@cache
def _versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    libraries = {name: version(name) for name in ("numpy", "numba", "mpi4py", "h5py")}
    return {"ppmpy": ppmpy.__version__, **libraries, "mpi": f"{vendor} {'.'.join(map(str, release))}"}
