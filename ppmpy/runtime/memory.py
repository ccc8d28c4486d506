"""How much memory a job may still take."""

import os
import resource
from pathlib import Path

from ppmpy.runtime.mpi import MPI, Comm, allreduce


def available_bytes(comm: Comm) -> float:
    """The memory that the ranks of ``comm`` can allocate in all, if each takes the same. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_free_on_node(), *_group_limits()) / node.size
    node.Free()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space)
    return float(allreduce(comm, share, MPI.MIN)) * comm.size


def _free_on_node() -> float:
    for line in _lines("/proc/meminfo"):
        if line.startswith("MemAvailable:"):
            return 1024.0 * int(line.split()[1])
    return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def _group_limits() -> list[float]:
    """The limits of this process's control group and its parents, through which batch systems ration memory."""
    limits = [float("inf")]
    for line in _lines("/proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                limits += map(
                    float, filter(str.isdigit, _lines(f"/sys/fs/cgroup/{controllers}{folder}/{name}"))
                )
    return limits


def _lines(path: str) -> list[str]:
    try:
        return Path(path).read_text().splitlines()
    except OSError:
        return []
