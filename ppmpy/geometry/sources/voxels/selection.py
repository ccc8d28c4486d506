"""Which voxels of an image are the compartment: by labels, by a threshold, or all but the background."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ppmpy.geometry.files import Image
from ppmpy.geometry.sources.voxels.mask import BRICK, Block, Mask
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

_PAGE_VOXELS = 1 << 21
_MOST_VALUES = 1 << 16
_MANY_LABELS = 100


@dataclass
class Selection:
    """The outcome of a pass over an image.

    Attributes:
        counts: The voxels inside, for each brick.
        values: The labels present; with a threshold, the lowest and highest value.
        rule: In words, which values are inside.
        on_border: The share of the window's four sides that is inside.
    """

    mask: Mask
    counts: np.ndarray
    values: np.ndarray
    rule: str
    on_border: float
    warnings: list[str] = field(default_factory=list)


def select(
    comm: Comm, image: Image, window: Block, labels: Sequence[int] | None, threshold: float | None
) -> Selection:
    """Find the voxels inside, with each rank reading its own pages. Collective."""
    found = _scan(comm, image, window, labels, threshold)
    values, place = found.values, f"{image.path}"
    if (window.shape != image.shape).any():
        place += ", as cropped,"
    if threshold is not None:
        if not found.counts.any():
            span = f"{values[0]:g} to {values[-1]:g}" if len(values) else "nowhere: none is a number"
            raise InputError(
                f"no voxel of {place} reaches the threshold {threshold:g}; its values span {span}"
            )
        if found.counts.sum() == window.shape.prod():
            found.warnings.append(f"every voxel of {place} reaches the threshold {threshold:g}")
    elif labels is not None:
        if absent := [label for label in labels if label not in values.tolist()]:
            raise InputError(
                f"{place} has no label {listed(np.array(absent))}; those present are {listed(values)}"
            )
    elif not found.counts.any():
        raise InputError(f"{place} holds nothing but the background, 0")
    elif len(values) > 2 and (values != np.round(values)).any():
        raise InputError(
            f"{place} is a grey image, with values from {values[0]:g} to {values[-1]:g}; give a `threshold`"
        )
    elif len(values) > 1 and 0 not in values:
        raise InputError(
            f"{place} has no background, 0, but the values {listed(values)}; give `labels` or a `threshold`"
        )
    elif image.may_be_inverted and len(values) == 2 and found.on_border > 0.5:
        found = _scan(comm, image, window, [0], None)
        found.warnings.append(
            f"{place} is a 1-bit mask that stores white as 0, and 1 covers most of its border, so 0 is "
            "taken as inside; state `labels = [0]` or `labels = [1]` to be sure"
        )
    elif len(values) > _MANY_LABELS:
        found.warnings.append(
            f"{place} has {len(values):,} values, and all but 0 are taken as inside; "
            "if it is a grey image, give a `threshold`"
        )
    elif len(values) == 2 and found.on_border > 0.9:
        found.warnings.append(
            f"the voxels of {place} that are not 0 cover its border; if the mask is inverted, "
            "give `labels = [0]`"
        )
    return found


def listed(values: np.ndarray) -> str:
    """Labels for a message: all of a few, or the first and last of many."""
    words = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values.tolist()]
    return ", ".join(words if len(words) <= 30 else [*words[:24], "...", *words[-3:]])


def _scan(
    comm: Comm, image: Image, window: Block, labels: Sequence[int] | None, threshold: float | None
) -> Selection:
    def chosen(values: np.ndarray) -> np.ndarray:
        if threshold is not None:
            return values >= threshold
        if labels is not None:
            return values == labels[0] if len(labels) == 1 else np.isin(values.T, labels).T
        return (values > 0) | (values < 0)  # NaN is background.

    mask = Mask(window, _page_shape(image), lambda block: chosen(image.read(*block)))
    pages = list(window.tiles(mask.page))
    counts = np.zeros(-(-window.upper // BRICK), np.int32)
    present = np.empty(0, image.dtype)
    border = np.zeros(2, np.int64)
    with collective(comm):
        for index in pages[len(pages) * comm.rank // comm.size : len(pages) * (comm.rank + 1) // comm.size]:
            page = window.tile(index, mask.page)
            values = image.read(*page)
            inside = chosen(values)
            mask.remember(index, inside)
            present = _with_values(present, values, labels, extremes=threshold is not None)
            if inside.any():
                for brick in page.tiles(BRICK):
                    counts[tuple(brick)] += np.count_nonzero(inside[page.tile(brick, BRICK).slices(page)])
            for axis in (0, 1):
                for end, at in ((0, 0), (1, -1)):
                    if page[end][axis] == window[end][axis]:
                        side = inside.swapaxes(0, axis)[at]
                        border += np.count_nonzero(side), side.size
    present = comm.allreduce(present, op=np.union1d) if comm.size > 1 else present
    covered, whole = allreduce(comm, border)
    if threshold is not None:
        rule = f"values of {threshold:g} and above"
    else:
        rule = "all but 0" if labels is None else f"label {listed(np.array(labels))}"
    return Selection(mask, allreduce(comm, counts, MPI.SUM), present, rule, covered / whole)


def _with_values(
    present: np.ndarray, values: np.ndarray, labels: Sequence[int] | None, *, extremes: bool
) -> np.ndarray:
    """``present`` with the values of one more page, kept to a bounded number."""
    flat = values.ravel(order="K")
    if extremes:
        fresh = np.array([np.fmin.reduce(flat), np.fmax.reduce(flat)])
    else:  # Labels come in runs, whose ends are far fewer to sort.
        fresh = np.append(flat[1:][flat[1:] != flat[:-1]], flat[:1])
    present = np.union1d(present, fresh[fresh == fresh])
    keep = np.isin(present, labels or [0])
    keep[:_MOST_VALUES] = keep[-1:] = True
    return present[keep]


def _page_shape(image: Image) -> np.ndarray:
    """Whole chunks of the file, doubled to a size that is worth a read, and longest along x."""
    page, shape = np.array(image.chunk), np.array(image.shape)
    while page.prod() < _PAGE_VOXELS and (page < shape).any():
        axis = np.argmin(np.where(page < shape, page * (1, 4, 16), np.inf))
        page[axis] *= 2
    return page
