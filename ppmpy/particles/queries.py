"""Radius and nearest-neighbour queries in any p-norm, on k-d trees, which suit clustered particles."""

from itertools import chain
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles.particles import Particles
from ppmpy.particles.rank_boxes import RankBoxes
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.route import Route


class Found(NamedTuple):
    """Particle ``ids[k]`` is ``distances[k]`` from point number ``rows[k]``, and ``dx[k]`` leads to it."""

    rows: np.ndarray
    ids: np.ndarray
    distances: np.ndarray
    dx: np.ndarray


class Search:
    """Finds particles near any points, which each rank chooses for itself. Collective, as is every method.

    Each rank keeps a k-d tree of its particles, made anew once they have changed, and a point goes only to
    the ranks whose particles may be near it. Along periodic axes the nearest image counts.
    """

    def __init__(self, particles: Particles) -> None:
        self.particles, self._box = particles, particles.topology.box
        self._build()

    def within(self, points: ArrayLike, radius: ArrayLike, *, norm: float = 2) -> Found:
        """The particles up to ``radius`` from each point, sorted by point, distance and id.

        ``radius`` is one number, or one per point. ``norm`` is p, from 1 to ``np.inf``.
        """
        x = self._prepare(points, norm)
        with collective(self.particles.comm):
            radii = np.asarray(radius, float)
            if radii.shape not in ((), (len(x),)):
                raise InputError(f"{len(x)} points need one radius, or one each, not the shape {radii.shape}")
            if not (radii >= 0).all():
                raise InputError(f"a radius must be a number that is not negative, not {radii.min()}")
        return self._within(x, np.full(len(x), radii), norm)

    def nearest(self, points: ArrayLike, k: int = 1, *, norm: float = 2) -> tuple[np.ndarray, np.ndarray]:
        """The ids and distances, each of shape (points, k), of the nearest particles; ties go to the lower id.

        A particle at the point itself is among them.
        """
        x = self._prepare(points, norm)
        counts = self._ranks.counts
        if not isinstance(k, Integral) or not 1 <= k <= counts.sum():
            raise InputError(f"k must be a whole number from 1 to the {counts.sum()} particles, not {k!r}")
        # A rank nearby that has k particles bounds the search; those within that bound then sharpen it.
        bound = self._kth(x, np.arange(len(x)), self._ranks.nearby(x, min(k, counts.max())), k, norm)
        if self.particles.comm.size > 1:
            bound = self._kth(x, *self._ranks.within(x, bound, norm), k, norm)
        found = self._within(x, self._box.widened(bound), norm)
        first = np.searchsorted(found.rows, np.arange(len(x)))[:, None] + np.arange(k)
        return found.ids[first], found.distances[first]

    def _build(self) -> None:
        from scipy.spatial import KDTree

        particles = self.particles
        self._seen = particles.x.copy(), particles.ids.copy()
        self._x = self._inside(particles.x, particles.ids)
        self._tree = KDTree(
            self._from_corner(self._x), boxsize=self._box.lengths * self._box.periodic, balanced_tree=False
        )
        bounds = self._x.min(axis=0, initial=np.inf), self._x.max(axis=0, initial=-np.inf), len(particles)
        self._ranks = RankBoxes(
            self._box, *map(np.array, zip(*particles.comm.allgather(bounds), strict=True))
        )

    def _prepare(self, points: ArrayLike, norm: float) -> np.ndarray:
        if not norm >= 1:
            raise InputError(f"the norm must be from 1 to np.inf, not {norm!r}")
        same = all(map(np.array_equal, self._seen, (self.particles.x, self.particles.ids)))
        if not allreduce(self.particles.comm, int(same), MPI.MIN):
            self._build()
        return self._inside(points, None)

    def _inside(self, x: ArrayLike, ids: np.ndarray | None) -> np.ndarray:
        with collective(self.particles.comm):
            x = self._box.as_positions(x).copy()
            self._box.confine(x, ids)
        return x

    def _from_corner(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(x - self._box.lower, np.nextafter(self._box.lengths, 0))

    def _nearest_image(self, dx: np.ndarray) -> np.ndarray:
        return dx - self._box.periodic * self._box.lengths * np.round(dx / self._box.lengths)

    def _kth(self, x: np.ndarray, rows: np.ndarray, ranks: np.ndarray, k: int, norm: float) -> np.ndarray:
        """For each point, the distance to the k-th nearest of the particles on the ranks asked."""
        route = Route(self.particles.comm, ranks, rows)
        distances = self._tree.query(self._from_corner(route.send(x)), k, p=norm)[0]
        distances, asked = route.send_back(distances.reshape(-1, k)).ravel(), np.repeat(route.rows, k)
        order = np.lexsort((distances, asked))
        return distances[order[np.searchsorted(asked[order], np.arange(len(x))) + k - 1]]

    def _within(self, x: np.ndarray, radii: np.ndarray, norm: float) -> Found:
        comm = self.particles.comm
        rows, ranks = self._ranks.within(x, radii, norm)
        route = Route(comm, ranks, rows)
        x, radii, numbers = route.send(x), route.send(radii), route.send_packed(route.rows)
        lists = self._tree.query_ball_point(
            self._from_corner(x), self._box.widened(radii), p=norm, return_sorted=False
        )
        asked = np.repeat(np.arange(len(x)), [len(some) for some in lists])
        hits = np.fromiter(chain.from_iterable(lists), np.int64, len(asked))
        dx = self._nearest_image(self._x[hits] - x[asked])
        distances = np.linalg.norm(dx, norm, axis=1)
        near = np.flatnonzero(distances <= radii[asked])
        reply = Route(comm, route.sources[asked[near]], near)
        found = Found(*map(reply.send, (numbers[asked], self.particles.ids[hits], distances, dx)))
        order = np.lexsort((found.ids, found.distances, found.rows))
        return Found(*(column[order] for column in found))
