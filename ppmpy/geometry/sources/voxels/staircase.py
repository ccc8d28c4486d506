"""The faces of a mask's voxels as a surface, and means over the faces around each.

The means are taken by diffusion along the surface. So the far side of a tube or a sheet does not enter them, and they
end at a crease, such as the edge of a box.
"""

import math

import numpy as np

from ppmpy.geometry.lattice import rows_in

#: For each direction, the step from a voxel to the one across its face. ``direction ^ 1`` is the opposite one.
OUTWARD = np.kron(np.eye(3, dtype=np.int64), [[-1], [1]])
_BLUR = 2**0.5  # the standard deviation of a mean, in sides of a voxel
_MOST_STRETCH = 6.0  # a longer side, in shortest sides, does not widen a mean further
#: Both sides of a crease are flat for so many faces, and for so many of a voxel's shortest sides. On a tilted plane
#: one of two runs that meet is a single face, and the voxels of a round tube form a square up to four wide.
_CREASE_FACES, _CREASE_LENGTH = 3, 5


def blur_widths(voxel: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """In µm, the width that smooths the steps along each axis. ``flat`` marks the axis across a 2D image."""
    return _BLUR * voxel.clip(max=_MOST_STRETCH * _shortest(voxel, flat)) * ~flat


def _shortest(voxel: np.ndarray, flat: np.ndarray) -> float:
    return voxel[~flat].min(initial=voxel.max())


class Staircase:
    """The faces that lead out of a mask, but for those of the array's outermost layer, and those across a 2D image.

    Attributes:
        voxels: The voxel inside that each belongs to, (n, 3).
        outward: The step across it.
        x: Its centre, in µm from the centre of the first voxel.
        area: In µm².
        touches: Whether it leads into the mask ``other``. Means do not mix such faces with the rest.
        creased: Whether it lies at a crease.
        at_rim: Whether it does not touch, and the next face does.
    """

    def __init__(self, inside: np.ndarray, other: np.ndarray, voxel: np.ndarray, flat: np.ndarray) -> None:
        from scipy import sparse

        keys = _face_keys(inside, flat)
        at, direction = np.divmod(keys, 6)
        self.voxels, self.outward = np.stack(np.unravel_index(at, inside.shape), axis=1), OUTWARD[direction]
        self.x, self.area = (self.voxels + self.outward / 2) * voxel, (voxel.prod() / voxel)[direction // 2]
        self.touches = other[*(self.voxels + self.outward).T]

        neighbours, onward = _neighbours(inside, keys, flat)
        lengths = np.ceil(_CREASE_LENGTH * _shortest(voxel, flat) / voxel - 1e-6).clip(min=_CREASE_FACES)
        is_long = _long_runs(neighbours, onward, lengths.astype(np.int64))
        face, way = np.nonzero(neighbours >= 0)
        beside, turned = neighbours[face, way], onward[face, way]
        is_crease = (turned != way) & is_long[face, way ^ 1] & is_long[beside, turned]
        self.creased = np.bincount(face[is_crease], minlength=len(keys)) > 0
        self.at_rim = ~self.touches & (np.bincount(face[self.touches[beside]], minlength=len(keys)) > 0)

        # Only where the surface steps along a long side of the voxels does the mean need to be wide.
        widths, axis, along = blur_widths(voxel, flat), direction[face] // 2, way // 2
        variance = np.maximum(widths[axis], widths[along]) ** 2
        edge, gap = voxel[3 - axis - along], (voxel[along] + voxel[turned // 2]) / 2
        is_open = ~is_crease & (self.touches[face] == self.touches[beside])
        rates = is_open * variance / 2 * edge / gap / self.area[face]
        self._rates = sparse.csr_array((rates, (face, beside)), (len(keys), len(keys)))

    def means(self, values: np.ndarray, faces: np.ndarray, time: float = 1.0) -> np.ndarray:
        """Of ``values`` on the faces that touch, or on the rest. The width grows with the root of ``time``."""
        from scipy import sparse

        rates = time * self._rates[faces][:, faces]
        loss = rates.sum(axis=1)
        steps = math.ceil(1.3 * loss.max(initial=1))  # enough to damp a checkerboard too
        step = rates / steps + sparse.diags_array(1 - loss / steps)
        for _ in range(steps):
            values = step @ values
        return values


def _steps(inside: np.ndarray) -> np.ndarray:
    """``OUTWARD`` in the flattened array."""
    return OUTWARD @ np.array([inside.shape[1] * inside.shape[2], inside.shape[2], 1])


def _face_keys(inside: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """For each face 6 × its voxel's place in the flattened array + its direction, sorted."""
    at, within = np.flatnonzero(np.pad(inside[1:-1, 1:-1, 1:-1], 1)), inside.ravel()
    keys = [6 * at[~within[at + step]] + way for way, step in enumerate(_steps(inside)) if not flat[way // 2]]
    return np.sort(np.concatenate([at[:0], *keys]))


def _neighbours(inside: np.ndarray, keys: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each face and each way along it: the next face or -1, and the way that leads on over that one."""
    (at, direction), within, steps = np.divmod(keys, 6), inside.ravel(), _steps(inside)
    neighbours, onward = np.full((2, len(keys), 6), -1)
    for way in np.flatnonzero(~flat.repeat(2)):
        rows = np.flatnonzero(direction // 2 != way // 2)
        here, out = at[rows], direction[rows]
        beside = here + steps[way]
        over = beside + steps[out]
        turns = [~within[beside], within[over]]  # round a convex edge, and up from a concave one
        wanted = np.select(turns, [6 * here + way, 6 * over + (way ^ 1)], 6 * beside + out)
        neighbours[rows, way], onward[rows, way] = (
            rows_in(keys, wanted),
            np.select(turns, [out ^ 1, out], way),
        )
    return neighbours, onward


def _long_runs(neighbours: np.ndarray, onward: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each face and way, whether a flat run of faces starts there that has the length for its axis."""
    is_long = np.zeros(neighbours.shape, bool)
    for way in range(6):
        ahead = np.append(np.where(onward[:, way] == way, neighbours[:, way], -1), -1)
        end = np.arange(len(neighbours))
        for _ in range(lengths[way // 2] - 1):
            end = ahead[end]
        is_long[:, way] = end >= 0
    return is_long
