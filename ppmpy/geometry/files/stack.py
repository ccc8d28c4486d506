"""What every image reader returns: an array as stored, read on demand, and its calibration."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.stream import GIB
from ppmpy.runtime.errors import InputError

MAX_CHUNK_BYTES = 2 * GIB
MAX_UNPACKED_BYTES = 16 * GIB

_MICROMETRES = {"pm": 1e-6, "å": 1e-4, "a": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3}
_MICROMETRES |= {"um": 1.0, "μm": 1.0, "micron": 1.0, "micrometer": 1.0, "\\u00b5m": 1.0}
_MICROMETRES |= {"mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6}
_MICROMETRES |= {"\\u00c5": 1e-4, "picometer": 1e-6}

_AXIS_NAMES = {"X": "x col column width", "Y": "y row height", "Z": "z slice plane depth"}
_AXIS_NAMES |= {"C": "c ch channel", "T": "t time"}
_AXIS_LETTERS = {name: letter for letter, names in _AXIS_NAMES.items() for name in names.split()}

Index = tuple[slice, ...]


class Label(NamedTuple):
    """A value in one layer of an image. Only a segmentation whose parts overlap has a layer beyond 0."""

    layer: int
    value: int


@dataclass
class Stack:
    """An array in a file.

    ``axes`` has a letter for each axis: X, Y, Z, T (time), C (channel), S (colour, or another
    channel that is never a slice), L (layer of labels) or Q (unnamed). ``voxel`` maps X, Y and Z to µm, as
    far as ``voxel_source`` gives them, and ``stated`` quotes that source. ``read`` takes a slice with a start
    and a stop for each axis. ``chunk`` is the shape of the pieces that are unpacked whole, if there are any.
    """

    shape: tuple[int, ...]
    axes: str
    dtype: np.dtype[Any]
    read: Callable[[Index], NDArray[Any]]
    voxel: dict[str, float] = field(default_factory=dict)
    voxel_source: str = "the file"
    notes: list[str] = field(default_factory=list)
    may_be_inverted: bool = False
    chunk: tuple[int, ...] | None = None
    names: dict[Label, str] = field(default_factory=dict)
    stated: str = ""
    voxel_doubt: str = ""

    def calibrate(
        self, sizes: Mapping[str, float], units: Mapping[str, str], source: str, *, trust_ones: bool = False
    ) -> None:
        """Take a header's voxel size, by axis. Sides that are all 1 are what programs write for none."""
        sizes = {axis: _as_typed(float(sizes[axis])) for axis in "XYZ" if sizes.get(axis, 0) > 0}
        factors = {axis: in_micrometres(1, units.get(axis, "")) for axis in sizes}
        self.voxel_source = source
        self.stated = numbers = " x ".join(f"{size:.6g}" for size in sizes.values())
        if any(map(math.isnan, factors.values())):
            self.stated += " without a known unit"
        elif set(sizes.values()) == {1} and not trust_ones:
            self.stated = f"the placeholder {numbers}"
        else:
            self.voxel = {axis: size * factors[axis] for axis, size in sizes.items()}
        if self.voxel and set(factors.values()) == {1e3}:
            self.voxel_doubt = (
                f"{source} gives voxels of {numbers} mm, but ITK, 3D Slicer and others write mm "
                "whatever unit was meant"
            )


def _as_typed(size: float) -> float:
    """Undo a rounding to single precision: 1.4 for 1.399999976158142."""
    single = size < 1e30 and math.isclose(float(np.float32(size)), size, rel_tol=1e-14)
    return float(f"{size:.7g}") if single else size


def unnamed_axes(shape: Sequence[int]) -> str:
    """The axes of a bare array: z, y, x, and a short last axis of four as channels."""
    if len(shape) == 4 and shape[-1] <= 4 and shape[-1] < shape[0]:
        return "ZYXC"
    return "TCZYX".rjust(len(shape), "Q")[-len(shape) :] if len(shape) else ""


def named_axes(shape: Sequence[int], names: Sequence[str | None]) -> str:
    """The axes of an array by their names. Those with none that is known are x, y and z, from the last on."""
    letters = [_AXIS_LETTERS.get((name or "").strip(" ^").lower().removesuffix("s"), "Q") for name in names]
    if len(letters) != len(shape) or set(letters) <= {"Q"}:
        return unnamed_axes(shape)
    if any(letters.count(letter) > 1 for letter in "XYZ"):
        raise ValueError(f"its axes {list(names)} name one direction twice")
    free = [letter for letter in "ZYX" if letter not in letters]
    return "".join([free.pop() if letter == "Q" and free else letter for letter in letters[::-1]][::-1])


def in_micrometres(size: float, unit: str) -> float:
    """A length from a header, in µm; NaN if the unit is not a length, such as ``pixel``."""
    name = unit.strip().casefold().replace("metre", "meter").removesuffix("s")
    return size * _MICROMETRES.get(name, math.nan)


def check_chunk(path: Path, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse an image whose smallest readable piece is too large to unpack."""
    if math.prod(shape) * dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"{path} is compressed in pieces of {' x '.join(map(str, shape))} voxels, above the "
            f"limit of {MAX_CHUNK_BYTES / GIB:g} GiB; save it in tiles or smaller chunks"
        )
