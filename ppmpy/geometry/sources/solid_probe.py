"""The probe of a union of convex solids, and the cells in which they pass each other without meeting."""

import math
from itertools import product

import numpy as np

from ppmpy.geometry.lattice import Lattice, lower_bound
from ppmpy.geometry.sources.convex import Solids
from ppmpy.geometry.sources.probes import REACH, Crossings, Probe, collected
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import chunks, offsets

#: In cells, from a cell's centre, corners first. Solids that share one of these points are joined so near
#: the cell that splitting it would change nothing but the tip of the wedge between them.
_AROUND = np.array(sorted(product((-1.0, 0.0, 1.0), repeat=3), key=lambda x: x.count(0)))


def cells_of_solids_apart(solids: Solids, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell is reached by solids that do not meet in it or beside it."""
    found = np.zeros(len(keys), bool)
    for rows in chunks(len(keys) if len(solids.radius) > 1 else 0):
        starts, members = _binned(solids, lattice, keys[rows])
        cells = np.flatnonzero(np.diff(starts) > 1)
        centres, around = lattice.centres(keys[rows][cells]), _AROUND * lattice.spacing
        found[rows.start + cells] = _apart(solids, starts, members, cells, centres, around)
    return found


def cells_of_plates(solids: Solids, lattice: Lattice, keys: np.ndarray) -> np.ndarray:
    """Whether each cell is reached by a solid with two opposite sides that fit into one cell."""
    normals, offset = solids.planes[:, :, :3], solids.planes[:, :, 3]
    opposite = normals @ normals.swapaxes(1, 2) < -0.99
    thin = offset[:, :, None] + offset[:, None] < 1.01 * np.linalg.norm(lattice.spacing)
    plates = Solids(*(column[(opposite & thin).any(axis=(1, 2))] for column in solids))
    found = np.zeros(len(keys), bool)
    for rows in chunks(len(keys) if len(plates.radius) else 0):
        found[rows] = np.diff(_binned(plates, lattice, keys[rows])[0]) > 0
    return found


def solid_probe(solids: Solids, lattice: Lattice, keys: np.ndarray) -> Probe:
    starts, members = _binned(solids, lattice, keys)

    def probe(cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> Crossings:
        return collected(
            lambda found: _cross(solids, starts, members, cell, start, end, found), 4 * len(cell)
        )

    return probe


def _binned(solids: Solids, lattice: Lattice, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solids that may reach each cell, as compressed rows."""
    spans = np.floor((solids.bounds - lattice.origin) / lattice.spacing + np.array([[-REACH], [REACH]]))
    spans[:, 0, 2] = spans[:, 0, 2].clip(min=keys[0] // lattice.strides[2])
    spans[:, 1, 2] = spans[:, 1, 2].clip(max=keys[-1] // lattice.strides[2])
    grid = spans.astype(np.int64), keys, lattice.origin, lattice.spacing, lattice.shape
    pairs = np.empty((2 * len(keys) + 1024, 2), np.int64)
    while (count := _bin(solids, *grid, pairs)) > len(pairs):
        pairs = np.empty((count, 2), np.int64)
    cell, solid = pairs[:count].T
    return offsets(np.bincount(cell, minlength=len(keys))), solid[np.argsort(cell, kind="stable")]


@jit(forceinline=True, _nrt=False)
def _span(
    solids: Solids, s: int, p: tuple[float, ...], way: tuple[float, ...], grow: float
) -> tuple[float, float]:
    """The part of the line from ``p`` along ``way``, from 0 to 1, that lies in a solid grown by ``grow``."""
    low, high, planes = 0.0, 1.0, solids.planes
    for side in range(planes.shape[1]):
        nx, ny, nz = planes[s, side, 0], planes[s, side, 1], planes[s, side, 2]
        rate = nx * way[0] + ny * way[1] + nz * way[2]
        room = planes[s, side, 3] + grow - nx * p[0] - ny * p[1] - nz * p[2]
        if rate > 0:
            high = min(high, room / rate)
        elif rate < 0:
            low = max(low, room / rate)
        elif room < 0:
            return 1.0, 0.0
    if low >= high or solids.radius[s] == np.inf:
        return low, high
    x, y, z = p[0] - solids.centre[s, 0], p[1] - solids.centre[s, 1], p[2] - solids.centre[s, 2]
    ax, ay, az, taper = solids.axis[s, 0], solids.axis[s, 1], solids.axis[s, 2], solids.taper[s]
    along, speed = x * ax + y * ay + z * az, way[0] * ax + way[1] * ay + way[2] * az
    radius = solids.radius[s] + grow * math.hypot(1.0, taper) + taper * along
    # Inside is where a t² - 2 b t + c <= 0.
    a = way[0] ** 2 + way[1] ** 2 + way[2] ** 2 - speed**2 - (taper * speed) ** 2
    b = along * speed + radius * taper * speed - x * way[0] - y * way[1] - z * way[2]
    c = x * x + y * y + z * z - along**2 - radius**2
    if b * b <= a * c:
        return (low, high) if c < 0 else (1.0, 0.0)
    q = b + math.copysign(math.sqrt(b * b - a * c), b)
    one, other = q / a if a != 0 else math.copysign(np.inf, q), c / q
    if a >= 0:
        return max(low, min(one, other)), min(high, max(one, other))
    # The line is steeper than the cone's side, and the planes cut off what lies past the apex.
    if taper * speed > 0:
        return max(low, one, other), high
    return low, min(high, one, other)


@jit
def _bin(
    solids: Solids,
    spans: np.ndarray,
    keys: np.ndarray,
    origin: np.ndarray,
    spacing: np.ndarray,
    shape: np.ndarray,
    pairs: np.ndarray,
) -> int:
    count, grow = 0, (0.5 + REACH) * math.hypot(spacing[1], spacing[2])
    for s in range(len(spans)):
        first, cells = spans[s, 0, 0], spans[s, 1, 0] + 1 - spans[s, 0, 0]
        for k in range(spans[s, 0, 2], spans[s, 1, 2] + 1):
            for j in range(spans[s, 0, 1], spans[s, 1, 1] + 1):
                y, z = origin[1] + (j + 0.5) * spacing[1], origin[2] + (k + 0.5) * spacing[2]
                start = (origin[0] + first * spacing[0], y, z)
                low, high = _span(solids, s, start, (cells * spacing[0], 0.0, 0.0), grow)
                if low >= high:
                    continue
                line = (k * shape[1] + j) * shape[0] + first
                place = lower_bound(keys, line + max(math.floor(low * cells - REACH), 0))
                while place < len(keys) and keys[place] <= line + min(high * cells + REACH, cells - 1):
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = place, s
                    count, place = count + 1, place + 1
    return count


@jit(forceinline=True, _nrt=False)
def _holds(solids: Solids, s: int, x: float, y: float, z: float) -> bool:
    u, v, w = x - solids.centre[s, 0], y - solids.centre[s, 1], z - solids.centre[s, 2]
    along = u * solids.axis[s, 0] + v * solids.axis[s, 1] + w * solids.axis[s, 2]
    if u * u + v * v + w * w - along**2 > (solids.radius[s] + solids.taper[s] * along) ** 2:
        return False
    planes, inside = solids.planes, True
    for side in range(planes.shape[1]):
        inside &= (
            planes[s, side, 0] * x + planes[s, side, 1] * y + planes[s, side, 2] * z <= planes[s, side, 3]
        )
    return inside


@jit
def _apart(
    solids: Solids,
    starts: np.ndarray,
    members: np.ndarray,
    cells: np.ndarray,
    centres: np.ndarray,
    around: np.ndarray,
) -> np.ndarray:
    apart, group = np.ones(len(cells), np.bool_), np.arange(len(members))
    for n in range(len(cells)):
        first, last = starts[cells[n]], starts[cells[n] + 1]
        groups = last - first
        for k in range(len(around)):
            x, y, z = centres[n, 0] + around[k, 0], centres[n, 1] + around[k, 1], centres[n, 2] + around[k, 2]
            joined = -1
            for entry in range(first, last):
                if group[entry] != joined and _holds(solids, members[entry], x, y, z):
                    own = group[entry]
                    groups, joined = (groups, own) if joined < 0 else (groups - 1, joined)
                    for other in range(first, last):
                        group[other] = joined if group[other] == own else group[other]
            if groups == 1:
                apart[n] = False
                break
    return apart


@jit
def _cross(
    solids: Solids,
    starts: np.ndarray,
    members: np.ndarray,
    cells: np.ndarray,
    ps: np.ndarray,
    qs: np.ndarray,
    found: np.ndarray,
) -> int:
    count = 0
    for line in range(len(cells)):
        p = (ps[line, 0], ps[line, 1], ps[line, 2])
        way = (qs[line, 0] - p[0], qs[line, 1] - p[1], qs[line, 2] - p[2])
        for entry in range(starts[cells[line]], starts[cells[line] + 1]):
            low, high = _span(solids, members[entry], p, way, 0.0)
            if low < high and count + 1 < len(found):
                found[count, 0], found[count, 1], found[count, 2] = line, low, 1
                found[count + 1, 0], found[count + 1, 1], found[count + 1, 2] = line, high, -1
            count += 2 * (low < high)
    return count
