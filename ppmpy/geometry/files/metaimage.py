"""MetaImage, the format of ITK: one .mha file, or an .mhd header beside its data."""

from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ppmpy.geometry.files.encoded import Fields, detached, from_text, header_lines, inflate, stored
from ppmpy.geometry.files.stack import Stack
from ppmpy.geometry.files.stream import damaged
from ppmpy.runtime.errors import InputError

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def open_metaimage(path: Path, stream: BinaryIO) -> Stack:
    """An image in the order of its indices. The format's spacings come with no unit."""
    fields = Fields()
    for line in header_lines(path, stream):
        name, mark, value = line.partition("=")
        if mark and not name.lstrip().startswith("#"):
            fields.add(name, value)
        elif line.strip() and not line.lstrip().startswith(("#", "//")):
            raise damaged(path, f"its header has the line {line.strip()[:60]!r}")
        if "elementdatafile" in fields:
            break

    def flag(name: str, default: bool = False) -> bool:
        if (value := fields.text(name, str(default)).lower()) not in ("true", "t", "1", "false", "f", "0"):
            raise damaged(path, f"its `{name}` is {value[:60]!r}, not True or False")
        return value[0] in "t1"

    name = fields.text("ElementDataFile")
    sizes = fields.numbers("DimSize", *fields.numbers("NDims", 1))
    shape = (*sizes[::-1], *fields.numbers("ElementNumberOfChannels", 1, default="1"))
    kind = fields.text("ElementType")
    if (code := _TYPES.get(kind.upper().removeprefix("MET_").removesuffix("_ARRAY"))) is None:
        raise InputError(f"{path} holds values of the type {kind[:60]!r}; save it as integers or floats")
    dtype = np.dtype("<>"[flag("BinaryDataByteOrderMSB", flag("ElementByteOrderMSB"))] + code)
    decode = inflate if flag("CompressedData") else None if flag("BinaryData", True) else from_text(dtype)
    spacing = "ElementSpacing" if "elementspacing" in fields else "ElementSize"
    lengths = fields.numbers(spacing, len(sizes), float, "nan " * len(sizes))
    (start,) = fields.numbers("HeaderSize", 1, default="0")

    local = name.upper() == "LOCAL"
    # Fields after ElementDataFile are no part of the header, yet someone meant them to be.
    if not local and b"=" in stream.read(2**12):
        raise InputError(f"{path} has fields after `ElementDataFile`; move that line to the end")
    with nullcontext(stream) if local else detached(path, name) as data:
        if start > 0:
            data.seek(start)
        read = stored(path, data, shape, dtype, decode, skip=min(start, 0))
    stack = Stack(shape, "XYZT".ljust(len(sizes), "Q")[: len(sizes)][::-1] + "S", dtype, read)
    units = dict.fromkeys("XYZ", fields.text("DistanceUnits", ""))
    stack.calibrate(dict(zip("XYZ", lengths, strict=False)), units, "the MetaImage header")
    return stack
