"""Opening an HDF5 file that this process may have open already."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ppmpy.runtime.errors import InputError


@contextmanager
def hdf5_file(file: Path | BinaryIO, sources: Sequence[Path] = ()) -> Iterator[Any]:
    """A file open for reading, with the ``sources`` that its virtual datasets draw on.

    HDF5 allows a file one locking flag in a process, so take the flag that others have chosen, and do
    not keep the file open. No lock is the first choice, since some cluster file systems have none.
    """
    import h5py

    for locking in (False, None, True, "best-effort"):
        with ExitStack() as files:
            try:
                opened = [files.enter_context(h5py.File(f, "r", locking=locking)) for f in (file, *sources)]
            except OSError as error:
                if not any(words in str(error) for words in ("flag values don't match", "already open")):
                    raise
            else:
                yield opened[0]
                return
    raise InputError(f"{file} is in use, here or in another program; close it, and any file that it draws on")
