"""Diffusion in a compartment whose diffusivity varies in space, or is a tensor."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.lattice import RowIndex, find_row, find_rows, row_index
from ppmpy.geometry.membrane.patches import add_pairs
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.operators.diffusivity import per_particle
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.exchange import Exchange, Links, Placement
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, Comm, allreduce
from ppmpy.runtime.route import Route

_ROUNDING = 1e-12
_MILD_CONTRAST = 10.0
_TRIALS, _RESISTANCES = 8, (0.0, 0.25, 1.0)
#: At an oblique wall, a face may weigh this many times what it would. More would make slivers stiff.
_STIFFEST = 4.0


class TensorExchange(Exchange):
    """∇ · (D ∇u), closed at the walls. Collective.

    ``diffusivity`` is one number or 3 × 3 tensor, or one for each owned particle. With D = 1 this is the
    compact operator; a full tensor also links particles across the edges of their cells.
    """

    def __init__(self, compartment: SampledCompartment, diffusivity: ArrayLike) -> None:
        ghosts, particles = compartment.ghosts, compartment.particles
        values = per_particle(particles, diffusivity)
        self.has_contrast = has_contrast(ghosts.comm, values)
        starts, other, weight = CompactExchange(compartment).links()
        values = ghosts.extended(values)
        if values.ndim == 1:
            own = values[: ghosts.owned].repeat(np.diff(starts))
            links = Links(starts, other, weight * harmonic_mean(own, values[other]))
        else:
            links = _tensor_links(compartment, Links(starts, other, weight), values)
        super().__init__(ghosts, particles["volume"], links, Placement.of(particles, compartment.lattice))


def _tensor_links(compartment: SampledCompartment, compact: Links, tensors: np.ndarray) -> Links:
    """The weights to the first particle of each cell around are kept in a table, and the few others in a list."""
    ghosts, lattice = compartment.ghosts, compartment.lattice
    ids = ghosts.extended(compartment.particles.ids)
    keys, index, further = lattice.keys_of(ids), row_index(ids), ids >= lattice.size
    around, room = (
        np.zeros((len(ids), 27)),
        5 * np.count_nonzero(further[compact.other]) + np.diff(compact.starts) @ further[: ghosts.owned],
    )
    listed = np.empty((room, 3))
    count = _spread(*compact, keys, further, lattice.strides, lattice.spacing, tensors, around, listed)
    ghosts.put(around)
    starts, other, weight = _compress(around[: ghosts.owned], keys, index, lattice.strides)
    ends = ids[listed[:count, :2].astype(np.int64)]
    route = Route(ghosts.comm, compartment.particles.topology.owner(lattice.centres(ends[:, 0])))
    ends = route.send(ends)
    one, two, added = add_pairs(ends[:, 0], ends[:, 1], route.send(listed[:count, 2:]))
    rows = find_rows(index, one)
    return Links(
        starts + np.searchsorted(rows, np.arange(len(starts))),
        np.insert(other, starts[rows + 1], find_rows(index, two)),
        np.insert(weight, starts[rows + 1], added[:, 0]),
    )


def has_contrast(comm: Comm, diffusivities: np.ndarray) -> bool:
    """As ``Exchange.has_contrast``, from a number or a tensor for each particle. Collective."""
    values = diffusivities[diffusivities > 0]
    largest, negated = allreduce(comm, [values.max(initial=0.0), -values.min(initial=np.inf)], MPI.MAX)
    return diffusivities.ndim > 1 or bool(largest > -_MILD_CONTRAST * negated)


def harmonic_mean(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The diffusivity of two equal layers in series."""
    return 2 * (one * other) / (one + other).clip(min=1e-300)


@jit
def _open_part(tensor: np.ndarray, volumes: np.ndarray, part: np.ndarray, rest: np.ndarray) -> None:
    """``part`` = ∫ D over a cell, of which ``volumes[a]`` can carry a flux along axis a.

    Where one axis is blocked, the others conduct as beside a wall: by the Schur complement of D.
    """
    for entry in range(9):
        part[entry // 3, entry % 3], rest[entry // 3, entry % 3] = 0.0, tensor[entry // 3, entry % 3]
    done, blocked = 0.0, 0
    for _ in range(3):
        axis = -1
        for a in range(3):
            if not blocked >> a & 1 and (axis < 0 or volumes[a] < volumes[axis]):
                axis = a
        blocked |= 1 << axis
        for entry in range(9):
            part[entry // 3, entry % 3] += (volumes[axis] - done) * rest[entry // 3, entry % 3]
        done = volumes[axis]
        _block(rest, axis, _ROUNDING * tensor[axis, axis])


@jit
def _block(tensor: np.ndarray, axis: int, rounding: float) -> None:
    """Leave what a tensor conducts if no flux can pass along an axis."""
    for a in range(3):
        for b in range(3):
            if a != axis and b != axis and tensor[axis, axis] > rounding:
                tensor[a, b] -= tensor[a, axis] * tensor[axis, b] / tensor[axis, axis]
    for a in range(3):
        tensor[a, axis] = tensor[axis, a] = 0.0


@jit
def _along_oblique_wall(
    d: np.ndarray, volumes: np.ndarray, n: np.ndarray, part: np.ndarray, r: np.ndarray, trial: np.ndarray
) -> None:
    """Correct ``part`` so that a flux along the wall passes each face in proportion to its open area.

    With the normal n, that asks part g = diag(volumes) D g for all gradients with n · D g = 0. As much of that is
    met as a symmetric tensor can, which removes the error of first order. ``r`` and ``trial`` are room to work in.
    """
    m = (_times(d, 0, n), _times(d, 1, n), _times(d, 2, n))
    across = m[0] * n[0] + m[1] * n[1] + m[2] * n[2]
    if across <= 1e-9 * (n[0] ** 2 + n[1] ** 2 + n[2] ** 2) * (d[0, 0] + d[1, 1] + d[2, 2]):
        return
    for a in range(3):  # what is missing, for those gradients
        normal = (volumes[a] * m[a] - _times(part, a, n)) / across
        for b in range(3):
            r[a, b] = volumes[a] * d[a, b] - part[a, b] - normal * m[b]
    nr, largest = (_times(r.T, 0, n), _times(r.T, 1, n), _times(r.T, 2, n)), volumes.max()
    # A resistance to flux through the wall changes nothing along it. Failing that, less of the correction is made.
    for attempt in range(_TRIALS * len(_RESISTANCES)):
        share, extra = 1 - attempt // len(_RESISTANCES) / _TRIALS, _RESISTANCES[attempt % len(_RESISTANCES)]
        for a in range(3):
            for b in range(3):
                change = r[a, b] + r[b, a] + (m[a] * nr[b] + m[b] * nr[a]) / across
                trial[a, b] = part[a, b] + share * change / 2 + extra * largest * (m[a] * m[b]) / across
        fit = True
        for a in range(3):
            if volumes[a] == 0:
                fit &= trial[a, a] > 0
                _block(trial, a, 0.0)
        for a in range(3):
            fit &= trial[a, a] <= _STIFFEST * volumes[a] * d[a, a]
        if fit and _is_definite(trial, volumes):
            for entry in range(9):
                part[entry // 3, entry % 3] = trial[entry // 3, entry % 3]
            return


@jit(inline="always")
def _times(matrix: np.ndarray, row: int, vector: np.ndarray) -> float:
    return matrix[row, 0] * vector[0] + matrix[row, 1] * vector[1] + matrix[row, 2] * vector[2]


@jit
def _is_definite(c: np.ndarray, volumes: np.ndarray) -> bool:
    """Along the axes that have a volume, by the leading minors."""
    x, y, z = c[0, 0] + (volumes[0] == 0), c[1, 1] + (volumes[1] == 0), c[2, 2] + (volumes[2] == 0)
    minor = x * y - c[0, 1] ** 2
    whole = minor * z + 2 * c[0, 1] * c[0, 2] * c[1, 2] - x * c[1, 2] ** 2 - y * c[0, 2] ** 2
    return x > 0 and minor > 0 and whole > 0


@jit
def _spread(
    starts: np.ndarray,
    other: np.ndarray,
    weight: np.ndarray,
    keys: np.ndarray,
    further: np.ndarray,
    strides: np.ndarray,
    spacing: np.ndarray,
    tensors: np.ndarray,
    around: np.ndarray,
    listed: np.ndarray,
) -> int:
    """Add each cell's energy g · C · g + δ · C' · δ to the weights towards the 3 × 3 × 3 cells around.

    Along each axis, g is the mean and δ the spread of the gradients through the two faces. C' has the
    diagonal of C and -θ |C| elsewhere, which moves the weight on to the diagonals along which D is large.
    Weights towards the ``further`` pieces of split cells are ``listed`` with their two rows. Returns their count.
    """
    count = 0

    def add(row: int, to: int, place: int, value: float, count: int) -> int:
        if further[to]:
            listed[count, 0], listed[count, 1], listed[count, 2] = row, to, value
        else:
            around[row, place] += value
        return count + further[to]

    rows, share, scale = np.zeros(6, np.int64), np.empty(6), np.empty(6)
    volumes, normal = np.empty(3), np.empty(3)
    part, rest, trial = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    for i in range(len(starts) - 1):
        for side in range(6):
            share[side] = volumes[side // 2] = 0.0
        for link in range(starts[i], starts[i + 1]):
            j = other[link]
            axis = (abs(keys[j] - keys[i]) >= strides[1]) + (abs(keys[j] - keys[i]) >= strides[2])
            side, mine, theirs = (
                2 * axis + (keys[j] > keys[i]),
                tensors[i, axis, axis],
                tensors[j, axis, axis],
            )
            if share[side] > 0:  # A second link through one face carries the flux along its axis alone.
                half = 2 * weight[link] * mine * (theirs / (mine + theirs)) ** 2 if mine > 0 else 0.0
                count = add(i, j, 13 + (2 * (side % 2) - 1) * 3**axis, half, count)
                count = add(j, i, 13 - (2 * (side % 2) - 1) * 3**axis, half, count)
                continue
            rows[side], share[side] = j, weight[link] * spacing[axis] ** 2 / 2
            volumes[axis] += share[side]
            # The gradient on this side of a face, where D jumps: it makes the mean harmonic.
            scale[side] = 2 * theirs / (mine + theirs) / spacing[axis] if mine + theirs > 0 else 0.0
        _open_part(tensors[i], volumes, part, rest)
        for axis in range(3):
            normal[axis] = (share[2 * axis] - share[2 * axis + 1]) / spacing[axis]
        if (normal[0] != 0) + (normal[1] != 0) + (normal[2] != 0) > 1:
            _along_oblique_wall(tensors[i], volumes, normal, part, rest, trial)
        for side in range(6):
            share[side] = share[side] / volumes[side // 2] if share[side] > 0 else 0.0
        theta = _definite_share(part)
        for k in range(6):
            if share[k] == 0:
                continue
            a, s = k // 2, 2 * (k % 2) - 1
            spoke = part[a, a] * share[k] * scale[k] ** 2
            for m in range(6):
                b, t = m // 2, 2 * (m % 2) - 1
                if b != a and share[m] > 0:
                    spreads = math.sqrt((share[k] * share[k ^ 1]) * (share[m] * share[m ^ 1]))
                    entry = part[min(a, b), max(a, b)]
                    cross = s * t * entry * (share[k] * share[m]) - theta * abs(entry) * spreads
                    cross *= scale[k] * scale[m] * (abs(cross) > _ROUNDING * abs(entry))
                    count = add(rows[k], rows[m], 13 - s * 3**a + t * 3**b, -cross, count)
                    spoke += cross
            count = add(i, rows[k], 13 + s * 3**a, spoke, count)
            count = add(rows[k], i, 13 - s * 3**a, spoke, count)
    return count


@jit
def _definite_share(c: np.ndarray) -> float:
    """The largest θ <= 1 that keeps C' positive semi-definite: the root of its determinant, by Newton."""
    p = abs(c[0, 1]) / math.sqrt(c[0, 0] * c[1, 1]) if c[0, 0] > 0 and c[1, 1] > 0 else 0.0
    q = abs(c[0, 2]) / math.sqrt(c[0, 0] * c[2, 2]) if c[0, 0] > 0 and c[2, 2] > 0 else 0.0
    r = abs(c[1, 2]) / math.sqrt(c[1, 1] * c[2, 2]) if c[1, 1] > 0 and c[2, 2] > 0 else 0.0
    square, cube, theta = p * p + q * q + r * r, 2 * p * q * r, 1.0
    for _ in range(8 if square + cube > 1 else 0):
        theta -= (theta**2 * (square + cube * theta) - 1) / (theta * (2 * square + 3 * cube * theta))
    return theta


@jit
def _compress(
    around: np.ndarray, keys: np.ndarray, index: RowIndex, strides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = 0
    for value in around.flat:
        count += value != 0
    starts, other, weight = np.zeros(len(around) + 1, np.int64), np.empty(count, np.int32), np.empty(count)
    count = 0
    for i in range(len(around)):
        for place in range(27):
            if around[i, place] != 0:
                step = place % 3 - 1 + (place // 3 % 3 - 1) * strides[1] + (place // 9 - 1) * strides[2]
                other[count], weight[count] = find_row(index, keys[i] + step), around[i, place]
                count += 1
        starts[i + 1] = count
    return starts, other, weight
