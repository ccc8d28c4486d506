"""What the launcher says of the job, and starting jobs of one's own. Nothing here needs MPI."""

import os
import shutil
import sys
from pathlib import Path

from ppmpy.runtime.errors import InputError, InstallError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_LAUNCHERS = {"OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun", "PMI_SIZE": "an MPICH-style launcher"}


def is_first_process() -> bool:
    """Whether the launcher started this process as rank 0, or there is no launcher."""
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def check_launch(size: int, library: str) -> None:
    """Refuse a job in which MPI sees another number of ranks than the launcher started."""
    claims = {name: who for name, who in _LAUNCHERS.items() if name in os.environ}
    # mpirun in a Slurm job starts its daemons with srun, one per node, and the ranks inherit that count.
    for name, who in (claims or {"SLURM_STEP_NUM_TASKS": "srun"}).items():
        started = os.environ.get(name, "")
        if started.isdecimal() and int(started) != size and (claims or size == 1):
            raise InputError(
                f"{who} started {started} processes ({name}), but {library} sees {size}: this launcher belongs "
                "to another MPI; use that library's own mpirun, or `srun --mpi=pmi2` or `--mpi=pmix` to match "
                "it. `ppmpy doctor` shows which is in use"
            )


def find_mpirun() -> str:
    """The mpirun beside this Python, which a wheel puts there, or else the one on the PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    found = shutil.which("mpirun", path=path) or shutil.which("mpiexec", path=path)
    if found is None:
        raise InstallError("there is no mpirun; run `pip install mpich`, or load the site's MPI module")
    return found


def child_environment() -> dict[str, str]:
    """For a job started from here. Open MPI must be told that ranks may outnumber cores."""
    crowding = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return crowding | dict(os.environ)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
