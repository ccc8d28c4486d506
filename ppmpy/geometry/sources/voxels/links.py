"""Which cells beside a mask may take part in its smooth walls without changing what is connected."""

import numpy as np

from ppmpy.runtime.jit import jit

#: The bit of `allowed_links` that lets a voxel hold volume.
HOLDS = 8


@jit
def allowed_links(inside: np.ndarray) -> np.ndarray:
    """For each voxel, `HOLDS` if it may hold volume, and bits 0 to 2 if its lower faces may be open.

    A voxel outside may hold volume if the voxels inside that share a face with it are connected among its
    26 neighbours. Two voxels outside may exchange if they lie side by side on two voxels inside. So every
    path through the outside has one through the mask right beside it.
    """
    nx, ny, nz = inside.shape
    flat = inside.ravel()
    steps = (ny * nz, nz, 1)
    links = np.zeros(flat.size, np.uint8)
    touching = np.zeros(flat.size, np.uint8)
    for at in range(steps[0] + nz + 1, flat.size - steps[0] - nz - 1):
        sides = 0
        for axis in range(3):
            sides |= (flat[at - steps[axis]] + 2 * flat[at + steps[axis]]) << 2 * axis
        if not flat[at] and (sides == 0 or (sides & (sides - 1) and not _joined(flat, at, ny * nz, nz))):
            continue
        touching[at], links[at] = sides, HOLDS
        for axis in range(3):
            other = at - steps[axis]
            if links[other] and (flat[at] or flat[other] or sides & touching[other]):
                links[at] |= 1 << axis
    return links.reshape(nx, ny, nz)


@jit(_nrt=False)
def _joined(flat: np.ndarray, at: int, plane: int, row: int) -> bool:
    """Whether a voxel's face neighbours inside are connected within its 3 x 3 x 3 neighbourhood."""
    around = 0  # Bit 16 i + 4 j + k; the unused bits keep a shift from wrapping round.
    for i in range(3):
        for j in range(3):
            for k in range(3):
                inside = flat[at + (i - 1) * plane + (j - 1) * row + k - 1]
                around |= (1 if inside else 0) << 16 * i + 4 * j + k
    faces = around & (1 << 5 | 1 << 17 | 1 << 20 | 1 << 22 | 1 << 25 | 1 << 37)
    reached, before = faces & -faces, 0
    while reached != before:
        before = r = reached
        reached = around & (r | r << 1 | r >> 1 | r << 4 | r >> 4 | r << 16 | r >> 16)
    return reached & faces == faces


@jit
def attached(inside: np.ndarray, present: np.ndarray, opened: np.ndarray, split: np.ndarray) -> np.ndarray:
    """The cells that can be reached from the mask without leaving their own voxel. The rest are specks."""
    ny, nz = inside.shape[1:]
    steps = (ny * nz, nz, 1)
    seeds, faces = inside.ravel(), opened.reshape(3, inside.size)
    reached = seeds.copy()
    waiting = np.flatnonzero(present.ravel() & ~seeds)
    growing = True
    while growing:
        growing = False
        for at in waiting:
            for side in range(0 if reached[at] else 6):
                axis, up = side >> 1, side & 1
                other = at + (2 * up - 1) * steps[axis]
                if 0 <= other < inside.size and reached[other] and faces[axis, max(at, other)]:
                    place = max(at, other) // steps[axis] % inside.shape[axis]
                    if seeds[other] or place % split[axis]:
                        reached[at] = growing = True
    return reached.reshape(inside.shape)
