"""Files that appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from ppmpy.runtime.errors import RunError


def partial_name(path: Path) -> Path:
    """Where ``path`` is written before it is complete. It has no colon, which MPI-IO takes for a prefix."""
    return path.with_name(f".{path.name.replace(':', '_')}.partial")


def publish(partial: Path, path: Path) -> None:
    """Give a complete file its name, for good."""
    partial.replace(path)
    with contextlib.suppress(OSError):  # not every file system syncs folders
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into a message."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


def write_bytes(path: Path, content: bytes) -> None:
    """Replace ``path`` in one step, from one rank."""
    partial = partial_name(path)
    with explained(path):
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            publish(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def make_folder(folder: Path) -> None:
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
