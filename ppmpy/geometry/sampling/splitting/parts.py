"""What a closer look at some cells finds: the parts of the compartment in them, and where those reach a face."""

from typing import NamedTuple

import numpy as np


class Grains(NamedTuple):
    """Small boxes that fill the parts. Lengths are in cells, from the lower corner of the box's ``cell``.

    Attributes:
        part: The same for all grains that hang together within a cell, and different between cells.
        volume: A share of the cell.
    """

    cell: np.ndarray
    part: np.ndarray
    volume: np.ndarray
    lower: np.ndarray
    size: np.ndarray


class Openings(NamedTuple):
    """Where a ``part`` reaches a face of its ``cell``: the lower or upper one (``side`` % 2) along ``side`` // 2.

    The points of a face are laid along a line, in the same way from both its cells. An opening takes up that
    line from ``start`` to ``stop``, and each unit of it is the share ``density`` of the face.
    """

    cell: np.ndarray
    part: np.ndarray
    side: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    density: np.ndarray


class Dissection(NamedTuple):
    """Of the cells with the sorted ``keys``, which ``cell`` counts in the other two."""

    keys: np.ndarray
    grains: Grains
    openings: Openings


def are_misjudged(parts: np.ndarray, reached: np.ndarray, open_: np.ndarray) -> np.ndarray:
    """Whether cells have several ``parts``, or a lower face that sampling found open and no part has ``reached``."""
    return (parts > 1) | ((open_ > 0) & ~reached).any(axis=1)
