"""Leaving bonded particles out of neighbour lists."""

from collections.abc import Sequence

import numpy as np

from ppmpy.particles.bonds import Angles, Bonds
from ppmpy.particles.cells import Lists, grouped
from ppmpy.particles.halo import Halo
from ppmpy.particles.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers


def exclusions(
    given: Bonds | Angles | Sequence[Bonds | Angles], sets: Sequence[Particles]
) -> list[Bonds | Angles]:
    groups = list(given) if isinstance(given, Sequence) else [given]
    for one in groups:
        if not isinstance(one, Bonds | Angles) or one.particles is not sets[0] or len(sets) > 1:
            raise InputError(
                "exclude= takes Bonds or Angles of the same particles, and does not go with other="
            )
    return groups


def without_bonded(lists: Lists, halo: Halo, particles: Particles, groups: Sequence[Bonds | Angles]) -> Lists:
    """The lists without the pairs that are the two ends of a bond or an angle. Collective.

    Both particles of a pair may be ghosts, so each takes the ids of its far ends along, as it does a property.
    """
    rows, far_ids = (np.concatenate(parts) for parts in zip(*(one.ends() for one in groups), strict=True))
    with timers("neighbour lists"):
        starts, order = grouped(rows, len(particles))
        most = int(allreduce(particles.comm, np.diff(starts).max(initial=1), MPI.MAX))
        far = np.full((len(particles), most), -1)
        far[rows[order], np.arange(len(rows)) - starts[rows[order]]] = far_ids[order]
        return _unbonded(lists, halo.get(particles.ids), halo.get(far), halo.mirrored)


@jit
def _unbonded(lists: Lists, ids: np.ndarray, far: np.ndarray, mirrored: np.ndarray) -> Lists:
    starts, partners = lists
    new_starts, count = np.zeros_like(starts), 0
    for i in range(len(ids)):
        for entry in range(starts[i], starts[i + 1]):
            j, bonded = partners[entry], False
            for k in range(far.shape[1]):
                bonded |= (far[i, k] == ids[j]) | (far[j, k] == ids[i])
            partners[count] = j
            count += (
                not bonded or mirrored[i] or mirrored[j]
            )  # a bond does not reach its partner's mirror image
        new_starts[i + 1] = count
    return Lists(new_starts, partners[:count])
