"""How far the run in a folder has got, for job scripts. They ask outside the launcher, so nothing here starts MPI."""

from pathlib import Path

from xxhash import xxh3_64

from ppmpy.geometry.files.hdf5 import hdf5_file
from ppmpy.simulation.folder import CHECKPOINT, PREVIOUS, SUMMARY


def status(folder: Path) -> str:
    """One line. That of a run which can be resumed begins with "stopped", and changes as the run gets further."""
    if (folder / SUMMARY).exists():
        return "finished"
    stored = [folder / name for name in (CHECKPOINT, PREVIOUS) if (folder / name).exists()]
    if not stored:
        return "no checkpoint"
    try:
        return f"stopped at checkpoint {_mark(stored[0])}"
    except (OSError, KeyError, RuntimeError):
        return "damaged checkpoint"


def _mark(checkpoint: Path) -> str:
    """From its checksums. A leg that gets nowhere writes the same state again, which keeps the mark."""
    with hdf5_file(checkpoint) as file:
        mark = xxh3_64(file["manifest"].attrs["checksum"].tobytes())
        for table in file.get("tables", {}).values():
            mark.update(table["blocks"][:].tobytes())
    return mark.hexdigest()
