"""The values of an image, counted page by page in bounded memory."""

from collections.abc import Sequence

import numpy as np

from ppmpy.geometry.files import Label

MOST_VALUES = 1 << 16
_SMALL_LABEL = 7
_RAMP_SHARE = 0.25


class Census:
    """Which values each layer holds and how often: the lowest ``MOST_VALUES``, the highest and those ``wanted``.

    Attributes:
        values: For each layer, in order. Of a grey image, maybe only the extremes of each page.
        counts: The voxels with each value.
        runs: How many stretches of one value, not 0, the rows have.
    """

    def __init__(self, layers: int, dtype: np.dtype, wanted: Sequence[int]) -> None:
        self.values = [np.empty(0, dtype)] * layers
        self.counts = [np.empty(0, np.int64)] * layers
        self.runs = 0
        self._wanted = wanted
        self._edges = np.zeros((3, 2), np.int64)  # For each axis: all edges, and those that are ramps.

    def __add__(self, other: "Census") -> "Census":
        for layer, (values, counts) in enumerate(zip(other.values, other.counts, strict=True)):
            self._merge(layer, values, counts)
        self.runs += other.runs
        self._edges += other._edges
        return self

    @property
    def present(self) -> np.ndarray:
        """The values of all layers."""
        return np.unique(np.concatenate(self.values))

    @property
    def fractional(self) -> bool:
        values = self.present
        return len(values) > 2 and bool((values != np.round(values)).any())

    @property
    def blurred(self) -> bool:
        """Whether objects fade into the background along some axis, as after resizing, where labels would end."""
        edges, ramps = self._edges.T
        return bool((ramps > _RAMP_SHARE * edges + 1).any())

    def holds(self, label: Label) -> bool:
        return label.value in self.values[label.layer].tolist()

    def count(self, layer: int, page: np.ndarray, *, extremes: bool) -> bool:
        """Returns whether the page may hold more than one value beside 0."""
        flat = page.ravel(order="K")
        if extremes:
            self._merge(layer, np.array([np.fmin.reduce(flat), np.fmax.reduce(flat)]), np.zeros(2))
            return True
        # Labels come in runs, which are far fewer to sort.
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        self.runs += int(np.count_nonzero(flat[starts]))
        self._merge(layer, flat[starts], np.diff(starts, append=len(flat)))
        return bool(((flat[starts] != 0) & (flat[starts] != flat[starts].max())).any())

    def count_edges(self, page: np.ndarray) -> None:
        """Where a line leaves the background, see whether its values go on rising."""
        flat, step = page.ravel(order="F"), 1
        inside = flat > 0
        for axis, length in enumerate(page.shape):
            before = np.flatnonzero(inside[step:] != inside[:-step])
            inward = np.where(inside[before], -1, 1)
            place = before // step % length + (inward < 0)
            fits = (place < length) & (place + 3 * inward >= 0) & (place + 3 * inward < length)
            outside, inward = (before + step * (inward < 0))[fits], inward[fits]
            a, b, c = (flat[outside + k * step * inward] for k in (1, 2, 3))
            # One voxel of a small label before a higher one is a membrane around a lumen.
            ramps = (b > a) & ((a > _SMALL_LABEL) | ((c > b) & (c > _SMALL_LABEL)))
            self._edges[axis] += np.count_nonzero(b > 0), np.count_nonzero(ramps)
            step *= length

    def _merge(self, layer: int, values: np.ndarray, counts: np.ndarray) -> None:
        values, counts = np.append(self.values[layer], values), np.append(self.counts[layer], counts)
        values, where = np.unique(values, return_inverse=True)
        numbers = values == values
        values, counts = values[numbers], np.bincount(where, counts).astype(np.int64)[numbers]
        keep = np.isin(values, self._wanted)
        keep[:MOST_VALUES] = keep[-1:] = True
        self.values[layer], self.counts[layer] = values[keep], counts[keep]
