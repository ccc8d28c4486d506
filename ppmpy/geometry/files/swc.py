"""SWC skeletons: points with a type, a radius and a parent."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.files.contents import Label, as_name
from ppmpy.geometry.files.surfaces import file_bytes
from ppmpy.geometry.files.text import plain
from ppmpy.runtime.errors import InputError

MAX_SKELETON_BYTES = 2**26
SOMA = 1

_NAMES = {0: "undefined", SOMA: "soma", 2: "axon", 3: "basal dendrite", 4: "apical dendrite"}
_MICRONS = {"um|µm|μm|micro(n|met)[a-z]*": 1.0, "nm|nanomet[a-z]*": 1e-3, "mm|millimet[a-z]*": 1e3}


class Tree(NamedTuple):
    """The points of a file in its order. ``parents`` are rows, and a root is its own parent."""

    types: np.ndarray
    points: np.ndarray
    radii: np.ndarray
    parents: np.ndarray
    unit: float | None

    @property
    def labels(self) -> list[Label]:
        return [Label(number, _NAMES.get(number)) for number in np.unique(self.types).tolist()]


def read_swc(path: Path) -> Tree:
    with file_bytes(path, MAX_SKELETON_BYTES) as data:
        data = plain(data)
        lines = enumerate(re.sub(rb"#[^\r\n]*", b"", data).splitlines(), 1)
        rows = np.fromiter((_row(*line, path) for line in lines if line[1].strip()), np.dtype((float, 7)))
        if not len(rows):
            raise ValueError("it holds no points")
        ids, types, above = rows[:, [0, 1, 6]].astype(np.int64).T
        known, first = np.unique(ids, return_index=True)
        if len(known) < len(ids):
            raise ValueError(f"two points have the number {np.delete(ids, first)[0]}")
        parents = first[np.searchsorted(known, above).clip(max=len(ids) - 1)]
        # Where points count from 1, some programs give a root the parent 0.
        roots = (above < 0) | ((above == 0) & (ids[parents] != 0)) | (above == ids)
        if (lost := ~roots & (ids[parents] != above)).any():
            raise ValueError(f"point {ids[lost][0]} has the parent {above[lost][0]}, which is missing")
        parents[roots] = np.flatnonzero(roots)
        from ppmpy.geometry.components import component_roots  # loads numba

        trees = component_roots(len(ids), [(np.arange(len(ids)), parents)])
        if (circling := ~np.isin(trees, trees[roots])).any():
            raise ValueError(f"the parents of point {ids[circling][0]} lead in a circle")
        # A cut within the last number leaves a point that hangs from a wrong, distant parent.
        before = str(ids[-2:][0])
        if data[-1:].isdigit() and before != str(above[-1]) and before.startswith(str(above[-1])):
            raise ValueError("its last line looks cut short (if it is whole, end it with a line break)")
        return Tree(types, rows[:, 2:5], rows[:, 5], parents, _unit(data))


def _row(number: int, line: bytes, path: Path) -> list[float]:
    try:
        values = [float(word) for word in (line.split() if len(line.split()) > 6 else line.split(b","))[:7]]
    except ValueError:
        values = []
    if (
        len(values) < 7
        or not all(abs(one) < 2**53 for one in values)
        or any(values[at] % 1 for at in (0, 1, 6))
    ):
        raise InputError(
            f"line {number} of {path} is not a point of an SWC skeleton: {line[:80].decode(errors='replace')!r}; "
            "write id, type, x, y, z, radius and parent, with decimal points, and start other lines with #"
        )
    if values[5] < 0:
        raise InputError(
            f"line {number} of the SWC skeleton {path} has the radius {values[5]:g}; give it its size"
        )
    return values


def _unit(data: bytes) -> float | None:
    """µm, as the format demands, unless a comment states another unit. None if that is not a known length."""
    stated = re.search(rb"#(?:[ \t]*|[^\r\n]{0,999}?\")units?\b[\"':= \t]+([^\r\n\",;]{1,40})", data, re.I)
    if stated is None or not (text := (as_name(stated[1]) or "").lower()):
        return 1.0
    for names, microns in _MICRONS.items():
        if found := re.fullmatch(rf"(\d+\.?\d*)? *({names})", text):
            return float(found[1] or 1) * microns or None
    return None
