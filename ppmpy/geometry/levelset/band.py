"""A signed distance kept on particles in a narrow band around a wall."""

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Lattice, RowIndex, find_row, find_rows, row_index
from ppmpy.geometry.levelset import levelset
from ppmpy.geometry.levelset.levelset import LevelSet
from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.geometry.sources.facets import split
from ppmpy.geometry.sources.marching import Level
from ppmpy.particles import Particles
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, allreduce, collective, world
from ppmpy.runtime.route import Route

_SIDE = 48
_STENCIL = 4.5  # spacings that interpolation reaches from the wall


class NarrowBand:
    """Particles on the cell centres of a lattice, up to ``layers`` spacings from a geometry's wall. Collective.

    Attributes:
        particles: With the property ``distance``, in µm and negative inside. It may be changed, say to
            move the wall, and ``redistance`` then makes it a distance again.
    """

    def __init__(
        self, geometry: Geometry, *, spacing: float, layers: float = 6.0, comm: Comm | None = None
    ) -> None:
        comm, level = world(comm), LevelSet.of(geometry)
        reach = positive("layers", layers) * positive("spacing", spacing)
        self.lattice = Lattice.covering(bounds_of(level) + np.array([[-reach], [reach]]), np.full(3, spacing))
        with collective(comm):
            keys, distance = _band_cells(level, self.lattice, layers, comm)
        if not allreduce(comm, len(keys)):
            raise InputError(f"a spacing of {spacing:g} um finds no wall within {level.bounds.tolist()} um")
        x = self.lattice.centres(keys)
        topology = Topology.bisection(self.lattice.box, x, comm=comm)
        route = Route(comm, topology.owner(x))
        keys, distance = route.send(keys), route.send(distance)
        order = np.argsort(keys)
        x = self.lattice.centres(keys[order])
        self.particles = Particles.from_owned(topology, x, keys[order], distance=distance[order])
        ghost_reach = 2 * reach + _STENCIL * spacing
        self._ghosts = GhostPlan(
            comm, len(x), topology.ghost_targets(x, below=ghost_reach, above=ghost_reach)
        )
        self._keys = self._ghosts.extended(self.particles.ids)
        self._index = row_index(self._keys)
        self._above = find_rows(self._index, (self._keys[:, None] + self.lattice.strides).ravel()).reshape(
            -1, 3
        )

    def normals(self) -> np.ndarray:
        """The outward unit normal at each owned particle; NaN on the rim of the band. Collective."""
        return levelset.normals(self._on_nodes(), self.particles.x, self.lattice.spacing)

    def curvature(self) -> np.ndarray:
        """The sum of the principal curvatures at each owned particle; NaN on the rim of the band. Collective."""
        return levelset.curvature(self._on_nodes(), self.particles.x, self.lattice.spacing)

    def redistance(self) -> None:
        """Replace ``distance`` by the signed distance from the zero set of its cubic interpolant. Collective."""
        from scipy.spatial import KDTree

        lattice, x, values = self.lattice, self.particles.x, self._values()
        crossed = ((values[:-1, None] < 0) != (values[self._above] < 0)) & (self._above >= 0)
        starts = lattice.centres(np.sort(self._keys[crossed.any(axis=1)]))

        def cubic(at: np.ndarray) -> np.ndarray:
            places = (at - lattice.origin) / lattice.spacing - 0.5
            return _cubic(self._index, self._above, lattice.strides, values, places)

        with collective(self.particles.comm):
            start = starts[KDTree(starts).query(x)[1]] if len(starts) else x * np.nan
            distance = np.linalg.norm(x - levelset.closest(cubic, x, lattice.spacing, start), axis=1)
            if len(lost := np.flatnonzero(~np.isfinite(distance))):
                raise InputError(
                    f"near {x[lost[0]].round(6).tolist()} um, the wall is not at least {_STENCIL} spacings "
                    "inside the band; use more layers"
                )
        self.particles["distance"][:] = np.sign(values[: len(x)]) * distance

    def _values(self) -> np.ndarray:
        """The distances of the owned particles and the ghosts, and then a NaN for the row -1 to read."""
        return np.r_[self.particles["distance"], self._ghosts.fetch(self.particles["distance"]), np.nan]

    def _on_nodes(self) -> Level:
        lattice, values = self.lattice, self._values()
        return lambda at: values[
            find_rows(
                self._index, ((at - lattice.origin) / lattice.spacing).astype(np.int64) @ lattice.strides
            )
        ]


def _band_cells(
    level: LevelSet, lattice: Lattice, layers: float, comm: Comm
) -> tuple[np.ndarray, np.ndarray]:
    """The keys and distances in every ``comm.size``-th block near the wall."""
    from scipy.ndimage import distance_transform_edt

    implicit, margin = level.implicit(), np.array([[-1], [1]]) * (int(layers) + 3)

    def near(block: np.ndarray, _: bool) -> bool | None:
        return implicit.may_cross(lattice.origin + (block + margin) * lattice.spacing) or None

    found = [(np.empty(0, np.int64), np.empty(0))]
    blocks = split(lattice.block[None], _SIDE, near, True)
    for block, _ in list(blocks)[comm.rank :: comm.size]:
        lower, upper = block + margin
        inside = implicit.on_nodes(lattice, lower, upper - 1, 1)[0] < 0
        if inside.all() or not inside.any():
            continue
        rough = distance_transform_edt(inside) + distance_transform_edt(~inside)
        core = rough[(slice(margin[1, 0], margin[0, 0]),) * 3]
        keys = (np.argwhere(core <= layers + 2) + block[0]) @ lattice.strides
        distance = level.distance(lattice.centres(keys))
        within = np.abs(distance) <= layers * lattice.spacing[0]
        found.append((keys[within], distance[within]))
    keys, distance = map(np.concatenate, zip(*found, strict=True))
    return keys, distance


@jit
def _cubic(
    index: RowIndex, above: np.ndarray, strides: np.ndarray, values: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Lagrange's interpolant through the 4 × 4 × 4 nodes around each place; NaN if one is missing."""
    found, weights = np.zeros(len(places)), np.empty((3, 4))
    for p in range(len(places)):
        key = 0
        for axis in range(3):
            t = places[p, axis] % 1.0
            key += (int(places[p, axis]) - 1) * strides[axis] if t >= 0 else 0
            weights[axis, 0], weights[axis, 1] = -t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2
            weights[axis, 2], weights[axis, 3] = -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6
        layer = find_row(index, key)
        for k in range(4):
            line = layer
            for j in range(4):
                row = line
                for i in range(4):
                    found[p] += weights[0, i] * weights[1, j] * weights[2, k] * values[row]
                    row = above[row, 0] if row >= 0 else -1
                line = above[line, 1] if line >= 0 else -1
            layer = above[layer, 2] if layer >= 0 else -1
    return found
