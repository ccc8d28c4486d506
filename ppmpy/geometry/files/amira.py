"""Label fields and other uniform lattices of Amira and Avizo."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ppmpy.geometry.files.encoded import Decoder, Fields, from_text, header_lines, inflate, stored
from ppmpy.geometry.files.stack import Label, Stack
from ppmpy.geometry.files.stream import damaged, require_bytes, size_of
from ppmpy.runtime.errors import InputError

_TYPES = {"byte": "u1", "sbyte": "i1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_ARRAY = re.compile(
    r"\s*Lattice\s*\{\s*(?P<type>\w+)(?:\[(?P<channels>\d+)\])?\s+(?P<name>\w+)\s*\}[\s=]*"
    r"(?P<mark>@\d+)\s*(?:\(\s*(?P<packing>\w+)\s*,\s*(?P<bytes>\d+)\s*\))?"
)
_RLE_PIECE = 2**16


@dataclass
class _Group:
    """A pair of braces in the header, with the settings and the groups inside."""

    name: str
    settings: Fields = field(default_factory=Fields)
    groups: list["_Group"] = field(default_factory=list)

    def find(self, name: str) -> "_Group":
        return next((group for group in self.groups if group.name == name), _Group(name))


def open_amira(path: Path, stream: BinaryIO) -> Stack:
    """The lattice's labels, or else its only array."""
    lines = header_lines(path, stream)
    if not (style := re.match(r"#\s*(?:AmiraMesh|Avizo)\s+(?:3D\s+)?(ASCII|BINARY\S*)", next(lines))):
        raise damaged(path, "it does not begin with # AmiraMesh or # Avizo")
    header = []
    for line in lines:
        if re.fullmatch(r"@\d+", first := line.strip()):
            break
        header.append(line)
    else:
        raise damaged(path, "its header is followed by no data")
    root = _parse("".join(header))
    parameters = root.find("Parameters")
    arrays = [found for line in header if (found := _ARRAY.match(line))]
    wanted = [one for one in arrays if len(arrays) == 1 or one["name"] == "Labels"]
    if (
        not wanted
        or wanted[0]["mark"] != first
        or parameters.settings.text("CoordType", "uniform") != "uniform"
    ):
        raise InputError(
            f"{path} is not one array on a uniform lattice; export a label field alone, or a surface as STL"
        )
    array, as_text = wanted[0], style[1] == "ASCII"
    if array["type"] not in _TYPES or array["packing"] not in (None, "HxByteRLE", "HxZip"):
        raise InputError(
            f"{path} holds {array[0].strip()[:80]!r}; save it as plain binary, RLE or ZIP numbers"
        )
    dtype = np.dtype(("<" if style[1].endswith("LITTLE-ENDIAN") else ">") + _TYPES[array["type"]])
    flat = len(root.settings.text("define Lattice").split()) == 2
    sizes = root.settings.numbers("define Lattice", 3 - flat) + [1] * flat
    decode: Decoder | None = from_text(dtype) if as_text else None
    if array["packing"]:
        require_bytes(path, stream.tell() + int(array["bytes"]), size_of(stream))
        decode = inflate if array["packing"] == "HxZip" else partial(_runs, left=int(array["bytes"]))
    shape = (*sizes[::-1], int(array["channels"] or 1))
    stack = Stack(shape, "ZYXS", dtype, stored(path, stream, shape, dtype, decode, last=len(arrays) == 1))

    corners = 4 if flat and len(parameters.settings.text("BoundingBox", "").split()) == 4 else 6
    box = parameters.settings.numbers("BoundingBox", corners, float, "nan " * 6)
    # The box runs between the centres of the outermost voxels.
    spans = zip("XYZ", box[::2], box[1::2], sizes, strict=False)
    lengths = {axis: (upper - lower) / (n - 1) for axis, lower, upper, n in spans if n > 1}
    unit = parameters.find("Units").settings.text("Coordinates", "")
    stack.calibrate(lengths, dict.fromkeys("XYZ", unit), "the Amira header")
    # A voxel holds its material's place in the list, whatever the material's Id.
    materials = parameters.find("Materials").groups or root.find("Materials").groups
    stack.names = {Label(0, k): one.name or one.settings.text("Name", "") for k, one in enumerate(materials)}
    return stack


def _parse(text: str) -> _Group:
    nested = [_Group("")]
    words: list[str] = []
    for token in re.findall(r'"(?:[^"\\]|\\[\s\S])*"?|#.*|[{},\n]|[^\s{},"]+', text):
        if token == "{":
            nested[-1].groups.append(_Group(" ".join(words)))
            nested.append(nested[-1].groups[-1])
        elif token in ("}", ",", "\n"):
            if words:
                split = 1 + (words[0] == "define")
                nested[-1].settings["".join(words[:split]).lower()] = " ".join(words[split:])
            if token == "}":
                nested.pop()
        else:
            words += [] if token.startswith("#") else [token.strip('"')]
            continue
        words = []
        if not 0 < len(nested) < 100:
            break
    if len(nested) != 1:
        raise ValueError("the braces in its header do not match")
    return nested[0]


def _runs(stream: BinaryIO, left: int) -> Iterator[bytes]:
    """The next ``left`` bytes, decoded from HxByteRLE."""
    rest, out = b"", np.empty(64 * (_RLE_PIECE + 128), np.uint8)
    while piece := stream.read(min(left, _RLE_PIECE)):
        left, packed = left - len(piece), rest + piece
        used, made = _compiled_expand()(np.frombuffer(packed, np.uint8), out)
        rest = packed[used:]
        yield out[:made].tobytes()


@cache
def _compiled_expand() -> Callable[[np.ndarray, np.ndarray], tuple[int, int]]:
    from ppmpy.runtime.jit import jit  # loads numba, which most files do without

    return jit(_expand)


def _expand(packed: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """A byte n < 128 repeats the next n times, and 128 + n copies the next n. The bytes used, and those made."""
    used = made = 0
    while used < len(packed):
        count, copied = packed[used] & 127, packed[used] > 127
        length = 1 + (count if copied else 1)
        if used + length > len(packed):
            break
        for k in range(count):
            out[made + k] = packed[used + 1 + k * copied]
        used, made = used + length, made + count
    return used, made
