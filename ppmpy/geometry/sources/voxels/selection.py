"""Which voxels of an image are the compartment: by labels, by a threshold, or all but the background."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ppmpy.geometry.files import Image
from ppmpy.geometry.sources.voxels.census import Census
from ppmpy.geometry.sources.voxels.labels import Chosen, listed, present, resolve
from ppmpy.geometry.sources.voxels.mask import BRICK, Block, Mask
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, collective

_PAGE_VOXELS = 1 << 21
MANY_LABELS = 100


@dataclass
class Selection:
    """The outcome of a pass over an image.

    Attributes:
        counts: The voxels inside, for each brick.
        census: The labels present; with a threshold, the lowest and highest value.
        rule: In words, which values are inside.
        on_border: The share of the window's four sides that is inside.
    """

    mask: Mask
    counts: np.ndarray
    census: Census
    rule: str
    on_border: float
    warnings: list[str] = field(default_factory=list)


def select(
    comm: Comm, image: Image, window: Block, labels: Chosen | None, threshold: float | None
) -> Selection:
    """Find the voxels inside, with each rank reading its own pages. Collective."""
    found = scan(comm, image, window, labels, threshold)
    census, values, place = found.census, found.census.present, f"{image.path}"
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
        if absent := [given for given, parts in labels.items() if not any(map(census.holds, parts))]:
            raise InputError(
                f"{place} has no label {listed(absent)}; those present are {present(image, census)}"
            )
        if census.blurred and list(labels) == [values[-1]]:
            found.warnings.append(_blur_warning(place, values, f"only {values[-1]:g} is"))
    elif not found.counts.any():
        raise InputError(f"{place} holds nothing but the background, 0")
    elif census.fractional:
        raise InputError(
            f"{place} is a grey image, with values from {values[0]:g} to {values[-1]:g}; give a `threshold`"
        )
    elif len(values) > 1 and 0 not in values:
        raise InputError(
            f"{place} has no background, 0, but the values {listed(values.tolist())}; give `labels` or a `threshold`"
        )
    elif is_inverted(image, found):
        found = scan(comm, image, window, resolve(image, [0]), None)
        found.warnings.append(
            f"{place} is a 1-bit mask that stores white as 0, and 1 covers most of its border, so 0 is "
            "taken as inside; state `labels = [0]` or `labels = [1]` to be sure"
        )
    elif census.blurred:
        found.warnings.append(_blur_warning(place, values, "all but 0 are"))
    elif len(values) > MANY_LABELS and not image.names:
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


def is_inverted(image: Image, found: Selection) -> bool:
    """Whether 0 is the object of a mask, given the selection of all but 0."""
    return image.may_be_inverted and len(found.census.present) == 2 and found.on_border > 0.5


def _blur_warning(place: str, values: np.ndarray, taken: str) -> str:
    half = values[-1] / 2 if values.dtype.kind == "f" else (int(values[-1]) + 1) // 2
    return (
        f"{place} has grey edges, as a mask has after resizing or blurring, and of its {len(values):,} values "
        f"{taken} taken as inside; give a `threshold`, such as {half:g}"
    )


def scan(
    comm: Comm, image: Image, window: Block, labels: Chosen | None, threshold: float | None
) -> Selection:
    """One pass over the image, with no judgement of what it finds. Collective."""
    parts = [label for some in (labels or {}).values() for label in some]
    census = Census(image.layers, image.dtype, [label.value for label in parts] or [0])
    may_be_blurred = threshold is None and len(parts) <= 1 and not image.names

    def chosen(block: Block, layer: int, counted: bool) -> np.ndarray:
        values = image.read(*block, layer)
        if counted:
            varied = census.count(
                layer, values, extremes=threshold is not None or (not parts and census.fractional)
            )
            if may_be_blurred and varied:
                census.count_edges(values)
        if threshold is not None:
            return values >= threshold
        if parts:
            wanted = [label.value for label in parts if label.layer == layer]
            return values == wanted[0] if len(wanted) == 1 else np.isin(values.T, wanted).T
        return (values > 0) | (values < 0)  # NaN is background.

    def union(block: Block, counted: bool = False) -> np.ndarray:
        return reduce(np.logical_or, (chosen(block, layer, counted) for layer in range(image.layers)))

    mask = Mask(window, _page_shape(image), union)
    pages = list(window.tiles(mask.page))
    counts = np.zeros(-(-window.upper // BRICK), np.int32)
    border = np.zeros(2, np.int64)
    with collective(comm):
        for index in pages[len(pages) * comm.rank // comm.size : len(pages) * (comm.rank + 1) // comm.size]:
            page = window.tile(index, mask.page)
            inside = union(page, counted=True)
            mask.remember(index, inside)
            if inside.any():
                for brick in page.tiles(BRICK):
                    counts[tuple(brick)] += np.count_nonzero(inside[page.tile(brick, BRICK).slices(page)])
            for axis in (0, 1):
                for end, at in ((0, 0), (1, -1)):
                    if page[end][axis] == window[end][axis]:
                        side = inside.swapaxes(0, axis)[at]
                        border += np.count_nonzero(side), side.size
    total = comm.allreduce(census) if comm.size > 1 else census
    covered, whole = allreduce(comm, border)
    if threshold is not None:
        rule = f"values of {threshold:g} and above"
    else:
        rule = "all but 0" if labels is None else f"label {listed(labels)}"
    return Selection(mask, allreduce(comm, counts, MPI.SUM), total, rule, covered / whole)


def _page_shape(image: Image) -> np.ndarray:
    """Whole chunks of the file, doubled to a size that is worth a read, and longest along x."""
    page, shape = np.array(image.chunk), np.array(image.shape)
    while page.prod() < _PAGE_VOXELS and (page < shape).any():
        axis = np.argmin(np.where(page < shape, page * (1, 4, 16), np.inf))
        page[axis] *= 2
    return page
