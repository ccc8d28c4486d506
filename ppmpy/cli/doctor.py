"""``ppmpy doctor``: the MPI, PETSc and HDF5 in use, and whether they fit together."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import ppmpy
from ppmpy.runtime.errors import InputError, InstallError, RunError
from ppmpy.runtime.folders import cache_folder
from ppmpy.runtime.launcher import child_environment, find_mpirun, is_first_process, usable_cores
from ppmpy.runtime.mpi import MPI, Comm, on_root, world

_OPTIONAL = {"imagecodecs": "compressed TIFF", "vtk": "VTK surfaces", "zarr": "Zarr"}
_TRIAL_SECONDS = 60


def command(options: Namespace) -> int:
    comm, problems = MPI.COMM_WORLD, 0
    checks: dict[str, Callable[[Comm], str]] = {
        "ppmpy": _versions,
        "MPI": _mpi,
        "launcher": _launcher,
        "PETSc": _petsc,
        "HDF5": _hdf5,
        "cache": _cache,
        "readers": _readers,
    }
    for name, check in checks.items():
        try:
            verdict, text = "ok", check(comm)
        except (InputError, InstallError, RunError) as error:
            verdict, text, problems = "PROBLEM", str(error), problems + 1
        if comm.rank == 0 and is_first_process():
            print(f"{name:9}{verdict:8}{text}", flush=True)
    return 1 if problems else 0


def _versions(comm: Comm) -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba"))
    return f"{ppmpy.__version__} on Python {sys.version.split()[0]} ({sys.executable}), {libraries}"


def _mpi(comm: Comm) -> str:
    vendor, release = MPI.get_vendor()
    maps = Path("/proc/self/maps")
    loaded = (
        {line.split()[-1] for line in maps.read_text().splitlines() if "/libmpi.so" in line}
        if maps.exists()
        else ()
    )
    nodes = len(set(comm.allgather(MPI.Get_processor_name())))
    return (
        f"{vendor} {'.'.join(map(str, release))} ({', '.join(loaded) or 'library unknown'}), mpi4py "
        f"{version('mpi4py')}; {comm.size} rank(s) on {nodes} node(s), {usable_cores()} usable cores here"
    )


def _launcher(comm: Comm) -> str:
    world()
    if comm.size > 1 or {"PMI_RANK", "PMIX_RANK"} & set(os.environ):
        return f"it started all {comm.size} rank(s) as one job"
    mpirun = find_mpirun()
    trial = [
        mpirun,
        "-n",
        "2",
        sys.executable,
        "-c",
        "from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='')",
    ]
    try:
        done = subprocess.run(
            trial,
            env=child_environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TRIAL_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RunError(f"{mpirun} did not start 2 ranks within {_TRIAL_SECONDS} s") from None
    if done.stdout == b"11":
        raise RunError(
            f"{mpirun} belongs to another MPI: its processes each run alone; use the one of the MPI above"
        )
    if done.returncode or done.stdout != b"22":
        reason = " ".join(done.stderr.decode(errors="replace").replace("--", "").split())[:300]
        raise RunError(f"{mpirun} could not start 2 ranks: {reason}")
    return f"{mpirun} starts 2 ranks as one job"


def _petsc(comm: Comm) -> str:
    from ppmpy.mesh import petsc

    if not petsc.installed():
        return "not installed; only meshes and implicit steps need it (`make env` builds it)"
    library = petsc.load(comm)
    vector = library.Vec().createMPI((1, None), comm=comm)
    ranks = vector.getSize()
    vector.destroy()
    if ranks != comm.size:
        raise InstallError(f"PETSc sees {ranks} of {comm.size} ranks; build it again with this MPI's mpicc")
    release = ".".join(map(str, library.Sys.getVersion()))
    return f"{release} with {np.iinfo(library.IntType).bits}-bit indices, on the same MPI"


def _hdf5(comm: Comm) -> str:
    import h5py

    from ppmpy.io.archive import Archive, write_archive

    parent = Path.cwd() if os.access(".", os.W_OK) else Path(tempfile.gettempdir())
    path = on_root(comm, lambda: parent / f".ppmpy-doctor-{os.getpid()}.h5")
    try:
        write_archive(path, comm, {"trial": {"rank": np.full(1000, comm.rank)}}, None)
        rows = comm.allreduce(sum(len(block["rank"]) for _, block in Archive(path, comm).read("trial")))
    finally:
        if comm.rank == 0:
            path.unlink(missing_ok=True)
    return f"{h5py.version.hdf5_version}, h5py {h5py.__version__}; {rows // 1000} rank(s) shared a file in {parent}"


def _cache(comm: Comm) -> str:
    folder = cache_folder()
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if existing.is_dir() and os.access(existing, os.W_OK):
        return f"compiled kernels are kept in {folder}"
    return f"{folder} is read-only, so what it lacks is compiled in every run; set PPMPY_CACHE to avoid that"


def _readers(comm: Comm) -> str:
    missing = {module: purpose for module, purpose in _OPTIONAL.items() if find_spec(module) is None}
    if not missing:
        return "all optional readers are there"
    return f"for {', '.join(missing.values())}: pip install {' '.join(missing)}"
