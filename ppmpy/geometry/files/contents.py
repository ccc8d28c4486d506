"""What a reader finds in a surface file, and the choice among its labelled parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppmpy.runtime.errors import InputError

#: Numbers or names. None stands for everything.
Choice = Sequence[int | str] | int | str | None


class Label(NamedTuple):
    number: int
    name: str | None

    def __str__(self) -> str:
        return f"{self.number} ({self.name!r})" if self.name else str(self.number)


class Contents(NamedTuple):
    """Vertices (n, 3) and the chosen triangles (m, 3), as stored: nothing is merged or oriented.

    Attributes:
        parts: For each triangle, the number of its solid, if the file tells solids apart.
        unit: Of the coordinates in µm, if the file states it.
        labels: All that there is to choose from.
        notes: What was left out, for the user to check.
    """

    vertices: np.ndarray
    faces: np.ndarray
    parts: np.ndarray | None = None
    unit: float | None = None
    labels: Sequence[Label] = ()
    notes: Sequence[str] = ()


def choose(wanted: Choice, labels: Sequence[Label], path: Path) -> list[int]:
    """The places in ``labels`` of those that are wanted. A number stands for the first that has it."""
    if wanted is None:
        return list(range(len(labels)))
    if not labels:
        raise InputError(f"{path} has no labels to choose from; leave `labels` out")
    chosen = []
    for one in np.array(wanted, object).ravel():
        if isinstance(one, str):
            found = [at for at, label in enumerate(labels) if label.name == one]
        else:
            found = [at for at, label in enumerate(labels) if label.number == one][:1]
        if not found or isinstance(one, bool):
            raise InputError(f"{path} has no label {one!r}; choose from {listed(labels)}")
        chosen += found
    if not chosen:
        raise InputError(f"`labels` is empty; leave it out, or choose from {listed(labels)}")
    return sorted(set(chosen))


def listed(labels: Sequence[Label]) -> str:
    return ", ".join(map(str, labels[:20])) + (f" and {len(labels) - 20:,} more" if len(labels) > 20 else "")


def as_name(stored: bytes) -> str | None:
    """A name in UTF-8, or else in the code page of older programs."""
    try:
        return stored.decode().strip() or None
    except UnicodeDecodeError:
        return stored.decode("latin-1").strip()
