"""Hard spheres: overlaps corrected after a step, or collisions predicted within it."""

import math
from collections.abc import Callable

import numpy as np

from ppmpy.particles import Particles
from ppmpy.particles.kernels import pair_kernel
from ppmpy.particles.matching import PairMatching
from ppmpy.particles.neighbours import Neighbours
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce

_MOST_PASSES = 200
_MOST_ROUNDS = 100
_CLEAR = 1 + 1e-9  # so that rounding leaves no overlap behind


@pair_kernel(reads="species", adds="force")
def _apart(p, q, dx, r2, radii, diffusivities):  # type: ignore[no-untyped-def]
    """Mirror an overlap at the contact distance. Each sphere takes the share D / (D + D') of the move."""
    contact, r = radii[p.species] + radii[q.species], math.sqrt(r2)
    own, other = diffusivities[p.species], diffusivities[q.species]
    if not (0 < r < contact and own + other > 0):
        return 0.0
    push = 2 * (_CLEAR * contact / r - 1) / (own + other) * dx
    p.force -= own * push
    q.force += other * push
    return 1.0


def correct_overlaps(
    neighbours: Neighbours, radii: np.ndarray, diffusivities: np.ndarray, shift: Callable[[np.ndarray], None]
) -> int:
    """``shift`` the spheres apart until none overlap; returns how many pairs still did, if it gave up."""
    particles = neighbours.particles
    for _ in range(_MOST_PASSES):
        neighbours.update()
        particles["force"][:] = 0
        if not (overlaps := neighbours.apply(_apart, radii=radii, diffusivities=diffusivities)):
            break
        shift(particles["force"])
    return round(overlaps)


def collide(
    particles: Particles, moves: np.ndarray, radii: np.ndarray, diffusivities: np.ndarray
) -> np.ndarray:
    """The displacements of spheres that fly along ``moves`` and collide elastically, with masses 1 / D.

    This is the method of Scala, Voigtmann and De Michele, "Event-driven Brownian dynamics for hard spheres".
    Each round takes all collisions that are the next of both their spheres. Collective.
    """
    comm, box, d = particles.comm, particles.topology.box, moves.shape[1]
    longest = math.sqrt(allreduce(comm, (moves**2).sum(axis=1).max(initial=0), MPI.MAX))
    reach = min(2 * (radii.max() + longest), box.lengths[box.periodic].min(initial=np.inf) / 2)
    neighbours = Neighbours(particles, reach)
    i, j, dx = neighbours.pairs()
    ids, species = neighbours.get("ids"), neighbours.get("species")
    contact = radii[species[i]] + radii[species[j]]
    own, other = diffusivities[species[i]], diffusivities[species[j]]
    # After time t of the step, which lasts 1, a sphere has moved offset + t velocity; then comes its last event.
    particles["flight"] = np.c_[0 * moves, moves, np.zeros(len(moves))]
    for _ in range(_MOST_ROUNDS):
        flight = neighbours.get("flight")
        times = _contact_times(flight, i, j, dx, contact * (own + other > 0))
        due = np.flatnonzero(times < 1)
        if not allreduce(comm, len(due)):
            break
        due = due[PairMatching(comm, np.c_[ids[i[due]], ids[j[due]]]).earliest(times[due])]
        time, relative = times[due, None], flight[j[due]] - flight[i[due]]
        line = dx[due] + relative[:, :d] + time * relative[:, d:-1]
        kick = 2 * line * ((line * relative[:, d:-1]).sum(axis=1) / (line**2).sum(axis=1))[:, None]
        change = np.zeros_like(flight)
        for rows, share in ((i[due], own[due]), (j[due], -other[due])):
            turn = kick * (share / (own[due] + other[due]))[:, None]
            change[rows] = np.c_[-time * turn, turn, time - flight[rows, -1:]]
        neighbours.put("flight", change)
    moves = particles["flight"][:, :d] + particles["flight"][:, d:-1]
    del particles["flight"]
    return moves


@jit
def _contact_times(
    flight: np.ndarray, i: np.ndarray, j: np.ndarray, dx: np.ndarray, contact: np.ndarray
) -> np.ndarray:
    """When each pair next touches while closing in, after the last event of either; infinity if never."""
    times, d = np.full(len(i), np.inf), dx.shape[1]
    for k in range(len(i)):
        p, q = i[k], j[k]
        now, speed2, closing, gap = max(flight[p, 2 * d], flight[q, 2 * d]), 0.0, 0.0, -(contact[k] ** 2)
        for axis in range(d):
            velocity = flight[q, d + axis] - flight[p, d + axis]
            distance = dx[k, axis] + (flight[q, axis] - flight[p, axis]) + now * velocity
            speed2, closing, gap = speed2 + velocity**2, closing - distance * velocity, gap + distance**2
        if contact[k] > 0 and closing > 0 and closing**2 > speed2 * gap:
            times[k] = now + max(gap, 0.0) / (closing + math.sqrt(closing**2 - speed2 * gap))
    return times
