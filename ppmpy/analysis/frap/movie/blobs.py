"""The Gaussians in which a movie is compared with its model: fine around the spot's edge, and coarse far from it.

They also span the starting field. What is finer than they are is thus neither modelled nor compared, and cannot
bias the fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from ppmpy.analysis.frap.movie.scene import Scene

_MOST = 220
_PER_RADIUS = 2.5
_OVERLAP = 0.7  # A Gaussian's standard deviation, over the side of its square.


@dataclass(frozen=True, eq=False)
class Blobs:
    """Gaussians of height 1 with ``centres`` (x, y) and ``widths``, in pixels. The first is so wide that it is flat.

    Attributes:
        shape: Of a frame, (rows, columns).
        finest: The distance between the smallest.
    """

    centres: np.ndarray
    widths: np.ndarray
    shape: tuple[int, int]
    finest: float

    @classmethod
    def around(cls, scene: Scene, least: float) -> "Blobs":
        """One in each square of a quadtree that holds some of the sample. No square is smaller than ``least``."""
        spot, cell = scene.spot, scene.cell
        to_edge = np.maximum(
            ndimage.distance_transform_edt(~spot), ndimage.distance_transform_edt(spot | ~cell)
        )
        to_cell, size = ndimage.distance_transform_edt(~cell), np.array(spot.shape[::-1])
        corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        finest = max(scene.radius / _PER_RADIUS, least)
        while True:
            side = finest * 2 ** np.ceil(np.log2(2 * size.max() / finest))
            squares, leaves = (
                np.array([ndimage.center_of_mass(spot)[::-1]]) + 0.5,
                [np.array([[*size / 2, 1e6]])],
            )
            while len(squares):
                inside = squares.clip(0, size - 1)
                index = tuple(inside.astype(int).T[::-1])
                kept = (np.abs(squares - inside).max(axis=1) < side / 2) & (to_cell[index] < 0.75 * side)
                split = kept & (side > 1.5 * finest) & ((to_edge[index] < side) | (side > size.max() / 3))
                done = squares[kept & ~split]
                leaves.append(np.c_[done, np.full(len(done), _OVERLAP * side)])
                squares, side = (squares[split, None] + corners * side / 4).reshape(-1, 2), side / 2
            if len(found := np.vstack(leaves)) <= _MOST:
                return cls(found[:, :2], found[:, 2], (spot.shape[0], spot.shape[1]), finest)
            finest *= 1.15

    def __len__(self) -> int:
        return len(self.widths)

    def along(self, axis: int, shift: float = 0.0) -> np.ndarray:
        """Their factors [blob, pixel] along x or y, on a frame whose content has moved by ``shift``.

        The pixels at the border stand in for what has left the frame.
        """
        count = self.shape[1 - axis]
        edges = np.r_[0, (np.arange(1, count) - shift).clip(0, count), count]
        widths = self.widths[:, None]
        return np.diff(ndtr((edges - self.centres[:, axis, None]) / widths)) * widths * np.sqrt(2 * np.pi)

    def at(self, number: int, x: np.ndarray) -> np.ndarray:
        """One of them at points (n, 2)."""
        return np.exp(
            -(((x - self.centres[number]) ** 2).sum(axis=1) / (2 * self.widths[number] ** 2)).clip(max=60)
        )

    def sums(self, frame: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """A frame's sum under each, and its derivatives by the shift along x and y, as three rows."""
        (left, right), (up, down) = ([self.along(a, shift[a] + step) for step in (-0.5, 0.5)] for a in (0, 1))
        across, rows = self.along(0, shift[0]), self.along(1, shift[1]) @ frame
        return np.array([rows * across, rows * (right - left), (down - up) @ frame * across]).sum(axis=2)

    def covariance(self, variance: np.ndarray) -> np.ndarray:
        """Of those sums, for pixels with independent noise."""
        across, down = self.along(0), self.along(1)
        rows = zip(down.T, variance, strict=True)
        return sum((np.outer(one, one) * (across * row @ across.T) for one, row in rows), np.zeros(1))
