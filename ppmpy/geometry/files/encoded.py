"""What NRRD, MetaImage and Amira share: a text header, and an array that is plain, packed or written out."""

import bz2
import codecs
import math
import os
import re
import unicodedata
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.raw import mapped
from ppmpy.geometry.files.stack import MAX_UNPACKED_BYTES, Index
from ppmpy.geometry.files.stream import GIB, damaged, require_bytes, size_of, spooled
from ppmpy.runtime.errors import InputError

MAX_HEADER_BYTES = 2**22
PIECE = 2**20
_TWICE = "\n"

#: Yields an array's bytes from the stream's position on, in pieces of bounded size.
Decoder = Callable[[BinaryIO], Iterable[bytes]]


class Fields(dict[str, str]):
    """A header's fields. Spaces and case in their names do not count. Errors are for ``reading`` to word."""

    def add(self, name: str, value: str) -> None:
        if self.setdefault(_key(name), value.strip()) != value.strip():
            self[_key(name)] = _TWICE  # No fault in a field that is never read, such as a comment.

    def text(self, name: str, default: str | None = None) -> str:
        if (value := self.get(_key(name), default)) is None:
            raise ValueError(f"its header lacks `{name}`")
        if value == _TWICE:
            raise ValueError(f"its header gives two values for `{name}`")
        return value

    def numbers(self, name: str, count: int, kind: type = int, default: str | None = None) -> list[Any]:
        text = self.text(name, default)
        try:
            if len(numbers := [kind(word) for word in text.split()]) == count:
                return numbers
        except ValueError:
            pass
        what = f"{count} {'whole ' * (kind is int)}number{'s' * (count != 1)}"
        raise ValueError(f"its `{name}` is {text[:60]!r}, not {what}")


def _key(name: str) -> str:
    return "".join(name.lower().split())


def header_lines(path: Path, stream: BinaryIO) -> Iterator[str]:
    """Lines with their ends. The stream stays just behind the last one taken."""
    while line := stream.readline(MAX_HEADER_BYTES + 1):
        if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and stream.tell() == len(line):
            raise InputError(f"{path} is UTF-16 text; save it as UTF-8")
        if re.match(rb"[ -~]*\r[^\r\n]", line) and stream.tell() == len(line):
            raise InputError(f"{path} ends its lines with CR alone; save it with LF or CRLF")
        if stream.tell() > MAX_HEADER_BYTES:
            raise damaged(path, f"its header does not end within the limit of {MAX_HEADER_BYTES >> 20} MiB")
        try:
            text = line.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        yield unicodedata.normalize("NFC", text)


def detached(path: Path, name: str) -> BinaryIO:
    """Open the data file that the header ``path`` names."""
    if re.fullmatch(r"LIST( .*)?|\S*%\d*d\S*( +-?\d+)+", name):
        raise InputError(f"{path} spreads its data over several files; save the image as one")
    folder = path.parent.resolve()
    data = (folder / name.replace("\\", "/")).resolve()
    # Someone else's header must not make a run read, and draw, any file that the user can open.
    if not data.is_relative_to(folder):
        raise InputError(
            f"{path} takes its data from {name!r}, outside its own folder; "
            "put that file beside the header, and name it there without a path"
        )
    if not data.is_file():
        raise InputError(f"{path} takes its data from {name!r}, which is missing; copy it beside the header")
    return data.open("rb")


def stored(
    path: Path,
    stream: BinaryIO,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    decode: Decoder | None,
    *,
    skip: int = 0,
    last: bool = True,
) -> Callable[[Index], NDArray[Any]]:
    """A reader of the array at the stream's position. The stream may then be closed.

    ``skip`` bytes lie before the array once it is decoded; -1 puts a plain array at the end of the file.
    If the array is the ``last`` thing in its file, a surplus shows that the header is not its own.
    """
    size = math.prod(shape) * dtype.itemsize
    with ExitStack() as files:
        if min(shape) < 1 or skip < (0 if decode else -1):
            raise damaged(path, f"its header gives the sizes {shape[::-1]} after {skip} bytes")
        if decode:
            if skip + size > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / GIB:g} GiB; "
                    "save it in binary without compression, or crop it"
                )
            pieces = _at_most(skip + size, decode(stream))
            stream = files.enter_context(spooled(path, pieces, MAX_UNPACKED_BYTES))
        start = stream.tell() + skip if skip >= 0 else max(size_of(stream) - size, stream.tell())
        require_bytes(path, start + size, size_of(stream))
        stream.seek(start + size)
        if last and stream.read(3) not in (b"", b"\n", b"\r\n", b"\n\n"):
            raise damaged(path, f"it holds more than the {size:,} bytes of data that its header describes")
        read = mapped(
            path, files.enter_context(os.fdopen(os.dup(stream.fileno()), "rb")), start, shape, dtype
        )
        weakref.finalize(read, files.pop_all().close)
    return read


def _at_most(size: int, pieces: Iterable[bytes]) -> Iterator[bytes]:
    total = 0
    for piece in pieces:
        if (total := total + len(piece)) > size:
            raise ValueError(f"it holds more than the {size:,} bytes of data that its header describes")
        yield piece


def inflate(stream: BinaryIO) -> Iterator[bytes]:
    """A zlib stream or gzip members, up to their own end and checksum: stated lengths can be wrong."""
    while True:
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not inflater.eof:
            packed = inflater.unconsumed_tail or stream.read(2**16)
            piece = inflater.decompress(packed, PIECE)
            if not (packed or piece or inflater.eof):
                raise ValueError("its compressed data ends early")
            yield piece
        end = stream.seek(-len(inflater.unused_data), 1)
        if stream.read(2) != b"\x1f\x8b":
            return
        stream.seek(end)


def bunzip(stream: BinaryIO) -> Iterator[bytes]:
    with bz2.BZ2File(stream) as packed:
        yield from iter(lambda: packed.read(PIECE), b"")


def from_text(dtype: np.dtype[Any]) -> Decoder:
    """Numbers with spaces or commas between them. One that ``dtype`` cannot hold is an error."""

    def decode(stream: BinaryIO) -> Iterator[bytes]:
        kind, rest = float if dtype.kind == "f" else int, b""
        while len(rest) < 100 and (text := stream.read(PIECE)):
            *words, rest = re.split(rb"[\s,]+", rest + text)
            with np.errstate(over="raise"):
                piece = np.array([kind(word) for word in words if word], dtype).tobytes()
            yield piece
        if rest:
            raise ValueError("no line end follows its last number, which may be cut short")

    return decode
