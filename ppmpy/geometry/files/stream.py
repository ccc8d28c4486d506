"""Opening a geometry file, gzipped or not, and turning any failure to read it into one message."""

import gzip
import importlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

from ppmpy.runtime.errors import InputError, InstallError

GIB = 2**30
_PIECE = 2**16


def format_suffix(path: Path) -> str:
    """The suffix that names the format, in lower case: ``.stl`` for ``ER.STL.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a failure inside the block as bad input in ``path``.

    Format libraries raise errors of every type on a damaged file, so no narrower net will do.
    """
    try:
        yield
    except (InputError, InstallError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except Exception as error:
        if "imagecodecs" in str(error) and find_spec("imagecodecs") is None:
            raise InstallError(
                f"the compression of {path} needs imagecodecs: pip install imagecodecs"
            ) from None
        raise damaged(path, str(error) or type(error).__name__) from error


def damaged(path: Path, cause: str) -> InputError:
    """The error for a file whose content is not what its format demands."""
    return InputError(f"{path} is truncated or damaged: {cause}; copy or export it again")


def require_bytes(path: Path, claimed: int, held: int) -> None:
    """Refuse a header that claims more data than its file holds."""
    if claimed > held:
        raise damaged(path, f"its header needs {claimed:,} bytes, but it holds {held:,}")


def optional_module(name: str, path: Path) -> Any:
    """Import the library that a less common format needs, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0].removesuffix("modules")
        broken = "" if isinstance(error, ModuleNotFoundError) else f", which did not load ({error})"
        raise InstallError(f"reading {path} needs {package}{broken}: pip install {package}") from None


def size_of(stream: BinaryIO) -> int:
    """The length of an open file in bytes."""
    return os.fstat(stream.fileno()).st_size


def open_bytes(path: Path, *, unpacked_limit: int) -> BinaryIO:
    """Open a file for random access. A gzipped one is unpacked into a nameless temporary file."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file")
    with ExitStack() as on_failure:
        stream: BinaryIO = on_failure.enter_context(path.open("rb"))
        start = stream.read(64)
        stream.seek(0)
        if not start:
            raise InputError(f"{path} is empty")
        if start.startswith(b"version https://git-lfs"):
            raise InputError(f"{path} is a Git LFS pointer; fetch its data with `git lfs pull`")
        # The name counts too: an MRC file begins with its width, which can spell gzip's mark.
        if start.startswith(b"\x1f\x8b\x08") and path.suffix.lower() == ".gz":
            with stream, gzip.open(stream) as packed:
                return spooled(path, iter(lambda: packed.read(_PIECE), b""), unpacked_limit)
        on_failure.pop_all()
    return stream


def spooled(path: Path, pieces: Iterable[bytes], limit: int) -> BinaryIO:
    """A nameless temporary file with the unpacked ``pieces`` of ``path``."""
    with ExitStack() as on_failure:
        target = on_failure.enter_context(tempfile.TemporaryFile())
        for piece in pieces:
            if target.tell() + len(piece) > limit:
                raise InputError(f"{path} unpacks to more than the limit of {limit / GIB:g} GiB")
            if piece == bytes(len(piece)):  # Masks are mostly zeros, and holes take no space.
                target.seek(len(piece), os.SEEK_CUR)
                continue
            try:
                target.write(piece)
            except OSError as error:
                raise InputError(
                    f"{path} cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}; "
                    "store it uncompressed, or point TMPDIR at a larger disk"
                ) from None
        target.truncate()
        target.seek(0)
        on_failure.pop_all()
    return target
