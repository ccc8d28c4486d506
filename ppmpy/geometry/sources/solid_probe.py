"""The probe of a union of convex solids."""

import math

import numpy as np

from ppmpy.geometry.lattice import Lattice, lower_bound
from ppmpy.geometry.sources.convex import Solids
from ppmpy.geometry.sources.probes import REACH, Crossings, Probe, binned, collected
from ppmpy.runtime.jit import jit


def solid_probe(solids: Solids, lattice: Lattice, keys: np.ndarray) -> Probe:
    starts, members = solids_in_cells(solids, lattice, keys)

    def probe(cell: np.ndarray, start: np.ndarray, end: np.ndarray) -> Crossings:
        return collected(
            lambda found: _cross(solids, starts, members, cell, start, end, found), 4 * len(cell)
        )

    return probe


def solids_in_cells(solids: Solids, lattice: Lattice, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solids that may reach each cell, as compressed rows."""
    spans = np.floor((solids.bounds - lattice.origin) / lattice.spacing + np.array([[-REACH], [REACH]]))
    lower, upper = lattice.block_around(keys)
    spans = np.stack([spans[:, 0].clip(min=lower), spans[:, 1].clip(max=upper - 1)], axis=1).astype(np.int64)
    grid = spans, keys, lattice.origin, lattice.spacing, lattice.shape
    return binned(lambda pairs: _bin(solids, *grid, pairs), len(keys), 2 * len(keys) + 1024)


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
        for k in range(spans[s, 0, 2], spans[s, 1, 2] + 1 if cells > 0 else 0):
            j = spans[s, 0, 1]
            while j <= spans[s, 1, 1]:
                line = (k * shape[1] + j) * shape[0] + first
                place = lower_bound(keys, line)
                if place == len(keys):
                    break
                if keys[place] >= line + cells:  # The keys may be few, so lines without any are skipped.
                    j += max((keys[place] - line) // shape[0], 1)
                    continue
                y, z = origin[1] + (j + 0.5) * spacing[1], origin[2] + (k + 0.5) * spacing[2]
                start, j = (origin[0] + first * spacing[0], y, z), j + 1
                low, high = _span(solids, s, start, (cells * spacing[0], 0.0, 0.0), grow)
                last = line + int(min(high * cells + REACH, cells - 1)) if low < high else -1
                while place < len(keys) and keys[place] <= last:
                    if keys[place] - line >= math.floor(low * cells - REACH):
                        if count < len(pairs):
                            pairs[count, 0], pairs[count, 1] = place, s
                        count += 1
                    place += 1
    return count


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
