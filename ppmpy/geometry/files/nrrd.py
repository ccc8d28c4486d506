"""NRRD images, and the segmentations that 3D Slicer saves in them."""

import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ppmpy.geometry.files.encoded import Fields, bunzip, detached, from_text, header_lines, inflate, stored
from ppmpy.geometry.files.stack import Label, Stack
from ppmpy.geometry.files.stream import damaged
from ppmpy.runtime.errors import InputError

_C_TYPES = {"char": 8, "short": 16, "int": 32, "longlong": 64}
_SPATIAL_KINDS = ("domain", "space", "???", "none")


def open_nrrd(path: Path, stream: BinaryIO) -> Stack:
    """An image with its header attached or detached, in the order of its indices."""
    fields, pairs = _header(path, stream)
    sizes = fields.numbers("sizes", *fields.numbers("dimension", 1))
    encoding = fields.text("encoding").lower()
    as_text = encoding in ("ascii", "text", "txt")
    dtype = _dtype(path, fields.text("type"))
    if dtype.itemsize > 1 and not as_text:
        if (endian := fields.text("endian").lower()) not in ("little", "big"):
            raise damaged(path, f"its `endian` is {endian[:60]!r}")
        dtype = dtype.newbyteorder("<" if endian == "little" else ">")
    decoders = {"raw": None, "gzip": inflate, "gz": inflate, "bzip2": bunzip, "bz2": bunzip}
    if not as_text and encoding not in decoders:
        raise InputError(f"{path} has the encoding {encoding[:60]!r}; save it as raw, gzip, bzip2 or text")
    (lines,), (skip,) = (fields.numbers(name, 1, default="0") for name in ("line skip", "byte skip"))
    directions = _directions(fields, len(sizes))
    axes = _axes(fields, directions, len(sizes))

    shape, decode = tuple(sizes[::-1]), from_text(dtype) if as_text else decoders[encoding]
    with detached(path, fields.text("data file")) if "datafile" in fields else nullcontext(stream) as data:
        for _ in zip(range(lines), header_lines(path, data), strict=False):
            pass
        if as_text and skip > 0:
            data.seek(skip, 1)
            skip = 0
        read = stored(path, data, shape, dtype, decode, skip=skip)
    stack = Stack(shape, axes[::-1], dtype, read)
    _calibrate(stack, fields, directions, axes)
    _name_segments(stack, pairs)
    return stack


def _header(path: Path, stream: BinaryIO) -> tuple[Fields, Fields]:
    """The format's own fields, and the free pairs of key and value."""
    fields, pairs = Fields(), Fields()
    lines = header_lines(path, stream)
    if not re.fullmatch(r"NRRD000\d|NRRD00\.01", next(lines).strip()):
        raise damaged(path, "its first line is not NRRD0001 to NRRD0005")
    for line in lines:
        if not line.strip():
            if "datafile" in fields or path.suffix.lower() == ".nhdr":
                continue  # No data follows, and a field left unread could change the reading.
            return fields, pairs
        if line.lstrip().startswith("#") or (fields.get("datafile", "").split() or [""])[0] == "LIST":
            continue
        if not (found := re.match(r"([^:]*(?::(?![=\s])[^:]*)*):(=|\s)(.*)", line)):
            raise damaged(path, f"its header has the line {line.strip()[:60]!r}")
        if not line.endswith("\n") and not re.match(r"(?i)\s*data ?file", line):
            raise damaged(path, f"no line end follows {line[:60]!r}, which may be cut short")
        (pairs if found[2] == "=" else fields).add(found[1], found[3])
    if "datafile" not in fields:
        raise damaged(path, "its header is followed by no data, and names no `data file`")
    return fields, pairs


def _dtype(path: Path, given: str) -> np.dtype[Any]:
    name = "".join(given.lower().split())
    if name in ("float", "double"):
        return np.dtype("f4" if name == "float" else "f8")
    found = re.fullmatch(
        r"(u|unsigned|signed)?(?:int(8|16|32|64)(?:_t)?|(char|short|int|longlong)(?:int)?)", name
    )
    if not found:
        raise InputError(f"{path} holds values of the type {given[:60]!r}; save it as integers or floats")
    return np.dtype(f"{'u' * name.startswith('u')}int{found[2] or _C_TYPES[found[3]]}")


def _directions(fields: Fields, count: int) -> list[list[float]]:
    """The step in space along each axis: empty for an axis that is not in space."""
    text = fields.text("space directions", "")
    found = re.findall(r"\(([^()]*)\)|none", text.lower())
    steps = [[float(word) for word in step.split(",")] if step else [] for step in found]
    timed = fields.text("space", "").lower().endswith(("time", "t"))
    (length,) = fields.numbers("space dimension", 1, default="4" if timed else "3")
    if text and (len(steps) != count or any(len(step) not in (0, length) for step in steps)):
        raise ValueError(f"its `space directions` are not {count} vectors of {length}: {text[:80]!r}")
    return [step if np.isfinite(step).all() else [] for step in steps]


def _axes(fields: Fields, directions: list[list[float]], count: int) -> str:
    """A letter for each axis, the fastest first."""
    kinds = fields.text("kinds", "domain " * count).lower().split()
    if len(kinds) != count:
        raise ValueError(f"its header has {len(kinds)} `kinds` for {count} axes")
    if any(directions):
        spatial = [bool(step) and kind != "time" for step, kind in zip(directions, kinds, strict=True)]
    else:
        spatial = [kind in _SPATIAL_KINDS for kind in kinds]
    if sum(spatial) > 3:
        raise ValueError(f"its header does not say, in `kinds`, which of its {count} axes are x, y and z")
    labels = _quoted(fields, "labels") + [""] * count
    named = [label.upper() for label, is_space in zip(labels, spatial, strict=False) if is_space]
    letters = iter(named if sorted(named) == list("XYZ"[: len(named)]) else "XYZ")
    return "".join(
        next(letters) if is_space else "T" if kind == "time" else "S"
        for is_space, kind in zip(spatial, kinds, strict=True)
    )


def _quoted(fields: Fields, name: str) -> list[str]:
    return [inside or bare for inside, bare in re.findall(r'"([^"]*)"|([^\s"]+)', fields.text(name, ""))]


def _calibrate(stack: Stack, fields: Fields, directions: list[list[float]], axes: str) -> None:
    if steps := {axis: step for axis, step in zip(axes, directions, strict=False) if axis in "XYZ" and step}:
        lengths = {axis: float(np.hypot.reduce(step, initial=0)) for axis, step in steps.items()}
        given = _quoted(fields, "space units")
        # These units belong to the axes of space, along which the image's need not lie.
        units = {}
        for axis, step in steps.items():
            used = {unit for unit, part in zip(given, step, strict=False) if part}
            units[axis] = used.pop() if len(used) == 1 else ""
        unit_steps = np.array([np.divide(steps[axis], length or 1) for axis, length in lengths.items()])
        if np.abs(np.triu(unit_steps @ unit_steps.T, 1)).max() > 1e-3:
            stack.notes.append(
                "its axes are sheared, but are read as at right angles; resample it to be exact"
            )
    else:
        spacings = fields.numbers("spacings", len(axes), float, "nan " * len(axes))
        lengths = {axis: abs(size) for axis, size in zip(axes, spacings, strict=True)}
        units = dict(zip(axes, _quoted(fields, "units"), strict=False))
    stack.calibrate(lengths, units, "the NRRD header")


def _name_segments(stack: Stack, pairs: Fields) -> None:
    numbers = [found[1] for key in pairs if (found := re.fullmatch(r"segment(\d+)_name", key))]
    source = pairs.text(
        "Segmentation_SourceRepresentation", pairs.get("segmentation_masterrepresentation", "")
    )
    if not numbers or source.startswith("Fractional"):
        return
    stack.axes = stack.axes.replace("S", "L", 1)
    layers = stack.shape[stack.axes.index("L")] if "L" in stack.axes else 1
    for number in numbers:
        # Before Slicer 4.11, each segment was a layer of 0 and 1.
        (layer,) = pairs.numbers(f"Segment{number}_Layer", 1, default=number if layers > 1 else "0")
        (value,) = pairs.numbers(f"Segment{number}_LabelValue", 1, default="1")
        if not 0 <= layer < layers or Label(layer, value) in stack.names:
            raise ValueError(f"its segment {number} has no place of its own: value {value} of layer {layer}")
        stack.names[Label(layer, value)] = pairs.text(f"Segment{number}_Name")
    if set((offset := pairs.text("Segmentation_ReferenceImageExtentOffset", "")).split()) - {"0"}:
        stack.notes.append(
            f"it was cropped on saving: its origin is voxel {offset[:60]!r} of the segmented image"
        )
