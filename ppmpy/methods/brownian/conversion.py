"""From concentrations on a compartment's particles to molecules, and back."""

from itertools import product

import numpy as np

from ppmpy.geometry.enclosure import Enclosure, inside
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.random import child_id, exponential, stream, uniform
from ppmpy.runtime.route import Route

_AROUND = np.array(sorted(product((-1, 0, 1), repeat=3), key=lambda step: np.abs(step).sum()))


def place(
    compartment: SampledCompartment, walls: Enclosure, concentration: np.ndarray, count: int, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's positions and ids, of ``count`` independent molecules with that density. Collective.

    Candidates arrive in each cell at a rate that is its concentration. Of those inside the walls and the
    particle's own piece, the first to arrive are kept, whatever rank they are on.
    """
    cells, lattice, comm = compartment.particles, compartment.lattice, compartment.particles.comm
    rates = concentration * lattice.cell_volume
    late = (count + 4 * count**0.5 + 10) / float(allreduce(comm, concentration @ cells["volume"]))
    centres = lattice.centres(cells.ids)
    for _ in range(6):
        candidates = np.empty((0, 5)), np.empty(0, np.int64)
        while (found := _arrive(key, cells.ids, centres, lattice.spacing, rates, late, *candidates)) > len(
            candidates[1]
        ):
            candidates = np.empty((found, 5)), np.empty(found, np.int64)
        x, times, ids = candidates[0][:, :3].copy(), candidates[0][:, 3], candidates[1]
        times[~inside(walls, x) | (compartment.rows_at(x) != candidates[0][:, 4])] = np.inf
        if allreduce(comm, np.count_nonzero(times < late)) >= count:
            break
        late *= 2
    else:
        raise InputError("hardly any of the initial amount lies inside the walls; use a finer solver.spacing")
    early = 0.0
    while early < (middle := (early + late) / 2) < late:
        arrived = allreduce(comm, np.count_nonzero(times < middle))
        early, late = middle if arrived <= count else early, middle if arrived >= count else late
    return x[times < late], ids[times < late]


@jit
def _arrive(
    key: int,
    cells: np.ndarray,
    centres: np.ndarray,
    spacing: np.ndarray,
    rates: np.ndarray,
    end: float,
    places: np.ndarray,
    ids: np.ndarray,
) -> int:
    """Fill in (x, y, z, time, row) and the id of each arrival before ``end``. Counts on if there is no room."""
    count = 0
    for c in range(len(cells)):
        own, draw, time = stream(key, cells[c]), 0, 0.0
        while rates[c] > 0:
            time += exponential(own, draw) / rates[c]
            if time >= end:
                break
            if count < len(ids):
                for axis in range(3):
                    places[count, axis] = (
                        centres[c, axis] + (uniform(own, draw + 1 + axis) - 0.5) * spacing[axis]
                    )
                places[count, 3], places[count, 4], ids[count] = time, c, child_id(own, draw + 4)
            count, draw = count + 1, draw + 5
    return count


def concentrations(compartment: SampledCompartment, x: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The amount per volume in each owned particle. Collective.

    A molecule in a corner of the wall too small to have a particle counts for the nearest cell that has one.
    """
    cells, lattice, comm = compartment.particles, compartment.lattice, compartment.particles.comm
    held, box = np.zeros(len(cells)), lattice.box
    for step in _AROUND:
        places = (x + step * lattice.spacing).clip(
            box.lower + lattice.spacing / 2, box.upper - lattice.spacing / 2
        )
        route = Route(
            comm, cells.topology.owner((np.floor(places / lattice.spacing) + 0.5) * lattice.spacing)
        )
        rows = compartment.rows_at(route.send(places))
        found = rows >= 0
        np.add.at(held, rows[found], route.send(amounts)[found])
        left = route.rows[~route.send_back(found)]
        if not allreduce(comm, len(left)):
            break
        x, amounts = x[left], amounts[left]
    return held / cells["volume"]
