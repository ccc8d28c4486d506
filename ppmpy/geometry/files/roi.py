"""The outlines of ImageJ's regions of interest, from a .roi file or a set of them in a .zip."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.geometry.files.stream import open_bytes, reading, size_of
from ppmpy.runtime.errors import InputError, suggestion

MAX_BYTES = 16 << 20
_SIDES = 256  # of the polygon that stands for an oval; its area is 0.01 % short


def read_roi(path: Path, name: str | None = None) -> list[np.ndarray]:
    """Closed outlines (n, 2) in pixels, with (0, 0) at the first pixel's corner. One within another is a hole.

    ``name`` chooses one of a set, as the ROI Manager lists it.
    """
    from roifile import ImagejRoi

    with reading(path), open_bytes(path, unpacked_limit=MAX_BYTES) as stream:
        if zipfile.is_zipfile(stream):
            with zipfile.ZipFile(stream) as archive:
                member = _choose(path, archive, name)
                size, opened = member.file_size, archive.open(member)
                data = opened.read(MAX_BYTES)
        else:
            stream.seek(0)
            size, data = size_of(stream), stream.read(MAX_BYTES)
        if size > MAX_BYTES:
            raise InputError(f"{path} is above the limit for an ROI, {MAX_BYTES >> 20} MiB")
        if not data.startswith(b"Iout"):
            raise InputError(f"{path} is no ImageJ ROI; save one from the ROI Manager, as .roi or .zip")
        return _outlines(path, ImagejRoi.frombytes(data))


def _choose(path: Path, archive: zipfile.ZipFile, name: str | None) -> zipfile.ZipInfo:
    files = {Path(one.filename): one for one in archive.infolist()}
    # An archive that macOS made holds a hidden twin of each file.
    members = {
        key.stem: one for key, one in files.items() if key.suffix.lower() == ".roi" and key.name[0] != "."
    }
    if not members:
        raise InputError(f"{path} holds no ImageJ ROI")
    if name is None and len(members) > 1:
        raise InputError(f"{path} holds the ROIs {', '.join(map(repr, members))}; choose one with name")
    if name is not None and name not in members:
        raise InputError(f"{path} holds no ROI {name!r}; {suggestion(name, list(members))}")
    return members[name] if name is not None else next(iter(members.values()))


def _outlines(path: Path, roi: Any) -> list[np.ndarray]:
    kind = roi.roitype.name.lower()
    if roi.composite:
        try:
            return [ring.astype(float) for ring in roi.coordinates(multi=True) if len(ring) > 2]
        except NotImplementedError:
            raise InputError(f"{path} has curved segments; save it as a mask, with Create Mask") from None
    if kind in ("polygon", "freehand", "traced"):
        return [roi.coordinates().astype(float)]
    if kind not in ("rect", "oval"):
        raise InputError(f"{path} is a {kind} selection, which has no area; draw a closed shape")
    lower, size = (
        np.array([roi.left, roi.top], float),
        np.array([roi.right - roi.left, roi.bottom - roi.top], float),
    )
    if roi.subpixelrect:
        lower, size = np.array([roi.xd, roi.yd], float), np.array([roi.widthd, roi.heightd], float)
    # An oval is a rectangle whose rounded corners meet.
    radii = size / 2 if kind == "oval" else np.minimum(max(roi.rounded_rect_arc_size, 0), size) / 2
    angles = np.linspace(0, np.pi / 2, _SIDES // 4 + 1 if radii.any() else 1)
    quarter = size / 2 - radii + radii * np.c_[np.cos(angles), np.sin(angles)]
    return [
        lower + size / 2 + np.vstack([quarter, quarter[::-1] * [-1, 1], -quarter, quarter[::-1] * [1, -1]])
    ]
