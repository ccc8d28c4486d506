"""What every image reader returns: an array as stored, read on demand, and its calibration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppmpy.geometry.files.stream import GIB
from ppmpy.runtime.errors import InputError

MAX_CHUNK_BYTES = 2 * GIB

_MICROMETRES = {"pm": 1e-6, "å": 1e-4, "a": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3}
_MICROMETRES |= {"um": 1.0, "μm": 1.0, "micron": 1.0, "micrometer": 1.0, "\\u00b5m": 1.0}
_MICROMETRES |= {"mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6}
_MICROMETRES |= {"\\u00c5": 1e-4, "picometer": 1e-6}

Index = tuple[slice, ...]


@dataclass
class Stack:
    """An array in a file.

    ``axes`` has a letter for each axis: X, Y, Z, T (time), C (channel), S (colour, stored with
    each pixel) or Q (unnamed). ``voxel`` maps X, Y and Z to µm, as far as ``voxel_source`` gives
    them. ``read`` takes a slice with a start and a stop for each axis. ``chunk`` is the shape of the
    pieces that are unpacked whole, if the file is compressed.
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


def unnamed_axes(shape: Sequence[int]) -> str:
    """The axes of a bare array: z, y, x, and a short last axis of four as channels."""
    if len(shape) == 4 and shape[-1] <= 4 and shape[-1] < shape[0]:
        return "ZYXC"
    return "TCZYX".rjust(len(shape), "Q")[-len(shape) :] if len(shape) else ""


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
