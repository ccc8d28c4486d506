"""The particles that touch a wall from either side.

An element takes the particle of its own cell. If that is a sliver, or lies on the wrong side, it takes the nearest
sound one that open faces lead to, so transport is never stiff.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.lattice import RowIndex, find_row, lower_bound, row_index
from ppmpy.geometry.membrane.detours import detour_field, sums_around
from ppmpy.geometry.membrane.patches import slots
from ppmpy.geometry.membrane.wall import Wall
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.splitting.pieces import piece_behind
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce

# In spacings. A particle is sound if its depth below the wall, and its volume over the element's area, reach this.
_LEAST_DEPTH = 0.2
_LEAST_OWN_DEPTH = 0.05  # for the wall in its own cell; the error grows with the square of the distance
_LEAST_DISTANCE = 0.05  # spacings; a shorter one would make a fixed value stiff
_MOST_AREA = 12.0  # The most wall that one particle exchanges with, in units of its volume / spacing.
#: A particle with more than this share of a cell may take so many times more, as in a sheet thinner than a cell.
_CRUMB, _SPARE = 0.02, 10.0
_REACHES = (0.05, 0.3, 0.6)  # spacings behind the wall at which a particle is looked for
#: The distance that the near part of a divided element is left with, in spacings: on a wall along the lattice, and on
#: an oblique one. There detours scatter the distances, and any that is raised to the least errs at first order.
_NEAR_DISTANCES = (0.15, 0.3)
_LEAST_NEAR_SHARE = 0.2
_MOST_GIVEN_UP = 0.5  # of a distance, for the elements close by


@dataclass(frozen=True, eq=False)
class Contact:
    """For each entry of a wall, the particle of one compartment that it exchanges with.

    Attributes:
        rows: Among the compartment's particles and then its ghosts; -1 where it does not touch the wall.
        area: In µm²: that of the entry, 0 where ``rows`` is -1, and less on a crumb that is cut off.
        distance: From the particle to the wall, along the normal, in µm. With the value b on the wall,
            the flux into the particle is D × area × (b - u) / distance.
    """

    ghosts: GhostPlan
    rows: np.ndarray
    area: np.ndarray
    distance: np.ndarray

    def read(self, values: np.ndarray) -> np.ndarray:
        """The value at each entry, or 0, given those of the compartment's owned particles. Collective."""
        return _read(self.rows, values, self.ghosts.fetch(values))

    def collect(self, amounts: np.ndarray) -> np.ndarray:
        """The sum of the entries' ``amounts`` for each of the compartment's owned particles. Collective."""
        totals = np.zeros(self.ghosts.owned + self.ghosts.count + 1, amounts.dtype)
        np.add.at(totals, self.rows, amounts)
        self.ghosts.put(totals)
        return totals[: self.ghosts.owned]


class Contacts(NamedTuple):
    """Entries that each are the ``share`` of a wall's ``element``, and their contact with each of the ``sides``."""

    element: np.ndarray
    share: np.ndarray
    sides: list[Contact]


class _Behind(NamedTuple):
    """For each element, the rows and the depths of the sound particle and of the first one behind it."""

    sound: np.ndarray
    first: np.ndarray
    depth: np.ndarray
    first_depth: np.ndarray


def contacts_of(
    wall: Wall,
    compartments: Sequence[SampledCompartment],
    crossed: np.ndarray | float = 1.0,
    *,
    divide: bool = False,
) -> Contacts:
    """Tie each element to a particle of each compartment. Collective.

    That is on the inner side for the wall's own compartment, and on the outer side for any other. ``crossed`` is the
    share of each element that anything crosses; it only sharpens the distances.

    The error grows with the square of a particle's depth. So with ``divide``, an element whose own particle is large
    but lies too near the wall gives that a part of its area, as an entry of its own. The rest of the flux passes
    that particle by, which in effect moves it away from the wall. Only then is the error so small that it pays to keep
    the mean of the distances, too.
    """
    found, crossed = [_behind(wall, one) for one in compartments], np.full(len(wall.ids), crossed)
    wanted = [_near_share(wall, *pair) for pair in zip(compartments, found, strict=True)]
    near_share = np.min([np.ones(len(crossed)), *wanted], axis=0)
    element = np.arange(len(crossed)).repeat(1 + (divide & (near_share < 1) & (crossed > 0.99)))
    is_near = np.diff(element, append=-1) == 0
    share = np.where(is_near, near_share[element], 1.0)
    share[1:] -= (share * is_near)[:-1]
    # On a wall that lies along the lattice the flux goes straight on, and makes no detour.
    oblique = _is_oblique(wall)[element]
    sides = []
    for compartment, behind, own_share in zip(compartments, found, wanted, strict=True):
        sound, first, depth, first_depth = (column[element] for column in behind)
        near = is_near & (own_share[element] < 1)
        depth = np.where(near, first_depth + ~oblique * (1 - share) * (depth - first_depth), depth)
        rows = np.where(near, first, sound)
        whole = Contact(compartment.ghosts, rows, wall.area[element] * share * (rows >= 0), depth)
        sides.append(_refined(whole, compartment, first, oblique, crossed[element], keep_mean=divide))
    return Contacts(element, share, sides)


def _is_oblique(wall: Wall) -> np.ndarray:
    return np.abs(wall.normal).max(axis=1, initial=0) < 1 - 1e-9


def _behind(wall: Wall, compartment: SampledCompartment) -> _Behind:
    lattice, ghosts, particles = compartment.lattice, compartment.ghosts, compartment.particles
    if lattice is not wall.compartment.lattice:
        raise InputError("a wall touches only compartments that were sampled together with its own")
    is_own = compartment is wall.compartment
    inward = -wall.normal if is_own else wall.normal
    keys, spacing = wall.ids // (6 * slots(lattice)), lattice.spacing
    pieces = compartment.pieces.with_ghosts(lattice, particles.topology)
    visible = np.full((len(keys), len(_REACHES)), -2)
    if len(pieces.ids) and (sight := compartment.sight()):
        for column, reach in enumerate(_REACHES):
            visible[:, column] = pieces.in_sight(lattice, wall.x + reach * inward * spacing, sight)
    sound, first, depths = _choose(
        row_index(ghosts.extended(particles.ids)),
        lattice.strides,
        (lattice.keys_of(pieces.ids), pieces.ids, pieces.points),
        visible,
        compartment.faces.below,
        compartment.faces.above,
        ghosts.extended(particles["volume"]),
        spacing,
        keys,
        wall.x - lattice.centres(keys),
        inward,
        wall.area,
        is_own,
    )
    if not is_own:
        sound[compartment.lie_beyond(keys, wall.x + 1e-4 * inward * spacing)] = -1
    first[sound < 0] = -1
    return _Behind(sound, first, *depths)


def _near_share(wall: Wall, compartment: SampledCompartment, behind: _Behind) -> np.ndarray:
    """The share of each element that its first particle may take beside the sound one, or else 1. Collective."""
    sound, first, depth, first_depth = behind
    spacing, distance = compartment.spacing.min(), np.take(_NEAR_DISTANCES, _is_oblique(wall))
    volume = _read(
        first, compartment.particles["volume"], compartment.ghosts.fetch(compartment.particles["volume"])
    )
    share = np.minimum(
        1 - (distance * spacing - first_depth) / (depth - first_depth).clip(min=1e-3 * spacing),
        volume / (2 * _LEAST_DEPTH * spacing * wall.area),
    )
    is_shallow = (first != sound) & (first_depth < _LEAST_OWN_DEPTH * spacing)
    return np.where(is_shallow & (share >= _LEAST_NEAR_SHARE), share, 1.0)


def _refined(
    whole: Contact,
    compartment: SampledCompartment,
    first: np.ndarray,
    oblique: np.ndarray,
    crossed: np.ndarray,
    *,
    keep_mean: bool,
) -> Contact:
    """With the area limited on crumbs, and the detours taken off the distances. Collective."""
    lattice, volumes = compartment.lattice, compartment.particles["volume"]
    room = _MOST_AREA / lattice.spacing.min() * volumes
    room[volumes > _CRUMB * lattice.cell_volume] *= _SPARE
    area = whole.area * whole.read(room / np.maximum(whole.collect(whole.area), room))
    moved = area * oblique * crossed
    excess = whole.collect(moved) - replace(whole, rows=first).collect(moved)
    distance = whole.distance - oblique * whole.read(detour_field(compartment, excess))
    if keep_mean:
        distance = _kept_off(replace(whole, area=moved, distance=distance), compartment)
    return replace(whole, area=area, distance=distance.clip(min=_LEAST_DISTANCE * lattice.spacing.min()))


def _kept_off(contact: Contact, compartment: SampledCompartment) -> np.ndarray:
    """The distances, with none below the least. Collective.

    Raising some would add a resistance of the order of the spacing to the wall, and so an error of first order. So
    the elements close by give up as much, which keeps the mean over the ``area``.
    """
    least = _LEAST_DISTANCE * compartment.spacing.min()
    spare, lacking = (contact.distance - least).clip(min=0), (least - contact.distance).clip(min=0)
    wanted = contact.collect(contact.area * lacking)
    if not allreduce(compartment.particles.comm, np.count_nonzero(wanted)):
        return least + spare
    offered = sums_around(compartment, contact.collect(contact.area * spare))
    taken = sums_around(compartment, wanted / np.where(offered > 0, offered, np.inf))
    return least + spare * (1 - contact.read(taken).clip(max=_MOST_GIVEN_UP))


@jit
def _read(rows: np.ndarray, owned: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
    values = np.zeros(len(rows), owned.dtype)
    for k in range(len(rows)):
        if rows[k] >= 0:
            values[k] = owned[rows[k]] if rows[k] < len(owned) else ghosts[rows[k] - len(owned)]
    return values


@jit
def _choose(
    index: RowIndex,
    strides: np.ndarray,
    pieces: tuple[np.ndarray, np.ndarray, np.ndarray],
    visible: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    volumes: np.ndarray,
    spacing: np.ndarray,
    keys: np.ndarray,
    offsets: np.ndarray,
    inward: np.ndarray,
    areas: np.ndarray,
    own: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Search the 3 × 3 × 3 cells around each element, numbered with x fastest, from the first one inward.

    Of a split cell, only the piece on the element's own side counts: the one that is ``visible`` from behind it.
    Returns the rows of the chosen particle and of the first one, and the depths of both.
    """
    chosen, passed, depths = (
        np.full(len(keys), -1, np.int32),
        np.full(len(keys), -1, np.int32),
        np.zeros((2, len(keys))),
    )
    rows, queue, seen = np.empty(27, np.int64), np.empty(27, np.int64), np.empty(27, np.bool_)
    depth, gap, first, centre = np.empty(27), np.empty(27), np.empty(27, np.int64), np.empty(3)
    whole = np.empty(27, np.int64)
    least = _LEAST_DEPTH * min(spacing[0], spacing[1], spacing[2])
    for e in range(len(keys)):
        for place in range(27):
            key = keys[e] + place % 3 - 1 + (place // 3 % 3 - 1) * strides[1] + (place // 9 - 1) * strides[2]
            if e == 0 or keys[e] != keys[e - 1]:
                whole[place], first[place] = find_row(index, key), lower_bound(pieces[0], key)
            rows[place] = whole[place]
            seen[place], depth[place], gap[place] = False, 0.0, 0.0
            for axis in range(3):
                to_centre = (place // 3**axis % 3 - 1) * spacing[axis] - offsets[e, axis]
                depth[place] += to_centre * inward[e, axis]
                gap[place] += to_centre * to_centre
                centre[axis] = to_centre
            if first[place] < len(pieces[0]) and pieces[0][first[place]] == key:
                rows[place] = find_row(index, piece_behind(*pieces, first[place], centre, inward[e], spacing))
        start = -1
        for column, reach in enumerate(_REACHES):
            place = 0
            for axis in range(3):
                place += 3**axis * int(1.5 + offsets[e, axis] / spacing[axis] + reach * inward[e, axis])
            if start < 0 and visible[e, column] != -2:
                rows[place] = find_row(index, visible[e, column])
            if start < 0 and rows[place] >= 0:
                start = place
        if start < 0 and own:
            for place in range(27):
                if rows[place] >= 0 and depth[place] > 0 and (start < 0 or gap[place] < gap[start]):
                    start = place if rows[13] >= 0 or gap[place] < 25 * least * least else start
        if start < 0:
            continue
        start = _beside_own_cell(start, rows, below, above, inward[e])
        queue[0], seen[start], taken, queued, best, best_merit = start, True, 0, 1, start, -np.inf
        while taken < queued:
            place, taken = queue[taken], taken + 1
            deep = depth[place] * (_LEAST_DEPTH / _LEAST_OWN_DEPTH if place == start else 1.0)
            soundness = min(deep, volumes[rows[place]] / areas[e]) / least
            merit = (
                2 + least / (least + gap[place] / least)
                if soundness >= 1
                else volumes[rows[place]] / (spacing[0] * spacing[1] * spacing[2])
            )
            if merit > best_merit:
                best, best_merit = place, merit
            if soundness >= 1 and place == start:
                break
            for side in range(6):
                axis, step = side // 2, 2 * (side % 2) - 1
                other = place + step * 3**axis
                if not 0 <= place // 3**axis % 3 + step <= 2 or seen[other]:
                    continue
                rows[other] = (above if step > 0 else below)[rows[place], axis]
                if rows[other] >= 0:
                    queue[queued], seen[other], queued = other, True, queued + 1
        chosen[e], passed[e], depths[0, e], depths[1, e] = rows[best], rows[start], depth[best], depth[start]
    return chosen, passed, depths


@jit
def _beside_own_cell(
    place: int, rows: np.ndarray, below: np.ndarray, above: np.ndarray, inward: np.ndarray
) -> int:
    """From a cell that shares only an edge or a corner with the element's, go back to one that shares a face.

    The flux through a sliver goes on through its faces. Were it to skip a layer of particles, unknown to the detours,
    the error would be of first order. The way leads through open faces, and its particles are noted in ``rows``.
    """
    for _ in range(2):
        apart, best, row = 0, -1, -1
        for axis in range(3):
            step = place // 3**axis % 3 - 1
            apart += abs(step)
            back = (below if step > 0 else above)[rows[place], axis]
            if step and back >= 0 and (best < 0 or abs(inward[axis]) < abs(inward[best])):
                best, row = axis, back
        if apart < 2 or best < 0:
            break
        place -= (place // 3**best % 3 - 1) * 3**best
        rows[place] = row
    return place
