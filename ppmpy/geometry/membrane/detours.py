"""What it does to a particle's value that it takes the wall flux of the slivers around it.

If each element gave its flux to its own cell, a concentration that falls linearly from the wall would solve the
cut-cell equations exactly. Giving it to a sound particle nearby adds a sink and a source. Their field φ solves

    Σ_j w_ij (φ_i - φ_j) = area that particle i takes - area that lies in its cell,

for a unit flux and diffusivity, and fades within a few cells. It is of the order of the spacing, so an oblique
wall is of second order only if φ is taken off the distance between the wall and the particle.
"""

import numpy as np

from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.runtime.jit import jit

_LAYERS = 4  # of particles around the sinks and sources; beyond them φ is 0
#: Jacobi's method with momentum. With these it gains three digits in so thin a band.
_ITERATIONS, _MOMENTUM = 32, 0.65


def detour_field(compartment: SampledCompartment, excess: np.ndarray) -> np.ndarray:
    """φ at the owned particles, in µm, given the ``excess`` of area that each takes, in µm². Collective."""
    ghosts, faces, lattice = compartment.ghosts, compartment.faces, compartment.lattice
    above = faces.above[: ghosts.owned]
    band = sums_around(compartment, 1.0 * (np.abs(excess) > 1e-9 * lattice.spacing.min() ** 2))
    rows, whole = np.flatnonzero(band), lattice.cell_volume / lattice.spacing**2
    field, before = np.zeros((2, ghosts.owned + ghosts.count))
    for _ in range(_ITERATIONS):
        ghosts.get(field)
        _relax(rows, faces.below, above, faces.open, whole, excess, field, before)
        field, before = before, field
    return field[: ghosts.owned]


def sums_around(compartment: SampledCompartment, values: np.ndarray) -> np.ndarray:
    """For each owned particle, a sum over those a few open faces away, with symmetric weights. Collective."""
    ghosts, faces = compartment.ghosts, compartment.faces
    for _ in range(_LAYERS):
        values = _with_neighbours(ghosts.extended(values), faces.below, faces.above[: ghosts.owned])
    return values


@jit
def _with_neighbours(values: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    sums = values[: len(above)].copy()
    for row in range(len(above)):
        for axis in range(3):
            for other in (below[row, axis], above[row, axis]):
                sums[row] += values[other] if other >= 0 else 0.0
    return sums


@jit
def _relax(
    rows: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    open_: np.ndarray,
    whole: np.ndarray,
    excess: np.ndarray,
    field: np.ndarray,
    before: np.ndarray,
) -> None:
    """Overwrite ``before`` with the iterate that follows ``field``."""
    for row in rows:
        residual, total = excess[row], 0.0
        for axis in range(3):
            for other, upper in ((below[row, axis], row), (above[row, axis], np.int64(above[row, axis]))):
                if other >= 0:
                    weight = whole[axis] * open_[upper, axis]
                    residual, total = residual + weight * (field[other] - field[row]), total + weight
        # The step is short enough to damp the chequerboard, whose eigenvalue is 2.
        step = 0.95 * (1 + _MOMENTUM) * residual / total if total > 0 else 0.0
        before[row] = field[row] + step + _MOMENTUM * (field[row] - before[row])
