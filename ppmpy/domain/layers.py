"""Ghost layers: which subdomains a position, or one of its images, lies in or near."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.box import Box
from ppmpy.domain.cuts import Cuts
from ppmpy.runtime.jit import jit

_MAX_DEPTH = 128

#: An image's code has two bits per axis, which say where it lies: in the box, or past which face.
INSIDE, PAST_LOWER, PAST_UPPER = 0, 1, 2


class Layers(NamedTuple):
    """Layers ``below`` wide at the lower faces of every subdomain and ``above`` wide at the upper ones.

    Along an axis, the image of x at a place is ``sign[place, axis] * x + shift[place, axis]``. It is kept
    within ``floor`` and ``ceiling``, lest rounding put it in the box, and counts between ``start`` and
    ``stop``.
    """

    below: np.ndarray
    above: np.ndarray
    sign: np.ndarray
    shift: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def around(cls, box: Box, below: ArrayLike, above: ArrayLike, mirrors: ArrayLike = False) -> "Layers":
        """``mirrors[side, axis]`` marks the closed walls that reflect; their layers are ``above`` wide."""
        under, over = np.full(box.dimension, below, float), np.full(box.dimension, above, float)
        periodic, zero, far = box.periodic, np.zeros(box.dimension), np.full(box.dimension, np.inf)
        reflects = np.full((2, box.dimension), mirrors, bool)
        return cls(
            under,
            over,
            sign=np.where(periodic, 1.0, [[1.0], [-1.0], [-1.0]]),
            shift=np.where(periodic, [zero, -box.lengths, box.lengths], [zero, 2 * box.lower, 2 * box.upper]),
            floor=np.array([-far, -far, box.upper]),
            ceiling=np.array([far, np.nextafter(box.lower, -far), far]),
            start=np.select([periodic, reflects[0]], [box.lower - under, box.lower - over], np.inf),
            stop=np.where(periodic | reflects[1], box.upper + over, -np.inf),
        )


def places(images: np.ndarray, dimension: int) -> np.ndarray:
    """For each image's code, its place along each axis."""
    return images[:, None] >> 2 * np.arange(dimension, dtype=np.uint8) & 3


@jit(inline="always")
def image_coordinate(layers: Layers, value: float, place: int, axis: int) -> float:
    moved = layers.sign[place, axis] * value + layers.shift[place, axis]
    return min(max(moved, layers.floor[place, axis]), layers.ceiling[place, axis])


def placements(
    cuts: Cuts, labels: np.ndarray, x: np.ndarray, layers: Layers, *, skip: int = -1, once: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each (row, label, image) for which that image of ``x[row]`` is in or near a subdomain with that label.

    Negative labels are left out, and so is ``skip`` for the position itself. With ``once``, one image
    stands for all of a row's images that share a label.
    """
    most = 3 ** x.shape[1] * len(labels)  # that one row can give
    pieces: list[list[np.ndarray]] = []
    row = 0
    while row < len(x) or not pieces:
        size = most + (1 << 16)
        found = np.empty(size, np.int64), np.empty(size, np.int32), np.empty(size, np.uint8)
        row, count = _place(cuts, labels, x, layers, skip, once, row, size - most, *found)
        pieces.append([column[:count] for column in found])
    rows, found_labels, images = map(np.concatenate, zip(*pieces, strict=True))
    return rows, found_labels, images


@jit
def _place(
    cuts: Cuts,
    labels: np.ndarray,
    x: np.ndarray,
    layers: Layers,
    skip: int,
    once: bool,
    first: int,
    enough: int,
    rows: np.ndarray,
    found: np.ndarray,
    images: np.ndarray,
) -> tuple[int, int]:
    stack, codes, point = np.empty(_MAX_DEPTH, np.int64), np.zeros(27, np.int64), np.empty(3)
    last_visit = np.full(max(labels.max(), 0) + 1, -1)
    count = 0
    for row in range(first, len(x)):
        if count >= enough:
            return row, count
        many = 1
        for axis in range(x.shape[1]):
            so_far = many
            for place in range(PAST_LOWER, PAST_UPPER + 1):
                moved = image_coordinate(layers, x[row, axis], place, axis)
                if moved >= layers.start[axis] if place == PAST_LOWER else moved < layers.stop[axis]:
                    for k in range(so_far):
                        codes[many + k] = codes[k] | place << 2 * axis
                    many += so_far
        for k in range(many):
            code, visit = codes[k], 27 * row + (0 if once else k)
            for axis in range(x.shape[1]):
                point[axis] = image_coordinate(layers, x[row, axis], code >> 2 * axis & 3, axis)
            stack[0], depth = 0, 1
            while depth:
                depth -= 1
                node = stack[depth]
                axis, child = cuts.axis[node], cuts.child[node]
                if axis >= 0:
                    distance = point[axis] - cuts.position[node]
                    if distance < layers.above[axis]:
                        stack[depth], depth = child, depth + 1
                    if distance >= -layers.below[axis]:
                        stack[depth], depth = child + 1, depth + 1
                    continue
                label = labels[child]
                if label >= 0 and (code or label != skip) and last_visit[label] != visit:
                    last_visit[label] = visit
                    rows[count], found[count], images[count] = row, label, code
                    count += 1
    return len(x), count
