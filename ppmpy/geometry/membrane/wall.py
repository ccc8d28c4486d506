"""A wall in flat elements, and the particles that touch it from either side."""

from dataclasses import dataclass, replace

import numpy as np

from ppmpy.geometry.lattice import RowIndex, find_row, lower_bound, row_index
from ppmpy.geometry.membrane.coverage import covered_areas
from ppmpy.geometry.membrane.detours import detour_field
from ppmpy.geometry.membrane.faces import FacetSource, cut_elements, cut_facets
from ppmpy.geometry.membrane.patches import slots
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sampling.splitting.pieces import piece_behind
from ppmpy.geometry.sources.base import Geometry
from ppmpy.geometry.vectors import unit
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import collective

# In spacings. A particle is sound if its depth below the wall, and its volume over the element's area, reach this.
_LEAST_DEPTH = 0.2
_LEAST_OWN_DEPTH = 0.05  # for the wall in its own cell; the error grows with the square of the distance
_LEAST_DISTANCE = 0.05  # spacings; a shorter one would make a fixed value stiff
_MOST_AREA = 12.0  # The most wall that one particle exchanges with, in units of its volume / spacing.
#: A particle with more than this share of a cell may take so many times more, as in a sheet thinner than a cell.
_CRUMB, _SPARE = 0.02, 10.0
_REACHES = (0.05, 0.3, 0.6)  # spacings behind the wall at which a particle is looked for
_ON_BORDER = 1e-4  # spacings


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


@dataclass(frozen=True, eq=False)
class Wall:
    """The elements of a compartment's wall that lie in this rank's cells.

    Attributes:
        facets: What its elements were cut from.
        ids: Ascending, and the same on any number of ranks.
        x: Each element's centroid.
        normal: Its outward unit normal.
        area: Its true area, in µm².
        bounds: Its lower and upper corner.
    """

    compartment: SampledCompartment
    facets: FacetSource
    ids: np.ndarray
    x: np.ndarray
    normal: np.ndarray
    area: np.ndarray
    bounds: np.ndarray

    @classmethod
    def at_cuts(cls, compartment: SampledCompartment) -> "Wall | None":
        """The faces where an image's border cuts it, on which a condition can be put as on a wall. Collective."""
        if (facets := cut_facets(compartment)) is None:
            return None
        with collective(compartment.particles.comm):
            found = cut_elements(compartment, facets)[0]
        return cls(compartment, facets, found.ids, found.x, unit(found.normal), found.area, found.bounds)

    def within(self, shape: Geometry) -> np.ndarray:
        """The fraction of each element that a geometry covers. A wall that lies in its border is covered."""
        lattice = self.compartment.lattice
        margin = _ON_BORDER * min(lattice.spacing.min(), shape.least_width())
        if (
            not shape.is_small_region(lattice.spacing)
            and (found := shape.wall_overlap(self.bounds, margin)) is not None
        ):
            return found
        distance = shape.as_region().distance(self.x)
        fraction, near = 1.0 * (distance < 0), np.abs(distance) < 1.5 * np.linalg.norm(lattice.spacing)
        ids, geometry = self.ids[near], self.compartment.geometry
        covered = covered_areas(
            geometry, self.facets, shape, lattice, ids, ids // (6 * slots(lattice)), margin
        )
        fraction[near] = np.minimum(covered / self.area[near], 1)
        return fraction

    def contact(self, compartment: SampledCompartment, crossed: np.ndarray | float = 1.0) -> Contact:
        """Tie each element to a particle of ``compartment``. Collective.

        That is on the inner side for the wall's own compartment, and on the outer side for any other. An
        element takes the particle of its own cell. If that is a sliver, or lies on the wrong side, it takes
        the nearest sound one that open faces lead to, so transport is never stiff. ``crossed`` is the
        share of each element that anything crosses; it only sharpens the distances.
        """
        lattice, ghosts, particles = compartment.lattice, compartment.ghosts, compartment.particles
        if lattice is not self.compartment.lattice:
            raise InputError("a wall touches only compartments that were sampled together with its own")
        inward = -self.normal if compartment is self.compartment else self.normal
        keys, spacing = self.ids // (6 * slots(lattice)), lattice.spacing
        pieces = compartment.pieces.with_ghosts(lattice, particles.topology)
        visible = np.full((len(keys), len(_REACHES)), -2)
        if len(pieces.ids) and (sight := compartment.sight()):
            for column, reach in enumerate(_REACHES):
                visible[:, column] = pieces.in_sight(lattice, self.x + reach * inward * spacing, sight)
        rows, passed, depth = _choose(
            row_index(ghosts.extended(particles.ids)),
            lattice.strides,
            (lattice.keys_of(pieces.ids), pieces.ids, pieces.points),
            visible,
            compartment.faces.below,
            compartment.faces.above,
            ghosts.extended(particles["volume"]),
            spacing,
            keys,
            self.x - lattice.centres(keys),
            inward,
            self.area,
            compartment is self.compartment,
        )
        if compartment is not self.compartment:
            rows[compartment.lie_beyond(keys, self.x + 1e-4 * inward * spacing)] = -1
        passed[rows < 0] = -1
        whole = Contact(ghosts, rows, self.area * (rows >= 0), depth)
        room = _MOST_AREA / spacing.min() * particles["volume"]
        room[particles["volume"] > _CRUMB * lattice.cell_volume] *= _SPARE
        limit = whole.read(room / np.maximum(whole.collect(whole.area), room))
        area = whole.area * limit
        # On a wall that lies along the lattice the flux goes straight on, and makes no detour.
        oblique = np.abs(self.normal).max(axis=1, initial=0) < 1 - 1e-9
        moved = area * oblique * crossed
        excess = whole.collect(moved) - replace(whole, rows=passed).collect(moved)
        distance = depth - oblique * whole.read(detour_field(compartment, excess))
        return Contact(ghosts, rows, area, distance.clip(min=_LEAST_DISTANCE * spacing.min()))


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
    Returns the row of the chosen particle, that of the first one, and the depth of the chosen one.
    """
    chosen, passed, depths = (
        np.full(len(keys), -1, np.int32),
        np.full(len(keys), -1, np.int32),
        np.zeros(len(keys)),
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
        chosen[e], passed[e], depths[e] = rows[best], rows[start], depth[best]
    return chosen, passed, depths
